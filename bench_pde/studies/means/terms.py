"""Writes an expectation as a sum of terms, and finds how many samples each needs (Giles, 2008).

A term is one approximation minus the next cheaper approximation, on the same samples. The last term
is the cheapest approximation alone. The terms therefore add up to the solver's own value.

n samples may miss an event that happens once in n samples. Each term's error is therefore stated as
if the term had missed a few values, as far out as any value that it or the next cheaper term has
shown.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from bench_pde.data.moments import Moments
from bench_pde.fem.grid import Field
from bench_pde.studies.means.sampler import EvaluatedSamples, SampleBlock, Sampler

# A term has at least LEAST_SAMPLES samples. The last term has more, because it shows the range of
# the quantity.
LEAST_SAMPLES, LEAST_OF_THE_LAST = 32, 512
# Quasi-Monte Carlo estimates its error from the spread over this number of scramblings, each of
# which has at least LEAST_POINTS points.
SCRAMBLINGS, LEAST_POINTS = 32, 4
# A standard error allows for this number of missed values.
MISSED = 2
# Two grids differ far less than the next two coarser grids, so the values of the next term count
# with this factor.
CONVERGENCE = 0.3


@dataclass(eq=False)
class Term:
    """The running statistics of one term: an approximation minus the next cheaper one, if any."""

    approximations: tuple[int, ...]
    is_quasi: bool
    has_model: bool = False
    streams: list[Moments] = field(init=False)
    """The moments for each scrambling, or for the single stream of plain Monte Carlo.

    Each has three columns: the term, its approximation, and the approximation that it subtracts.
    """
    seconds: float = 0.0
    ranges: Field = field(default_factory=lambda: np.array([[np.inf] * 3, [-np.inf] * 3]))
    """The lowest and the highest value in each of the three columns of `streams`."""

    def __post_init__(self) -> None:
        self.streams = [Moments()] * (SCRAMBLINGS if self.is_quasi else 1)

    @property
    def count(self) -> int:
        return sum(stream.count for stream in self.streams)

    @property
    def least(self) -> int:
        """The smallest number of samples that this term must have."""
        if len(self.approximations) == 1:
            return LEAST_OF_THE_LAST
        return SCRAMBLINGS * LEAST_POINTS if self.is_quasi else LEAST_SAMPLES

    @property
    def has_error(self) -> bool:
        """Whether the term has enough samples for a standard error."""
        return self.count > 1 and all(stream.count for stream in self.streams)

    @property
    def mean(self) -> float:
        return float(np.mean([stream.mean[0] for stream in self.streams]))

    @property
    def variances(self) -> Field:
        """The variances of the term, of its approximation, and of the subtracted approximation."""
        return np.asarray(sum(self.streams, Moments()).variance)

    @property
    def reach(self) -> float:
        """The largest distance of a value from the mean.

        It is exactly 0 if all values are equal.
        """
        low, high = self.ranges[:, 0]
        return float(min(max(high - self.mean, self.mean - low), high - low))

    @property
    def seen_squared_error(self) -> float:
        """The squared standard error of the term's mean, without the values that it may miss."""
        if not self.reach:
            return 0.0
        if self.is_quasi:
            return float(np.var([stream.mean[0] for stream in self.streams], ddof=1)) / SCRAMBLINGS
        return float(self.variances[0]) / self.count

    def add(self, values: Field, seconds: float, stream: int = 0) -> None:
        """Add samples that took `seconds`. `values` has a column for each of the approximations."""
        leading, subtracted = values[:, 0], values[:, 1:].sum(1)
        columns = np.stack([leading - subtracted, leading, subtracted], 1)
        self.streams[stream] += Moments.of(columns)
        lows, highs = (np.vstack([columns, extremes]) for extremes in self.ranges)
        self.ranges = np.array([lows.min(0), highs.max(0)])
        self.seconds += seconds

    def take(self, evaluated: EvaluatedSamples) -> None:
        """Add the samples of an evaluated block."""
        self.add(evaluated.values, float(evaluated.seconds.sum()), evaluated.block.stream[-1])

    def blocks(self, count: int, size: int) -> Iterator[tuple[float, SampleBlock]]:
        """Yield the blocks, of at most `size` samples, that bring the term to `count` samples.

        Each block comes with the fraction of the new samples that precede it.
        """
        first, last = self.streams[0].count, count // len(self.streams)
        for start in range(first, last, size):
            for stream in range(len(self.streams)):
                key, length = (1 + self.approximations[0], stream), min(size, last - start)
                block = SampleBlock(self.approximations, key, start, length, self.is_quasi)
                yield (start - first) / (last - first), block


