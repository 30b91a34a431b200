"""The board's tables as plain text, shared by the Markdown and HTML pages."""

import math
import statistics
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from bench_pde.protocol.suites import TRACKS
from bench_pde.report import formats
from bench_pde.report.ranking import Standing, break_even, standings
from bench_pde.report.rows import Row, SuiteRows
from bench_pde.results.record import METRICS

TRACK_TITLES = {
    "learned": "Learned: from data alone",
    "hybrid": "Hybrid: data and the operator",
    "solver": "Solvers: the operator, no data",
}
COST_FIELDS = (
    "parameters",
    "train_samples",
    "full_solve_equivalents",
    "full_solves_spent",
    "train_seconds",
    "predict_seconds_per_sample",
    "peak_memory_bytes",
    "solve_seconds",
    "speedup",
)


def _median(values: Iterable[float | None]) -> float | None:
    listed = list(values)
    known = [value for value in listed if value is not None]
    return statistics.median(known) if len(known) == len(listed) else None


@dataclass(frozen=True)
class Summary:
    """One track of one suite: ranked models, and those that are set apart."""

    track: str
    ranked: pd.DataFrame
    shortened: pd.DataFrame
    incomplete: list[tuple[str, str]]


@dataclass(frozen=True)
class Board:
    suites: list[SuiteRows]

    @cached_property
    def machines(self) -> dict[str, str]:
        """A short key for each hardware description: measured ones first, then by their rows.

        So a few rows from another machine leave the keys and the pictures' paths as they are.
        """
        rows = Counter(row.hardware for suite in self.suites for row in suite.rows if row.hardware)
        ordered = sorted(rows, key=lambda hw: (hw.startswith("self-reported"), -rows[hw], hw))
        return {text: f"HW{index}" for index, text in enumerate(ordered, 1)}

    def machine(self, row: Row) -> str:
        return self.machines.get(row.hardware or "", formats.UNKNOWN)

    def _summary_line(self, suite: SuiteRows, standing: Standing) -> dict[str, str]:
        rows = standing.rows
        one_machine = len({row.hardware for row in rows}) == 1

        def cost(name: str) -> float | None:
            comparable = one_machine or "seconds" not in name
            return _median(row.cost(name) for row in rows) if comparable else None

        counts = [break_even(suite, row) for row in rows]
        paying = sum(count is not None and count < math.inf for count in counts)
        pays_off = f"{paying} of {len(rows)} cases" if paying else "never"
        shared = " †" if one_machine and any(row.cores_shared for row in rows) else ""
        return {
            "Rank": standing.rank or formats.UNKNOWN,
            "Model": rows[0].label,
            "MRH¹": formats.error(standing.overall("mrh1")),
            "MRH¹ ref": formats.error(standing.overall("mrh1_ref")),
            "Seeds": str(min(row.seeds for row in rows)),
            "Parameters": formats.count(cost("parameters")),
            "Training": formats.seconds(cost("train_seconds")),
            "Per sample": formats.seconds(cost("predict_seconds_per_sample")) + shared,
            "Pays off": formats.UNKNOWN if None in counts else pays_off,
            "Hardware": self.machine(rows[0]) if one_machine else "mixed",
        }

    def summaries(self, suite: SuiteRows) -> list[Summary]:
        found = []
        for track in TRACKS:
            every = standings(suite, track)
            lines: dict[bool, list[dict[str, str]]] = {False: [], True: []}
            for standing in every:
                if not standing.obstacle:
                    lines[standing.rows[0].shortened].append(self._summary_line(suite, standing))
            unused = ["Seeds", "Parameters", "Training", "Pays off"] if track == "solver" else []
            frames = [pd.DataFrame(v).drop(columns=unused, errors="ignore") for v in lines.values()]
            incomplete = [(one.rows[0].label, one.obstacle) for one in every if one.obstacle]
            if every:
                found.append(Summary(track, frames[0], frames[1], incomplete))
        return found

    def cost_line(self, suite: SuiteRows, row: Row) -> dict[str, str]:
        nominal, spent = row.cost("full_solve_equivalents"), row.cost("full_solves_spent")
        data = formats.count(nominal)
        return {
            "Seeds": str(row.seeds),
            "Parameters": formats.count(row.cost("parameters")),
            "Data": data if nominal == spent else f"{data} ({formats.count(spent)} spent)",
            "Training": formats.seconds(row.cost("train_seconds")),
            "Per sample": formats.seconds(row.cost("predict_seconds_per_sample"))
            + (" †" if row.cores_shared else ""),
            "Break-even": formats.queries(break_even(suite, row)),
            "Memory": formats.megabytes(row.cost("peak_memory_bytes")),
            "Hardware": self.machine(row),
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
                numbers["break_even"] = break_even(suite, row)
                line: dict[str, object] = {k: formats.spreadsheet_text(v) for k, v in texts.items()}
                lines.append(line | {name: rounded(value) for name, value in numbers.items()})
        return pd.DataFrame(lines).to_csv(index=False, lineterminator="\n", float_format="%.9g")


def ordered_rows(suite: SuiteRows) -> list[Row]:
    """By case, then by track with measured rows first, then by name."""
    cases = {case: index for index, case in enumerate(suite.cases)}
    return sorted(suite.rows, key=lambda row: (cases[row.case], *model_order(row)))


def model_order(row: Row) -> tuple[int, bool, bool, str]:
    return TRACKS.index(row.track), row.published, row.shortened, row.model.casefold()


def remark(row: Row) -> str:
    """The records' notes and errors."""
    texts = (text for record in row.records for text in (record.note, record.error) if text)
    return " ".join(dict.fromkeys(texts))


def score_text(row: Row, metric: str) -> str:
    if metric not in row.scores:
        return row.flaw or formats.UNKNOWN
    return formats.score(row.scores[metric]) + (f" ({row.flaw})" if row.flaw else "")


def describe(suite: SuiteRows) -> str:
    protocol, samples = suite.protocol, suite.protocol.samples
    return (
        f"{len(protocol.cases)} case{'s' * (len(protocol.cases) != 1)} at {protocol.cells} cells, "
        f"against a reference at {protocol.reference_cells}. Up to {samples.train:,} training "
        f"samples, and {samples.test:,} test samples."
    )


LEGEND = [
    "MRH¹ and MRL² are relative errors against the finite element solution on the suite's grid, "
    "or against the finer reference (ref). The floor is that solution's own error: a model that "
    "is well below it gains nothing more.",
    "Summaries give the geometric mean over cases, and median costs. Only a model with every "
    "case is ranked, by MRH¹ within its track. Ranks with = are ties: a paired bootstrap over "
    "test samples, with the spread over seeds, does not separate them at 95 %.",
    "Break-even is the number of queries after which data and training have paid off against the "
    "solver's cheapest effort that is at least as accurate in MRH¹, on the same hardware.",
    "Data counts training samples in full-solve equivalents.",
    "Published rows are from Heiß, Gühring and Eigel, Multilevel CNNs for Parametric PDEs, on "
    "their data. Shortened rows had a time limit. Rows from predictions were scored here but "
    "run elsewhere, and their costs are self-reported.",
    "Times compare only within one hardware key. † marks a time taken while the cores were shared.",
]
