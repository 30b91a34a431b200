"""A plot as SVG: text stays text, each point is named, and colours follow the reader's theme.

A template draws a hundred of them in seconds, with points that the page can filter.
"""

import itertools
import math
import zlib
from dataclasses import dataclass
from typing import Any

from bench_pde.report import formats
from bench_pde.report.costs import TIE, contest
from bench_pde.report.labels import LINE_HEIGHT, Box, Point, place_labels, text_width
from bench_pde.report.rows import Row
from bench_pde.report.tables import score_text
from bench_pde.report.templating import render
from bench_pde.report.tradeoff import Picture, Plot, pareto_front

WIDTH, HEIGHT = 480, 500
FRAME = LEFT, TOP, RIGHT, BOTTOM = 74, 44, 472, 410
# The axes end so far inside the frame, which leaves room for names.
INSET = 22
LABEL_LENGTH = 28
# No more names fit. Those that nothing beats, and then the most accurate, have one.
NAMED_MODELS = 36
COLOURS = 7
# Points below the axis stand in a band of their own, in up to so many lanes of this height.
LANES, LANE_HEIGHT = 12, 15
# A point that would cover another moves sideways, by the first of these that frees it.
NUDGES, MARKER_WIDTH = (0, 4, -4, 8, -8, 12, -12), 7.5


