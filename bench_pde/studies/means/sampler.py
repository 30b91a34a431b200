"""Draws the y of a block of samples, and evaluates approximations on them."""

import math
import time
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats.qmc import Sobol

from bench_pde.data.cases import Case
from bench_pde.errors import UsageError
from bench_pde.fem.equation import Quantity
from bench_pde.fem.grid import Field
from bench_pde.study_tools.approximations import Approximation, drawing_seconds

# A block takes about BLOCK_SECONDS, and each of its arrays has at most BLOCK_NUMBERS entries.
BLOCK_SECONDS, BLOCK_NUMBERS = 0.1, 2**20
SOBOL_DIMENSIONS = 21201
# The time for scrambling is the cube of the bits for each parameter, so a case with many parameters
# gets fewer bits.
SOBOL_BITS, MANY_PARAMETERS, FEWER_BITS = 32, 500, 22


@dataclass(frozen=True)
class SampleBlock:
    """A run of `count` consecutive samples from one random stream, beginning at number `start`."""

    approximations: tuple[int, ...]
    """The indices of the sampler's approximations that are evaluated on these samples."""
    stream: tuple[int, ...]
    """The key of the random stream. Streams with different keys are independent."""
    start: int
    count: int
    is_quasi: bool = False


@dataclass(frozen=True)
class EvaluatedSamples:
    """The values of the quantity on a block of samples, and the time that they took."""

    block: SampleBlock
    values: Field
    """The values, in an array of shape (samples, approximations)."""
    seconds: Field
    """The time that each approximation took, followed by the time for drawing y."""
    setup_seconds: float


@dataclass(frozen=True, eq=False)
class Sampler:
    """Everything that a process needs to evaluate blocks of samples."""

    case: Case
    quantity: str | Quantity
    """The quantity. A case's own quantity is given by name, so that each process looks it up."""
    approximations: tuple[Approximation, ...]
    """The approximations, of which the first is the solver on the finest grid.

    The last is the solver on half the cells, which serves to estimate the discretisation error.
    """
    seed: int
    _engines: dict[tuple[int, ...], Any] = field(default_factory=dict)

    def nominal_seconds(self, approximations: tuple[int, ...]) -> float:
        """Return the nominal time for drawing one y and evaluating these approximations on it."""
        times = (self.approximations[index].nominal_seconds for index in approximations)
        return drawing_seconds(self.case.p) + sum(times)

    def block_size(self, approximations: tuple[int, ...]) -> int:
        """Return the number of samples in a block for these approximations."""
        used = [self.approximations[index] for index in approximations]
        field_sizes = [math.prod(way.grid.shape) for way in used if not way.is_direct]
        entries_per_sample = max(self.case.p, *field_sizes, 1)
        by_time = int(BLOCK_SECONDS / self.nominal_seconds(approximations))
        most_entries = BLOCK_NUMBERS
        if any(approximation.model for approximation in used):
            # A model is fastest in large batches, however long they take.
            by_time, most_entries = max(by_time, 64), 2 * BLOCK_NUMBERS
        return max(min(by_time, most_entries // entries_per_sample), 1)

    def _generator(self, *key: int) -> np.random.Generator:
        """Return the random generator for this key and the sampler's seed.

        The benchmark's data comes from a different kind of generator, so no sample repeats its y.
        """
        return np.random.Generator(
            np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=key))
        )

    def _engine(self, block: SampleBlock) -> Sobol:
        """Return the Sobol engine of the block's stream, positioned at the block's first point."""
        if block.stream not in self._engines:
            bits = SOBOL_BITS if self.case.p <= MANY_PARAMETERS else FEWER_BITS
            scrambling = self._generator(*block.stream)
            self._engines[block.stream] = Sobol(self.case.p, bits=bits, seed=scrambling)
        engine = self._engines[block.stream]
        if block.start + block.count > engine.maxn:
            raise UsageError(f"qmc has used all its {engine.maxn:,} points; raise the tolerance")
        if engine.num_generated > block.start:
            engine.reset()
        skipped = block.start - engine.num_generated
        return engine.fast_forward(skipped) if skipped else engine

    def _draw(self, block: SampleBlock, engine: Sobol | None) -> Field:
        """Draw the y of a block, from the Sobol engine if there is one."""
        is_normal, shape = self.case.distribution == "normal", (block.count, self.case.p)
        if engine:
            # SciPy warns of counts that are no power of two, but the blocks add up to one.
            with warnings.catch_warnings(action="ignore"):
                points = engine.random(block.count) + 0.5 / engine.maxn
            return np.asarray(ndtri(points) if is_normal else 2 * points - 1)
        generator = self._generator(*block.stream, block.start)
        return generator.standard_normal(shape) if is_normal else generator.uniform(-1, 1, shape)

    def warm_up(self, approximations: tuple[int, ...]) -> None:
        """Evaluate one sample, so that loading code is not counted as the cost of a sample."""
        self.evaluate(SampleBlock(approximations, (0,), 0, 1))

    def evaluate(self, block: SampleBlock) -> EvaluatedSamples:
        """Draw the block's y, and evaluate the quantity with each of its approximations."""
        begun, engine = time.perf_counter(), self._engine(block) if block.is_quasi else None
        times, y = [time.perf_counter()], self._draw(block, engine)
        times.append(time.perf_counter())
        quantity = self.quantity
        if isinstance(quantity, str):
            quantity = self.case.quantities[quantity]
        values = np.empty((block.count, len(block.approximations)))
        for column, index in enumerate(block.approximations):
            values[:, column] = self.approximations[index].values(self.case, quantity, y)
            times.append(time.perf_counter())
        return EvaluatedSamples(block, values, np.roll(np.diff(times), -1), times[0] - begun)
