"""The plot of error against cost on one case, as SVG that follows the reader's colour theme."""

import itertools
import math
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from bench_pde.report import formats
from bench_pde.report.costs import TIE, cpu_solves, solver_curve
from bench_pde.report.labels import LINE_HEIGHT, Box, Point, place_labels, text_width
from bench_pde.report.rows import Row
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.report.tables import Figure
from bench_pde.report.templating import render
from bench_pde.results.floors import SMALLEST_ERROR
from bench_pde.system.files import path_name

WIDTH, HEIGHT = 480, 500
FRAME = LEFT, TOP, RIGHT, BOTTOM = 74, 44, 472, 410
# The axes end this number of pixels inside the frame, which leaves room for names.
INSET = 22
LABEL_LENGTH = 40
# The axis ends this factor below the best learned model, although solvers go on to 1e-10.
DEPTH = 3
# The plot has room for this number of names. The Pareto front is named first, and then the most
# accurate models.
NAMED_MODELS = 36
COLOURS = 7
# Points below the axis stand in a band of their own, which has up to LANES lanes.
LANES, LANE_HEIGHT = 12, 15
# A point that would cover another moves sideways, by the first nudge that frees it.
NUDGES, MARKER_WIDTH = (0, 4, -4, 8, -8, 12, -12), 7.5


