"""The leaderboard's rows as CSV, with plain numbers for other programs to read."""

import statistics
from collections.abc import Iterable, Mapping, Sequence

from bench_pde.report import formats
from bench_pde.report.costs import break_even, contest, in_solves
from bench_pde.report.row_details import remark
from bench_pde.report.rows import QUOTED, MeasuredRow, Row
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.results.scores import METRICS, STATISTICS
from bench_pde.results.study_columns import study_columns

CSV_START = "suite,case,model,track,origin,"
COST_FIELDS = (
    "parameters",
    "train_samples",
    "full_solve_equivalents",
    "full_solves_spent",
    "train_seconds",
    "predict_seconds_per_sample",
    "peak_memory_bytes",
    "solve_seconds",
)


def _written(value: str | float | None) -> str:
    """Return a value as one CSV cell, in quotes if it needs them."""
    if not isinstance(value, str):
        return "" if value is None else f"{value:.9g}"
    text = formats.spreadsheet_text(value)
    return '"{}"'.format(text.replace('"', '""')) if set(text) & set(',"') else text


def mean_study_columns(row: MeasuredRow) -> dict[str, float | None]:
    """Return the mean over the seeds of each figure that studies add to the row's records.

    A figure is None if a seed has no value for it. A row with a flaw has no such figures.
    """
    if row.flaw:
        return {}
    by_seed = [study_columns(record) for record in row.records]
    means = {}
    for name in by_seed[0]:
        values = [columns[name] for columns in by_seed if name in columns]
        known = [value for value in values if value is not None]
        means[name] = statistics.fmean(known) if len(known) == len(values) else None
    return means


def _origin(row: Row) -> str:
    """Return where a row's figures come from, including a study for which alone it was run."""
    study = row.records[0].study if isinstance(row, MeasuredRow) else None
    return ", ".join(filter(None, [row.origin, study and f"{study} study"])) or "measured"


def _cells(suite: SuiteRows, row: Row) -> dict[str, str | float | None]:
    """Return all the figures of one row, by the name of their CSV column."""
    cost, race = in_solves(suite, row), contest(suite, row)
    measured = row if isinstance(row, MeasuredRow) else None
    first = measured.records[0] if measured else None
    cells: dict[str, str | float | None] = {
        "suite": suite.name,
        "case": row.case,
        "model": row.model,
        "track": row.track,
        "origin": _origin(row),
        "status": row.flaw or "ok",
        "hardware": row.hardware or "",
        "note": remark(measured) if measured else "",
        "seeds": row.seeds,
    }
    for metric in METRICS:
        score = row.scores.get(metric)
        cells |= {
            metric: score.mean if score else None,
            f"{metric}_std": score.std if score else None,
        }
    cells |= {name: row.cost(name) for name in COST_FIELDS}
    if timed := row.shown_costs:
        cells |= timed.cost.model_dump(include={"predict_seconds_per_sample", "solve_seconds"})
    cells |= {
        "speedup": race.speedup.value if race else None,
        "break_even": break_even(suite, row),
        "solves_per_sample": cost.value if cost else None,
        "at_floor": None if row.published else suite.reaches_floor(row, "h1"),
        "solves_iqr": cost.spread * cost.value if cost and cost.spread else None,
        "timing": cost.kind if cost else None,
        QUOTED: row.scores[QUOTED].mean if QUOTED in row.scores else None,
        "validation_mrh1": first.validation_mrh1 if first else None,
        "rival": race.rival if race else None,
        "rival_solves": race.rival_solves.value if race else None,
    }
    ensemble = first.statistics if first else None
    cells |= {name: ensemble.figures.get(name) if ensemble else None for name in STATISTICS}
    cells |= {
        "peak_device_bytes": row.cost("peak_device_bytes"),
        "on_gpu": cost.is_on_gpu if cost else None,
        "trials": row.trials,
        "cut_down": row.cut_down,
        "below_obstacle": measured.below_obstacle if measured else None,
        "at_l2_floor": None if row.published else suite.reaches_floor(row, "l2"),
        "speedup_is_lower_bound": race.is_lower_bound if race else None,
        "version": row.version,
        "own_solver": first.own_solver if first else None,
        "dimension": suite.dimension,
    }
    return cells | (mean_study_columns(measured) if measured else {})


def render_csv(rows: Mapping[SuiteRows, Sequence[Row]], metrics: Sequence[str] = ()) -> str:
    """Return the text of a CSV file with these rows. If `metrics` names any, it has no others."""
    lines = [_cells(suite, row) for suite, suite_rows in rows.items() for row in suite_rows]
    left_out = set(formats.METRIC_NAMES) - set(metrics or formats.METRIC_NAMES)
    all_names = dict.fromkeys(name for line in lines for name in line)
    names = [name for name in all_names if name.removesuffix("_std") not in left_out]
    text = csv_text([names, *(map(line.get, names) for line in lines)])
    # Excel reads UTF-8 only behind this mark.
    return text if text.isascii() else f"\ufeff{text}"


def csv_text(rows: Iterable[Iterable[str | float | None]]) -> str:
    """Return rows of cells as CSV. None is an empty cell, and text never runs as a formula."""
    return "".join(f"{','.join(map(_written, cells))}\n" for cells in rows)
