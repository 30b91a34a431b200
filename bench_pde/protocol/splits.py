"""A suite's splits of a case, and opening one as an xarray Dataset."""

import sys
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress import Progress

from bench_pde.data.build import build_shards, missing_shards
from bench_pde.data.cases import Case
from bench_pde.data.samples import as_dataset
from bench_pde.data.sampling import SPLITS
from bench_pde.data.store import SOLVERS, Split
from bench_pde.errors import UsageError, choose
from bench_pde.files import data_directory
from bench_pde.limits import MAX_CELLS
from bench_pde.machine.allowance import core_count
from bench_pde.protocol.suites import Sizes, Suite, load_suite

if TYPE_CHECKING:
    import xarray


def suite_split(
    sizes: Sizes, case: Case, name: str, data_dir: str | Path | None, solver: str = "multigrid"
) -> Split:
    name = choose("split", name, SPLITS)
    return Split(
        data_directory(data_dir),
        case,
        name,
        sizes.cells,
        getattr(sizes.samples, name),
        reference_cells=sizes.reference_cells if name == "test" else None,
        solver=choose("solver", solver, SOLVERS),
    )


def transfer_splits(suite: Suite, test: Split) -> dict[str, Split]:
    """The test splits on which the models of `test`'s case are scored too."""
    found = {}
    for name, transfer in suite.transfers.items():
        source, case = (
            suite.find_case(one) if one else test.case for one in (transfer.source, transfer.case)
        )
        cells = transfer.cells or test.cells * (transfer.factor or 1)
        if (reference := cells * (suite.reference_cells // suite.cells)) > MAX_CELLS:
            raise UsageError(
                f"transfer '{name}' needs {reference} reference cells; the limit is {MAX_CELLS}"
            )
        if source.name == test.case.name and (case.name, cells) != (test.case.name, test.cells):
            found[name] = replace(test, case=case, cells=cells, reference_cells=reference)
    return found


def ensure_built(splits: Iterable[Split]) -> None:
    """Build what is missing or damaged, on all cores, with a progress bar on a terminal."""
    shards = missing_shards(splits)
    quiet = not shards or not sys.stderr.isatty()
    with Progress(console=Console(stderr=True), transient=True, disable=quiet) as bars:
        bar = bars.add_task("Building data", total=sum(map(len, shards)))
        build_shards(shards, core_count(), lambda shard: bars.advance(bar, len(shard)))


def built_split(
    suite: str | Path, case: str | Case, name: str, data_dir: str | Path | None, solver: str
) -> Split:
    definition = load_suite(suite)
    split = suite_split(definition, definition.find_case(case), name, data_dir, solver)
    ensure_built([split])
    return split


def load_dataset(
    case: str | Case,
    split: str = "test",
    *,
    suite: str | Path = "full",
    data_dir: str | Path | None = None,
    solver: str = "multigrid",
) -> "xarray.Dataset":
    """One split, built if need be: lazy y (sample, parameter), kappa and u (sample, x1, x2)."""
    return as_dataset(built_split(suite, case, split, data_dir, solver))
