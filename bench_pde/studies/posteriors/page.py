"""The tables of what a posterior costs by each method, and the finding that follows from them."""

import math
from dataclasses import dataclass

from bench_pde.report import formats
from bench_pde.report.costs import TIE
from bench_pde.report.csv_table import csv_text
from bench_pde.report.formats import percent
from bench_pde.report.rows import Row
from bench_pde.report.study_page import StudyPage, study_section
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.report.tables import Fact, Line, Section, Table
from bench_pde.studies.posteriors.stored import PosteriorPrice, prices_of

TITLE = "The cost of sampling a posterior"
COST = "Cost (solves)"
UNCONVERGED, TOO_POOR = "did not converge within the limit", "too inaccurate"
NOTE = (
    "Each task gives noisy values of u at 81 points, and asks which parameters y could have made "
    "them. Every method samples the same posterior with Markov chains. A model or a coarser grid "
    "proposes the steps, and the solver accepts or rejects them."
)
LEGEND = {
    "Cost": "The measured time for all tasks, with the warm-up, and with a model's data and "
    "training counted once. Bold marks the cheapest methods.",
    UNCONVERGED.capitalize(): (
        "On some task, the chains did not reach both an R-hat under 1.02 and enough effective "
        "samples."
    ),
    TOO_POOR.capitalize(): "The proposals were so poor that the sampler gave them up.",
    "Break-even": "The number of posteriors after which a model has saved the cost of its data and "
    "training.",
    "Efficiency": "How well the model's posterior matches the solver's, where 1 is exact. The "
    "range runs from the worst task to the best.",
    "Shifted efficiency": "The efficiency after the model's mean error is subtracted. The sampler "
    "subtracts that error too, so use this column rather than Efficiency.",
    "Jacobian error": "The relative error in the derivative of the 81 values with respect to y.",
}


@dataclass(frozen=True)
class Offer:
    """The cost of sampling one case's posteriors by one method."""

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
    def sampling(self) -> float:
        """The cost without data and training. It is infinite unless the chains converged."""
        return math.inf if self.price.is_projected else self.price.solves or math.inf

    @property
    def total(self) -> float:
        """The cost in solves, with a model's data and training."""
        return self.sampling + self.price.outlay

    @property
    def outcome(self) -> str:
        """The cost as text, or the reason why there is none."""
        if math.isfinite(self.total):
            return formats.ratio(self.total)
        return TOO_POOR if self.price.r_hat is None else UNCONVERGED


def offers(suite: SuiteRows, case: str) -> list[Offer]:
    """Return the comparable methods on a case: first those without a model, each kind by cost.

    Costs are comparable if they are for the same tasks and from the same revision of the sampler.
    """
    rows = (row for row in suite.measured_on(case) if not row.flaw)
    studies = [(row, study) for row in rows if (study := prices_of(row.records[0]))]
    newest = max((study.sampler for _, study in studies), default=None)
    studies = [(row, study) for row, study in studies if study.sampler == newest]
    sizes = [(study.plan.tasks, study.plan.effective_samples) for _, study in studies]
    methods = [
        Offer(row, price, study.plan.tasks)
        for (row, study), size in zip(studies, sizes, strict=True)
        if size == sizes[0]
        for price in study.prices
    ]
    return sorted(methods, key=lambda offer: (offer.is_model, offer.total))


def _span(shares: tuple[float, ...]) -> str:
    """Return the range of the shares, such as "0.12 to 0.80", or a dash if there are none."""
    ends = (min(shares), max(shares)) if shares else ()
    return " to ".join(dict.fromkeys(f"{share:.2f}" for share in ends)) or formats.UNKNOWN


def _is_comparable(model: Offer, without_model: Offer) -> bool:
    """Return whether the first method uses a model, and the second has a cost without a model."""
    return model.is_model and not without_model.is_model and math.isfinite(without_model.total)


