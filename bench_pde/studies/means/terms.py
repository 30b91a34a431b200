"""An expectation as a sum of terms, and how many samples each needs (Giles, 2008).

A term is one approximation less the next cheaper one, on the same samples. The last is the
cheapest approximation alone. So the terms add up to the solver's own value.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from bench_pde.data.moments import Moments
from bench_pde.fem.grid import Field
from bench_pde.studies.means.sampler import Block, Evaluated, Sampler

# No variance is trusted from fewer samples.
LEAST_SAMPLES = 32
# Quasi-Monte Carlo takes its error from the spread over so many scramblings.
SCRAMBLINGS, LEAST_POINTS = 24, 4


@dataclass(eq=False)
class Term:
    approximations: tuple[int, ...]
    is_quasi: bool
    streams: list[Moments] = field(init=False)
    """Of the term, of its approximation, and of the one that it subtracts."""
    seconds: float = 0.0

    def __post_init__(self) -> None:
        self.streams = [Moments()] * (SCRAMBLINGS if self.is_quasi else 1)

    @property
    def count(self) -> int:
        return sum(stream.count for stream in self.streams)

    @property
    def least(self) -> int:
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
    def squared_error(self) -> float:
        if self.is_quasi:
            return float(np.var([one.mean[0] for one in self.streams], ddof=1)) / SCRAMBLINGS
        return float(self.variances[0]) / self.count

    def add(self, values: Field, seconds: float, stream: int = 0) -> None:
        """`values` has a column for each of its approximations."""
        own, subtracted = values[:, 0], values[:, 1:].sum(1)
        self.streams[stream] += Moments.of(np.stack([own - subtracted, own, subtracted], 1))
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


def optimal_counts(variances: Field, costs: Field, error: float) -> Field:
    """The cheapest way to this standard error: each count is in proportion to sqrt(V / C)."""
    return np.asarray(np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / error**2)


def best_chain(sampler: Sampler, pilot: dict[int, Field], error: float) -> tuple[int, ...]:
    """The cheapest choice of levels. The solver is always first, and a model is always used."""
    order = sorted(pilot.keys() - {0}, key=lambda k: -sampler.approximations[k].nominal_seconds)
    models = {k for k in order if sampler.approximations[k].model}

    def cost(chain: tuple[int, ...]) -> float:
        terms = chained(chain)
        variances = np.array([np.var(pilot[k] - sum(map(pilot.get, rest))) for k, *rest in terms])  # type: ignore[arg-type]
        costs = np.array([*map(sampler.nominal_seconds, terms)])
        counts = np.maximum(optimal_counts(variances, costs, error), LEAST_SAMPLES)
        return float(counts @ costs)

    subsets = (some for n in range(len(order) + 1) for some in itertools.combinations(order, n))
    chains = [(0, *some) for some in subsets if models <= set(some)]
    return min(chains, key=cost) if 0 < error < math.inf else chains[0]
