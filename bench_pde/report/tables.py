"""The board's tables as plain text, shared by the Markdown and HTML pages."""

import math
import statistics
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import pandas as pd

from bench_pde.files import one_line
from bench_pde.protocol.suites import TRACKS
from bench_pde.report import formats
from bench_pde.report.costs import PREDICTION, TRAINING, break_even, in_solves, speedup
from bench_pde.report.ranking import Standing, standings
from bench_pde.report.rows import Row, SuiteRows
from bench_pde.results.record import METRICS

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


def _median(values: Iterable[float | None]) -> float | None:
    listed = list(values)
    known = [value for value in listed if value is not None]
    return statistics.median(known) if len(known) == len(listed) else None


def _standing_line(suite: SuiteRows, standing: Standing) -> dict[str, str]:
    rows, worst = standing.rows, standing.worst
    gains = [gain for row in rows if (gain := speedup(suite, row))]
    at_floor = f"{standing.at_floor} of {len(rows)}"
    worst_error = formats.error(worst.mrh1)
    cost = formats.ratio(_median(in_solves(suite, row) for row in rows))
    return {
        "Rank": standing.rank or formats.UNKNOWN,
        "Model": worst.label + " (diverged)" * any(row.diverged for row in rows),
        "Track": worst.track,
        "At the floor": formats.UNKNOWN if worst.published else at_floor,
        "MRH¹": formats.error(standing.overall("mrh1")),
        "Worst case": worst_error if worst_error[0] == "≤" else f"{worst_error} on {worst.case}",
        "Cost": cost + " †" * any(row.cores_shared for row in rows),
        "Speed-up": formats.ratio(statistics.median(gains) if gains else None),
    }


@dataclass(frozen=True)
class Ranking:
    """Track by track: the models that have every case, and why each of the others has no line."""

    lines: pd.DataFrame
    incomplete: dict[str, str]

    @classmethod
    def of(cls, suite: SuiteRows) -> Self:
        every = [one for track in TRACKS for one in standings(suite, track)]
        lines = [_standing_line(suite, one) for one in every if not one.obstacle]
        return cls(pd.DataFrame(lines), {s.rows[0].label: s.obstacle for s in every if s.obstacle})


@dataclass(frozen=True)
class Board:
    suites: list[SuiteRows]

    @cached_property
    def machines(self) -> dict[str, str]:
        """A short key for each hardware description: measured ones first, then by their rows."""
        rows = Counter(row.hardware for suite in self.suites for row in suite.rows if row.hardware)
        ordered = sorted(rows, key=lambda hw: (hw.startswith("self-reported"), -rows[hw], hw))
        return {text: f"HW{index}" for index, text in enumerate(ordered, 1)}

    def costs(self, suite: SuiteRows, row: Row) -> dict[str, tuple[str, float | None]]:
        """For each column: its text, and the number that it sorts by."""
        nominal, spent = row.cost("full_solve_equivalents"), row.cost("full_solves_spent")
        also_spent = "" if nominal == spent else f" ({formats.count(spent)} spent)"
        columns: dict[str, tuple[Callable[[float | None], str], float | None, str]] = {
            "Cost": (formats.ratio, in_solves(suite, row), " †" * row.cores_shared),
            "Speed-up": (formats.ratio, speedup(suite, row), ""),
            "Break-even": (formats.queries, break_even(suite, row), ""),
            "Data": (formats.count, nominal, also_spent),
            "Training": (formats.ratio, in_solves(suite, row, TRAINING), ""),
            "Parameters": (formats.count, row.cost("parameters"), ""),
        }
        return {name: (text(value) + more, value) for name, (text, value, more) in columns.items()}

    def on_its_machine(self, row: Row) -> dict[str, str]:
        return {
            "Hardware": self.machines.get(row.hardware or "", formats.UNKNOWN),
            "Training time": formats.seconds(row.cost(TRAINING)),
            "Per sample": formats.seconds(row.cost(PREDICTION)),
            "Memory": formats.megabytes(row.cost("peak_memory_bytes")),
        }

    def csv(self) -> str:
        """Every row, with plain numbers."""

        def rounded(value: float | None) -> float | None:
            return None if value is None else float(f"{value:.9g}")

        lines = []
        for suite in self.suites:
            for row in ordered_rows(suite):
                texts = {"suite": suite.name, "case": row.case, "model": row.model}
                texts |= {"track": row.track, "origin": row.origin or "measured"}
                texts |= {"status": row.flaw or "ok", "hardware": row.hardware or ""}
                texts |= {"note": remark(row)}
                numbers: dict[str, float | None] = {"seeds": row.seeds}
                for metric in METRICS:
                    score = row.scores.get(metric)
                    numbers[metric] = score.mean if score else None
                    numbers[f"{metric}_std"] = score.std if score else None
                numbers |= {name: row.cost(name) for name in COST_FIELDS}
                numbers |= {"speedup": speedup(suite, row), "break_even": break_even(suite, row)}
                numbers["solves_per_sample"] = in_solves(suite, row)
                numbers["at_floor"] = None if row.published else suite.reaches_floor(row)
                line: dict[str, object] = {k: formats.spreadsheet_text(v) for k, v in texts.items()}
                lines.append(line | {name: rounded(value) for name, value in numbers.items()})
        return pd.DataFrame(lines).to_csv(index=False, lineterminator="\n", float_format="%.9g")


