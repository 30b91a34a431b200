"""Timing our solver beside a model: in its process, on its threads and on its test samples.

Seconds from two machines cannot be compared, and neither can times at unequal accuracy. So the
solver runs at rising effort, and a model meets the cheapest effort that is as accurate.
"""

import itertools
import math
import statistics
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from bench_pde.adapters.baseline import Task
from bench_pde.data.source import Split
from bench_pde.data.store import TOLERANCE
from bench_pde.fem.grid import Field, level_cells
from bench_pde.fem.norms import mean_relative_error
from bench_pde.machine.devices import has_float64
from bench_pde.machine.timing import timed
from bench_pde.solver.many import solve_many

SAMPLES_PER_THREAD = 4
# Each effort is timed three times, and a quick one for at least so long.
TIMED_SECONDS = 0.004
MAX_EFFORTS = 40

Effort = Callable[[Field], Field]
Point = tuple[float, float]


@dataclass(frozen=True)
class SolverCurve:
    points: list[Point]
    """(MRH1, seconds per sample), by rising time."""
    solve_seconds: float

    def speedup(self, mrh1: float, seconds_per_sample: float) -> float:
        rival = min(
            [self.solve_seconds, *(seconds for error, seconds in self.points if error <= mrh1)]
        )
        return rival / max(seconds_per_sample, 1e-12)


def _measure(effort: Effort, kappa: Field, u: Field, device: str) -> Point:
    error = mean_relative_error(effort(kappa), u)
    seconds: list[float] = []
    while len(seconds) < 3 or sum(seconds) < TIMED_SECONDS:
        seconds.append(timed(partial(effort, kappa), device)[1])
    return error, statistics.median(seconds) / len(kappa)


def _rising(solve: Callable[..., Field], kappa: Field, u: Field, device: str) -> Iterator[Point]:
    """The full solve, and then one iteration, two and so on, until they are as good."""
    full = _measure(solve, kappa, u, device)
    yield full
    counts = itertools.accumulate(
        range(MAX_EFFORTS), lambda count, _: math.ceil(1.2 * count), initial=1
    )
    for count in counts:
        point = _measure(partial(solve, iterations=count), kappa, u, device)
        if point[0] <= max(full[0], TOLERANCE):
            return
        yield point


def _on_device(device: str, kappa: Field, iterations: int | None = None) -> Field:
    import torch

    from bench_pde.nn.batched_solver import solve_batch

    fields = torch.tensor(kappa, dtype=torch.float64 if has_float64(device) else torch.float32)
    return solve_batch(fields.to(device), TOLERANCE, iterations=iterations).cpu().numpy()


def time_solver(task: Task, test: Split, batch: int) -> SolverCurve:
    """On a GPU, the torch solver competes too, in batches of the model's size."""
    rows = slice(min(SAMPLES_PER_THREAD * task.threads, max(batch, 2)))
    kappa, u = test.kappa[rows], test.u[rows]
    solve = partial(solve_many, tolerance=TOLERANCE, threads=task.threads)
    curves = [list(_rising(solve, kappa, u, "cpu"))]
    coarser = (partial(solve, cells=cells, iterations=1) for cells in level_cells(task.cells)[:-1])
    points = [_measure(effort, kappa, u, "cpu") for effort in coarser]
    if task.device != "cpu":
        with suppress(RuntimeError):  # The model may have left it too little memory.
            many = (test.kappa[:batch], test.u[:batch])
            curves.append(list(_rising(partial(_on_device, task.device), *many, task.device)))
    # A device without float64 makes no full solve.
    full = min(curve[0][1] for curve in curves[: 1 + has_float64(task.device)])
    rounded = [(float(f"{e:.4g}"), float(f"{s:.4g}")) for e, s in itertools.chain(points, *curves)]
    return SolverCurve(sorted(rounded, key=lambda point: point[1]), float(f"{full:.4g}"))
