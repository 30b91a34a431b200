"""The plot of error against the number of training samples, with a fitted line for each model."""

import math
from collections.abc import Sequence

from bench_pde.report import formats
from bench_pde.report.drawing import COLOURS
from bench_pde.report.line_plot import NAME_LENGTH, Series, line_plot
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.report.tables import Figure
from bench_pde.studies.scaling.curves import Curve
from bench_pde.system.files import path_name

# A longer name would leave too little room for the lines, or push out its slope.
LABEL_LENGTH = NAME_LENGTH - 14
# Counts that are closer than this share of the axis would have overlapping labels.
TICK_GAP = 1 / 6
HOLLOW_MEANING = "diverged, and not fitted"


def _slope_text(slope: float) -> str:
    """Return a slope with two decimals, and with no sign if it rounds to zero."""
    return f"{slope:z.2f}".replace("-", "\N{MINUS SIGN}")


def fit_text(curve: Curve, metric: str) -> str:
    """Return a curve's slope, with the number of points that it rests on if any were left out."""
    law, fitted_count = curve.power_law(metric), len(curve.errors(metric))
    if not law:
        return formats.UNKNOWN
    if fitted_count == len(curve.rows):
        return _slope_text(law.slope)
    return f"{_slope_text(law.slope)} ({fitted_count} of {len(curve.rows)} points)"


def _series(curve: Curve, metric: str, colour: int) -> Series:
    """Return a model's measured points, and the fitted line if there are at least two points."""
    points, law = curve.errors(metric), curve.power_law(metric)
    name = formats.shortened(curve.ordinary.model, LABEL_LENGTH)
    diverged = curve.errors(metric, diverged=True)
    line = list((points or diverged).items())[-1:]
    if law:
        mark = "*" if len(points) < len(curve.rows) else ""
        name = f"{name} ({_slope_text(law.slope)}{mark})"
        line = [(count, law(count)) for count in (min(points), max(points))]
    markers = dict.fromkeys(points.items(), True) | dict.fromkeys(diverged.items(), False)
    return Series(name, colour, line, markers)


def _round_range(values: Sequence[float]) -> tuple[float, float]:
    """Return the nearest numbers of the form 1, 2 or 5 times a power of ten around the values."""
    low, high = min(values) / 1.05, max(values) * 1.05
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    rounded = [float(f"{digit}e{power}") for power in powers for digit in (1, 2, 5)]
    return max(x for x in rounded if x <= low), min(x for x in rounded if x >= high)


def _ticks(counts: Sequence[float]) -> dict[float, str]:
    """Return a label for each of the sorted counts that is far enough from the label before it."""
    least_ratio = (counts[-1] / counts[0]) ** TICK_GAP
    labelled = [counts[0]]
    for count in counts[1:]:
        if count >= least_ratio * labelled[-1]:
            labelled.append(count)
    return {count: formats.count(count) for count in labelled}


def scaling_figure(suite: SuiteRows, curves: Sequence[Curve], metric: str) -> Figure | None:
    """Draw the curves of one case. Return None if no curve has an error to show."""
    drawn = [
        curve for curve in curves if curve.errors(metric) or curve.errors(metric, diverged=True)
    ]
    if not drawn:
        return None
    series = [_series(curve, metric, index % COLOURS) for index, curve in enumerate(drawn)]
    points = [point for model in series for point in (*model.line, *model.markers)]
    counts, case = sorted({count for count, _ in points}), drawn[0].ordinary.case
    error_name = formats.METRIC_TITLES[metric]
    footnote = "Points are measured. Lines are fitted, with their slopes in parentheses."
    if any(len(curve.errors(metric)) < len(curve.rows) for curve in drawn):
        footnote = "Slopes are in parentheses. * The fit omits failed and diverged (hollow) points."
    svg = line_plot(
        series,
        title="Error against training samples",
        subtitle=f"{case} at {suite.cells_text}",
        axis_names=("training samples", error_name[0].lower() + error_name[1:]),
        x_range=(counts[0] / 1.2, counts[-1] * 1.2),
        y_range=_round_range([error for _, error in points]),
        x_ticks=_ticks(counts),
        footnote=footnote,
    )
    path = f"plots/{path_name(suite.name)}/{path_name(case)}+scaling.svg"
    return Figure(path, f"Error against training samples on {case}", svg)
