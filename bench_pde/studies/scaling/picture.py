"""Draws error against the number of training samples with matplotlib, for the command `plot`."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from bench_pde.report import formats
from bench_pde.results.saved.pictures import add_legend, curve_panels
from bench_pde.studies.scaling.curves import Curve
from bench_pde.studies.scaling.plot import HOLLOW_MEANING, fit_text


def draw_scaling(curves: Sequence[Curve], metric: str) -> Figure:
    """Draw each curve's errors on logarithmic axes, with its fitted line."""
    figure, (panel,) = curve_panels(1, f"{curves[0].ordinary.case}: error against training samples")
    figure.set_figwidth(8)
    panel.set(xlabel="training samples", ylabel=formats.METRIC_TITLES[metric])
    panel.set(xscale="log", yscale="log")
    counts = sorted({count for curve in curves for count in curve.rows})
    panel.set_xticks(counts, map(formats.count, counts))
    panel.set_xticks([], minor=True)
    lines = {}
    for number, curve in enumerate(curves):
        colour, label, errors = f"C{number}", curve.ordinary.label, curve.errors(metric)
        if law := curve.power_law(metric):
            panel.plot([*errors], [*map(law, errors)], color=colour)
            label += f"\nslope {fit_text(curve, metric)}"
        (lines[label],) = panel.plot([*errors], [*errors.values()], "o", color=colour)
        if diverged := curve.errors(metric, diverged=True):
            panel.plot([*diverged], [*diverged.values()], "o", color=colour, mfc="none")
    if any(curve.errors(metric, diverged=True) for curve in curves):
        (lines[HOLLOW_MEANING],) = panel.plot([], [], "o", color="grey", mfc="none")
    add_legend(figure, lines)
    return figure
