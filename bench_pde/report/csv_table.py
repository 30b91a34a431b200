"""Rows as CSV, with plain numbers."""

from collections.abc import Iterable, Sequence

from bench_pde.report import formats
from bench_pde.report.costs import break_even, contest, in_solves
from bench_pde.report.posteriors import offers
from bench_pde.report.prices import Market
from bench_pde.report.rows import QUOTED, Row, SuiteRows
from bench_pde.report.tables import remark
from bench_pde.results.record import METRICS, STATISTICS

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


def csv_cells(suite: SuiteRows, row: Row) -> dict[str, str]:
    """Each as it stands in the file."""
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
    return {name: _written(value) for name, value in cells.items()}


def render_csv(rows: Iterable[tuple[SuiteRows, Row]], metrics: Sequence[str] = ()) -> str:
    """With `metrics`, the others have no column."""
    lines = [csv_cells(*pair) for pair in rows]
    others = set(formats.METRIC_NAMES) - set(metrics or formats.METRIC_NAMES)
    names = [name for name in (lines or [{}])[0] if name.removesuffix("_std") not in others]
    kept = (map(line.__getitem__, names) for line in lines)
    return "".join(f"{','.join(cells)}\n" for cells in [names, *kept])


def render_prices(markets: Iterable[Market]) -> str:
    """`solves` includes `outlay`, which is a model's data and training."""
    lines: list[tuple[str | float, ...]] = [
        (one.case, p.quantity, method.name, x, method.total(x), p.outlay, p.is_projected, p.method)
        for one in markets
        for method in one.methods
        for x, p in method.prices.items()
    ]
    names = ("case", "quantity", "method", "tolerance", "solves", "outlay", "projected", "way")
    return _lines([names, *lines])


def render_posteriors(suite: SuiteRows) -> str:
    """`solves` includes `outlay` here too, and the efficiencies are those of the worst task."""
    lines = [
        {"case": case, "method": one.name, "solves": p.solves and one.total}
        | p.model_dump(exclude={"method", "solves"})
        | {k: min(getattr(p, k), default=None) for k in ("efficiency", "shifted_efficiency")}
        for case in suite.cases
        for one in offers(suite, case)
        if (p := one.price)
    ]
    return _lines([*lines[:1], *(line.values() for line in lines)])


def _lines(rows: Iterable[Iterable[str | float | None]]) -> str:
    return "".join(f"{','.join(map(_written, cells))}\n" for cells in rows)
