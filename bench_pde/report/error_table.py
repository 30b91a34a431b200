"""The main table of a suite, which gives the error of each model on each case."""

from collections import defaultdict
from collections.abc import Iterable

from bench_pde.data.suites import TRACKS, builtin_model_names
from bench_pde.report import formats, terms
from bench_pde.report.budgets import TRAINING_TIME, budget
from bench_pde.report.cards import base_model, what_it_is
from bench_pde.report.ranking import standings, winners
from bench_pde.report.rows import OTHER_VERSION, PublishedRow, Row
from bench_pde.report.study_page import study_pages
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.report.tables import Column, Fact, Line, Table

# Each model's label, with its rows by case.
Models = dict[str, dict[str, Row]]

# A page is wide enough for this number of models side by side.
MOST_COLUMNS = 9
# At least this number of other models stand beside the published figures and the paper's networks.
BEST_OTHERS = 4
PROBLEM, MODEL, FLOOR = "Problem", "Model", "Floor"
PUBLISHED, MEASURED, REDUCED = "published", "measured", "measured\nreduced training"


def any_row(rows: dict[str, Row]) -> Row:
    """Return one of a model's rows, for the facts that are the same on all its cases."""
    return next(iter(rows.values()))


def models_of(suite: SuiteRows, rows: Iterable[Row]) -> Models:
    """Group rows by model. In each track, published models and the paper's networks come first.

    The other models follow in the order of their ranks.
    """
    ranked = [standing.label for track in TRACKS for standing in standings(suite, track)]
    places = {label: place for place, label in enumerate(ranked)}

    def order(row: Row) -> tuple[object, ...]:
        paper_networks = suite.paper_networks
        base = base_model(suite, row)
        network = paper_networks.index(base) if base in paper_networks else len(paper_networks)
        track = TRACKS.index(row.track)
        return track, not row.published, network, places.get(row.label, len(places)), row.label

    models: Models = defaultdict(dict)
    for row in sorted(rows, key=order):
        if row.flaw != OTHER_VERSION:
            models[row.label][row.case] = row
    return dict(models)


def has_cases_as_rows(suite: SuiteRows, models: Models) -> bool:
    """Return whether the table has a line for each case, rather than a line for each model."""
    cases = {case for rows in models.values() for case in rows}
    return bool(suite.publication) or len(models) <= MOST_COLUMNS or len(cases) > MOST_COLUMNS


def featured(suite: SuiteRows, models: Models) -> Models:
    """Return the models that fit on a page: the paper's, the user's own, and the best others."""
    if not has_cases_as_rows(suite, models):
        return models
    rows = {label: any_row(by_case) for label, by_case in models.items()}
    papers = [
        label
        for label, row in rows.items()
        if row.published or base_model(suite, row) in suite.paper_networks
    ]

    def priority(label: str) -> tuple[bool, bool, bool]:
        model = rows[label].model
        return rows[label].is_public, model in builtin_model_names(), model == "mean"

    others = sorted((label for label in rows if label not in papers), key=priority)
    room = MOST_COLUMNS
    if suite.publication:
        own = [label for label in others if rows[label].model not in builtin_model_names()]
        room = min(len(own) + BEST_OTHERS, MOST_COLUMNS)
    return {label: by_case for label, by_case in models.items() if label in papers + others[:room]}


def _kind(suite: SuiteRows, row: Row) -> str:
    """Return whether the row is published, measured, or measured with reduced training, as text."""
    if row.published:
        return PUBLISHED
    return REDUCED if suite.has_reduced_training(row) else MEASURED


def _heading(suite: SuiteRows, row: Row) -> str:
    """Return a column's heading: the model's name, and lines on what kind of figures it has."""
    name = row.name if isinstance(row, PublishedRow) else row.label.replace(" (", "\n(", 1)
    lines = [name, _kind(suite, row)] if suite.publication else [name]
    if not row.published and base_model(suite, row) in suite.paper_networks and not row.cut_down:
        lines.append("full size")
    lines += filter(None, (page.heading_note(row) for page in study_pages(suite).values()))
    if row.track != "learned":
        lines.append("uses the equation")
    return "\n".join(lines)


