"""What the mean of a case's quantity costs by each method, with and without a surrogate."""

from dataclasses import dataclass

from bench_pde.report import formats
from bench_pde.report.cards import quantity_meaning
from bench_pde.report.costs import TIE
from bench_pde.report.row_details import relative_bias
from bench_pde.report.rows import Row, SuiteRows
from bench_pde.report.tables import Fact, Line, Table
from bench_pde.results.record import Price
from bench_pde.system.files import path_name

TITLE = "The cost of estimating a mean"
PROJECTED = "≈"
OUTLAY = "Included cost of data and training"
CLASSICAL = {
    "mc": "plain Monte Carlo",
    "qmc": "quasi-Monte Carlo",
    "mlmc": "multilevel Monte Carlo",
}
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


@dataclass(frozen=True)
class Method:
    name: str
    row: Row
    prices: dict[float, Price]
    """The cost for each tolerance, from the largest tolerance to the smallest."""

    @property
    def is_model(self) -> bool:
        return self.name not in CLASSICAL.values()

    def total(self, tolerance: float) -> float:
        return self.prices[tolerance].solves + self.prices[tolerance].outlay


@dataclass(frozen=True)
class Market:
    """The methods whose costs were measured on one case."""

    suite: SuiteRows
    case: str
    methods: list[Method]

    @property
    def quantity(self) -> str:
        return next(iter(self.methods[0].prices.values())).quantity

    @property
    def tolerances(self) -> list[float]:
        return sorted({x for method in self.methods for x in method.prices}, reverse=True)

    @property
    def path(self) -> str:
        return f"plots/{path_name(self.suite.name)}/{path_name(self.case)}+prices.svg"

    def winners(self, tolerance: float) -> list[Method]:
        """Return the cheapest method, and then the methods that tie with it."""
        known = (one for one in self.methods if tolerance in one.prices)
        ordered = sorted(known, key=lambda one: one.total(tolerance))
        return [one for one in ordered if one.total(tolerance) <= TIE * ordered[0].total(tolerance)]


def percent(share: float) -> str:
    return f"{100 * share:.4g}\N{NO-BREAK SPACE}%"


def markets(suite: SuiteRows) -> list[Market]:
    found = []
    for case in suite.cases:
        methods: dict[str, Method] = {}
        for row in (row for row in suite.rows_of(case) if row.records and not row.flaw):
            stated = row.records[0].statistics
            # Of a model's ways to one tolerance, the cheapest comes last and stays.
            prices = stated.estimates if stated else ()
            for price in sorted(prices, key=lambda x: (-x.tolerance, -x.solves)):
                name = CLASSICAL.get(price.method, row.label)
                methods.setdefault(name, Method(name, row, {})).prices[price.tolerance] = price
        names = [*CLASSICAL.values(), *sorted(methods.keys() - CLASSICAL.values())]
        ordered = [methods[name] for name in names if name in methods]
        found += [Market(suite, case, ordered)] if methods else []
    return found


def _line(market: Market, method: Method) -> Line:
    cells, bold = {"Method": method.name}, []
    for tolerance, price in method.prices.items():
        column = f"Cost for an error of {percent(tolerance)}"
        mark, way = PROJECTED if price.is_projected else "", price.method.partition("-")[2]
        cells[column] = mark + formats.ratio(method.total(tolerance))
        cells[column] += f" with {way.upper()}" if way else ""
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
    lines = [_line(market, method) for method in market.methods]
    return Table(market.case, lines, quantity_meaning(market.case, market.quantity))


def finding(suite: SuiteRows) -> list[Fact]:
    """Count the cases on which a model is cheapest, and no classical method ties with it."""
    compared = [m for m in markets(suite) if len({method.is_model for method in m.methods}) == 2]
    if not compared:
        return []
    cheaper = {
        market.case: f"On {market.case}, {market.winners(x)[0].name} is cheapest at {percent(x)}."
        for market in compared
        for x in reversed(market.tolerances)
        if all(method.is_model for method in market.winners(x))
    }
    finest = percent(min(market.tolerances[-1] for market in compared))
    limits = f"This counts its data and training, and covers standard errors down to {finest}."
    text = " ".join([f"{len(cheaper)} of {len(compared)}.", limits, *cheaper.values()])
    return [Fact("Cases on which a surrogate makes a Monte Carlo estimate cheaper", text)]
