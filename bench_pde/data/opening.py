"""Opening the data of a suite's case."""

from collections.abc import Iterable
from pathlib import Path

from bench_pde.data.cases import Case
from bench_pde.data.fingerprints import Generation
from bench_pde.data.generated import Generated
from bench_pde.data.sampling import SPLITS
from bench_pde.data.source import CaseData
from bench_pde.data.suites import Sizes
from bench_pde.errors import choose
from bench_pde.fem.darcy import SOLVERS
from bench_pde.system.files import data_directory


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
