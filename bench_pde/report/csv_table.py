"""Rows as CSV, with plain numbers."""

import math
from collections.abc import Iterable, Mapping, Sequence

from bench_pde.report import formats
from bench_pde.report.costs import break_even, contest, in_solves, timed_record
from bench_pde.report.posteriors import offers
from bench_pde.report.prices import Market
from bench_pde.report.row_details import remark
from bench_pde.report.rows import QUOTED, Row, SuiteRows
from bench_pde.report.transfer_tables import transfer_errors
from bench_pde.results.record import METRICS, STATISTICS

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
    if not isinstance(value, str):
        return "" if value is None else f"{value:.9g}"
    text = formats.spreadsheet_text(value)
    return '"{}"'.format(text.replace('"', '""')) if set(text) & set(',"') else text


def _cells(suite: SuiteRows, row: Row) -> dict[str, str | float | None]:
    cost, race = in_solves(suite, row), contest(suite, row)
    cells: dict[str, str | float | None] = {
        "suite": suite.name,
        "case": row.case,
        "model": row.model,
        "track": row.track,
        "origin": row.origin or "measured",
        "status": row.flaw or "ok",
        "hardware": row.hardware or "",
        "note": remark(row),
        "seeds": row.seeds,
    }
    for metric in METRICS:
        score = row.scores.get(metric)
        cells |= {
            metric: score.mean if score else None,
            f"{metric}_std": score.std if score else None,
        }
    cells |= {name: row.cost(name) for name in COST_FIELDS}
    if timed := timed_record(row):
        cells |= timed.cost.model_dump(include={"predict_seconds_per_sample", "solve_seconds"})
    cells |= {
        "speedup": race.speedup.value if race else None,
        "break_even": break_even(suite, row),
        "solves_per_sample": cost.value if cost else None,
        "at_floor": None if row.published else suite.reaches_floor(row, "h1"),
        "solves_iqr": cost.spread * cost.value if cost and cost.spread else None,
        "timing": cost.kind if cost else None,
        QUOTED: row.scores[QUOTED].mean if QUOTED in row.scores else None,
        "validation_mrh1": row.records[0].validation_mrh1 if row.records else None,
        "rival": race.rival if race else None,
        "rival_solves": race.rival_solves.value if race else None,
    }
    stated = row.records[0].statistics if row.records else None
    cells |= {name: stated.figures.get(name) if stated else None for name in STATISTICS}
    cells |= {
        "peak_device_bytes": row.cost("peak_device_bytes"),
        "on_gpu": cost.is_on_gpu if cost else None,
        "trials": row.trials,
        "cut_down": row.cut_down,
        "below_obstacle": row.below_obstacle,
        "at_l2_floor": None if row.published else suite.reaches_floor(row, "l2"),
        "speedup_is_lower_bound": race.is_lower_bound if race else None,
        "version": row.version,
    }
    return cells | {f"mrh1_to_{name}": error for name, error in transfer_errors(row).items()}


def render_csv(rows: Mapping[SuiteRows, Sequence[Row]], metrics: Sequence[str] = ()) -> str:
    """Return the text of the file. With `metrics`, the other metrics have no column."""
    lines = [_cells(suite, row) for suite, some in rows.items() for row in some]
    others = set(formats.METRIC_NAMES) - set(metrics or formats.METRIC_NAMES)
    every = dict.fromkeys(name for line in lines for name in line)
    names = [name for name in every if name.removesuffix("_std") not in others]
    text = _lines([names, *(map(line.get, names) for line in lines)])
    # Excel reads UTF-8 only behind this mark.
    return text if text.isascii() else f"\ufeff{text}"


def render_prices(markets: Iterable[Market]) -> str:
    """Return the costs of means. `solves` includes `outlay`, a model's data and training."""
    lines: list[tuple[str | float, ...]] = [
        (one.case, p.quantity, method.name, x, method.total(x), p.outlay, p.is_projected, p.method)
        for one in markets
        for method in one.methods
        for x, p in method.prices.items()
    ]
    names = ("case", "quantity", "method", "tolerance", "solves", "outlay", "projected", "way")
    return _lines([names, *lines])


def render_posteriors(suite: SuiteRows) -> str:
    """Return the costs of posteriors, with the efficiencies of the worst task."""
    lines = []
    for case in suite.cases:
        for offer in offers(suite, case):
            price, total = offer.price, offer.total if math.isfinite(offer.total) else None
            line: dict[str, str | float | None] = {
                "case": case,
                "method": offer.name,
                "solves": total,
            }
            line |= price.model_dump(exclude={"method", "solves", "is_projected"})
            for name in ("efficiency", "shifted_efficiency"):
                line[name] = min(getattr(price, name), default=None)
            lines.append(line)
    return _lines([*lines[:1], *(line.values() for line in lines)])


def _lines(rows: Iterable[Iterable[str | float | None]]) -> str:
    return "".join(f"{','.join(map(_written, cells))}\n" for cells in rows)
