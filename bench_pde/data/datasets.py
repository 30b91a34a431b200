"""Opening the data of a suite's case, and handing one split of it to a user."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from bench_pde.data.build import ensure_built
from bench_pde.data.cases import Case
from bench_pde.data.catalogue import one_case, require_sound_on
from bench_pde.data.fingerprints import Generation
from bench_pde.data.generated import Generated
from bench_pde.data.samples import as_dataset
from bench_pde.data.sampling import SPLITS
from bench_pde.data.source import CaseData, Split
from bench_pde.data.suites import Sizes, load_suite
from bench_pde.errors import choose
from bench_pde.fem.darcy import SOLVERS
from bench_pde.system.files import data_directory

if TYPE_CHECKING:
    import xarray

DEFAULT_SUITES = {2: "full", 3: "cube"}


def suite_source(
    sizes: Sizes,
    case: Case,
    data_dir: str | Path | None,
    solver: str | None = "multigrid",
    recorded: Iterable[Generation] = (),
    *,
    only_predicts: bool = False,
) -> CaseData:
    """Return the data of a case with these sizes, in the generation that fits today's problem.

    `recorded` has the generations of the case's records. With `only_predicts`, it has just one, and
    a problem's own solver is not run to test it. A trained model then loads without the solver.
    """
    if not case.pde:
        from bench_pde.data.imported import Imported

        return Imported.open(case, data_directory(data_dir), sizes.cells, dict(sizes.samples))
    solver = choose("solver", str(solver), SOLVERS)
    case.pde.require_solver(solver)
    data = Generated(
        case=case,
        cells=sizes.cells,
        reference_cells=sizes.reference_cells,
        solver=solver,
        root=data_directory(data_dir),
        counts=tuple(getattr(sizes.samples, name) for name in SPLITS),
    )
    if only_predicts and case.has_own_solver:
        return data.as_recorded(*recorded)
    return data.of_today(recorded)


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
