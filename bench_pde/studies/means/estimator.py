"""The way to an estimate: a pilot, and then rounds of samples until the error is small enough."""

import heapq
import math
from collections.abc import Callable, Iterable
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
    chained,
    optimal_counts,
)
from bench_pde.studies.means.workers import Workers

# A round multiplies a term's samples by at most this, so that a poor first variance wastes little.
GROWTH = 8
# A round aims this much beyond the goal, or many small ones would follow.
MARGIN = 1.02
# A mean is near zero within so many standard errors of it. It also is if the standard deviation
# is both so many times the mean, and so many times the error that is asked for.
SIGNIFICANT, SPREAD, HOPELESS = 3, 5, 1000
# Such a mean is given up at the accuracy of so many plain samples, or more at a loose tolerance.
PATIENCE = 1000


@dataclass(frozen=True)
class Goal:
    """For the standard error. The looser of the two counts."""

    relative: float
    absolute: float = 0.0

    def error(self, mean: float) -> float:
        return max(self.relative * abs(mean), self.absolute)


@dataclass(frozen=True)
class Estimate:
    """The expectation of a quantity. All but the costs repeat from the seed."""

    mean: float
    """The estimate."""
    standard_error: float
    """The usual size of its random error."""
    variance: float
    """Of the quantity itself."""
    samples: dict[str, int]
    """For each term of the sum."""
    solves: float = field(compare=False)
    """Its time on all cores together, over that of one sample on the finest grid."""
    seconds: float = field(compare=False)
    """On all cores together."""
    is_interrupted: bool = False
    """Whether Ctrl-C stopped it short of its tolerance."""


