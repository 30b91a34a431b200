"""A prediction of mlnet-compact in solves, and the least that its arithmetic allows. One core."""

from collections.abc import Callable
from functools import partial

import torch
from tabulate import tabulate
from threadpoolctl import threadpool_limits
from torch.utils.flop_counter import FlopCounterMode

import bench_pde
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from bench_pde.system.timing import timed
from bench_pde.system.turns import in_turns

MATRIX_SIDE = 1024


def seconds(job: Callable[[], object], count: float) -> float:
    return timed(job)[1] / count


def measure(suite: str) -> list[object]:
    job = select_jobs(Request.of(suite, ["mlnet-compact"], ["lognormal-100"]))[0]
    model = job.entry.create(bench_pde.Task(job.case, job.protocol.cells))
    y, kappa = job.data.trial_inputs(batch := model.options.predict_batch).arrays.values()
    with FlopCounterMode(display=False) as counter:
        model.predict(y, kappa)
    operations, matrix = counter.get_total_flops() / batch, torch.randn(MATRIX_SIDE, MATRIX_SIDE)
    turns = in_turns(
        [
            partial(seconds, partial(model.predict, y, kappa), batch),
            partial(seconds, lambda: [*map(bench_pde.solve, kappa)], batch),
            partial(seconds, lambda: matrix @ matrix, 2 * MATRIX_SIDE**3 / operations),
        ]
    )
    return [job.protocol.cells, turns.ratio(0, 1)[1], operations / 1e9, turns.ratio(2, 1)[1]]


def main() -> None:
    torch.set_num_threads(1)
    with threadpool_limits(1):
        lines = [measure(suite) for suite in ("full", "fine")]
    headers = ["Cells", "Solves", "GFLOP", "Solves that as large a matrix product takes"]
    print(tabulate(lines, headers, tablefmt="github", floatfmt=".1f"))


if __name__ == "__main__":
    main()
