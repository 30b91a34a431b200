"""The plot of what a mean costs at each accuracy, with one line for each method."""

from bench_pde.report.drawing import COLOURS
from bench_pde.report.formats import percent
from bench_pde.report.line_plot import MOST_LINES, Series, line_plot
from bench_pde.report.tables import Figure
from bench_pde.studies.means.comparison import Market, Method

DASHES = {"plain Monte Carlo": "2 3", "quasi-Monte Carlo": "7 3"}


def _series(market: Market, method: Method) -> Series:
    """Return a method's line. A point is filled unless its cost is extrapolated."""
    models = [other.name for other in market.methods if other.is_model]
    markers = {
        (tolerance, method.total(tolerance)): not price.is_projected
        for tolerance, price in method.prices.items()
    }
    colour = models.index(method.name) % COLOURS if method.is_model else "s"
    return Series(method.name, colour, list(markers), markers, DASHES.get(method.name))


def price_figure(market: Market) -> Figure:
    """Draw the cost of each method on one case against the standard error that it reaches."""
    tolerances = market.tolerances
    methods = sorted(market.methods, key=lambda m: m.total(min(m.prices)))[:MOST_LINES]
    totals = [max(method.total(tolerance), 1) for method in methods for tolerance in method.prices]
    svg = line_plot(
        [_series(market, method) for method in methods],
        title=f"What the mean of {market.quantity} costs",
        subtitle=f"{market.case} at {market.suite.cells_text}",
        axis_names=("standard error, relative to the mean", "cost, with data and training"),
        x_range=(tolerances[0] * 1.3, tolerances[-1] / 1.3),
        y_range=(min(totals) / 2, max(totals) * 2),
        x_ticks={tolerance: percent(tolerance) for tolerance in tolerances},
        footnote="Lower is cheaper. Filled points were run, and open points are extrapolated.",
    )
    return Figure(market.path, f"The cost of the mean on {market.case}", svg)
