"""The table of all rows on one case, with their costs and with how each row was made."""

import json
import math
import re
from collections.abc import Collection

from bench_pde.data.suites import TRACKS
from bench_pde.report import formats, terms
from bench_pde.report.budgets import TRAINING_TIME, budget
from bench_pde.report.cards import model_card
from bench_pde.report.costs import (
    break_even,
    contest,
    describe_break_even,
    describe_cost,
    in_solves,
)
from bench_pde.report.error_table import error_text
from bench_pde.report.ranking_table import BREAK_EVEN, COST
from bench_pde.report.rows import OTHER_VERSION, MeasuredRow, PublishedRow, Row
from bench_pde.report.seed_costs import median_timed
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.report.tables import Fact, Line, Table
from bench_pde.results.record import UNTRAINED, Record
from bench_pde.results.scores import QuantityErrors
from bench_pde.system.files import one_line

# The notes that `verify` writes into a record when it trains again, as the pages word them.
REWORDED = {
    "Its weights and scores are from a new fit by verify, its training time from the first.": (
        "A training was repeated with the same seed. Its scores and weights are from the repeat, "
        "and its training time is from the original run."
    ),
    "Its weights, scores and times are from a new fit by verify.": (
        "A training was repeated with the same seed. Its scores, weights and times are from the "
        "repeat."
    ),
}
# This gives the noun for what an option counts, if the option's name does not say so.
SIZE_NOUNS = {
    "max_channels": "channels in its widest layers",
    "fine_channels": "channels in a fine stage",
    "fine_layers": "layers in a fine stage",
    "neck_blocks": "bottleneck blocks",
    "unets": "U-Nets",
    "width": "units in a layer",
    "basis": "basis functions",
    "kappa_modes": "modes of κ",
}

# The hashes of the job and of the checkpoint, for each record whose weights are stored.
Weights = Collection[tuple[str, str | None]]


def _reduced_sizes(row: Row) -> str:
    """Return a sentence that gives each size in which the row's model is below its default."""
    sizes = (
        f"{size} {SIZE_NOUNS.get(option, option)} instead of {default}"
        for option, size, _, default in map(str.split, row.cut_down.split(", "))
    )
    return f"It has {formats.listed([*sizes])}."


def remark(row: MeasuredRow) -> str:
    """Return the notes and error messages of a row's records as one text, with no repeats."""
    texts = [text for record in row.records for text in (record.note, record.error) if text]
    if row.cut_down:
        texts.append(_reduced_sizes(row))
    if row.repeats:
        texts.append(
            f"{row.repeats + row.seeds} seeds were run. Seeds with equal scores count as one."
        )
    if row.flaw == OTHER_VERSION:
        texts.append("Some seeds ran with another version of the model, and are not averaged in.")
    sentences = (part for text in texts for part in re.split(r"(?<=\.) ", one_line(text)))
    shown = (sentence for sentence in dict.fromkeys(sentences) if sentence != UNTRAINED)
    return " ".join(REWORDED.get(sentence, sentence) for sentence in shown)


def relative_bias(quantity: QuantityErrors) -> str:
    """Return a model's bias in a quantity as a signed percentage of the quantity's mean."""
    if not quantity.mean:
        return formats.UNKNOWN
    return f"{100 * quantity.bias / abs(quantity.mean):+.2g}\N{NO-BREAK SPACE}%"


def _hardware(record: Record, hardware: str | None) -> str:
    """Return a machine's name on one line, marked as self-reported if the record's costs are."""
    stated = one_line(hardware or "not stated")
    return f"self-reported: {stated}" if record.source == "predictions" else stated


def _seed_text(record: Record) -> str:
    """Return a summary of one seed's errors, training time and machine, or else its status."""
    if not record.metrics:
        return record.status
    parts = [f"MRH¹ {formats.error(record.metrics.mrh1)}"]
    if record.validation_mrh1 is not None:
        parts.append(f"validation MRH¹ {formats.error(record.validation_mrh1)}")
    if record.cost.train_seconds and record.track != "solver":
        parts.append(f"training {formats.seconds(record.cost.train_seconds)}")
    text = f"{', '.join(parts)}. Machine: {_hardware(record, record.environment.hardware)}."
    if record.timing:
        elsewhere = record.retimed and record.retimed.hardware != record.environment.hardware
        text += f" A prediction costs {formats.ratio(record.timing.solves[1])} solves"
        text += ", timed on another machine." if elsewhere else "."
    return text


def _timing_text(row: MeasuredRow) -> str:
    """Return a paragraph on how long a prediction and a solve take, or "" if none was timed."""
    if not (record := median_timed(row.records)):
        return ""
    cost = record.cost
    hardware = record.retimed.hardware if record.retimed else record.environment.hardware
    text = f"A prediction takes {formats.seconds(cost.predict_seconds_per_sample)}"
    text += f", and a solve {formats.seconds(cost.solve_seconds)}" if cost.solve_seconds else ""
    text += f": {describe_cost(record)}. Machine: {_hardware(record, hardware)}."
    if len(row.records) > 1:
        text += f" This is the timing of seed {record.seed}, the median of those that were timed."
    if UNTRAINED in record.note:
        text += " The network was timed with untrained weights. Its speed does not depend on them."
    return text