def _break_even(model: Offer, without_model: Offer) -> float | None:
    """Return the number of posteriors after which a model has saved its data and training.

    The result is infinite if the model saves nothing, and None if either cost is unknown.
    """
    if not (_is_comparable(model, without_model) and math.isfinite(model.total)):
        return None
    saved = (without_model.total - model.sampling) / model.tasks
    return math.ceil(model.price.outlay / saved) if saved > 0 else math.inf


def _line(offer: Offer, methods: list[Offer]) -> Line:
    """Return the table line of one method. `methods` has all of the case's methods, in order."""
    price, error = offer.price, offer.price.jacobian_error
    # Release 0.8 took efficiencies from the solver's chains even if those had not converged.
    is_unfounded = any(other.price.is_projected for other in methods if not other.price.step)
    cells = {
        "Steps proposed by": offer.name,
        COST: offer.outcome,
        "Data and training (solves)": formats.ratio(price.outlay or None),
        "Break-even (posteriors)": formats.count(_break_even(offer, methods[0])),
        "One evaluation (solves)": formats.ratio(price.step),
        "Efficiency": _span(() if is_unfounded else price.efficiency),
        "Shifted efficiency": _span(() if is_unfounded else price.shifted_efficiency),
        "Jacobian error": percent(float(f"{error:.2g}")) if error else formats.UNKNOWN,
    }
    cheapest = min(method.total for method in methods)
    is_cheapest = math.isfinite(offer.total) and offer.total <= TIE * cheapest
    return Line(cells, bold=(COST,) if is_cheapest else ())


def _tables(suite: SuiteRows) -> list[Table]:
    """Return a table of the methods' costs for each case that has any."""
    by_case = {case: methods for case in suite.cases if (methods := offers(suite, case))}
    return [
        Table(
            case,
            [_line(offer, methods) for offer in methods],
            f"The costs are for {formats.counted(methods[0].tasks, 'task')}.",
        )
        for case, methods in by_case.items()
    ]


def _finding(suite: SuiteRows) -> list[Fact]:
    """Return the facts on where a model is clearly cheaper than every method without a model."""
    gains, none_cheaper, undecided = [], [], []
    for case in suite.cases:
        methods = offers(suite, case)
        best = next((offer for offer in methods if offer.is_model), None)
        if best is None or methods[0].is_model:
            continue
        if not _is_comparable(best, methods[0]):
            undecided.append(case)
        elif (gain := methods[0].total / best.total) > TIE:
            gains.append(f"{best.name} on {case}, by a factor of {formats.ratio(gain)}")
        else:
            none_cheaper.append(case)
    texts = {
        "Cheaper than the best method without a model": "; ".join(gains),
        "Cases on which no model is clearly cheaper": formats.listed(none_cheaper),
        "Undecided, as no method without a model converged": formats.listed(undecided),
    }
    return [Fact(label, f"{text}.") for label, text in texts.items() if text]


def _csv(suite: SuiteRows) -> str:
    """Return the costs of posteriors as CSV, with the efficiencies of the worst task."""
    lines = []
    for case in suite.cases:
        for offer in offers(suite, case):
            price, total = offer.price, offer.total if math.isfinite(offer.total) else None
            line: dict[str, str | float | None] = {
                "case": case,
                "method": offer.name,
                "solves": total,
            }
            line |= price.model_dump(exclude={"method", "solves", "is_projected"})
            for name in ("efficiency", "shifted_efficiency"):
                line[name] = min(getattr(price, name), default=None)
            lines.append(line)
    return csv_text([*lines[:1], *(line.values() for line in lines)])


class Page(StudyPage):
    """The page compares the cost of sampling posteriors with and without a surrogate. The finding
    names the cases on which a surrogate is cheaper.
    """

    def section(self, *, with_pictures: bool) -> Section:
        return study_section(TITLE, NOTE, _tables(self.suite), LEGEND)

    def finding(self) -> list[Fact]:
        return _finding(self.suite)

    def downloads(self) -> dict[str, str]:
        return {"the costs of posteriors": _csv(self.suite)}
