"""The facts behind a model's errors: its size, seeds, data, training time and tuning."""

import statistics
from collections.abc import Sequence

from bench_pde.report import formats
from bench_pde.report.rows import Row

TRAINING_TIME = "Training time"
COLUMNS = ("Parameters", "Seeds", "Training samples", TRAINING_TIME, "Tuning trials")
NOTE = (
    "Over several cases, the sizes and times are medians. Machines differ, and a row's time is "
    "from the machine of its first seed. A tuning trial is one choice of hyperparameters that was "
    "scored on validation samples. The parameters include any stored basis of solutions, which is "
    "nearly all of the count for a model such as pod-nn."
)


def _median(rows: Sequence[Row], cost: str) -> float | None:
    """Return the median of one field of `Cost` over the rows that have it, or None if none has."""
    known = [value for row in rows if (value := row.cost(cost)) is not None]
    return statistics.median(known) if known else None


def budget(rows: Sequence[Row]) -> dict[str, str]:
    """Return the text for each of `COLUMNS`, from the rows of one model on one or more cases."""
    first = rows[0]
    if first.track == "solver" or first.published:
        return dict.fromkeys(COLUMNS, formats.UNKNOWN)
    samples = formats.count(_median(rows, "train_samples"))
    cells = (
        formats.count(_median(rows, "parameters")),
        formats.span(row.seeds for row in rows) if first.is_stochastic else "not random",
        f"{samples} on the coarsest level" if first.decays else samples,
        formats.seconds(_median(rows, "train_seconds")),
        formats.span(row.trials for row in rows) or "not stated",
    )
    return dict(zip(COLUMNS, cells, strict=True))
