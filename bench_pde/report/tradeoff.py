"""The headline pictures: error against time per sample, with the classical solvers' curve."""

import io
import re
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

from bench_pde.files import path_name
from bench_pde.report.ranking import solver_rows
from bench_pde.report.rows import SMALLEST_ERROR, Row, SuiteRows
from bench_pde.report.tables import Board, model_order

TIME = "predict_seconds_per_sample"
# The sizes that the paper shows, where several cases of a problem have equally many rows.
PREFERRED = ("uniform-100", "lognormal-100", "cookie-fixed-16", "cookie-variable-32")
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8b4513")
MARKERS = "os^DvP"
STYLE = {"svg.hashsalt": "bench_pde", "svg.fonttype": "none", "font.size": 9}


@dataclass(frozen=True)
class Picture:
    """One case of a problem on one machine: times from two machines never share an axis."""

    board: Board
    suite: SuiteRows
    case: str
    hardware: str

    @property
    def problem(self) -> str:
        return problem_of(self.case)

    @property
    def points(self) -> int:
        drawn = filter(_is_drawn, self.suite.rows)
        return sum((row.case, row.hardware) == (self.case, self.hardware) for row in drawn)

    @property
    def path(self) -> str:
        key = self.board.machines[self.hardware].lower()
        return f"plots/{path_name(self.suite.name)}/{path_name(self.problem)}-{key}.svg"

    @property
    def title(self) -> str:
        key = self.board.machines[self.hardware]
        return f"{self.case} at {self.suite.protocol.cells} cells, on {key}"


def problem_of(case: str) -> str:
    return case.rpartition("-")[0] or case


def _is_drawn(row: Row) -> bool:
    return bool(not row.flaw and not row.self_reported and row.hardware and row.cost(TIME))


def plan_pictures(board: Board) -> list[Picture]:
    """For each suite, problem and machine, the case that has the most rows."""
    pictures: dict[tuple[str, str, str], Picture] = {}
    for suite in board.suites:
        counts = Counter((row.case, row.hardware or "") for row in filter(_is_drawn, suite.rows))
        for case, hardware in sorted(counts, key=lambda k: (-counts[k], k[0] not in PREFERRED, k)):
            picture = Picture(board, suite, case, hardware)
            pictures.setdefault((suite.name, picture.problem, hardware), picture)
    return sorted(pictures.values(), key=lambda p: (p.suite.cases.index(p.case), p.path))


def _point(row: Row) -> tuple[float, float]:
    return 1e3 * (row.cost(TIME) or 0), max(row.scores["mrh1"].mean, SMALLEST_ERROR)


def _draw(axes: Any, picture: Picture) -> None:
    suite, case = picture.suite, picture.case
    solvers = sorted(solver_rows(suite, case, picture.hardware), key=_point)
    frontier: list[tuple[float, float]] = []
    for point in map(_point, solvers):
        if not frontier or point[1] < frontier[-1][1]:
            frontier.append(point)
    if frontier:
        axes.plot(*zip(*frontier, strict=True), "k.-", lw=1.2, label="solvers")
    for row in solvers:
        if _point(row) not in frontier:
            named = row.model == "fenics"
            style = {"marker": "x", "label": row.model} if named else {"marker": "."}
            axes.plot(*_point(row), color="0.4", ls="none", **style)
    models = [
        r for r in sorted(suite.rows, key=model_order) if _is_drawn(r) and r.track != "solver"
    ]
    names = list(dict.fromkeys(row.model for row in models))
    for row in models:
        if (row.case, row.hardware) == (case, picture.hardware):
            index = names.index(row.model)
            colour, marker = COLOURS[index % len(COLOURS)], MARKERS[index % len(MARKERS)]
            face = "white" if row.shortened else colour
            axes.plot(*_point(row), marker, color=colour, mfc=face, ms=6.5, label=f" {row.label}")
    if published := [r.scores["mrh1"].mean for r in suite.rows if r.published and r.case == case]:
        axes.axhline(min(published), color="0.45", ls="--", lw=1, label="best published")
    if case in suite.floors:
        axes.axhline(suite.floors[case]["mrh1_ref"], color="0.45", ls=":", lw=1, label="floor")
    axes.set(xscale="log", yscale="log", xlabel="time per sample (ms)", ylabel="MRH¹")
    axes.set_title(picture.title, parse_math=False)
    axes.grid(color="0.92")


def draw_svg(picture: Picture) -> str:
    from matplotlib import style, ticker
    from matplotlib.figure import Figure

    # Glyphs that the font lacks are the browser's business: the text stays text.
    with style.context(["default", STYLE]), warnings.catch_warnings(action="ignore"):
        figure = Figure(figsize=(4.6, 4.6), layout="constrained")
        axes = figure.add_subplot()
        _draw(axes, picture)
        axes.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())
        if axes.get_xlim()[1] < 30 * axes.get_xlim()[0]:
            axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        legend = figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=8)
        for text in legend.get_texts():
            label = text.get_text().strip()
            text.set(text=label if len(label) <= 28 else f"{label[:27]}…", parse_math=False)
        svg = io.StringIO()
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    # matplotlib's ids hash the last bits of coordinates, which may differ between machines.
    ids: dict[str, int] = {}
    pattern = r'(?:(?<=id=")|(?<=href="#)|(?<=url\(#))[mp][0-9a-f]{10}\b'
    return re.sub(pattern, lambda m: f"i{ids.setdefault(m[0], len(ids))}", svg.getvalue())
