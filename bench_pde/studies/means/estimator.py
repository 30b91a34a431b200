"""Estimates a mean with a pilot run, and then with rounds of samples until the error is small."""

import heapq
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from bench_pde.errors import ConvergenceError, UsageError
from bench_pde.fem.grid import Field
from bench_pde.studies.means.sampler import EvaluatedSamples, SampleBlock, Sampler
from bench_pde.studies.means.terms import (
    LEAST_SAMPLES,
    Term,
    best_chain,
    optimal_counts,
    pilot_terms,
    squared_errors,
    terms_of,
)
from bench_pde.study_tools.workers import Workers

# A round multiplies a term's samples by at most this factor, so that a poor first estimate of the
# variance wastes little.
GROWTH = 8
# A round aims beyond the goal by this factor, or else many small rounds would follow.
MARGIN = 1.02
# The discretisation error is estimated from this share of the solver's samples.
GRID_SHARE = 1 / 16
# A mean counts as near zero if it lies within SIGNIFICANT standard errors of zero. It also does if
# the standard deviation exceeds both SPREAD times the mean and HOPELESS times the error that is
# asked for.
SIGNIFICANT, SPREAD, HOPELESS = 3, 5, 1000
# A mean near zero is given up once it is as accurate as this number of plain samples would make it.
# A loose tolerance raises the number.
PATIENCE = 1000
# A quantity is given up if MOST_EQUAL samples are all equal, or if it would need more than
# MOST_SAMPLES samples.
MOST_EQUAL, MOST_SAMPLES = 10**4, 10**10