class Estimator:
    """`report` is told of its progress: the seconds that remain, if known, and the share done."""

    def __init__(
        self,
        sampler: Sampler,
        workers: Workers,
        *,
        is_quasi: bool,
        report: Callable[[float | None, float], object] = lambda *_: None,
    ) -> None:
        self.sampler, self.workers, self.is_quasi, self.report = sampler, workers, is_quasi, report
        self.pilot = Term((0,), is_quasi=False)
        self.terms = [self.pilot]
        self.seconds = 0.0
        # The solver's seconds and samples, and the seconds of drawing one y at random.
        self._solved, self._drawing = np.zeros(2), math.inf
        self._history: list[tuple[float, float]] = []

    @property
    def solve_seconds(self) -> float:
        return float(self._solved[0] / self._solved[1]) + self._drawing

    def result(self, *, is_interrupted: bool = False) -> Estimate:
        terms = self.terms if all(term.has_error for term in self.terms) else [self.pilot]
        names = [one.name for one in self.sampler.approximations]
        return Estimate(
            mean=math.fsum(term.mean for term in terms),
            standard_error=math.sqrt(sum(term.squared_error for term in terms)),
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
        self.report(seconds, 0)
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
        chain = best_chain(self.sampler, columns, goal.error(self.pilot.mean))
        terms = [Term(pair, self.is_quasi) for pair in chained(chain)]
        if not self.is_quasi:
            values = np.stack([columns[k] for k in chain[:2]], 1)
            terms[0].add(values, sum(times[k] for k in chain[:2]))
        self.terms = terms

    def _taken_by_pilot(self, found: Evaluated) -> Evaluated:
        self._charged(found)
        if found.block.approximations == (0,):
            self.pilot.take(found)
        return found

    def _variances(self) -> Field:
        """A term that has not varied yet, such as a rare event's, might with its next sample."""
        known = self.result()
        size = known.variance or known.mean**2 or 1.0
        return np.array([float(t.variances[0]) or size / t.count for t in self.terms])

    def _wanted(self, error: float) -> Field:
        """How many samples each term needs for this standard error."""
        counts = np.array([term.count for term in self.terms], float)
        costs = np.array([self.sampler.nominal_seconds(term.approximations) for term in self.terms])
        if not self.is_quasi:
            return np.asarray(optimal_counts(self._variances(), costs, error).clip(counts))
        excess = max(self.result().standard_error / error, 1)
        return np.asarray(counts * excess ** (1 / self._rate()))

    def _rate(self) -> float:
        """At which the error of quasi-Monte Carlo has fallen with its work: from 1/2 to 1."""
        points = np.log([point for point in self._history if point[1]])
        if len(points) < 3:
            return 0.5
        return float(np.clip(-np.polyfit(points[:, 0], points[:, 1], 1)[0], 0.5, 1))

    def remaining_seconds(self, goal: Goal) -> float:
        """On one core, by what each term has taken for a sample."""
        wanted = self._wanted(goal.error(self.result().mean))
        return sum((n / t.count - 1) * t.seconds for n, t in zip(wanted, self.terms, strict=True))

    def _is_near_zero(self, known: Estimate, goal: Goal, squared_error: float) -> bool:
        """Whether the mean may be too small for its tolerance. Raises once that is sure."""
        size, variance = abs(known.mean), known.variance or 1.0
        is_hopeless = variance > max(SPREAD * size, HOPELESS * goal.relative * size) ** 2
        if size > SIGNIFICANT * known.standard_error and not (known.variance and is_hopeless):
            return False
        if variance >= squared_error * PATIENCE * max(1, 100 * goal.relative):
            raise UsageError(
                f"the expectation is near zero: {known.mean:.2g}, with a standard error of "
                f"{known.standard_error:.2g}, for a quantity that varies by "
                f"{math.sqrt(known.variance):.2g}. A tolerance relative to it is out of reach; "
                "give an absolute tolerance."
            )
        return True

    def _next_counts(self, goal: Goal) -> tuple[list[int], float | None] | None:
        """And the seconds that remain, unless the mean may yet be zero. None when it is done."""
        known, counts = self.result(), [term.count for term in self.terms]
        error, variances = goal.error(known.mean), self._variances()
        costs = [self.sampler.nominal_seconds(term.approximations) for term in self.terms]
        pairs = zip(self.terms, variances, strict=True)
        errors = [t.squared_error if t.variances[0] else v / t.count for t, v in pairs]
        if self.is_quasi:
            self._history.append((float(np.dot(counts, costs)), known.standard_error))
        if sum(errors) <= error**2:
            return None
        seconds = None
        if goal.absolute or not self._is_near_zero(known, goal, sum(errors)):
            seconds = self.remaining_seconds(goal)
        else:
            error = max(error, math.sqrt(sum(errors)) / 2)
        if self.is_quasi:
            # Sobol points are balanced in powers of two. The term that gains most by it doubles.
            best = int(np.argmax(np.divide(errors, np.multiply(counts, costs))))
            return [count * (1 + (k == best)) for k, count in enumerate(counts)], seconds
        wanted = np.minimum(self._wanted(error / math.sqrt(MARGIN)), GROWTH * np.array(counts))
        return np.ceil(wanted).astype(int).tolist(), seconds

    def _sample(self, counts: list[int], remaining: float | None) -> None:
        """The terms advance together, so that an interrupt finds them balanced."""
        pairs, sampler = list(zip(self.terms, counts, strict=True)), self.sampler
        nominal = sum((n - t.count) * sampler.nominal_seconds(t.approximations) for t, n in pairs)
        streams = [term.blocks(n, sampler.block_size(term.approximations)) for term, n in pairs]
        blocks: Iterable[Block] = (x[1] for x in heapq.merge(*streams, key=lambda x: x[0]))
        by_approximations, begun = {term.approximations: term for term in self.terms}, self.seconds
        self.report(remaining, begun / (begun + (remaining or math.inf)))
        for found in self.workers.evaluated(blocks, max(nominal, remaining or 0)):
            by_approximations[found.block.approximations].take(found)
            self._charged(found)
            self.report(None, min(self.seconds / (begun + (remaining or math.inf)), 1))

    def reach(self, goal: Goal) -> Estimate:
        """It may be called again, with a tighter goal."""
        if not self.pilot.count:
            self._run_pilot(goal)
            self._sample([term.least for term in self.terms], None)
        while plan := self._next_counts(goal):
            self._sample(*plan)
        return self.result()