def _statistics(record: Record) -> dict[str, str]:
    """Return the errors of the record's mean and variance fields, and its biases, by label."""
    if not (stated := record.statistics):
        return {}
    fields = {"mean": stated.mean_field, "variance": stated.variance_field}
    return {
        f"H¹ error of the {name} of u": formats.error(errors["h1"])
        for name, errors in fields.items()
        if "h1" in errors
    } | {f"Bias of {name}": relative_bias(errors) for name, errors in stated.quantities.items()}


def _how_it_was_made(suite: SuiteRows, row: Row, weights: Weights) -> dict[str, str | None]:
    """Return the details that the interactive page shows when a row is opened, by their labels."""
    about: dict[str, str | None] = {"Model": model_card(suite, row), **budget([row])}
    if isinstance(row, PublishedRow):
        return about | {"Source": row.publication.source}
    if race := contest(suite, row):
        matched = "H¹ error" if race.is_lower_bound else "accuracy"
        about[f"Solver at equal {matched}"] = (
            f"{race.rival}, which costs {race.rival_solves} solves"
        )
    if not isinstance(row, MeasuredRow):
        return about | {"Source": "The project's own leaderboard has the details."}
    first = row.records[0]
    if row.track != "solver":
        if 0 < len(row.seed_costs) < len(row.records):
            about[TRAINING_TIME] = f"{about[TRAINING_TIME]}, on the machine of seed {first.seed}"
        stored = [
            f"seed {r.seed}" for r in row.records if (r.hashes.job, r.hashes.checkpoint) in weights
        ]
        about["Weights"] = (
            f"In checkpoints/, for {formats.listed(stored)}." if stored else "Not stored here."
        )
        about["Cost of its data (solves)"] = formats.count(row.cost("full_solves_spent"))
    if (depth := row.below_obstacle) is not None:
        share = f"By at most {formats.error(depth)} times the largest value of |u|."
        about["Below the obstacle"] = share if depth else "Never."
    commits = dict.fromkeys(record.environment.commit for record in row.records)
    return about | {
        **{f"Seed {record.seed}": _seed_text(record) for record in row.records},
        "Timing": _timing_text(row),
        "Memory": formats.megabytes(row.cost("peak_memory_bytes")),
        "GPU memory": formats.megabytes(row.cost("peak_device_bytes")),
        **_statistics(first),
        "Note": remark(row),
        "Options": ", ".join(
            f"{name} = {json.dumps(value)}" for name, value in first.options.items()
        ),
        "Command": row.records[-1].command,
        "Commit": ", ".join(filter(None, commits)) or f"release {first.environment.bench_pde}",
    }


def _line(suite: SuiteRows, row: Row, weights: Weights) -> Line:
    """Return a row's line in the table of one case, with its sort keys and its details."""
    cells: dict[str, str] = {"Model": row.label}
    keys: dict[str, float | None] = {}
    for metric in suite.metrics:
        if not metric.endswith("_ref"):
            name = formats.METRIC_NAMES[metric]
            cells[name] = error_text(row, metric)
            keys[name] = row.scores[metric].mean if metric in row.scores and not row.flaw else None
    for norm, symbol in (("h1", "H¹"), ("l2", "L²")):
        name = f"{symbol} error against the finer grid, as a multiple of the floor"
        keys[name] = multiple = suite.times_the_floor(row, norm)
        mark = f" {terms.AT_FLOOR}" if suite.reaches_floor(row, norm) else ""
        cells[name] = f"{multiple:,.2f}{mark}" if multiple else formats.UNKNOWN
    cost, race, queries = in_solves(suite, row), contest(suite, row), break_even(suite, row)
    cells |= {
        COST: str(cost or formats.UNKNOWN),
        "Speed-up": str(race or formats.UNKNOWN),
        BREAK_EVEN: describe_break_even(suite, row),
    }
    # A cost on a GPU is shown, but takes no place in an order.
    is_comparable = cost and not cost.is_on_gpu
    keys |= {
        COST: cost.value if cost and is_comparable else None,
        "Speed-up": race.speedup.value if race and is_comparable else None,
        BREAK_EVEN: None if queries == math.inf else queries,
    }
    about = _how_it_was_made(suite, row, weights).items()
    facts = [Fact(name, text) for name, text in about if text and text != formats.UNKNOWN]
    return Line(cells, row.label, terms.TRACK_TITLES[row.track], sort_keys=keys, facts=facts)


def case_table(suite: SuiteRows, case: str, weights: Weights) -> Table:
    """Return the sortable table of all rows on one case, by track and then by error."""

    def order(row: Row) -> tuple[int, float, str]:
        return TRACKS.index(row.track), math.inf if row.flaw else row.mrh1, row.label

    note = f"This table lists every model that has a result on {case}. Select a heading to sort it."
    if floor := suite.floors.get(case):
        h1, l2 = formats.error(floor["mrh1_ref"]), formats.error(floor["mrl2_ref"])
        note += (
            f" The floor is the solver's own error against a finer grid: {h1} in H¹ and {l2} in "
            f"L². A {terms.AT_FLOOR} marks an error against that grid of at most 1.05 times the "
            f"floor. Only a model with a {terms.AT_FLOOR} in both H¹ and L² gets a speed-up. "
            f"{terms.BELOW_FLOOR}"
        )
    rows = sorted(suite.rows_of(case), key=order)
    return Table("", [_line(suite, row, weights) for row in rows], note)
