"""The methods that estimate the mean of a case's quantity, with and without a surrogate."""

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
    """One way to estimate a mean, which is a classical method or a model."""

    name: str
    row: MeasuredRow
    prices: dict[float, Price]
    """The cost for each tolerance, from the largest tolerance to the smallest."""

    @property
    def is_model(self) -> bool:
        return self.name not in CLASSICAL.values()

    def total(self, tolerance: float) -> float:
        """Return the cost in solves at this tolerance, with a model's data and training."""
        return self.prices[tolerance].solves + self.prices[tolerance].outlay


@dataclass(frozen=True)
class Market:
    """All the methods whose costs of a mean were measured on one case."""

    suite: SuiteRows
    case: str
    methods: list[Method]

    @property
    def quantity(self) -> str:
        """The name of the quantity whose mean was estimated."""
        return next(iter(self.methods[0].prices.values())).quantity

    @property
    def tolerances(self) -> list[float]:
        """The measured tolerances, from the largest to the smallest."""
        return sorted(
            {tolerance for method in self.methods for tolerance in method.prices}, reverse=True
        )

    @property
    def path(self) -> str:
        """The path of the case's plot below the results directory."""
        return f"plots/{path_name(self.suite.name)}/{path_name(self.case)}+prices.svg"

    def winners(self, tolerance: float) -> list[Method]:
        """Return the cheapest method at this tolerance, and then the methods that tie with it."""
        known = (method for method in self.methods if tolerance in method.prices)
        ordered = sorted(known, key=lambda method: method.total(tolerance))
        return [
            method
            for method in ordered
            if method.total(tolerance) <= TIE * ordered[0].total(tolerance)
        ]


def markets(suite: SuiteRows) -> list[Market]:
    """Return the measured methods of each case of the suite that has any."""
    by_case = []
    for case in suite.cases:
        methods: dict[str, Method] = {}
        for row in (row for row in suite.measured_on(case) if not row.flaw):
            # A model has several costs for a tolerance. The cheapest is sorted last, and is kept.
            prices = prices_of(row.records[0])
            for price in sorted(prices, key=lambda price: (-price.tolerance, -price.solves)):
                name = CLASSICAL.get(price.method, row.label)
                methods.setdefault(name, Method(name, row, {})).prices[price.tolerance] = price
        names = [*CLASSICAL.values(), *sorted(methods.keys() - CLASSICAL.values())]
        ordered = [methods[name] for name in names if name in methods]
        if ordered:
            by_case.append(Market(suite, case, ordered))
    return by_case
