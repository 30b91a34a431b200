"""A plot with logarithmic axes and one line for each method, which is named at the line's end."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bench_pde.report.drawing import BOTTOM, FRAME, HEIGHT, LEFT, RIGHT, TOP, WIDTH, Axis
from bench_pde.report.formats import scientific, shortened
from bench_pde.report.labels import LINE_HEIGHT, Point, text_width
from bench_pde.report.templating import render

NAME_LENGTH, MOST_LINES = 40, 20


@dataclass(frozen=True)
class Series:
    """One method in a plot. All its coordinates are values on the axes, not pixels."""

    name: str
    colour: int | str
    """The number of a colour in plot.css, or "s" for the grey of the solvers."""
    line: Sequence[Point]
    """The corners of the line, from left to right."""
    markers: Mapping[Point, bool]
    """The marked points, each with whether its marker is filled."""
    dashes: str | None = None


def _spread_apart(heights: list[float]) -> list[float]:
    """Shift the names' sorted heights in pixels, so that no names touch or leave the frame."""
    moved: list[float] = []
    for rank, height in enumerate(heights):
        lowest = BOTTOM - LINE_HEIGHT * (len(heights) - rank)
        moved.append(max(min(height, lowest), moved[-1] + LINE_HEIGHT if moved else TOP))
    return moved


def line_plot(
    series: Sequence[Series],
    *,
    title: str,
    subtitle: str,
    axis_names: tuple[str, str],
    x_range: tuple[float, float],
    y_range: tuple[float, float],
    x_ticks: Mapping[float, str],
    footnote: str,
) -> str:
    """Return the plot as SVG. It has room for the `MOST_LINES` lines that end lowest.

    `x_range` has the values at the left and the right edge, and `y_range` has the values at the
    bottom and the top.
    """
    shown = sorted(series, key=lambda method: method.line[-1][1])[:MOST_LINES][::-1]
    names = [shortened(method.name, NAME_LENGTH) for method in shown]
    right = round(RIGHT - max(map(text_width, names)) - 8)
    ends = (LEFT, right) if x_range[0] < x_range[1] else (right, LEFT)
    x, y = Axis(min(x_range), max(x_range), *ends), Axis(*y_range, BOTTOM, TOP)
    heights = _spread_apart([y(method.line[-1][1]) for method in shown])
    lines = [
        {
            "name": name,
            "colour": method.colour,
            "dashes": method.dashes,
            "corners": [(x(a), y(b)) for a, b in method.line],
            "markers": [(x(a), y(b), is_filled) for (a, b), is_filled in method.markers.items()],
            "height": round(height, 1),
        }
        for method, name, height in zip(shown, names, heights, strict=True)
    ]
    return render(
        "lines.svg",
        title=shortened(title, 50),
        where=shortened(subtitle, 60),
        axes=axis_names,
        shaded=None,
        band=None,
        size=(WIDTH, HEIGHT - 20),
        frame=(*FRAME[:2], right, BOTTOM),
        x_ticks=[(x(value), text) for value, text in x_ticks.items()],
        y_ticks=[(y(value), scientific(value, 1)) for value in y.ticks],
        lines=lines,
        footnote=footnote,
    )
