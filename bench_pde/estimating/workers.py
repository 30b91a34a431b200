"""Evaluating blocks in order: here, or on all cores once that pays for starting processes.

Threads would not do, since small grids spend their time in the interpreter.
"""

import signal
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import cloudpickle
from threadpoolctl import threadpool_limits

from bench_pde.data.build import BYTES_PER_NODE
from bench_pde.estimating.blocks import Block, Evaluated, Task
from bench_pde.machine.allowance import fitting_in_memory
from bench_pde.machine.threads import WAKE_SECONDS

# Work that takes so long on one core is shared out. A model's workers must load it first.
WORTHWHILE_SECONDS, WITH_A_MODEL = 6, 20
BYTES_PER_WORKER = 2**30
# A worker whose parent was killed ends after so long.
IDLE_SECONDS = 60

_pickled = b""
_task: Task | None = None


def _begin(pickled: bytes) -> None:
    global _pickled
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _pickled = pickled


def _evaluate(block: Block) -> Evaluated:
    global _task
    if _task is None:
        _task = cloudpickle.loads(_pickled)
        _task.warm_up(block.approximations)
    return _task.evaluate(block)


def _awaited(future: Future[Evaluated]) -> Evaluated:
    while True:
        with suppress(TimeoutError):
            return future.result(WAKE_SECONDS)


class Workers:
    def __init__(self, task: Task, count: int) -> None:
        self._task, self._pool, self._limits = task, None, threadpool_limits(1)
        models = [one.model for one in task.approximations if one.model]
        self._worthwhile = WITH_A_MODEL if models else WORTHWHILE_SECONDS
        each = BYTES_PER_WORKER + BYTES_PER_NODE * task.approximations[0].cells ** 2
        is_on_cpu = all(getattr(model, "device", "cpu") == "cpu" for model in models)
        self._count = fitting_in_memory(count, each) if is_on_cpu else 1

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        self._limits.restore_original_limits()
        if self._pool:
            self._pool.shutdown(kill_workers=True)

    def sharing(self, seconds: float) -> int:
        """How many cores work of this length gets."""
        return self._count if self._pool or seconds > self._worthwhile else 1

    def _started(self) -> Any:
        from loky import ProcessPoolExecutor

        try:
            pickled = cloudpickle.dumps(self._task)
        except Exception:  # The quantity or the model holds something that cannot leave.
            self._count = 1
            return None
        threads = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
        return ProcessPoolExecutor(
            self._count, initializer=_begin, initargs=(pickled,), timeout=IDLE_SECONDS, env=threads
        )

    def evaluated(self, blocks: Iterable[Block], seconds: float) -> Iterator[Evaluated]:
        """Only a few blocks are under way at a time, so memory stays flat."""
        if not self._pool and self.sharing(seconds) > 1:
            self._pool = self._started()
        if not self._pool:
            yield from map(self._task.evaluate, blocks)
            return
        waiting: deque[Future[Evaluated]] = deque()
        for block in blocks:
            waiting.append(self._pool.submit(_evaluate, block))
            if len(waiting) > 4 * self._count:
                yield _awaited(waiting.popleft())
        yield from map(_awaited, waiting)
