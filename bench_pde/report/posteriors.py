"""Does a surrogate pay for a posterior? Each method's price, and who wins."""

import math
from dataclasses import dataclass

from bench_pde.report import formats
from bench_pde.report.budgets import budget
from bench_pde.report.costs import TIE
from bench_pde.report.prices import PROJECTED, percent
from bench_pde.report.rows import Row, SuiteRows
from bench_pde.report.tables import Line, Table
from bench_pde.results.record import PosteriorPrice

TITLE = "Does a surrogate pay for a posterior?"
PRICE = "Price (solves)"
NOTE = (
    "Each task gives noisy values of u at 81 points, and asks which y could have made them. Every "
    "method draws the solver's answer. Its chains move on the solver, or on a coarser grid or a "
    "model that solves correct. The price is the time for all tasks, with warm-up, and with a "
    "model's data and training once. Bold is the cheapest, with ties. A plain price was run until "
    f"the chains agreed, with R-hat under 1.02. One marked {PROJECTED} is projected from shorter "
    "chains, and is only a rough lower bound if their R-hat is far above that. Efficiency is the "
    "share of a model's draws that still count after the correction, from the worst task to the "
    "best. Chains shift a model by its mean error first. Where that leaves under 0.005, the model "
    "is too poor, and the solver takes over. The Jacobian is that of the 81 values by y. A model "
    "has paid once it has saved its data and training, against the cheapest method without a model."
)


@dataclass(frozen=True)
class Offer:
    row: Row
    price: PosteriorPrice
    tasks: int

    @property
    def is_model(self) -> bool:
        return self.price.method == "model"

    @property
    def name(self) -> str:
        return self.row.label if self.is_model else self.price.method

    @property
    def total(self) -> float:
        return (self.price.solves or math.inf) + self.price.outlay


def offers(suite: SuiteRows, case: str) -> list[Offer]:
    """The rivals first. Only those for the same tasks as the first are compared."""
    rows = (row for row in suite.rows_of(case) if row.records and not row.flaw)
    priced = [(row, found) for row in rows if (found := row.records[0].posteriors)]
    sizes = [(found.plan.tasks, found.plan.effective_samples) for _, found in priced]
    every = [
        Offer(row, price, size[0])
        for (row, found), size in zip(priced, sizes, strict=True)
        if size == sizes[0]
        for price in found.prices
    ]
    return sorted(every, key=lambda one: (one.is_model, one.total))


def _span(shares: tuple[float, ...]) -> str:
    ends = (min(shares), max(shares)) if shares else ()
    return " to ".join(dict.fromkeys(f"{share:.2f}" for share in ends)) or formats.UNKNOWN


def _marked(value: float, *prices: PosteriorPrice) -> str:
    return (PROJECTED if any(one.is_projected for one in prices) else "") + formats.ratio(value)


def _paid_after(offer: Offer, rival: Offer) -> float | None:
    if not offer.is_model or rival.is_model:
        return None
    saved = (rival.total - (offer.price.solves or math.inf)) / offer.tasks
    return math.ceil(offer.price.outlay / saved) if saved > 0 else math.inf


def _line(suite: SuiteRows, offer: Offer, every: list[Offer]) -> Line:
    price, error = offer.price, offer.price.jacobian_error
    cells = {
        "Chains move on": offer.name,
        PRICE: _marked(offer.total, price) if price.solves else "too poor",
        "Of that, data and training": formats.ratio(price.outlay or None),
        "Has paid after (posteriors)": formats.count(_paid_after(offer, every[0])),
        "Efficiency": _span(price.efficiency),
        "Efficiency, shifted": _span(price.shifted_efficiency),
        "Jacobian error": percent(float(f"{error:.2g}")) if error else formats.UNKNOWN,
        "A step (solves)": formats.ratio(price.step),
        "R-hat": f"{price.r_hat:.3f}" if price.r_hat else formats.UNKNOWN,
    } | (budget(suite, [offer.row]) if offer.is_model else {})
    is_best = price.solves and offer.total <= TIE * min(one.total for one in every)
    return Line(cells, bold=(PRICE,) if is_best else ())


def tables(suite: SuiteRows) -> list[Table]:
    found = {case: every for case in suite.cases if (every := offers(suite, case))}
    return [
        Table(
            case,
            [_line(suite, one, every) for one in every],
            f"For {formats.counted(every[0].tasks, 'task')}.",
            costs=(),
        )
        for case, every in found.items()
    ]


def finding(suite: SuiteRows) -> str:
    """A model pays where it is cheapest, and no rival ties with it."""
    paying, others = [], []
    for case in suite.cases:
        every = offers(suite, case)
        if not (best := next((one for one in every if one.is_model), None)) or every[0].is_model:
            continue
        if (gain := every[0].total / best.total) > TIE:
            times = _marked(gain, best.price, every[0].price)
            paying.append(f"{case}, where the best rival costs {times} times what {best.name} does")
        else:
            others.append(case)
    if not paying:
        return f"No: no model pays on {formats.listed(others)}." if others else ""
    rest = f", but none on {formats.listed(others)}" if others else ""
    return f"A model pays on {'; and on '.join(paying)}{rest}."