def error_text(row: Row, metric: str) -> str:
    """Return the table cell for a row's error, with any flaw or failed training named in it."""
    if metric not in row.scores:
        return row.flaw or formats.UNKNOWN
    mark = row.flaw or row.training_mark
    return formats.error(row.scores[metric].mean) + (f" ({mark})" if mark else "")


def _figures(
    suite: SuiteRows, rows: dict[str, Row], metric: str
) -> tuple[dict[str, str], dict[str, str]]:
    """Return the texts of the errors and of their standard deviations, with the keys of `rows`."""
    errors, spreads = {}, {}
    for column, row in rows.items():
        errors[column] = error_text(row, metric)
        if metric.endswith("_ref") and suite.reaches_floor(row, formats.norm_of(metric)):
            errors[column] += f"\N{NO-BREAK SPACE}{terms.AT_FLOOR}"
        if metric in row.scores and (std := row.scores[metric].std) is not None:
            spreads[column] = f"±{formats.scientific(std, 2)}"
    return errors, spreads


def _best(suite: SuiteRows, rows: list[Row], metric: str) -> set[Row]:
    """Return the rows to print in bold: the winners, and any row whose error reads the same."""
    printed = {row: (row.case, row.track, error_text(row, metric)) for row in rows}
    lowest = {printed[row] for row in winners(suite, rows, metric)}
    return {row for row in rows if row.is_contender and printed[row] in lowest}


def error_table(suite: SuiteRows, models: Models, metric: str) -> Table:
    """Return the table of all models' errors in one metric, with that metric's floor if any."""
    all_rows = [row for rows in models.values() for row in rows.values()]
    measured = {row.case for row in all_rows if not row.published} or {row.case for row in all_rows}
    cases = [case for case in suite.cases if case in measured]
    is_grouped = not has_cases_as_rows(suite, models)
    # Side by side, only the learned models compete, so that bold has one meaning in a line.
    tracks = ("learned", "hybrid") if is_grouped else ("learned",)
    best = _best(suite, [row for row in all_rows if row.track in tracks], metric)
    floors = {
        case: formats.error(suite.floors[case][metric])
        for case in cases
        if metric in suite.floors.get(case, {})
    }
    lines = []
    if is_grouped:
        lines += [Line({MODEL: FLOOR} | floors)] if floors else []
        for label, rows in models.items():
            errors, spreads = _figures(suite, rows, metric)
            bold = tuple(case for case, row in rows.items() if row in best)
            group = terms.TRACK_TITLES[any_row(rows).track]
            lines.append(Line({MODEL: label} | errors, label, group, bold, spreads))
        return Table("", lines, order=(MODEL, *cases))
    # The trailing space keeps a model that is called "p" or "Floor" apart from those columns.
    headings = {label: f"{_heading(suite, any_row(rows))} " for label, rows in models.items()}
    for case in cases:
        rows = {
            headings[label]: by_case[case] for label, by_case in models.items() if case in by_case
        }
        errors, spreads = _figures(suite, rows, metric)
        problem, _, p = case.rpartition("-")
        names = {PROBLEM: problem, "p": p} if problem and p.isdecimal() else {PROBLEM: case}
        cells = names | {FLOOR: floors.get(case, "")} | errors
        bold = tuple(heading for heading, row in rows.items() if row in best)
        lines.append(Line(cells, bold=bold, spreads=spreads))
    times = {
        headings[label]: budget([*rows.values()])[TRAINING_TIME] for label, rows in models.items()
    }
    if suite.publication:
        lines.append(Line({PROBLEM: TRAINING_TIME, "p": "", FLOOR: ""} | times))
    columns = {
        headings[label]: Column(label, _kind(suite, any_row(rows)))
        for label, rows in models.items()
    }
    return Table("", lines, order=(PROBLEM, "p", FLOOR, *columns), model_columns=columns)