@dataclass(frozen=True)
class Goal:
    """The standard error to reach, as a relative and an absolute tolerance. The looser counts."""

    relative: float
    absolute: float = 0.0

    def error(self, mean: float) -> float:
        """Return the standard error that this goal allows for an estimate of `mean`."""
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
    """A Monte Carlo estimator that draws samples until its standard error meets a goal.

    `report` is called with a lower and an upper estimate of the remaining seconds, if they are
    known, and with the fraction of the work that is done.
    """

    def __init__(
        self,
        sampler: Sampler,
        workers: Workers[SampleBlock, EvaluatedSamples],
        *,
        is_quasi: bool,
        report: Callable[[Sequence[float], float], object] = lambda *_: None,
    ) -> None:
        self.sampler, self.workers, self.is_quasi, self.report = sampler, workers, is_quasi, report
        self.pilot = Term((0,), is_quasi=False)
        self.terms = [self.pilot]
        self.seconds = 0.0
        # `_solved` holds the solver's seconds and its number of samples. `_drawing` holds the
        # seconds for drawing one random y.
        self._solved, self._drawing = np.zeros(2), math.inf
        # This term is the solver's value minus its value on the grid with half the cells.
        self._to_half: Term | None = None
        # This list holds the work and the standard error after each round of quasi-Monte Carlo.
        self._history: list[tuple[float, float]] = []

    @property
    def solve_seconds(self) -> float:
        """The mean time for one sample of the solver, including the drawing of y."""
        return float(self._solved[0] / self._solved[1]) + self._drawing

    def result(self, *, is_interrupted: bool = False) -> Estimate:
        """Return the estimate from the samples so far."""
        terms = self.terms if all(term.has_error for term in self.terms) else [self.pilot]
        names = [approximation.name for approximation in self.sampler.approximations]
        return Estimate(
            mean=math.fsum(term.mean for term in terms),
            standard_error=math.sqrt(squared_errors(terms).sum()) or math.inf,
            variance=max(sum(float(term.variances[1] - term.variances[2]) for term in terms), 0.0),
            samples={
                ", correcting ".join(names[k] for k in term.approximations): term.count
                for term in terms
            },
            solves=self.seconds / self.solve_seconds,
            seconds=self.seconds,
            is_interrupted=is_interrupted,
        )

    def _add_cost(self, evaluated: EvaluatedSamples) -> None:
        """Add the time of an evaluated block to the estimator's costs."""
        block = evaluated.block
        self.seconds += float(evaluated.seconds.sum()) + evaluated.setup_seconds
        if block.approximations[0] == 0:
            self._solved += evaluated.seconds[0], block.count
        if not block.is_quasi:
            self._drawing = min(self._drawing, float(evaluated.seconds[-1]) / block.count)

    def _run_pilot(self, goal: Goal) -> None:
        """Evaluate all approximations on the same few samples, and choose the terms from them.

        The first term keeps these samples, unless the method is quasi-Monte Carlo.
        """
        size = self.sampler.block_size((0,))
        seconds = LEAST_SAMPLES * self.sampler.nominal_seconds((0,))
        self.report([seconds], 0)
        columns: dict[int, Field] = {}
        times: dict[int, float] = {}
        for index, approximation in enumerate(self.sampler.approximations):
            blocks = (
                SampleBlock((index,), (0,), start, min(size, LEAST_SAMPLES - start))
                for start in range(0, LEAST_SAMPLES, size)
            )
            # A problem or a quantity need not work on the coarse levels.
            is_coarse_level = index > 0 and not approximation.model
            tolerated = (UsageError, ConvergenceError) if is_coarse_level else ()
            with suppress(*tolerated):
                self.sampler.warm_up((index,))
                parts = [*map(self._add_to_pilot, self.workers.evaluated(blocks, seconds))]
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

    def _add_to_pilot(self, evaluated: EvaluatedSamples) -> EvaluatedSamples:
        """Count a block's cost, add it to the pilot term if the solver computed it, and
        return it.
        """
        self._add_cost(evaluated)
        if evaluated.block.approximations == (0,):
            self.pilot.take(evaluated)
        return evaluated

    @property
    def _counts(self) -> Field:
        return np.array([term.count for term in self.terms], float)

    @property
    def _costs(self) -> Field:
        return np.array([self.sampler.nominal_seconds(term.approximations) for term in self.terms])

    def _wanted_counts(self, error: float, rate: float | None = None) -> Field:
        """Return the number of samples that each term needs for the standard error `error`.

        For quasi-Monte Carlo, `rate` is the assumed order of convergence. It is estimated by
        default.
        """
        if not self.is_quasi:
            return optimal_counts(self.terms, self._costs, error)
        excess = max(self.result().standard_error / error, 1)
        return np.asarray(self._counts * excess ** (1 / (rate or self._rate())))

    def _rate(self) -> float:
        """Estimate the order, from 1/2 to 1, at which the quasi-Monte Carlo error falls
        with work.
        """
        if len(points := np.log(self._history)) < 3:
            return 0.5
        return float(np.clip(-np.polyfit(points[:, 0], points[:, 1], 1)[0], 0.5, 1))

    def remaining_seconds(self, goal: Goal, rate: float | None = None) -> float:
        """Estimate the seconds that one core still needs to reach `goal`."""
        wanted = self._wanted_counts(goal.error(self.result().mean), rate)
        return float((wanted / self._counts - 1) @ [term.seconds for term in self.terms])

    def _is_near_zero(self, estimate: Estimate, goal: Goal) -> bool:
        """Return whether the mean may be too near zero for a relative tolerance to be reached.

        That happens when values of both signs cancel. Raises UsageError once it is certain.
        """
        size, (low, high) = abs(estimate.mean), self.terms[0].ranges[:, 1]
        is_hopeless = estimate.variance > max(SPREAD * size, HOPELESS * goal.relative * size) ** 2
        is_clear = size > SIGNIFICANT * estimate.standard_error and not is_hopeless
        if goal.absolute or is_clear or min(-low, high) < size:
            return False
        if estimate.variance >= estimate.standard_error**2 * PATIENCE * max(1, 100 * goal.relative):
            raise UsageError(
                f"the expectation is near zero: {estimate.mean:.2g}, with a standard error of "
                f"{estimate.standard_error:.2g}, for a quantity that varies by "
                f"{math.sqrt(estimate.variance):.2g}. A tolerance relative to it is out of reach; "
                "give an absolute tolerance."
            )
        return True

    def _require_reachable(self, estimate: Estimate, error: float) -> None:
        """Raise UsageError if the standard error `error` would need too many samples."""
        if not self._wanted_counts(error, rate=1).sum() < MOST_SAMPLES:
            raise UsageError(
                f"the quantity varies by {math.sqrt(estimate.variance):.2g} around a mean of about "
                f"{estimate.mean:.2g}. A standard error of {error:.2g} would take more than the "
                f"limit of {MOST_SAMPLES:.0e} samples; raise the tolerance."
            )

    def _next_counts(self, goal: Goal) -> tuple[Field, list[float]] | None:
        """Plan the next round, or return None if the goal is reached.

        The plan is the number of samples that each term should then have, and a lower and an upper
        estimate of the remaining seconds. The list of estimates is empty if they are unknown.
        """
        estimate, counts = self.result(), self._counts
        error, seconds = goal.error(estimate.mean), list[float]()
        if estimate.standard_error == math.inf:
            if counts[0] >= MOST_EQUAL:
                raise UsageError(
                    f"the quantity is {estimate.mean:g} in all of {counts[0]:,.0f} samples, so its "
                    "error is unknown. It is constant, or differs in an event too rare to be seen."
                )
            return 2 * counts, seconds
        if self.is_quasi:
            self._history.append((float(counts @ self._costs), estimate.standard_error))
        if estimate.standard_error <= error:
            return None
        if self._is_near_zero(estimate, goal):
            error = max(error, estimate.standard_error / 2)
        else:
            self._require_reachable(estimate, error)
            seconds = [self.remaining_seconds(goal, rate) for rate in (1, None)]
        if self.is_quasi:
            # Sobol points are balanced in powers of two, so the term that gains most is doubled.
            counts[np.argmax(squared_errors(self.terms) / (counts * self._costs))] *= 2
            return counts, seconds
        return np.minimum(self._wanted_counts(error / math.sqrt(MARGIN)), GROWTH * counts), seconds

    def _sample(
        self, terms: list[Term], counts: Iterable[float], seconds_left: Sequence[float]
    ) -> None:
        """Draw samples until each of the terms has its number in `counts`.

        The terms advance together, so that they are balanced at an interrupt. `seconds_left` holds
        estimates of the remaining time, for the report of progress.
        """
        pairs, sampler = list(zip(terms, map(math.ceil, counts), strict=True)), self.sampler
        nominal_seconds = sum(
            (count - term.count) * sampler.nominal_seconds(term.approximations)
            for term, count in pairs
        )
        streams = [
            term.blocks(count, sampler.block_size(term.approximations)) for term, count in pairs
        ]
        by_progress = heapq.merge(*streams, key=lambda share_and_block: share_and_block[0])
        blocks: Iterable[SampleBlock] = (block for _, block in by_progress)
        by_approximations = {term.approximations: term for term in terms}
        total = self.seconds + max(seconds_left) if seconds_left else math.inf
        self.report(seconds_left, self.seconds / total)
        for evaluated in self.workers.evaluated(blocks, max([nominal_seconds, *seconds_left[:1]])):
            by_approximations[evaluated.block.approximations].take(evaluated)
            self._add_cost(evaluated)
            self.report((), min(self.seconds / total, 1))

    def reach(self, goal: Goal) -> Estimate:
        """Sample until the standard error meets `goal`, and return the estimate.

        The method may be called again with a tighter goal, and then continues.
        """
        if not self.pilot.count:
            self._run_pilot(goal)
            self._sample(self.terms, [term.least for term in self.terms], ())
        while plan := self._next_counts(goal):
            self._sample(self.terms, *plan)
        return self.result()

    def grid_error(self) -> float | None:
        """Estimate the discretisation error of the mean, or return None if that is impossible.

        The estimate is the mean difference from the grid with half the cells, enlarged by the
        sampling error of that difference.
        """
        if not (term := self._to_half):
            return None
        self._sample([term], [GRID_SHARE * self.terms[0].count], ())
        # If no sample differs, a missed sample might differ by as much as the quantity varies.
        missed = 0 if term.reach else max(other.reach for other in self.terms) / term.count
        return math.hypot(term.mean, math.sqrt(squared_errors([term])[0]), missed)
