"""The way to an estimate: a pilot, and then rounds of samples until the error is small enough."""

import heapq
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from bench_pde.errors import ConvergenceError, UsageError
from bench_pde.fem.grid import Field
from bench_pde.studies.means.sampler import Block, Evaluated, Sampler
from bench_pde.studies.means.terms import (
    LEAST_SAMPLES,
    Term,
    best_chain,
    optimal_counts,
    pilot_terms,
    squared_errors,
    terms_of,
)
from bench_pde.studies.workers import Workers

# A round multiplies a term's samples by at most this, so that a poor first variance wastes little.
GROWTH = 8
# A round aims this much beyond the goal, or many small ones would follow.
MARGIN = 1.02
# The grid's own error is taken from this share of the solver's samples.
GRID_SHARE = 1 / 16
# A mean is near zero within so many standard errors of it. It also is if the standard deviation
# is both so many times the mean, and so many times the error that is asked for.
SIGNIFICANT, SPREAD, HOPELESS = 3, 5, 1000
# Such a mean is given up at the accuracy of so many plain samples, or more at a loose tolerance.
PATIENCE = 1000
# A quantity is given up if so many samples are all equal, or if it would need more than so many.
MOST_EQUAL, MOST_SAMPLES = 10**4, 10**10


@dataclass(frozen=True)
class Goal:
    """For the standard error. The looser of the two counts."""

    relative: float
    absolute: float = 0.0

    def error(self, mean: float) -> float:
        return max(self.relative * abs(mean), self.absolute)


@dataclass(frozen=True)
class Estimate:
    """The estimated mean of a quantity, as `estimate` returns it.

    The same seed gives the same values again, apart from the costs.
    """

    mean: float
    """The estimate of the quantity's mean."""
    standard_error: float
    """The standard error of `mean`, which is the typical size of its sampling error."""
    variance: float
    """The variance of the quantity itself, over the random parameters."""
    samples: dict[str, int]
    """The number of samples that each term of the estimator used, by the term's description."""
    solves: float = field(compare=False)
    """The cost in solves, which is `seconds` divided by the time of one finest-grid sample."""
    seconds: float = field(compare=False)
    """The computing time in seconds, summed over all cores."""
    is_interrupted: bool = False
    """Whether Ctrl-C stopped the sampling before it reached the tolerance."""
    grid_error: float | None = None
    """An approximate upper bound on the discretisation error of `mean`.

    It is the difference between the means on this grid and on the grid with half the cells. It is
    None if the quantity cannot be computed on that grid, and after an interrupt.
    """