@dataclass(frozen=True)
class Axis:
    """Logarithmic, from values to pixels."""

    low: float
    high: float
    start: float
    end: float

    def __call__(self, value: float) -> float:
        share = math.log(max(value, self.low) / self.low) / math.log(self.high / self.low)
        return round(self.start + share * (self.end - self.start), 1)

    @property
    def ticks(self) -> list[float]:
        first, last = math.floor(math.log10(self.low)), math.ceil(math.log10(self.high))
        digits = (1, 2, 5) if self.high < 40 * self.low else (1,)
        powers = range(first, last + 1, 1 + (last - first) // 12)
        values = (float(f"{digit}e{power}") for power in powers for digit in digits)
        return [value for value in values if self.low <= value <= self.high]


def _axes(plot: Plot) -> tuple[Axis, Axis, dict[Row, float]]:
    """And the lane of each point that is too low for them."""
    costs = [1, *(cost for cost, _ in plot.points.values()), *(cost for cost, _ in plot.curve[:1])]
    heights = [*(y for _, y in plot.points.values()), *plot.levels.values(), 4 * (plot.floor or 0)]
    step = (1, 10) if max(heights) > 40 * plot.least else (1, 2, 5)
    power = math.floor(math.log10(plot.least) + 1e-9)
    low = max(v for digit in step if (v := float(f"{digit}e{power}")) <= plot.least * 1.001)
    below = sorted(
        (row for row, (_, y) in plot.points.items() if y < low), key=plot.points.__getitem__
    )
    end = BOTTOM - LANE_HEIGHT * (min(len(below), LANES) + 1)
    return (
        Axis(min(costs) / 1.5, max(costs) * 2, LEFT + INSET, RIGHT - INSET),
        Axis(low, max(*heights, 4 * low), end, TOP + INSET),
        {row: end + LANE_HEIGHT * (k % LANES + 1) for k, row in enumerate(below)},
    )


def _height_text(plot: Plot, value: float) -> str:
    return f"{100 * value:,g} %" if plot.is_percent else formats.scientific(value, 1)


def _spread_out(points: list[Point]) -> list[Point]:
    placed: list[Point] = []
    for x, y in points:
        tried = ((round(x + nudge, 1), y) for nudge in NUDGES)
        free = (p for p in tried if all(math.dist(p, other) >= MARKER_WIDTH for other in placed))
        placed.append(next(free, (x, y)))
    return placed


def _deciding_line(plot: Plot, x: Axis, y: Axis, lead: float = 1) -> list[Point]:
    """A step for each effort of the solver, since a model meets the cheapest that is as good."""
    if plot.floor:
        return [(LEFT, y(plot.floor)), (RIGHT, y(plot.floor))]
    corners, above = [], float(TOP)
    for cost, error in plot.curve:
        below = BOTTOM if error <= y.low or (cost, error) == plot.curve[-1] else max(y(error), TOP)
        if below > above:
            corners += [(x(cost / lead), above), (x(cost / lead), below)]
            above = below
    return corners


def _segments(line: list[Point]) -> list[Box]:
    pairs = itertools.pairwise(line)
    return [
        (min(a, c) - 1, min(b, d) - 1, max(a, c) + 1, max(b, d) + 1) for (a, b), (c, d) in pairs
    ]


def _colour(row: Row) -> int | str:
    """By the first word of its name, so that kindred models share one in every plot."""
    family = row.model.casefold().partition("-")[0]
    return "s" if row.track == "solver" else zlib.crc32(family.encode()) % COLOURS


def _levels(plot: Plot, y: Axis, points: list[Point]) -> list[dict[str, Any]]:
    """Each with its name at the left end, or wherever along it there is room."""
    found: list[dict[str, Any]] = []
    for name, value in sorted(plot.levels.items(), key=lambda item: -item[1]):
        height, width = y(value), text_width(name)
        boxes = [
            (left, top, left + width, top + LINE_HEIGHT)
            for left in range(LEFT + 3, int(RIGHT - width), 20)
            for top in (height - LINE_HEIGHT - 1, height + 1)
        ]
        taken = [one["box"] for one in found] + [(a - 6, b - 6, a + 6, b + 6) for a, b in points]
        free = (
            box
            for box in boxes
            if not any(
                box[0] < c and a < box[2] and box[1] < d and b < box[3] for a, b, c, d in taken
            )
        )
        found.append({"name": name, "y": height, "box": next(free, boxes[0])})
    return found


def _description(picture: Picture, row: Row, metric: str) -> str:
    error = f"{formats.METRIC_NAMES[metric]} {score_text(row, metric)}"
    verdict = ", as accurate as the solver" if picture.suite.is_as_accurate_as_solver(row) else ""
    return f"{row.label}: {error}, {picture.costs[row].digits} solves{verdict}"


def draw_svg(picture: Picture, metric: str, *, standalone: bool = True) -> str:
    """Without `standalone`, the page around it has the styles."""
    plot, suite = picture.plot(metric), picture.suite
    (x, y, lanes), front = _axes(plot), pareto_front(plot.points.values())
    rows = sorted(plot.points, key=lambda row: (plot.points[row] not in front, plot.points[row][1]))
    places = [(x(plot.points[row][0]), lanes.get(row) or y(plot.points[row][1])) for row in rows]
    points = _spread_out(places)
    line, levels = _deciding_line(plot, x, y), _levels(plot, y, points)
    races = {row: one for row in rows if plot.curve and (one := contest(suite, row))}
    tied = {row for row, race in races.items() if str(race).startswith("tie")}
    named = rows[:NAMED_MODELS]
    names = [formats.shortened(row.label, LABEL_LENGTH) + " (tie)" * (row in tied) for row in named]
    lines = _segments(line) + [(LEFT, one["y"], RIGHT, one["y"]) for one in levels]
    labels = place_labels(names, points, FRAME, [one["box"] for one in levels], lines)
    marks: list[dict[str, Any]] = [
        {
            "row": row,
            "at": point,
            "name": name,
            "label": label,
            "colour": _colour(row),
            "is_filled": suite.is_as_accurate_as_solver(row),
            "text": _description(picture, row, metric),
        }
        for row, point, name, label in itertools.zip_longest(rows, points, names, labels)
    ]
    corner = [(RIGHT, BOTTOM), (LEFT, BOTTOM)] if plot.floor else [(LEFT, BOTTOM), (LEFT, TOP)]
    heights = [*y.ticks, *filter(None, [plot.floor])]
    return render(
        "plot.svg",
        plot=plot,
        title=plot.title,
        axes=("cost of a prediction (solves)", plot.axis),
        where=formats.shortened(picture.title, 60),
        size=(WIDTH, HEIGHT),
        frame=FRAME,
        x_ticks=[(x(value), f"{value:g}") for value in x.ticks],
        y_ticks=[(y(value), _height_text(plot, value)) for value in heights],
        band=y.start if lanes else None,
        line=line,
        shaded=line and _deciding_line(plot, x, y, TIE) + corner,
        levels=levels,
        marks=sorted(marks, key=lambda mark: mark["at"]),
        unnamed=sum(not mark["label"] for mark in marks),
        standalone=standalone,
    )
