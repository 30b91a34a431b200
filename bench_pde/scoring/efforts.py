"""Our solver at rising effort: from the coarsest level through single iterations to a solve."""

import itertools
import math
import statistics
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bench_pde.data.source import Split
from bench_pde.data.store import TOLERANCE
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field, level_cells
from bench_pde.fem.inputs import Inputs
from bench_pde.fem.norms import mean_relative_error
from bench_pde.fem.solver.direct import solve_directly
from bench_pde.fem.solver.many import solve_many
from bench_pde.models.baseline import Task
from bench_pde.system.devices import has_float64
from bench_pde.system.timing import least_seconds, timed
from bench_pde.system.turns import block

FULL_SOLVE = "a full solve"
SAMPLES_PER_THREAD = 4
MAX_EFFORTS = 40
# Up to this grid, a direct solve is cheaper than one iteration even in a small batch.
DIRECT_CELLS = 10
# A GPU is bound by its launches until a batch fills it. The solver's batch doubles from the first
# size, while that gains this factor, the fields have at most so many nodes, and a solve is quick.
FIRST_BATCH, WORTHWHILE_GAIN, MOST_NODES, QUICK_SECONDS = 8, 1.1, 2**26, 1.0
# All efforts are timed so many times in turns, and a quick one for at least so long.
PASSES, PASS_SECONDS = 3, 0.001


class NoRoomForSolver(UsageError):
    """The solver cannot run on the model's GPU, so no fair cost in solves can be measured."""


@dataclass(frozen=True)
class Effort:
    """One setting of the solver, with its errors against the full solve."""

    name: str
    solve: Callable[..., Field]
    inputs: Inputs
    device: str
    mrh1: float
    mrl2: float
    seconds: float = math.inf
    """The rough time for one sample."""

    def stopwatch(self) -> float:
        return timed(partial(self.solve, **self.inputs.fields), self.device)[1] / len(self.inputs)


def _tried(name: str, solve: Callable[..., Field], inputs: Inputs, u: Field, device: str) -> Effort:
    """Return the setting with its errors on the first inputs, whose solutions are `u`."""
    solved = solve(**inputs[: len(u)].fields)
    errors = (mean_relative_error(solved, u, norm) for norm in ("h1", "l2"))
    return Effort(name, solve, inputs, device, *errors)


def _rising(solve: Callable[..., Field], inputs: Inputs, u: Field, device: str) -> Iterator[Effort]:
    """Yield the full solve, and then one iteration, two and so on, until they are as good."""
    # A device without float64 makes no full solve.
    name = FULL_SOLVE if has_float64(device) else "a solve in float32"
    yield (full := _tried(name, solve, inputs, u, device))
    counts = itertools.accumulate(
        range(MAX_EFFORTS), lambda count, _: math.ceil(1.2 * count), initial=1
    )
    for count in counts:
        name = f"{count} iteration{'s' if count > 1 else ''}"
        effort = _tried(name, partial(solve, iterations=count), inputs, u, device)
        if effort.mrh1 <= max(full.mrh1, TOLERANCE):
            return
        yield effort


def _on_device(device: str, kappa: Field, **options: Any) -> Field:
    import torch

    from bench_pde.nn.batched_solver import solve_batch

    fields = torch.tensor(kappa, dtype=torch.float64 if has_float64(device) else torch.float32)
    return solve_batch(fields.to(device), TOLERANCE, **options).cpu().numpy()


def best_batch(solve: Callable[[Field], object], few: Inputs, device: str) -> Inputs:
    """Return these samples, repeated to the batch size at which the device is fastest."""
    import torch

    best, least, size = few, math.inf, FIRST_BATCH
    with suppress(torch.OutOfMemoryError):  # The largest batch that fits is then the best.
        while size * few.kappa[0].size <= MOST_NODES:
            batch = few[np.arange(size) % len(few)]
            seconds = least_seconds(partial(solve, batch.kappa), device, tries_again_below=0)
            if seconds / size * WORTHWHILE_GAIN > least:
                break
            best, least, size = batch, seconds / size, 2 * size
            if seconds > QUICK_SECONDS:
                break
    return best


def _efforts_on_device(task: Task, few: Inputs, u: Field) -> list[Effort]:
    import torch

    solve = partial(_on_device, task.device, **task.posed)
    try:
        return [*_rising(solve, best_batch(solve, few, task.device), u, task.device)]
    except torch.OutOfMemoryError:
        raise NoRoomForSolver(f"the model leaves the solver no memory on {task.device}") from None


def solver_efforts(task: Task, test: Split, batch: int) -> list[Effort]:
    """Return the solver's settings, the cheapest first.

    On a GPU, these are the PyTorch solver at its best batch size, and the solver on one host core.
    """
    threads = task.threads if task.device == "cpu" else 1
    rows = slice(min(SAMPLES_PER_THREAD * threads, max(batch, 2)))
    few, posed = (test.inputs[rows], test.u[rows]), task.posed
    solve = partial(solve_many, tolerance=TOLERANCE, threads=threads, **posed)
    efforts = [*_rising(solve, *few, "cpu")]
    for cells in level_cells(task.cells)[:-1]:
        coarse = partial(solve, cells=cells, iterations=1)
        if task.case.is_plain and cells <= DIRECT_CELLS:
            coarse = partial(solve_directly, cells=cells, **posed)
        efforts.append(_tried(f"a grid of {cells} cells", coarse, *few, "cpu"))
    if task.case.is_plain and task.device != "cpu":
        efforts += _efforts_on_device(task, *few)
    passes = [[block(one.stopwatch, PASS_SECONDS) for one in efforts] for _ in range(PASSES)]
    times = map(statistics.median, zip(*passes, strict=True))
    measured = (replace(one, seconds=seconds) for one, seconds in zip(efforts, times, strict=True))
    return sorted(measured, key=lambda one: one.seconds)


def cheapest(efforts: list[Effort], mrh1: float, mrl2: float) -> Effort:
    """Return the first setting that is as accurate in both norms. A full solve always is."""
    return next(
        effort
        for effort in efforts
        if effort.name == FULL_SOLVE or (effort.mrh1 <= mrh1 and effort.mrl2 <= mrl2)
    )
