"""The plot of cost against accuracy: one line for each method, named at its end."""

from bench_pde.report.drawing import BOTTOM, COLOURS, FRAME, HEIGHT, LEFT, RIGHT, TOP, WIDTH, Axis
from bench_pde.report.formats import percent, scientific, shortened
from bench_pde.report.labels import LINE_HEIGHT, text_width
from bench_pde.report.tables import Figure
from bench_pde.report.templating import render
from bench_pde.studies.means.comparison import Market

NAME_LENGTH, MOST_LINES = 40, 20
DASHES = {"plain Monte Carlo": "2 3", "quasi-Monte Carlo": "7 3"}


def _apart(heights: list[float]) -> list[float]:
    """Move rising heights in pixels, so that names do not touch and stay in the frame."""
    moved: list[float] = []
    for rank, height in enumerate(heights):
        lowest = BOTTOM - LINE_HEIGHT * (len(heights) - rank)
        moved.append(max(min(height, lowest), moved[-1] + LINE_HEIGHT if moved else TOP))
    return moved


def price_figure(market: Market) -> Figure:
    tolerances = market.tolerances
    methods = sorted(market.methods, key=lambda one: one.total(min(one.prices)))[:MOST_LINES][::-1]
    names_width = max(text_width(shortened(one.name, NAME_LENGTH)) for one in methods)
    right = round(RIGHT - names_width - 8)
    totals = [max(one.total(tolerance), 1) for one in methods for tolerance in one.prices]
    x = Axis(tolerances[-1] / 1.3, tolerances[0] * 1.3, right, LEFT)
    y = Axis(min(totals) / 2, max(totals) * 2, BOTTOM, TOP)
    heights = _apart([y(one.total(min(one.prices))) for one in methods])
    models = [one.name for one in market.methods if one.is_model]
    lines = [
        {
            "name": shortened(one.name, NAME_LENGTH),
            "colour": models.index(one.name) % COLOURS if one.is_model else "s",
            "dashes": DASHES.get(one.name),
            "points": [(x(k), y(one.total(k)), p.is_projected) for k, p in one.prices.items()],
            "height": round(height, 1),
        }
        for one, height in zip(methods, heights, strict=True)
    ]
    svg = render(
        "prices.svg",
        title=shortened(f"What the mean of {market.quantity} costs", 50),
        where=shortened(f"{market.case} at {market.suite.protocol.cells} cells", 60),
        axes=("standard error, relative to the mean", "cost, with data and training"),
        shaded=None,
        band=None,
        size=(WIDTH, HEIGHT - 20),
        frame=(*FRAME[:2], right, BOTTOM),
        x_ticks=[(x(value), percent(value)) for value in tolerances],
        y_ticks=[(y(value), scientific(value, 1)) for value in y.ticks],
        lines=lines,
    )
    return Figure(market.path, f"The cost of the mean on {market.case}", svg)
