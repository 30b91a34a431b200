"""Does a surrogate pay? What the mean of a case's quantity costs by each method, and who wins."""

import itertools
from dataclasses import dataclass

from bench_pde.report import formats
from bench_pde.report.budgets import budget
from bench_pde.report.cards import quantity_meaning
from bench_pde.report.costs import TIE
from bench_pde.report.rows import Row, SuiteRows
from bench_pde.report.tables import Line, Table, relative_bias
from bench_pde.results.record import Price
from bench_pde.system.files import path_name

TITLE = "Does a surrogate pay?"
PROJECTED = "≈"
CLASSICAL = {
    "mc": "plain Monte Carlo",
    "qmc": "quasi-Monte Carlo",
    "mlmc": "multilevel Monte Carlo",
}
EXPLANATION = (
    "A surrogate is built to make statistics cheap. These tables give the cost of a quantity's "
    "mean, to a standard error of the stated share of it. Here a solve includes drawing y and "
    "evaluating κ. A model is a control variate: it gives most of the samples, and a few solves "
    "remove its bias. It gets the cheapest of plain (mc), quasi- (qmc) and multilevel (mlmc) Monte "
    "Carlo. Its cost includes its data and training, which was timed once and may be "
    "off by a third. Bold is the cheapest, with ties. "
    f"A plain figure was run. One marked {PROJECTED} is projected from the variances and times "
    "of a shorter run, or for quasi-Monte Carlo from the rate at which its error fell. A model's "
    "bias is how far it alone would move the mean, and the share left is the variance of its error "
    "over that of the quantity."
)


@dataclass(frozen=True)
class Method:
    name: str
    row: Row
    prices: dict[float, Price]
    """By falling tolerance."""

    @property
    def is_model(self) -> bool:
        return self.name not in CLASSICAL.values()

    def total(self, tolerance: float) -> float:
        return self.prices[tolerance].solves + self.prices[tolerance].outlay


@dataclass(frozen=True)
class Market:
    """The methods that have priced one case."""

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
        """The cheapest, and then those that tie with it."""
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
        column = f"To {percent(tolerance)} (solves)"
        mark, way = PROJECTED if price.is_projected else "", price.method.partition("-")[2]
        cells[column] = f"{mark}{formats.ratio(method.total(tolerance))} {way}".strip()
        bold += [column] if method in market.winners(tolerance) else []
    stated = method.row.records[0].statistics
    errors = stated.quantities.get(market.quantity) if stated else None
    if method.is_model:
        cells["Of that, data and training"] = formats.ratio(price.outlay)
    if method.is_model and errors and errors.variance:
        cells["Its bias"] = relative_bias(errors)
        left = errors.error_variance / errors.variance
        cells["Share of the variance left"] = (
            formats.ratio(left) if left > 0.01 else formats.scientific(left, 2)
        )
    cells |= budget(market.suite, [method.row]) if method.is_model else {}
    return Line(cells, bold=tuple(bold))


def verdict(market: Market) -> str:
    """Who wins at which accuracy."""
    names = {x: formats.listed([one.name for one in market.winners(x)]) for x in market.tolerances}
    runs = itertools.groupby(market.tolerances, names.get)
    parts = (f"{name} at {formats.listed([*map(percent, same)])}" for name, same in runs)
    return f"The cheapest way to the mean of {market.quantity}: {'; '.join(parts)}."


def price_table(market: Market) -> Table:
    lines = [_line(market, method) for method in market.methods]
    note = f"{verdict(market)} {quantity_meaning(market.case, market.quantity)}"
    return Table(market.case, lines, note, costs=())


def finding(found: list[Market]) -> str:
    """A model pays where it is cheapest, and no classical method ties with it."""
    rivalled = [one for one in found if len({method.is_model for method in one.methods}) == 2]
    paying = {
        market.case: (market.winners(x)[0].name, x)
        for market in rivalled
        for x in reversed(market.tolerances)
        if all(one.is_model for one in market.winners(x))
    }
    if not rivalled:
        return ""
    if not paying:
        return "No: a classical method is as cheap as any model, at every accuracy."
    where = [f"{name} on {case} at {percent(x)}" for case, (name, x) in paying.items()]
    others = [market.case for market in rivalled if market.case not in paying]
    rest = f" None pays on {formats.listed(others)}." if others else ""
    return f"A model pays: {formats.listed(where)}.{rest}"