def chained(approximations: Sequence[int]) -> list[tuple[int, ...]]:
    """Return the approximations of each term: each with its successor, and the last alone."""
    return [tuple(approximations[k : k + 2]) for k in range(len(approximations))]


def missed_squares(terms: Sequence[Term]) -> Field:
    """Return, for each term, the sum of the squared values that it is assumed to have missed.

    Grids converge, so a jump between two grids also shows between the next two, which have more
    samples. For a model, the next term is the quantity itself.
    """
    reaches = np.array([term.reach for term in terms])
    following = np.append(reaches[1:], reaches[-1])
    factors = [CONVERGENCE if term.reach and not term.has_model else 1 for term in terms]
    sizes = np.maximum(reaches, factors * np.where(following, following, reaches.max()))
    return np.asarray(MISSED * sizes**2)


def squared_errors(terms: Sequence[Term]) -> Field:
    """Return the squared standard error of each term, including the values that it may miss."""
    counts = np.array([term.count for term in terms], float)
    return np.asarray(
        [term.seen_squared_error for term in terms] + missed_squares(terms) / counts**2
    )


def optimal_counts(terms: Sequence[Term], costs: Field, error: float) -> Field:
    """Return the cheapest numbers of plain samples for the terms that reach this standard error.

    No count is below the number of samples that the term already has. Without missed values, each
    count is proportional to sqrt(variance / cost).
    """
    variances = np.array([term.variances[0] for term in terms]) / error / error
    missed = missed_squares(terms) / error / error
    counts = least = np.array([max(term.count, term.least) for term in terms], float)
    for _ in range(12):
        shares = np.sqrt((variances + 2 * missed / counts) / costs).clip(1e-100)
        half, second = (variances / shares).sum() / 2, (missed / shares**2).sum()
        counts = np.maximum(shares * (half + math.sqrt(half**2 + second)), least)
    return counts


def terms_of(sampler: Sampler, chain: Sequence[int], *, is_quasi: bool = False) -> list[Term]:
    """Return the empty terms for a chain of approximations, given by their indices."""
    models = {k for k in chain if sampler.approximations[k].model}
    return [Term(pair, is_quasi, not models.isdisjoint(pair)) for pair in chained(chain)]


def pilot_terms(sampler: Sampler, chain: Sequence[int], pilot: dict[int, Field]) -> list[Term]:
    """Return the terms for a chain, filled with each approximation's values on the
    pilot samples.
    """
    terms = terms_of(sampler, chain)
    for term in terms:
        term.add(np.stack([pilot[k] for k in term.approximations], 1), 0)
    return terms


def best_chain(sampler: Sampler, pilot: dict[int, Field], error: float) -> tuple[int, ...]:
    """Return the chain of approximations that reaches the standard error `error` most cheaply.

    `pilot` holds each approximation's values on the pilot samples. The solver always comes first,
    and a model is always included.
    """
    order = sorted(pilot.keys() - {0}, key=lambda k: -sampler.approximations[k].nominal_seconds)
    models = {k for k in order if sampler.approximations[k].model}

    def cost(chain: tuple[int, ...]) -> float:
        costs = np.array([*map(sampler.nominal_seconds, chained(chain))])
        return float(optimal_counts(pilot_terms(sampler, chain, pilot), costs, error) @ costs)

    subsets = (subset for n in range(len(order) + 1) for subset in itertools.combinations(order, n))
    chains = [(0, *subset) for subset in subsets if models <= set(subset)]
    return min(chains, key=cost) if error and np.ptp(pilot[0]) else chains[0]
