"""Measuring the error and the time of each setting of a case's solver."""

import math
import statistics
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bench_pde.data.source import Split
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field
from bench_pde.fem.inputs import Inputs
from bench_pde.fem.norms import mean_relative_error
from bench_pde.fem.pde import FULL_SOLVE, TOLERANCE, Setting, Settings
from bench_pde.models.baseline import Task
from bench_pde.system.timing import least_seconds, timed
from bench_pde.system.turns import block

SAMPLES_PER_THREAD = 4
# On a GPU, launching kernels dominates the time until a batch fills the device. So the solver's
# batch starts at FIRST_BATCH samples, and doubles while that makes it WORTHWHILE_GAIN times as fast
# for each sample. It stops at MOST_NODES nodes, or once a batch takes longer than QUICK_SECONDS.
FIRST_BATCH, WORTHWHILE_GAIN, MOST_NODES, QUICK_SECONDS = 8, 1.1, 2**26, 1.0
# All settings are timed in turns, PASSES times, and each time for at least PASS_SECONDS.
PASSES, PASS_SECONDS = 3, 0.001


class NoRoomForSolver(UsageError):
    """The solver cannot run on the model's GPU, so no fair cost in solves can be measured."""


@dataclass(frozen=True)
class Effort:
    """One setting of the solver, with its errors against the full solve."""

    name: str
    solve: Callable[[Inputs], Field]
    inputs: Inputs
    device: str
    mrh1: float
    mrl2: float
    seconds: float = math.inf
    """The rough time for one sample."""

    def stopwatch(self) -> float:
        """Run the setting once on its inputs, and return the seconds for each sample."""
        return timed(partial(self.solve, self.inputs), self.device)[1] / len(self.inputs)


def _tried(setting: Setting, inputs: Inputs, u: Field, device: str) -> Effort:
    """Return the setting with its errors on the first inputs, whose solutions are `u`."""
    solved = setting.solve(inputs[: len(u)])
    errors = (mean_relative_error(solved, u, norm, dimension=u.ndim - 1) for norm in ("h1", "l2"))
    return Effort(setting.name, setting.solve, inputs, device, *errors)


def _efforts(settings: Settings, inputs: Inputs, u: Field, device: str) -> Iterator[Effort]:
    """Yield the full solve, the early stops that are less accurate, and the coarser grids."""
    yield (full := _tried(settings.full, inputs, u, device))
    for setting in settings.stopped_early:
        effort = _tried(setting, inputs, u, device)
        if effort.mrh1 <= max(full.mrh1, TOLERANCE):
            break
        yield effort
    for setting in settings.on_coarser_grids:
        with suppress(UsageError):  # A problem's own solver may not support a coarse grid.
            yield _tried(setting, inputs, u, device)


def best_batch(solve: Callable[[Inputs], object], few: Inputs, device: str) -> Inputs:
    """Return these samples, repeated to the batch size at which the device is fastest."""
    import torch

    best, least, size = few, math.inf, FIRST_BATCH
    with suppress(torch.OutOfMemoryError):  # The largest batch that fits is then the best.
        while size * few.kappa[0].size <= MOST_NODES:
            batch = few[np.arange(size) % len(few)]
            seconds = least_seconds(partial(solve, batch), device, tries_again_below=0)
            if seconds / size * WORTHWHILE_GAIN > least:
                break
            best, least, size = batch, seconds / size, 2 * size
            if seconds > QUICK_SECONDS:
                break
    return best


def _efforts_on_device(task: Task, few: Inputs, u: Field) -> list[Effort]:
    """Return the settings of the PyTorch solver on the task's device, at its best batch size."""
    import torch

    from bench_pde.nn.device_settings import settings_on

    settings = settings_on(task.device, task.posed)
    try:
        return [
            *_efforts(settings, best_batch(settings.full.solve, few, task.device), u, task.device)
        ]
    except torch.OutOfMemoryError:
        raise NoRoomForSolver(f"the model leaves the solver no memory on {task.device}") from None


def solver_efforts(task: Task, test: Split, batch: int) -> list[Effort]:
    """Return the solver's settings, the cheapest first.

    On a GPU, these are the PyTorch solver at its best batch size, and the solver on one host core.
    The PyTorch solver handles only squares on which nothing but kappa varies.
    """
    threads = task.threads if task.device == "cpu" else 1
    rows = slice(min(SAMPLES_PER_THREAD * threads, max(batch, 2)))
    few = (test.inputs[rows], test.u[rows])
    efforts = [*_efforts(task.case.require_pde().settings(task.cells, threads), *few, "cpu")]
    if task.case.is_plain and task.case.dimension == 2 and task.device != "cpu":
        efforts += _efforts_on_device(task, *few)
    passes = [[block(effort.stopwatch, PASS_SECONDS) for effort in efforts] for _ in range(PASSES)]
    times = map(statistics.median, zip(*passes, strict=True))
    measured = (
        replace(effort, seconds=seconds) for effort, seconds in zip(efforts, times, strict=True)
    )
    return sorted(measured, key=lambda effort: effort.seconds)


def cheapest(efforts: list[Effort], mrh1: float, mrl2: float) -> Effort:
    """Return the first setting that is as accurate in both norms. A full solve always is."""
    return next(
        effort
        for effort in efforts
        if effort.name == FULL_SOLVE or (effort.mrh1 <= mrh1 and effort.mrl2 <= mrl2)
    )
