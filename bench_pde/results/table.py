"""Records as a pandas table, one row each."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from bench_pde.results.directory import Results
from bench_pde.results.record import METRICS, Cost, Record

_FACTS = ("suite", "case", "model", "track", "seed", "status")
_SPREADS = [(norm, name) for norm in ("h1", "l2") for name in ("mean", "median", "max")]
_NUMBERS = (
    *METRICS,
    "floor_h1",
    "floor_l2",
    *(f"sample_{norm}_{name}" for norm, name in _SPREADS),
    *(name for name in Cost.model_fields if name != "cores_shared"),
    "diverged_at",
    "solves",
    "solves_iqr",
)
_MARKS = ("cores_shared", "hardware", "shortened", "source", "error", "note", "rival")


def _line(record: Record) -> dict[str, Any]:
    line = dict(record) | dict(record.cost) | (record.metrics.known() if record.metrics else {})
    line["diverged_at"] = record.divergence and record.divergence.step
    if (seconds := record.cost.predict_seconds_per_sample) and record.cost.solve_seconds:
        line["solves"] = seconds / record.cost.solve_seconds
    if timing := record.timing:
        line |= {"solves_iqr": timing.solves[2] - timing.solves[0], "rival": timing.rival}
    if record.floor:
        line |= {"floor_h1": record.floor.mrh1_ref, "floor_l2": record.floor.mrl2_ref}
    for norm, spread in (record.sample_errors or {}).items():
        line |= {f"sample_{norm}_{name}": value for name, value in spread}
    line |= {
        f"mrh1_to_{name}": one.metrics.mrh1 for name, one in record.transfers.items() if one.metrics
    }
    return line | {"model": record.label, "hardware": record.environment.hardware}


def results_table(records: Iterable[Record]) -> pd.DataFrame:
    """A figure that is not known is NaN."""
    ordered = sorted(records, key=lambda r: (r.suite, r.case, r.model.casefold(), r.seed))
    numbers = [*_NUMBERS, *sorted({f"mrh1_to_{name}" for r in ordered for name in r.transfers})]
    table = pd.DataFrame([*map(_line, ordered)], columns=[*_FACTS, *numbers, *_MARKS])
    return table.astype(dict.fromkeys(numbers, float))


def load_results(directory: str | Path = "runs") -> pd.DataFrame:
    """The records of a results directory, one row each. A damaged one draws a warning."""
    results = Results(Path(directory).expanduser())
    results.require_records()
    records, problems = results.read_all()
    for problem in problems:
        warnings.warn(f"left out: {problem}", stacklevel=2)
    return results_table(records)
