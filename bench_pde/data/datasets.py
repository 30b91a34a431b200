"""Handing one split of a case to a user, as an xarray dataset."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bench_pde.data.build import ensure_built
from bench_pde.data.cases import Case
from bench_pde.data.catalogue import one_case, require_sound_on
from bench_pde.data.opening import suite_source
from bench_pde.data.sampling import SPLITS
from bench_pde.data.shard_files import COORDINATES
from bench_pde.data.source import CaseData, LazyArray, Split
from bench_pde.data.suites import load_suite
from bench_pde.errors import choose
from bench_pde.fem.equation import DEFAULT
from bench_pde.fem.grid import Field

if TYPE_CHECKING:
    import xarray

CHUNK_NODES = 2**22
DEFAULT_SUITES = {2: "full", 3: "cube"}


def suite_split(
    suite: str | Path | None,
    case: str | Case,
    name: str,
    data_dir: str | Path | None,
    solver: str = "multigrid",
) -> Split:
    """Return the split `name` of a case, with the grid and the sample counts of a suite.

    If `suite` is None, the case's dimension chooses one of DEFAULT_SUITES.
    """
    if suite is None:
        case = case if isinstance(case, Case) else one_case(case)
        suite = DEFAULT_SUITES[case.dimension]
    definition, name = load_suite(suite), choose("split", name, SPLITS)
    require_sound_on(chosen := definition.find_case(case), definition.cells)
    return suite_source(definition, chosen, data_dir, solver).split(name)


def equation_fields(source: CaseData) -> dict[str, Field]:
    """Return the source, the obstacle and the boundary values that all samples share, as fields.

    The result is empty for the default equation. The field "boundary" is NaN where u is unknown.
    If the boundary values depend on y, the field "dirichlet" is 1 where they apply, or else 0.
    """
    case, shape = source.case, source.grid.shape
    if case.is_imported or case.has_own_solver:
        return {}
    equation, values_vary = case.equation, "boundary_values" in case.varying
    is_zero = equation.sides.is_zero and not values_vary
    if equation.source == DEFAULT.source and is_zero and equation.obstacle is None:
        return {}
    shared = case.shared(source.cells)
    fields: dict[str, Field] = {
        name: np.full(shape, shared[name]) for name in ("source", "obstacle") if name in shared
    }
    if values_vary:
        fields["dirichlet"] = shared["boundary"].mask(source.cells).astype(np.float64)
    else:
        fields["boundary"] = shared["boundary"].impose(np.full(shape, np.nan))
    return fields


def as_dataset(split: Split) -> "xarray.Dataset":
    """Return a split as a lazy xarray dataset with y, the input fields and u."""
    import dask.array
    import xarray

    x = np.arange(split.source.cells + 1) / split.source.cells
    axes, nodes = COORDINATES[: split.source.case.dimension], math.prod(split.source.grid.shape)

    def variable(array: LazyArray, dimensions: tuple[str, ...], meaning: str) -> xarray.Variable:
        chunks = (min(max(CHUNK_NODES // nodes, 1), 32), *[-1] * (array.ndim - 1))
        empty = np.empty((0,) * array.ndim, array.dtype)
        lazy = dask.array.from_array(array, chunks, name=False, meta=empty)
        return xarray.Variable(("sample", *dimensions), lazy, {"long_name": meaning})

    y, meanings = split.inputs.y, {"kappa": "diffusion coefficient", "u": "solution"}
    fields = {**split.fields, "u": split.u}
    return xarray.Dataset(
        {
            **({"y": variable(y, ("parameter",), "parameters")} if y.shape[1] else {}),
            **{
                k: variable(field_array, axes, meanings.get(k, k))
                for k, field_array in fields.items()
            },
            **{name: (axes, field) for name, field in equation_fields(split.source).items()},
        },
        coords={"sample": np.arange(len(split)), **dict.fromkeys(axes, x)},
        attrs=split.attributes,
    )


def load_dataset(
    case: str | Case,
    split: str = "test",
    *,
    suite: str | Path | None = None,
    data_dir: str | Path | None = None,
    solver: str = "multigrid",
) -> "xarray.Dataset":
    """Return one split of a case as an xarray dataset, whose arrays are read on demand.

    The variable `y` has the dimensions (sample, parameter). The variables `kappa` and `u` have the
    dimensions (sample, x1, x2), and so does each other field that depends on y. On a cube, they
    have x3 too. Samples that are not stored yet are solved first.

    Parameters
    ----------
    case
        The case, as a name such as "uniform-100" or as a `Case`.
    split
        The split to use, which is "train", "validation" or "test".
    suite
        The suite that sets the grid and the sample counts, as a built-in suite's name or as the
        path of a suite file. The default is "full", or "cube" for a case on the cube.
    data_dir
        The directory that holds the samples. The default is `$BENCH_PDE_DATA` if that is set, and
        otherwise the user's cache directory.
    solver
        The solver that computes the solutions, which is "multigrid" or "fenics".
    """
    samples = suite_split(suite, case, split, data_dir, solver)
    ensure_built(samples.shards)
    return as_dataset(samples)