def _reduced_training(suite: SuiteRows, table: Table, epochs: int) -> Fact:
    """Return the legend's entry on how much of the paper's training each network got."""
    samples = suite.protocol.samples.train
    text = (
        f"The network got less than the ML-Net paper's training of {epochs} epochs on {samples:,} "
        "samples."
    )
    labels = {column.model for column in table.model_columns.values() if column.kind == REDUCED}
    # A shortened row did not run the epochs that its options state.
    rows = [row for row in suite.rows if row.label in labels and not row.shortened]
    seen: dict[str, float] = defaultdict(float)
    for row in rows:
        seen[row.label] = max(seen[row.label], row.samples_seen or 0)
    if shares := [f"{name} got {100 * seen[name] / (epochs * samples):.3g} %" for name in seen]:
        text += f" Counted as epochs times samples, {formats.listed(shares, len(shares))} of it."
    if any(row.decays for row in rows):
        text += (
            " For a network with fewer samples on finer levels, the percentage counts all samples "
            "of the coarsest level, although the finer levels never see most of them."
        )
    if any(base_model(suite, row) == "mlnet-compact" for row in rows):
        text += (
            " mlnet-compact also trains on small crops of the finest grids, which is not counted."
        )
    return Fact("Reduced training", text)


def legend(suite: SuiteRows, table: Table, *, with_spreads: bool) -> list[Fact]:
    """Return the facts that explain the headings and the marks of a table of errors."""
    kinds = {column.kind for column in table.model_columns.values()}
    facts = []
    if "p" in table.columns:
        facts.append(Fact("p", "The number of random parameters of the problem."))
    if suite.publication:
        facts += [
            Fact("Published", suite.publication.source),
            Fact(
                "Measured",
                "The model was run with this benchmark, on new samples of the same problems.",
            ),
        ]
    if REDUCED in kinds and suite.builtin:
        facts.append(_reduced_training(suite, table, suite.builtin.training["epochs"]))
    if suite.publication:
        records = (r for row in suite.measured if row.track != "solver" for r in row.records)
        machines = {(record.environment.device, record.environment.threads) for record in records}
        has_public = any(row.is_public for row in suite.rows)
        where = ", on one CPU core" if machines == {("cpu", 1)} and not has_public else ""
        facts.append(Fact(TRAINING_TIME, f"The median time for one case{where}."))
    if any(line.bold for line in table.lines):
        among = (
            "of the models that learn from data alone"
            if table.model_columns
            else "among the learned models, or among the hybrid models"
        )
        text = f"The lowest measured error {among}, and any error that ties with it."
        facts.append(Fact("Bold", text))
    if with_spreads and any(line.spreads for line in table.lines):
        facts.append(Fact("±", "The standard deviation over training seeds."))
    if FLOOR in table.columns or table.lines[0].cells.get(MODEL) == FLOOR:
        text = f"The solver's own error. A model with {terms.AT_FLOOR} is at most 5 % above it. "
        text += terms.BELOW_FLOOR
        if suite.publication:
            text += " The published figures are on other samples, whose floor differs."
        facts.append(Fact(FLOOR, text))
    if any(set(table.columns) - {"p"} - line.cells.keys() for line in table.lines):
        facts.append(Fact("A dash", "There is no figure for this model on this case."))
    return facts


def model_legend(suite: SuiteRows, models: Models) -> list[Fact]:
    """Return a short description of each model that is not a published row."""
    described = {label: what_it_is(suite, any_row(rows)) for label, rows in models.items()}
    return [
        Fact(label, text, model=label)
        for label, text in described.items()
        if text and not any_row(models[label]).published
    ]
