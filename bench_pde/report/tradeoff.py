"""A case's picture: error against cost in solves, for every row."""

import io
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from bench_pde.files import path_name
from bench_pde.report.costs import in_solves, solver_curve
from bench_pde.report.markers import Style
from bench_pde.report.rows import SMALLEST_ERROR, Row, SuiteRows
from bench_pde.report.tables import model_order

Point = tuple[float, float]

# Where cases have equally many rows, the first of these stands for its suite.
PREFERRED = ("cookie-variable-32", "threshold-4096", "uniform-100")
STYLE = {"svg.hashsalt": "bench_pde", "svg.fonttype": "none", "font.size": 9}
# The axis ends so many times below the floor and the best model, as solvers go on to 1e-10.
DEPTH = 4
LABEL_LENGTH = 24
# A legend tells no more models apart. Those on the front, and then the most accurate, are named.
NAMED_MODELS = 30


@dataclass(frozen=True)
class Picture:
    suite: SuiteRows
    case: str
    points: dict[Row, Point]

    @property
    def path(self) -> str:
        return f"plots/{path_name(self.suite.name)}/{path_name(self.case)}.svg"

    @property
    def title(self) -> str:
        return f"{self.case} at {self.suite.protocol.cells} cells"


def plan_pictures(suite: SuiteRows) -> list[Picture]:
    """One for each case that has a row with a cost in solves."""
    pictures = []
    for case in suite.cases:
        points = {
            row: (cost, max(row.mrh1, SMALLEST_ERROR))
            for row in sorted(suite.rows_of(case), key=model_order)
            if not row.flaw and (cost := in_solves(suite, row))
        }
        pictures += [Picture(suite, case, points)] if points else []
    return pictures


def leading_picture(pictures: Iterable[Picture]) -> Picture | None:
    def order(one: Picture) -> tuple[int, int]:
        return -len(one.points), (*PREFERRED, one.case).index(one.case)

    return min(pictures, key=order, default=None)


def pareto_front(points: Iterable[Point]) -> list[Point]:
    """The points that no other beats in both cost and error, by rising cost."""
    front: list[Point] = []
    for point in sorted(points):
        if not front or point[1] < front[-1][1]:
            front.append(point)
    return front


def _draw_levels(axes: Any, picture: Picture, styles: Mapping[str, Style]) -> list[float]:
    """The floor and the published errors, which have no cost."""
    levels = [picture.suite.floors[picture.case]["mrh1_ref"]]
    axes.axhline(levels[0], color="0.2", ls=":", lw=1.2, label="floor")
    for row in picture.suite.rows_of(picture.case):
        if row.published:
            levels.append(row.mrh1)
            axes.axhline(levels[-1], color=styles[row.model][0], ls="--", lw=1, label=row.label)
    return [level for level in levels if level > 0]


def _draw_solvers(axes: Any, picture: Picture, bottom: float) -> None:
    rows = {row: point for row, point in picture.points.items() if row.track == "solver"}
    if curve := pareto_front(solver_curve(picture.suite, picture.case) or rows.values()):
        axes.plot(*zip(*curve, strict=True), "k-", lw=1.2, label="solver's curve")
    kinds: dict[tuple[str, str], list[Point]] = {}
    for row, (cost, error) in rows.items():
        kind = (".", "solver rows") if error > bottom else ("v", "solver rows, below")
        kind = ("x", row.model) if row.model == "fenics" else kind
        kinds.setdefault(kind, []).append((cost, max(error, bottom)))
    for (shape, label), points in sorted(kinds.items()):
        looks = {"color": "0.35", "ms": 5, "clip_on": False, "zorder": 3}
        axes.plot(*zip(*points, strict=True), shape, label=label, **looks)


def _draw(axes: Any, picture: Picture, styles: Mapping[str, Style]) -> None:
    models = {row: point for row, point in picture.points.items() if row.track != "solver"}
    front = pareto_front(models.values())
    by_merit = sorted(models, key=lambda row: (models[row] not in front, row.mrh1))
    if others := [models[row] for row in by_merit[NAMED_MODELS:]]:
        label = f"{len(others)} other models"
        axes.plot(*zip(*others, strict=True), ".", color="0.65", ms=3, label=label)
    named = set(by_merit[:NAMED_MODELS])
    for row, point in ((row, point) for row, point in models.items() if row in named):
        colour, shape = styles[row.model]
        face = "white" if row.shortened else colour
        # A label that starts with an underscore would be left out.
        axes.plot(*point, shape, color=colour, mfc=face, ms=6, zorder=4, label=f" {row.label}")
    if len(front) > 1:
        looks = {"color": "0.8", "lw": 2.5, "zorder": 1.8, "label": "models' Pareto front"}
        axes.step(*zip(*front, strict=True), where="post", **looks)
    errors = _draw_levels(axes, picture, styles) + [error for _, error in models.values()]
    bottom = min(errors, default=SMALLEST_ERROR) / DEPTH
    _draw_solvers(axes, picture, bottom)
    axes.set(xscale="log", yscale="log", xlabel="cost of a prediction, in solves", ylabel="MRH¹")
    errors += [error for _, error in picture.points.values()]
    axes.set_ylim(bottom, 2 * max(errors))
    axes.set_title(picture.title, parse_math=False)
    axes.grid(color="0.93")


def draw_svg(picture: Picture, styles: Mapping[str, Style]) -> str:
    from matplotlib import style, ticker
    from matplotlib.figure import Figure

    # Glyphs that the font lacks are the browser's business: the text stays text.
    with style.context(["default", STYLE]), warnings.catch_warnings(action="ignore"):
        figure = Figure(layout="constrained")
        axes = figure.add_subplot()
        _draw(axes, picture, styles)
        axes.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_minor_formatter(ticker.NullFormatter())
        if axes.get_xlim()[1] < 30 * axes.get_xlim()[0]:
            axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        looks = {"frameon": False, "fontsize": 8, "columnspacing": 1, "handlelength": 1.6}
        texts = figure.legend(loc="outside lower center", ncols=3, **looks).get_texts()
        for text in texts:
            label = text.get_text().strip()
            label = label if len(label) <= LABEL_LENGTH else f"{label[: LABEL_LENGTH - 1]}…"
            text.set(text=label, parse_math=False)
        figure.set_size_inches(5, 3.9 + 0.17 * -(-len(texts) // 3))
        svg = io.StringIO()
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    # matplotlib's ids hash the last bits of coordinates, which may differ between machines.
    ids: dict[str, int] = {}
    pattern = r'(?:(?<=id=")|(?<=href="#)|(?<=url\(#))[mp][0-9a-f]{10}\b'
    return re.sub(pattern, lambda m: f"i{ids.setdefault(m[0], len(ids))}", svg.getvalue())
