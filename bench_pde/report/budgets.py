"""What stands behind a model's figures, which every table of models states beside them."""

import statistics
from collections.abc import Iterable, Sequence

from bench_pde.report import formats, terms
from bench_pde.report.costs import TRAINING, training_solves
from bench_pde.report.rows import Row, SuiteRows


def _median(values: Iterable[float | None]) -> float | None:
    every = list(values)
    return None if None in every else statistics.median(x or 0 for x in every)


def _span(numbers: Iterable[int | None], otherwise: str = "") -> tuple[str, float | None]:
    known = sorted({number for number in numbers if number is not None})
    text = " to ".join(map(formats.count, known[:1] + known[1:][-1:]))
    return text or otherwise, min(known, default=None)


def budget_cells(suite: SuiteRows, rows: Sequence[Row]) -> dict[str, tuple[str, float | None]]:
    """Of one model on one case or several: each column's text, and the number that it sorts by."""
    if rows[0].track == "solver":
        return dict.fromkeys(terms.BUDGET, (formats.UNKNOWN, None))
    parameters, samples, seconds = (
        _median(row.cost(name) for row in rows)
        for name in ("parameters", "train_samples", TRAINING)
    )
    solves = _median(training_solves(suite, row) for row in rows)
    is_on_gpu = any(record.is_timed_on_gpu for row in rows for record in row.records)
    unit = f" ({formats.ratio(solves)} solves)" if solves and not is_on_gpu else ""
    is_trained = rows[0].is_stochastic and not rows[0].published
    cells = (
        (formats.count(parameters), parameters),
        _span(row.seeds for row in rows) if rows[0].is_stochastic else ("not random", None),
        (formats.count(samples) + (" (decaying)" if rows[0].decays else ""), samples),
        (formats.seconds(seconds) + unit, solves if unit else None if suite.floors else seconds),
        _span((row.trials for row in rows), "not stated" if is_trained else formats.UNKNOWN),
    )
    return dict(zip(terms.BUDGET, cells, strict=True))


def budget(suite: SuiteRows, rows: Sequence[Row]) -> dict[str, str]:
    return {name: text for name, (text, _) in budget_cells(suite, rows).items()}
