"""Solving the samples of shards when they are needed, in parallel, and each only once."""

import json
import sys
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from bench_pde.data.cases import Case
from bench_pde.data.fingerprints import fingerprint
from bench_pde.data.room import SPARE_BYTES, format_bytes, free_bytes, in_use
from bench_pde.data.store import OWN_SOLVER, Recipe, Shard
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field
from bench_pde.fem.reference import reference_terms
from bench_pde.system.allowance import core_count, fitting_in_memory, usable_memory
from bench_pde.system.threads import map_in_threads

# The memory that a thread needs for each node of the finest grid that it solves, by dimension.
BYTES_PER_NODE = {2: 200, 3: 150}


def solve_sample(recipe: Recipe, index: int, y: Field | None = None) -> dict[str, Field]:
    """Solve one sample, and return each variable that is stored of it. `y` saves drawing it."""
    case = recipe.case
    y = case.sample(recipe.split, index) if y is None else y
    solve = partial(
        case.require_pde().solve, y, level_cells=recipe.level_cells, solver=recipe.solver
    )
    try:
        sample = {"y": y, "u": solve(recipe.cells)}
        if recipe.reference_cells:
            reference = solve(recipe.reference_cells, start=sample["u"])
            sample |= reference_terms(sample["u"], reference)
    except UsageError as error:
        raise UsageError(f"{recipe.split} sample {index} cannot be solved: {error}") from None
    return sample


def shard_fingerprint(shard: Shard) -> tuple[float, ...]:
    """Return today's fingerprint of a shard's first sample, on the finest grid that it needs."""
    recipe = shard.recipe
    return fingerprint(recipe.case, recipe.finest_cells, recipe.split, shard.start)


def _solving(case: Case, cancelled: threading.Event | None) -> AbstractContextManager[None]:
    """Return the context for solving a shard. A problem's own solver gets one core in it."""
    if not case.has_own_solver:
        return nullcontext()
    from bench_pde.data.solver_processes import on_one_core

    return on_one_core(cancelled)


def _put(array: Field, row: int, values: Field, sample: str) -> None:
    """Write values into one row of an array, or raise UsageError if they overflow its type."""
    try:
        with np.errstate(over="raise"):
            array[row] = values
    except FloatingPointError:
        raise UsageError(
            f"the solution of {sample} is too large for float32, although the first samples were "
            "far smaller. Check the problem's fields for that sample, or narrow their range."
        ) from None


def build_shard(shard: Shard, cancelled: threading.Event | None = None) -> None:
    """Solve and store the samples of a shard, unless an intact copy is stored already."""
    with shard.lock(), _solving(shard.recipe.case, cancelled):
        if shard.is_intact():
            return
        layout = shard.recipe.layout.items()
        arrays = {name: np.empty((len(shard), *shape), dtype) for name, (shape, dtype) in layout}
        indices, recipe = range(shard.start, shard.stop), shard.recipe
        # All y are drawn first. After a solve has emptied the CPU's cache, a draw is far slower.
        drawn = [recipe.case.sample(recipe.split, index) for index in indices]
        for row, (index, y) in enumerate(zip(indices, drawn, strict=True)):
            if cancelled and cancelled.is_set():
                raise CancelledError
            for name, values in solve_sample(recipe, index, y).items():
                _put(
                    arrays[name],
                    row,
                    values,
                    f"{recipe.split} sample {index} of {recipe.case.name}",
                )
        shard.write(arrays)
        if shard.has_fingerprint:
            shard.fingerprint_path.write_text(json.dumps(shard_fingerprint(shard)))


def missing_shards(wanted: Iterable[Shard], *, thorough: bool = True) -> list[Shard]:
    """Return the wanted shards that are not stored yet, each once.

    A `thorough` search reads all stored shards, and also returns the damaged ones.
    """
    shards = {(shard.recipe.key, shard.start, shard.stop): shard for shard in wanted}.values()
    return [
        shard
        for shard in shards
        if not (shard.is_intact() if thorough else shard.manifest_path.exists())
    ]


def require_converging_solvers(wanted: Iterable[Shard]) -> None:
    """Raise UsageError if an own solver does not converge on a grid that is still to be solved.

    Data that is stored has passed this test, so it costs no further solve.
    """
    own = [shard for shard in wanted if shard.recipe.solver == OWN_SOLVER]
    finest: dict[Case, int] = {}
    for recipe in (shard.recipe for shard in missing_shards(own, thorough=False)):
        finest[recipe.case] = max(recipe.finest_cells, finest.get(recipe.case, 0))
    for case, cells in finest.items():
        from bench_pde.data.convergence import require_converging

        require_converging(case, cells)


def require_space(shards: Sequence[Shard]) -> None:
    """Raise UsageError if the disk has no room for these shards."""
    if not shards:
        return
    root, needed = shards[0].recipe.root, sum(shard.bytes for shard in shards) + SPARE_BYTES
    if needed > free_bytes(root):
        raise UsageError(
            f"too little disk space: the data needs {format_bytes(needed)}, but {root} has "
            f"{format_bytes(free_bytes(root))} free. Choose another place with --data-dir or "
            "BENCH_PDE_DATA, or fewer cases with --case."
        )


def _bytes_to_build(shard: Shard) -> int:
    recipe = shard.recipe
    return BYTES_PER_NODE[recipe.case.dimension] * recipe.nodes(recipe.finest_cells) + shard.bytes


def bytes_to_build(shards: Sequence[Shard]) -> int:
    """Return the memory that one worker needs to build the largest of these shards."""
    return max(map(_bytes_to_build, shards), default=1)


def require_memory(shards: Sequence[Shard]) -> None:
    """Raise UsageError if this machine has too little memory to build one of these shards."""
    if (needed := bytes_to_build(shards)) > usable_memory():
        largest = max(shards, key=_bytes_to_build).recipe
        raise UsageError(
            f"too little memory: solving on {largest.finest_cells} cells for {largest.case.name} "
            f"needs about {format_bytes(needed)}, but there are {format_bytes(usable_memory())}. "
            "Lower the suite's reference_cells, or build the data on a larger machine."
        )


def build_shards(
    shards: Sequence[Shard],
    workers: int,
    on_built: Callable[[Shard], object] = lambda _: None,
    builders: int = 1,
) -> None:
    """Build shards in up to `workers` threads, and call `on_built` with each one.

    Threads suffice, since our solver releases the interpreter's lock, and a problem's own solver
    runs in helper processes. The memory is shared by `builders` calls that may run at once.
    """
    require_space(shards)
    require_memory(shards)

    def build(shard: Shard, cancelled: threading.Event) -> None:
        build_shard(shard, cancelled)
        on_built(shard)

    # The slowest shards go first, so that no core is left alone with one at the end.
    shards = sorted(shards, key=lambda shard: -shard.recipe.nodes(shard.recipe.finest_cells))
    with in_use(shards), threadpool_limits(1):
        map_in_threads(build, shards, fitting_in_memory(workers, builders * bytes_to_build(shards)))


def ensure_built(wanted: Iterable[Shard]) -> None:
    """Build the wanted shards that are missing or damaged, on all cores, with a progress bar."""
    # Every job imports this module, and rich is slow to load.
    from rich.console import Console
    from rich.progress import Progress

    shards = missing_shards(wanted)
    require_converging_solvers(shards)
    quiet = not shards or not sys.stderr.isatty()
    with Progress(console=Console(stderr=True), transient=True, disable=quiet) as bars:
        bar = bars.add_task("Building data", total=sum(map(len, shards)))
        build_shards(shards, core_count(), lambda shard: bars.advance(bar, len(shard)))
