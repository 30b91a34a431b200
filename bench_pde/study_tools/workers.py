"""Evaluates blocks of samples in order, on all cores if that is worth starting processes.

Threads would not help, because small grids spend their time in the interpreter.
"""

import math
import typing
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, Generic, Self, TypeVar

from threadpoolctl import threadpool_limits

from bench_pde.arguments import whole
from bench_pde.data.build import BYTES_PER_NODE
from bench_pde.study_tools.approximations import Approximation
from bench_pde.system.allowance import core_count, fitting_in_memory
from bench_pde.system.processes import NUMERICAL, Listener, Process
from bench_pde.system.threads import WAKE_SECONDS, map_in_threads

# Work is shared among processes if it takes longer than WORTHWHILE_SECONDS on one core. With a
# model the threshold is higher, because each worker must first load the model.
WORTHWHILE_SECONDS, WITH_A_MODEL = 6, 20
BYTES_PER_WORKER = 2**30

Block = TypeVar("Block", contravariant=True)
Evaluated = TypeVar("Evaluated", covariant=True)


class Sampler(typing.Protocol[Block, Evaluated]):
    """Anything that evaluates blocks of samples with some approximations."""

    @property
    def approximations(self) -> tuple[Approximation, ...]: ...

    def warm_up(self, approximations: tuple[int, ...]) -> None: ...

    def evaluate(self, block: Block) -> Evaluated: ...


_sampler: Sampler[Any, Any]


def _begin(sampler: Sampler[Any, Any]) -> None:
    """Store the sampler in this worker process, and warm up its solver and its model."""
    global _sampler
    _sampler = sampler
    sampler.warm_up(
        tuple(
            k
            for k, approximation in enumerate(sampler.approximations)
            if approximation.model or not k
        )
    )


def _evaluate(block: Any) -> Any:
    return _sampler.evaluate(block)


def _awaited(future: Future[Evaluated]) -> Evaluated:
    """Wait for a future's result, in a way that Ctrl-C can interrupt on any platform."""
    while True:
        with suppress(TimeoutError):
            return future.result(WAKE_SECONDS)


class Workers(Generic[Block, Evaluated]):
    """A pool of processes that each hold a copy of the sampler.

    There are `count` processes, by default one for each core. They start when they are first
    needed.
    """

    def __init__(self, sampler: Sampler[Block, Evaluated], count: int | None) -> None:
        count = core_count() if count is None else whole(count, "workers")
        self._sampler, self._limits = sampler, threadpool_limits(1)
        models = [
            approximation.model for approximation in sampler.approximations if approximation.model
        ]
        self._worthwhile = WITH_A_MODEL if models else WORTHWHILE_SECONDS
        grid = sampler.approximations[0].grid
        bytes_each = BYTES_PER_WORKER + BYTES_PER_NODE[grid.dimension] * math.prod(grid.shape)
        is_on_cpu = all(getattr(model, "device", "cpu") == "cpu" for model in models)
        self._count = fitting_in_memory(count, bytes_each) if is_on_cpu else 1
        self._processes: list[Process] = []
        self._idle: SimpleQueue[Process] = SimpleQueue()
        self._threads = ThreadPoolExecutor(self._count)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._limits.restore_original_limits()
        self._stop()
        self._threads.shutdown(cancel_futures=True)

    def _stop(self) -> None:
        while self._processes:
            self._processes.pop().close()

    def sharing(self, seconds: float) -> int:
        """Return the number of cores that will share work which takes `seconds` on one core."""
        return self._count if self._processes or seconds > self._worthwhile else 1

    def _start(self) -> None:
        """Start the processes, or settle on this process alone if the sampler cannot be sent."""
        self._processes = [Process(1, Listener(), libraries=NUMERICAL) for _ in range(self._count)]
        try:
            map_in_threads(
                lambda process, _: process.call(_begin, self._sampler), self._processes, self._count
            )
        except Exception:  # The quantity or the model may hold anything that cannot be pickled.
            self._stop()
            self._count = 1
        for process in self._processes:
            self._idle.put(process)

    def _evaluate_there(self, block: Block) -> Evaluated:
        """Evaluate a block in the next idle worker process."""
        process = self._idle.get()
        try:
            return process.call(_evaluate, block)  # type: ignore[no-any-return]
        finally:
            self._idle.put(process)

    def evaluated(self, blocks: Iterable[Block], seconds: float) -> Iterator[Evaluated]:
        """Yield the result of each block, in order. `seconds` estimates the work on one core.

        Only a few blocks are in progress at a time, so the memory in use does not grow.
        """
        if not self._processes and self.sharing(seconds) > 1:
            self._start()
        if not self._processes:
            yield from map(self._sampler.evaluate, blocks)
            return
        waiting: deque[Future[Evaluated]] = deque()
        for block in blocks:
            waiting.append(self._threads.submit(self._evaluate_there, block))
            if len(waiting) > 4 * self._count:
                yield _awaited(waiting.popleft())
        yield from map(_awaited, waiting)