class Estimator:
    """`report` is told of its progress: the least and most seconds left, and the share done."""

    def __init__(
        self,
        sampler: Sampler,
        workers: Workers[Block, Evaluated],
        *,
        is_quasi: bool,
        report: Callable[[Sequence[float], float], object] = lambda *_: None,
    ) -> None:
        self.sampler, self.workers, self.is_quasi, self.report = sampler, workers, is_quasi, report
        self.pilot = Term((0,), is_quasi=False)
        self.terms = [self.pilot]
        self.seconds = 0.0
        # The solver's seconds and samples, and the seconds of drawing one y at random.
        self._solved, self._drawing = np.zeros(2), math.inf
        self._to_half: Term | None = None
        self._history: list[tuple[float, float]] = []

    @property
    def solve_seconds(self) -> float:
        return float(self._solved[0] / self._solved[1]) + self._drawing

    def result(self, *, is_interrupted: bool = False) -> Estimate:
        terms = self.terms if all(term.has_error for term in self.terms) else [self.pilot]
        names = [one.name for one in self.sampler.approximations]
        return Estimate(
            mean=math.fsum(term.mean for term in terms),
            standard_error=math.sqrt(squared_errors(terms).sum()) or math.inf,
            variance=max(sum(float(t.variances[1] - t.variances[2]) for t in terms), 0.0),
            samples={
                ", correcting ".join(names[k] for k in t.approximations): t.count for t in terms
            },
            solves=self.seconds / self.solve_seconds,
            seconds=self.seconds,
            is_interrupted=is_interrupted,
        )

    def _charged(self, found: Evaluated) -> None:
        block = found.block
        self.seconds += float(found.seconds.sum()) + found.setup_seconds
        if block.approximations[0] == 0:
            self._solved += found.seconds[0], block.count
        if not block.is_quasi:
            self._drawing = min(self._drawing, float(found.seconds[-1]) / block.count)

    def _run_pilot(self, goal: Goal) -> None:
        """All approximations on the same samples. The first term keeps them."""
        size = self.sampler.block_size((0,))
        seconds = LEAST_SAMPLES * self.sampler.nominal_seconds((0,))
        self.report([seconds], 0)
        columns: dict[int, Field] = {}
        times: dict[int, float] = {}
        for index, one in enumerate(self.sampler.approximations):
            blocks = (
                Block((index,), (0,), start, min(size, LEAST_SAMPLES - start))
                for start in range(0, LEAST_SAMPLES, size)
            )
            # A problem or a quantity need not work on the coarse levels.
            with suppress(*(UsageError, ConvergenceError) if index and not one.model else ()):
                self.sampler.warm_up((index,))
                parts = [*map(self._taken_by_pilot, self.workers.evaluated(blocks, seconds))]
                columns[index] = np.concatenate([part.values[:, 0] for part in parts])
                times[index] = sum(float(part.seconds.sum()) for part in parts)
        if (half := len(self.sampler.approximations) - 1) in columns:
            self._to_half = pilot_terms(self.sampler, (0, half), columns)[0]
            del columns[half]
        chain = best_chain(self.sampler, columns, goal.error(self.pilot.mean))
        terms = terms_of(self.sampler, chain, is_quasi=self.is_quasi)
        if not self.is_quasi:
            values = np.stack([columns[k] for k in chain[:2]], 1)
            terms[0].add(values, sum(times[k] for k in chain[:2]))
        self.terms = terms

    def _taken_by_pilot(self, found: Evaluated) -> Evaluated:
        self._charged(found)
        if found.block.approximations == (0,):
            self.pilot.take(found)
        return found

    @property
    def _counts(self) -> Field:
        return np.array([term.count for term in self.terms], float)

    @property
    def _costs(self) -> Field:
        return np.array([self.sampler.nominal_seconds(term.approximations) for term in self.terms])

    def _wanted(self, error: float, rate: float | None = None) -> Field:
        """How many samples each term needs for this standard error."""
        if not self.is_quasi:
            return optimal_counts(self.terms, self._costs, error)
        excess = max(self.result().standard_error / error, 1)
        return np.asarray(self._counts * excess ** (1 / (rate or self._rate())))

    def _rate(self) -> float:
        """At which the error of quasi-Monte Carlo has fallen with its work: from 1/2 to 1."""
        if len(points := np.log(self._history)) < 3:
            return 0.5
        return float(np.clip(-np.polyfit(points[:, 0], points[:, 1], 1)[0], 0.5, 1))

    def remaining_seconds(self, goal: Goal, rate: float | None = None) -> float:
        """On one core, by what each term has taken for a sample."""
        wanted = self._wanted(goal.error(self.result().mean), rate)
        return float((wanted / self._counts - 1) @ [term.seconds for term in self.terms])

    def _is_near_zero(self, known: Estimate, goal: Goal) -> bool:
        """Whether values of both signs may cancel too far. Raises once that is sure."""
        size, (low, high) = abs(known.mean), self.terms[0].ranges[:, 1]
        is_hopeless = known.variance > max(SPREAD * size, HOPELESS * goal.relative * size) ** 2
        is_clear = size > SIGNIFICANT * known.standard_error and not is_hopeless
        if goal.absolute or is_clear or min(-low, high) < size:
            return False
        if known.variance >= known.standard_error**2 * PATIENCE * max(1, 100 * goal.relative):
            raise UsageError(
                f"the expectation is near zero: {known.mean:.2g}, with a standard error of "
                f"{known.standard_error:.2g}, for a quantity that varies by "
                f"{math.sqrt(known.variance):.2g}. A tolerance relative to it is out of reach; "
                "give an absolute tolerance."
            )
        return True

    def _require_reachable(self, known: Estimate, error: float) -> None:
        if not self._wanted(error, rate=1).sum() < MOST_SAMPLES:
            raise UsageError(
                f"the quantity varies by {math.sqrt(known.variance):.2g} around a mean of about "
                f"{known.mean:.2g}. A standard error of {error:.2g} would take more than the limit "
                f"of {MOST_SAMPLES:.0e} samples; raise the tolerance."
            )

    def _next_counts(self, goal: Goal) -> tuple[Field, list[float]] | None:
        """And the least and most seconds left, if they are known. None when it is done."""
        known, counts = self.result(), self._counts
        error, seconds = goal.error(known.mean), list[float]()
        if known.standard_error == math.inf:
            if counts[0] >= MOST_EQUAL:
                raise UsageError(
                    f"the quantity is {known.mean:g} in all of {counts[0]:,.0f} samples, so its "
                    "error is unknown. It is constant, or differs in an event too rare to be seen."
                )
            return 2 * counts, seconds
        if self.is_quasi:
            self._history.append((float(counts @ self._costs), known.standard_error))
        if known.standard_error <= error:
            return None
        if self._is_near_zero(known, goal):
            error = max(error, known.standard_error / 2)
        else:
            self._require_reachable(known, error)
            seconds = [self.remaining_seconds(goal, rate) for rate in (1, None)]
        if self.is_quasi:
            # Sobol points are balanced in powers of two. The term that gains most by it doubles.
            best = np.argmax(squared_errors(self.terms) / (counts * self._costs))
            return counts * (1 + (np.arange(len(counts)) == best)), seconds
        return np.minimum(self._wanted(error / math.sqrt(MARGIN)), GROWTH * counts), seconds

    def _sample(self, terms: list[Term], counts: Iterable[float], left: Sequence[float]) -> None:
        """The terms advance together, so that an interrupt finds them balanced."""
        pairs, sampler = list(zip(terms, map(math.ceil, counts), strict=True)), self.sampler
        nominal = sum((n - t.count) * sampler.nominal_seconds(t.approximations) for t, n in pairs)
        streams = [term.blocks(n, sampler.block_size(term.approximations)) for term, n in pairs]
        blocks: Iterable[Block] = (x[1] for x in heapq.merge(*streams, key=lambda x: x[0]))
        by_approximations, total = {t.approximations: t for t in terms}, math.inf
        if left:
            total = self.seconds + max(left)
        self.report(left, self.seconds / total)
        for found in self.workers.evaluated(blocks, max([nominal, *left[:1]])):
            by_approximations[found.block.approximations].take(found)
            self._charged(found)
            self.report((), min(self.seconds / total, 1))

    def reach(self, goal: Goal) -> Estimate:
        """It may be called again, with a tighter goal."""
        if not self.pilot.count:
            self._run_pilot(goal)
            self._sample(self.terms, [term.least for term in self.terms], ())
        while plan := self._next_counts(goal):
            self._sample(self.terms, *plan)
        return self.result()

    def grid_error(self) -> float | None:
        """The mean difference to the grid of half the cells, with its own error."""
        if not (term := self._to_half):
            return None
        self._sample([term], [GRID_SHARE * self.terms[0].count], ())
        # Where no sample differs, one might have, by as much as the quantity varies.
        missed = 0 if term.reach else max(one.reach for one in self.terms) / term.count
        return math.hypot(term.mean, math.sqrt(squared_errors([term])[0]), missed)
