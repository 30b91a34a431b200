"""Records as a pandas table, with one row for each record."""

import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bench_pde.models.options import label_order
from bench_pde.results.costs import Cost
from bench_pde.results.directory import Results
from bench_pde.results.floors import is_as_accurate_as_solver
from bench_pde.results.record import Record, model_label
from bench_pde.results.scores import METRICS, STATISTICS
from bench_pde.results.study_columns import study_columns
from bench_pde.results.versions import data_flaws

_FACTS = ("suite", "case", "model", "track", "seed", "status")
_SPREADS = [(norm, name) for norm in ("h1", "l2") for name in ("mean", "median", "max")]
_NUMBERS = (
    *METRICS,
    "floor_h1",
    "floor_l2",
    *(f"sample_{norm}_{name}" for norm, name in _SPREADS),
    *(name for name in Cost.model_fields if name != "cores_shared"),
    "diverged_at",
    "relative_l2",
    "validation_mrh1",
    "solves",
    "solves_iqr",
    *STATISTICS,
    "trials",
    "below_obstacle",
)
_MARKS = (
    "cores_shared",
    "hardware",
    "shortened",
    "source",
    "error",
    "note",
    "rival",
    "split",
    "disqualified",
    "cut_down",
    "study",
    "own_solver",
    "dimension",
)


def _line(record: Record, options: dict[str, str], data_flaw: str | None) -> dict[str, Any]:
    """Return a record's values by column. `options` gives the column of each option to show.

    A `data_flaw` takes the place of the status "ok".
    """
    line = dict(record) | dict(record.cost) | record.scores
    if data_flaw and record.status == "ok":
        line["status"] = data_flaw
    line["diverged_at"] = record.divergence and record.divergence.step
    if (seconds := record.cost.predict_seconds_per_sample) and record.cost.solve_seconds:
        line["solves"] = seconds / record.cost.solve_seconds
    if timing := record.timing:
        line |= {"solves_iqr": timing.solves[2] - timing.solves[0], "rival": timing.rival}
    if record.track == "solver" or not is_as_accurate_as_solver(record):
        line |= {"speedup": None, "rival": None}
    if record.floor:
        line |= {"floor_h1": record.floor.mrh1_ref, "floor_l2": record.floor.mrl2_ref}
    for norm, spread in (record.sample_errors or {}).items():
        line |= {f"sample_{norm}_{name}": value for name, value in spread}
    line |= study_columns(record)
    line |= {column: record.options.get(name) for name, column in options.items()}
    line |= record.statistics.figures if record.statistics else {}
    model = model_label(record.model, record.builtin)
    facts = {"hardware": record.environment.hardware}
    return line | facts | {"model": model, "trials": record.trials, "cut_down": record.cut_down}


def _order(record: Record) -> tuple[object, ...]:
    """Return the key by which records are sorted in the table."""
    return record.suite, record.case, record.split, label_order(record.label), record.seed


def results_table(records: Iterable[Record], others: Sequence[Record] = ()) -> pd.DataFrame:
    """Return the records as a pandas table, in which an unknown figure is NaN.

    Each option that a command has set gets a column. `others` are further records of the results
    directory, which may show that the data of some `records` is outdated.
    """
    ordered = sorted(records, key=_order)
    further = {name for r in ordered for name in study_columns(r)}
    further |= {name for r in ordered if r.statistics for name in r.statistics.figures}
    numbers = [*_NUMBERS, *sorted(further - set(_NUMBERS))]
    taken = [*_FACTS, *numbers, *_MARKS]
    varied = sorted({name for r in ordered for name in r.varied})
    options = {name: f"option_{name}" if name in taken else name for name in varied}
    columns = [*_FACTS, *options.values(), *numbers, *_MARKS]
    flawed = zip(ordered, data_flaws(ordered, others), strict=True)
    table = pd.DataFrame([_line(record, options, flaw) for record, flaw in flawed], columns=columns)
    return table.astype(dict.fromkeys(numbers, float))


def load_results(directory: str | Path = "runs") -> pd.DataFrame:
    """Return the records of a results directory as a pandas table, with a row for each record.

    A record that is not on the latest data of its case has the status "other data", as on the
    leaderboard. A damaged record is left out, with a warning.

    Parameters
    ----------
    directory
        The results directory, which a run was given as `out`.
    """
    results = Results(Path(directory).expanduser())
    results.require_records()
    records, problems = results.read_all()
    for problem in problems:
        warnings.warn(f"left out: {problem}", stacklevel=2)
    return results_table(records)
