"""A block of samples: drawing its y, and evaluating approximations on it."""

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
from bench_pde.studies.shared.approximations import Approximation, drawing_seconds

# A block takes about so long, and its arrays have at most so many numbers each.
BLOCK_SECONDS, BLOCK_NUMBERS = 0.1, 2**20
SOBOL_DIMENSIONS = 21201
# Scrambling takes the cube of the bits for each parameter.
SOBOL_BITS, MANY_PARAMETERS, FEWER_BITS = 32, 500, 22


@dataclass(frozen=True)
class Block:
    approximations: tuple[int, ...]
    """Their indices in the sampler."""
    stream: tuple[int, ...]
    """Streams with different keys are independent."""
    start: int
    count: int
    is_quasi: bool = False


@dataclass(frozen=True)
class Evaluated:
    block: Block
    values: Field
    """(samples, approximations)."""
    seconds: Field
    """For each approximation, and last for drawing y."""
    setup_seconds: float


@dataclass(frozen=True, eq=False)
class Sampler:
    """All that a process needs to evaluate blocks."""

    case: Case
    quantity: str | Quantity
    """One of the case's goes by its name, so that each process finds its own."""
    approximations: tuple[Approximation, ...]
    """The first is the solver on the finest grid. The last, on half of it, is for its error."""
    seed: int
    _engines: dict[tuple[int, ...], Any] = field(default_factory=dict)

    def nominal_seconds(self, approximations: tuple[int, ...]) -> float:
        times = (self.approximations[index].nominal_seconds for index in approximations)
        return drawing_seconds(self.case.p) + sum(times)

    def block_size(self, approximations: tuple[int, ...]) -> int:
        used = [self.approximations[index] for index in approximations]
        numbers = max(self.case.p, *((one.cells + 1) ** 2 for one in used if not one.is_direct), 1)
        # A model is fastest in batches, however long they take.
        least = 64 if any(one.model for one in used) else 1
        quick = max(int(BLOCK_SECONDS / self.nominal_seconds(approximations)), least)
        return max(min(quick, BLOCK_NUMBERS * (2 if least > 1 else 1) // numbers), 1)

    def _generator(self, *key: int) -> np.random.Generator:
        """The data's y come from another generator altogether, so no sample is among them."""
        return np.random.Generator(
            np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=key))
        )

    def _engine(self, block: Block) -> Sobol:
        """At the block's first point."""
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

    def _draw(self, block: Block, engine: Sobol | None) -> Field:
        is_normal, shape = self.case.distribution == "normal", (block.count, self.case.p)
        if engine:
            with warnings.catch_warnings(action="ignore"):  # All blocks together are balanced.
                points = engine.random(block.count) + 0.5 / engine.maxn
            return np.asarray(ndtri(points) if is_normal else 2 * points - 1)
        generator = self._generator(*block.stream, block.start)
        return generator.standard_normal(shape) if is_normal else generator.uniform(-1, 1, shape)

    def warm_up(self, approximations: tuple[int, ...]) -> None:
        """Loading code is no part of what a sample costs."""
        self.evaluate(Block(approximations, (0,), 0, 1))

    def evaluate(self, block: Block) -> Evaluated:
        begun, engine = time.perf_counter(), self._engine(block) if block.is_quasi else None
        times, y = [time.perf_counter()], self._draw(block, engine)
        times.append(time.perf_counter())
        known, given = self.case.quantities, self.quantity
        quantity = known[given] if isinstance(given, str) else given
        values = np.empty((block.count, len(block.approximations)))
        for column, index in enumerate(block.approximations):
            values[:, column] = self.approximations[index].values(self.case, quantity, y)
            times.append(time.perf_counter())
        return Evaluated(block, values, np.roll(np.diff(times), -1), times[0] - begun)