@dataclass(frozen=True)
class Axis:
    """A logarithmic axis, on which the values `low` to `high` span the pixels `start` to `end`."""

    low: float
    high: float
    start: float
    end: float

    def __call__(self, value: float) -> float:
        """Return the position of a value in pixels. A value below the axis is put at its start."""
        share = math.log(max(value, self.low) / self.low) / math.log(self.high / self.low)
        return round(self.start + share * (self.end - self.start), 1)

    @property
    def ticks(self) -> list[float]:
        """The round values at which the axis gets a label."""
        first, last = math.floor(math.log10(self.low)), math.ceil(math.log10(self.high))
        digits = (1, 2, 5) if self.high < 40 * self.low else (1,)
        powers = range(first, last + 1, 1 + (last - first) // 12)
        values = (float(f"{digit}e{power}") for power in powers for digit in digits)
        return [value for value in values if self.low <= value <= self.high]


def pareto_front(points: Iterable[Point]) -> list[Point]:
    """Return the (cost, error) points that no other point beats in both, by rising cost."""
    front: list[Point] = []
    for point in sorted(points):
        if not front or point[1] < front[-1][1]:
            front.append(point)
    return front


def _axes(
    points: dict[Row, Point], published: dict[str, float], curve: list[Point]
) -> tuple[Axis, Axis, dict[Row, float]]:
    """Return the cost axis, the error axis, and a height in pixels for each row too low for it."""
    costs = [1, *(cost for cost, _ in (*points.values(), *curve[:1]))]
    heights = [*(error for _, error in points.values()), *published.values()]
    learned = [error for row, (_, error) in points.items() if row.track == "learned"]
    least = max(min([*published.values(), *learned], default=0) / DEPTH, SMALLEST_ERROR)
    step = (1, 10) if max(heights) > 40 * least else (1, 2, 5)
    power = math.floor(math.log10(least) + 1e-9)
    round_values = (float(f"{digit}e{power}") for digit in step)
    low = max(value for value in round_values if value <= least * 1.001)
    below = [row for row, (_, y) in points.items() if y < low]
    below.sort(key=lambda row: (-max(row.mrh1, SMALLEST_ERROR), points[row]))
    end = BOTTOM - LANE_HEIGHT * (min(len(below), LANES) + 1)
    return (
        Axis(min(costs) / 1.5, max(costs) * 2, LEFT + INSET, RIGHT - INSET),
        Axis(low, max(*heights, 4 * low), end, TOP + INSET),
        {row: end + LANE_HEIGHT * (k % LANES + 1) for k, row in enumerate(below)},
    )


def _spread_out(points: list[Point]) -> list[Point]:
    """Return the points in pixels, each moved sideways if it would cover an earlier point."""
    placed: list[Point] = []
    for x, y in points:
        tried = ((round(x + nudge, 1), y) for nudge in NUDGES)
        free = (p for p in tried if all(math.dist(p, other) >= MARKER_WIDTH for other in placed))
        placed.append(next(free, (x, y)))
    return placed


def _solver_line(curve: list[Point], x: Axis, y: Axis, lead: float = 1) -> list[Point]:
    """Return the corners in pixels of a stepped line, with one step for each solver setting.

    Each setting's cost is divided by `lead`.
    """
    corners, above = [], float(TOP)
    for cost, error in curve:
        below = BOTTOM if error <= y.low or (cost, error) == curve[-1] else max(y(error), TOP)
        if below > above:
            corners += [(x(cost / lead), above), (x(cost / lead), below)]
            above = below
    return corners


def _segments(line: list[Point]) -> list[Box]:
    """Return a thin box around each horizontal or vertical segment of a line."""
    pairs = itertools.pairwise(line)
    return [
        (min(a, c) - 1, min(b, d) - 1, max(a, c) + 1, max(b, d) + 1) for (a, b), (c, d) in pairs
    ]


def _colour(row: Row) -> int | str:
    """Return the colour of a row's marker, which depends on the first word of its model's name."""
    family = row.model.casefold().partition("-")[0]
    return "s" if row.track == "solver" else zlib.crc32(family.encode()) % COLOURS


def _levels(published: dict[str, float], y: Axis, points: list[Point]) -> list[dict[str, Any]]:
    """Return a horizontal line for each published error, with a free place for its name."""
    levels: list[dict[str, Any]] = []
    for name, value in sorted(published.items(), key=lambda item: -item[1]):
        height, width = y(value), text_width(name)
        boxes = [
            (left, top, left + width, top + LINE_HEIGHT)
            for left in range(LEFT + 3, int(RIGHT - width), 20)
            for top in (height - LINE_HEIGHT - 1, height + 1)
        ]
        taken = [level["box"] for level in levels] + [
            (a - 6, b - 6, a + 6, b + 6) for a, b in points
        ]
        free = (
            box
            for box in boxes
            if not any(
                box[0] < c and a < box[2] and box[1] < d and b < box[3] for a, b, c, d in taken
            )
        )
        levels.append({"name": name, "y": height, "box": next(free, boxes[0])})
    return levels


def _short_name(row: Row) -> str:
    """Return the name of a row in the plot, with an asterisk if its model has a reduced size."""
    name = formats.shortened(replace(row, cut_down="").label, LABEL_LENGTH)
    return f"{name}*" if row.cut_down else name


def cost_figure(suite: SuiteRows, case: str) -> Figure | None:
    """Draw MRH1 against cost for one case. Return None if no row has a cost in solves."""
    rows = sorted((row for row in suite.rows_of(case) if not row.flaw), key=lambda row: row.label)
    costs = {row: cost for row in rows if (cost := cpu_solves(suite, row))}
    if not costs:
        return None
    values = {row: (cost.value, row.mrh1) for row, cost in costs.items()}
    published = {row.label: row.mrh1 for row in rows if row.published}
    solvers = [point for row, point in values.items() if row.track == "solver"]
    curve, front = pareto_front(solver_curve(suite, case) or solvers), pareto_front(values.values())
    x, y, lanes = _axes(values, published, curve)
    rows = sorted(values, key=lambda row: (values[row] not in front, row.mrh1))
    points = _spread_out([(x(values[row][0]), lanes.get(row) or y(row.mrh1)) for row in rows])
    line, levels = _solver_line(curve, x, y), _levels(published, y, points)
    names = [_short_name(row) for row in rows[:NAMED_MODELS]]
    lines = _segments(line) + [(LEFT, level["y"], RIGHT, level["y"]) for level in levels]
    labels = place_labels(names, points, FRAME, [level["box"] for level in levels], lines)
    marks: list[dict[str, Any]] = [
        {
            "row": row,
            "at": point,
            "name": name,
            "label": label,
            "colour": _colour(row),
            "is_filled": suite.is_as_accurate_as_solver(row),
            "text": f"{row.label}: MRH¹ {formats.error(row.mrh1)}, {costs[row].digits} solves",
        }
        for row, point, name, label in itertools.zip_longest(rows, points, names, labels)
    ]
    svg = render(
        "plot.svg",
        title="Error against cost (lower left is better)",
        axes=("time of a prediction, in solves", "relative H¹ error (MRH¹)"),
        where=formats.shortened(f"{case} at {suite.cells_text}", 40),
        has_reduced=any(row.cut_down for row in rows),
        size=(WIDTH, HEIGHT + (18 if lanes else 4)),
        frame=FRAME,
        x_ticks=[(x(value), f"{value:g}") for value in x.ticks],
        y_ticks=[(y(value), formats.scientific(value, 1)) for value in y.ticks],
        band=y.start if lanes else None,
        line=line,
        shaded=line and [*_solver_line(curve, x, y, TIE), (LEFT, BOTTOM), (LEFT, TOP)],
        levels=levels,
        marks=sorted(marks, key=lambda mark: mark["at"]),
        unnamed=sum(not mark["label"] for mark in marks),
    )
    path = f"plots/{path_name(suite.name)}/{path_name(case)}.svg"
    return Figure(path, f"Error against cost on {case}", svg)