def ordered_rows(suite: SuiteRows) -> list[Row]:
    """By case, then by track with measured rows first, then by name."""
    cases = {case: index for index, case in enumerate(suite.cases)}
    return sorted(suite.rows, key=lambda row: (cases[row.case], *model_order(row)))


def model_order(row: Row) -> tuple[int, bool, bool, str]:
    return TRACKS.index(row.track), row.published, row.shortened, row.model.casefold()


def error_order(row: Row) -> tuple[int, float, str]:
    return TRACKS.index(row.track), math.inf if row.flaw else row.mrh1, row.label


def remark(row: Row) -> str:
    """The records' notes and errors."""
    texts = [text for record in row.records for text in (record.note, record.error) if text]
    texts += [repeated_seeds(row.repeats)] if row.repeats else []
    return one_line(" ".join(dict.fromkeys(texts)))


def repeated_seeds(repeats: int) -> str:
    return (
        f"Warning: {formats.counted(repeats, 'seed')} gave the very scores of another, so one and "
        "the same model, and equal seeds count as one. Seed generators with self.task.seed alone, "
        "or set stochastic = False."
    )


def score_text(row: Row, metric: str) -> str:
    if metric not in row.scores:
        return row.flaw or formats.UNKNOWN
    mark = row.flaw or "diverged" * row.diverged
    return formats.score(row.scores[metric]) + (f" ({mark})" if mark else "")


def describe(suite: SuiteRows) -> str:
    protocol, samples = suite.protocol, suite.protocol.samples
    finer = protocol.reference_cells
    return (
        f"{formats.counted(len(protocol.cases), 'case')} at {protocol.cells} cells, "
        f"{f'against a reference at {finer}' if finer else 'with no reference'}. "
        f"Up to {samples.train:,} training samples, and {samples.test:,} test samples."
    )


LEGEND = [
    "MRH¹ and MRL² are relative errors against the finite element solution on the suite's grid, or "
    "against the finer reference (ref). Lower is better.",
    "The floor is that solution's own error. A model reaches it if its MRH¹ ref is at most 5 % "
    "higher, and gains nothing from being more accurate.",
    "Learned models use data alone, hybrid ones also the operator, and solvers no data. Within a "
    "track, a model with every case is ranked by its cases at the floor, and then by its geometric "
    "mean MRH¹. Ranks with = are ties, which a paired bootstrap does not separate at 95 %.",
    "Cost is the time of one prediction in solves: divided by that of one full solve on the same "
    "machine. Training and data are in solves too. Rankings give medians over cases. † marks a "
    "time taken while the cores were shared.",
    "Speed-up is over the solver's cheapest effort that is as accurate, so below 1 the solver "
    "wins. Break-even is the number of queries that pay for data and training. Both are stated "
    "only where a model reaches the floor.",
    "Published rows are from Heiß, Gühring and Eigel, Multilevel CNNs for Parametric PDEs, on "
    "their samples. Shortened rows had a time limit. Neither kind is ranked. Rows from predictions "
    "were scored here but run elsewhere, and their costs are self-reported.",
]
