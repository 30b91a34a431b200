"""Solving the samples of shards: on demand, in parallel, and never twice."""

import shutil
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from bench_pde.data.store import TOLERANCE, Shard, Split
from bench_pde.errors import UsageError
from bench_pde.fem.fenics import solve_with_fenics
from bench_pde.fem.grid import Field
from bench_pde.fem.multigrid import solve
from bench_pde.fem.reference import reference_terms
from bench_pde.machine.allowance import fitting_in_memory

SPARE_BYTES = 64 * 2**20
# What a thread holds for the finest grid that it solves.
BYTES_PER_NODE = 200


def solve_sample(split: Split, index: int) -> dict[str, Field]:
    """Everything that the store holds of one sample."""
    y = split.case.sample(split.name, index)

    def solution(cells: int, start: Field | None = None) -> Field:
        kappa = split.case.coefficient(y, cells)
        if split.solver == "fenics":
            return solve_with_fenics(kappa, TOLERANCE)
        return solve(kappa, TOLERANCE, cells=split.level_cells, start=start)

    sample = {"y": y, "u": solution(split.cells)}
    if split.reference_cells:
        sample |= reference_terms(sample["u"], solution(split.reference_cells, sample["u"]))
    return sample


def build_shard(shard: Shard, cancelled: threading.Event | None = None) -> None:
    """Solve and store a shard, unless it is intact, as it is if another process got there first."""
    with shard.lock():
        if shard.is_intact():
            return
        layout = shard.split.layout.items()
        arrays = {name: np.empty((len(shard), *shape), dtype) for name, (shape, dtype) in layout}
        for row, index in enumerate(range(shard.start, shard.stop)):
            if cancelled and cancelled.is_set():
                raise CancelledError
            for name, values in solve_sample(shard.split, index).items():
                arrays[name][row] = values
        shard.write(arrays)


def missing_shards(splits: Iterable[Split], *, thorough: bool = True) -> list[Shard]:
    """The shards still to be built, each once. Only a thorough search finds damaged ones."""
    shards = {shard.path: shard for split in splits for shard in split.shards()}.values()
    return [s for s in shards if not (s.is_intact() if thorough else s.manifest_path.exists())]


def format_bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"


def free_bytes(path: Path) -> int:
    return shutil.disk_usage(
        next(folder for folder in (path, *path.parents) if folder.exists())
    ).free


def require_space(shards: Sequence[Shard]) -> None:
    if not shards:
        return
    root, needed = shards[0].split.root, sum(shard.bytes for shard in shards) + SPARE_BYTES
    if needed > free_bytes(root):
        raise UsageError(
            f"too little disk space: the data needs {format_bytes(needed)}, but {root} has "
            f"{format_bytes(free_bytes(root))} free. Choose another place with --data-dir or "
            "BENCH_PDE_DATA, or fewer cases with --case."
        )


def build_shards(
    shards: Sequence[Shard], workers: int, on_built: Callable[[Shard], object] = lambda _: None
) -> None:
    """Build in threads: the solver releases the GIL, and callers need no __main__ guard."""
    require_space(shards)
    cancelled = threading.Event()
    cells = max((shard.split.reference_cells or shard.split.cells for shard in shards), default=1)
    workers = fitting_in_memory(
        workers, BYTES_PER_NODE * cells**2 + max((s.bytes for s in shards), default=0)
    )
    with threadpool_limits(1), ThreadPoolExecutor(workers) as pool:
        try:
            futures = {pool.submit(build_shard, shard, cancelled): shard for shard in shards}
            for future in as_completed(futures):
                future.result()
                on_built(futures[future])
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)
