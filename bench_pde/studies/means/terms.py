"""An expectation as a sum of terms, and how many samples each needs (Giles, 2008).

A term is one approximation less the next cheaper one, on the same samples. The last is the
cheapest approximation alone. So the terms add up to the solver's own value.

n samples may miss what happens once in n. So each term's error is stated as if it had missed a few
values as far out as any that it, or the next cheaper term, has shown.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from bench_pde.data.moments import Moments
from bench_pde.fem.grid import Field
from bench_pde.studies.means.sampler import Block, Evaluated, Sampler

# A term has at least so many samples. The last shows how far the quantity goes, and has more.
LEAST_SAMPLES, LEAST_OF_THE_LAST = 32, 512
# Quasi-Monte Carlo takes its error from the spread over so many scramblings.
SCRAMBLINGS, LEAST_POINTS = 32, 4
# The number of missed values that an error allows for.
MISSED = 2
# Two grids differ far less than the next two do, so that term's values count with this factor.
CONVERGENCE = 0.3


@dataclass(eq=False)
class Term:
    approximations: tuple[int, ...]
    is_quasi: bool
    has_model: bool = False
    streams: list[Moments] = field(init=False)
    """Of the term, of its approximation, and of the one that it subtracts."""
    seconds: float = 0.0
    ranges: Field = field(default_factory=lambda: np.array([[np.inf] * 3, [-np.inf] * 3]))
    """The lowest and the highest value of each of those three."""

    def __post_init__(self) -> None:
        self.streams = [Moments()] * (SCRAMBLINGS if self.is_quasi else 1)

    @property
    def count(self) -> int:
        return sum(stream.count for stream in self.streams)

    @property
    def least(self) -> int:
        if len(self.approximations) == 1:
            return LEAST_OF_THE_LAST
        return SCRAMBLINGS * LEAST_POINTS if self.is_quasi else LEAST_SAMPLES

    @property
    def has_error(self) -> bool:
        return self.count > 1 and all(stream.count for stream in self.streams)

    @property
    def mean(self) -> float:
        return float(np.mean([stream.mean[0] for stream in self.streams]))

    @property
    def variances(self) -> Field:
        return np.asarray(sum(self.streams, Moments()).variance)

    @property
    def reach(self) -> float:
        """How far its values have been from their mean. Equal values have no rounding."""
        low, high = self.ranges[:, 0]
        return float(min(max(high - self.mean, self.mean - low), high - low))

    @property
    def seen_squared_error(self) -> float:
        if not self.reach:
            return 0.0
        if self.is_quasi:
            return float(np.var([one.mean[0] for one in self.streams], ddof=1)) / SCRAMBLINGS
        return float(self.variances[0]) / self.count

    def add(self, values: Field, seconds: float, stream: int = 0) -> None:
        """`values` has a column for each of its approximations."""
        own, subtracted = values[:, 0], values[:, 1:].sum(1)
        columns = np.stack([own - subtracted, own, subtracted], 1)
        self.streams[stream] += Moments.of(columns)
        lows, highs = (np.vstack([columns, known]) for known in self.ranges)
        self.ranges = np.array([lows.min(0), highs.max(0)])
        self.seconds += seconds

    def take(self, found: Evaluated) -> None:
        self.add(found.values, float(found.seconds.sum()), found.block.stream[-1])

    def blocks(self, count: int, size: int) -> Iterator[tuple[float, Block]]:
        """Those that bring it to `count` samples, each with the share of them that is then done."""
        first, last = self.streams[0].count, count // len(self.streams)
        for start in range(first, last, size):
            for stream in range(len(self.streams)):
                key, length = (1 + self.approximations[0], stream), min(size, last - start)
                block = Block(self.approximations, key, start, length, self.is_quasi)
                yield (start - first) / (last - first), block


def chained(approximations: Sequence[int]) -> list[tuple[int, ...]]:
    return [tuple(approximations[k : k + 2]) for k in range(len(approximations))]


def missed_squares(terms: Sequence[Term]) -> Field:
    """For each term, the sum of the squared values that it is taken to have missed.

    Grids converge, so a jump between two of them shows between the next two as well, which have
    more samples. A model's next term is the quantity itself.
    """
    reaches = np.array([term.reach for term in terms])
    following = np.append(reaches[1:], reaches[-1])
    factors = [CONVERGENCE if term.reach and not term.has_model else 1 for term in terms]
    sizes = np.maximum(reaches, factors * np.where(following, following, reaches.max()))
    return np.asarray(MISSED * sizes**2)


def squared_errors(terms: Sequence[Term]) -> Field:
    counts = np.array([term.count for term in terms], float)
    return np.asarray([t.seen_squared_error for t in terms] + missed_squares(terms) / counts**2)


def optimal_counts(terms: Sequence[Term], costs: Field, error: float) -> Field:
    """The cheapest way to this standard error by plain samples, from those that the terms have.

    With nothing missed, each count is in proportion to sqrt(V / C).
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
    models = {k for k in chain if sampler.approximations[k].model}
    return [Term(pair, is_quasi, not models.isdisjoint(pair)) for pair in chained(chain)]


def pilot_terms(sampler: Sampler, chain: Sequence[int], pilot: dict[int, Field]) -> list[Term]:
    terms = terms_of(sampler, chain)
    for term in terms:
        term.add(np.stack([pilot[k] for k in term.approximations], 1), 0)
    return terms


def best_chain(sampler: Sampler, pilot: dict[int, Field], error: float) -> tuple[int, ...]:
    """The cheapest choice of levels. The solver is always first, and a model is always used."""
    order = sorted(pilot.keys() - {0}, key=lambda k: -sampler.approximations[k].nominal_seconds)
    models = {k for k in order if sampler.approximations[k].model}

    def cost(chain: tuple[int, ...]) -> float:
        costs = np.array([*map(sampler.nominal_seconds, chained(chain))])
        return float(optimal_counts(pilot_terms(sampler, chain, pilot), costs, error) @ costs)

    subsets = (some for n in range(len(order) + 1) for some in itertools.combinations(order, n))
    chains = [(0, *some) for some in subsets if models <= set(some)]
    return min(chains, key=cost) if error and np.ptp(pilot[0]) else chains[0]
