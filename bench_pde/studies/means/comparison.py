"""What the mean of a case's quantity costs by each method, with and without a surrogate."""

from dataclasses import dataclass

from bench_pde.report.costs import TIE
from bench_pde.report.rows import MeasuredRow
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.studies.means.stored import Price, prices_of
from bench_pde.system.files import path_name

CLASSICAL = {
    "mc": "plain Monte Carlo",
    "qmc": "quasi-Monte Carlo",
    "mlmc": "multilevel Monte Carlo",
}


@dataclass(frozen=True)
class Method:
    name: str
    row: MeasuredRow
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


def markets(suite: SuiteRows) -> list[Market]:
    found = []
    for case in suite.cases:
        methods: dict[str, Method] = {}
        for row in (row for row in suite.measured_on(case) if not row.flaw):
            # Of a model's ways to one tolerance, the cheapest comes last and stays.
            prices = prices_of(row.records[0])
            for price in sorted(prices, key=lambda x: (-x.tolerance, -x.solves)):
                name = CLASSICAL.get(price.method, row.label)
                methods.setdefault(name, Method(name, row, {})).prices[price.tolerance] = price
        names = [*CLASSICAL.values(), *sorted(methods.keys() - CLASSICAL.values())]
        ordered = [methods[name] for name in names if name in methods]
        found += [Market(suite, case, ordered)] if methods else []
    return found
