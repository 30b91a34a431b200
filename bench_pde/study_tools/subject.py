"""Choosing the case and the grid for `estimate` and `infer`, from their arguments and model."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from bench_pde.arguments import several, whole
from bench_pde.data.cases import DEFAULT_CELLS, Case
from bench_pde.data.catalogue import one_case
from bench_pde.errors import UsageError
from bench_pde.limits import max_cells


def _named_case(name: str, files: list[str | Path], model: Any) -> Case:
    """Return the named case, from the problem files or else as the model was trained on it.

    Raise UsageError if the model's version of the case may be outdated.
    """
    trained_on: Case | None = getattr(model, "case", None)
    if trained_on and trained_on.name == name.strip().lower() and not files:
        if flaw := getattr(model, "data_flaw", None):
            raise UsageError(
                f"the model's row is marked '{flaw}' in its results directory, so the model's "
                f"{trained_on.name} may not be the one that you mean. Run the model again, or give "
                "the problem's file with --problem, or as problems=[...]. In Python, pass "
                "model.case to solve the case on which the model was trained."
            )
        return trained_on
    return one_case(name, files)


def chosen_case(
    case: str | Path | Case, problems: Iterable[str | Path] | str | Path, model: Any
) -> Case:
    """Return the case that the arguments mean, or raise UsageError if it cannot draw samples."""
    case = case if isinstance(case, Case) else _named_case(str(case), several(problems), model)
    if case.is_imported:
        raise UsageError(f"{case.name} is imported data, of which no new sample can be drawn")
    return case


def subject(
    case: str | Path | Case,
    problems: Iterable[str | Path] | str | Path,
    model: Any,
    cells: int | None,
) -> tuple[Case, int]:
    """Return the case and the number of cells.

    Raise UsageError if they do not suit the model, or if an own solver does not converge there.
    """
    case = chosen_case(case, problems, model)
    if model is not None and not callable(model):
        raise UsageError(
            f"model must come from load_model, or be a function of kappa and y, not {model!r:.80}"
        )
    trained_cells = getattr(model, "cells", None)
    if (trained := getattr(model, "case", case)).name != case.name:
        raise UsageError(f"the model was trained on {trained.name}, not on {case.name}")
    if trained_cells and cells not in (None, trained_cells):
        raise UsageError(
            f"the model was trained on {trained_cells} cells, not on {cells}; leave cells out"
        )
    cells = trained_cells or (DEFAULT_CELLS[case.dimension] if cells is None else cells)
    cells = whole(cells, "cells", 2, max_cells(case.dimension))
    if case.has_own_solver:
        from bench_pde.data.convergence import require_converging

        require_converging(case, cells)
    return case, cells


def require_square(case: Case, feature: str) -> Case:
    """Return the case, or raise UsageError that names the feature if the case is on a cube."""
    if case.dimension != 2:
        raise UsageError(f"{feature} is not supported on a cube, and {case.name} is on one")
    return case
