"""The tables of what a mean costs by each method, and the finding that follows from them."""

from bench_pde.report import formats
from bench_pde.report.cards import quantity_meaning
from bench_pde.report.csv_table import csv_text
from bench_pde.report.formats import percent
from bench_pde.report.row_details import relative_bias
from bench_pde.report.study_page import StudyPage, study_section
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.report.tables import Fact, Line, Section, SectionPart, Table
from bench_pde.studies.means.comparison import Market, Method, markets
from bench_pde.studies.means.plot import price_figure

TITLE = "The cost of estimating a mean"
PROJECTED = "≈"
OUTLAY = "Included cost of data and training"
NOTE = (
    "Each table gives the cost of estimating the mean of one quantity, to a relative standard "
    "error. The first methods use the solver alone. In the others, a model predicts most samples, "
    "and a few solves remove its bias."
)
LEGEND = {
    "Cost": "The unit is one sample of the solver, which here includes evaluating κ. A model's "
    "cost includes its data and training.",
    OUTLAY: "The part of each cost in the line that went into the model's data and training.",
    "With MC, QMC or MLMC": "The method with which the model is cheapest: plain, quasi- or "
    "multilevel Monte Carlo.",
    "Bold": "The cheapest method, and any method that ties with it by costing at most a tenth "
    "more. A model that only ties does not count as cheaper.",
    PROJECTED: "The figure is extrapolated from a shorter run.",
    "Bias": "How far the model alone would move the mean.",
    "Variance left": "The variance of the model's error, divided by the variance of the quantity.",
}


def _line(market: Market, method: Method) -> Line:
    """Return a method's line: its cost at each tolerance, and for a model its bias and variance."""
    cells, bold = {"Method": method.name}, []
    for tolerance, price in method.prices.items():
        column = f"Cost for an error of {percent(tolerance)}"
        mark = PROJECTED if price.is_projected else ""
        sampling_method = price.method.partition("-")[2]
        cells[column] = mark + formats.ratio(method.total(tolerance))
        cells[column] += f" with {sampling_method.upper()}" if sampling_method else ""
        bold += [column] if method in market.winners(tolerance) else []
    stated = method.row.records[0].statistics
    errors = stated.quantities.get(market.quantity) if stated else None
    if method.is_model:
        cells[OUTLAY] = formats.ratio(price.outlay)
    if method.is_model and errors and errors.variance:
        cells["Bias"] = relative_bias(errors)
        left = errors.error_variance / errors.variance
        cells["Variance left"] = formats.ratio(left) if left > 0.01 else formats.scientific(left, 2)
    return Line(cells, bold=tuple(bold))


def price_table(market: Market) -> Table:
    """Return the table of what a mean costs on one case, with a line for each method."""
    lines = [_line(market, method) for method in market.methods]
    return Table(market.case, lines, quantity_meaning(market.case, market.quantity))


def _finding(suite: SuiteRows) -> list[Fact]:
    """Return the fact that counts the cases on which a model is clearly the cheapest method."""
    compared = [
        market
        for market in markets(suite)
        if {method.is_model for method in market.methods} == {False, True}
    ]
    if not compared:
        return []
    gains = {}
    for market in compared:
        # The largest tolerance at which a model wins comes last, and its sentence is kept.
        for tolerance in reversed(market.tolerances):
            winners = market.winners(tolerance)
            if all(method.is_model for method in winners):
                gains[market.case] = (
                    f"On {market.case}, {winners[0].name} is cheapest at {percent(tolerance)}."
                )
    finest = percent(min(market.tolerances[-1] for market in compared))
    limits = f"This counts its data and training, and covers standard errors down to {finest}."
    text = " ".join([f"{len(gains)} of {len(compared)}.", limits, *gains.values()])
    return [Fact("Cases on which a surrogate makes a Monte Carlo estimate cheaper", text)]


def _csv(suite: SuiteRows) -> str:
    """Return the costs of means as CSV. `solves` includes `outlay`, a model's data and training."""
    lines: list[tuple[str | float, ...]] = [
        (
            market.case,
            price.quantity,
            method.name,
            tolerance,
            method.total(tolerance),
            price.outlay,
            price.is_projected,
            price.method,
        )
        for market in markets(suite)
        for method in market.methods
        for tolerance, price in method.prices.items()
    ]
    names = ("case", "quantity", "method", "tolerance", "solves", "outlay", "projected", "way")
    return csv_text([names, *lines])


class Page(StudyPage):
    """The page compares the cost of estimating a mean with and without a surrogate. The finding
    counts the cases on which a surrogate is cheaper.
    """

    def section(self, *, with_pictures: bool) -> Section:
        blocks: list[SectionPart] = []
        for market in markets(self.suite):
            blocks.append(price_table(market))
            if with_pictures:
                blocks.append(price_figure(market))
        return study_section(TITLE, NOTE, blocks, LEGEND)

    def finding(self) -> list[Fact]:
        return _finding(self.suite)

    def downloads(self) -> dict[str, str]:
        return {"the costs of means": _csv(self.suite)}
