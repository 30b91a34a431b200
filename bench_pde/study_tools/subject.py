"""Choosing the case and the grid for `estimate` and `infer`, from their arguments and model."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from bench_pde.arguments import several, whole
from bench_pde.data.cases import Case
from bench_pde.data.catalogue import one_case
from bench_pde.errors import UsageError
from bench_pde.limits import MAX_CELLS

CELLS = 320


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


def subject(
    case: str | Path | Case,
    problems: Iterable[str | Path] | str | Path,
    model: Any,
    cells: int | None,
) -> tuple[Case, int]:
    """Return the case and the number of cells.

    Raise UsageError if they do not suit the model, or if an own solver does not converge there.
    """
    case = case if isinstance(case, Case) else _named_case(str(case), several(problems), model)
    if case.is_imported:
        raise UsageError(f"{case.name} is imported data, of which no new sample can be drawn")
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
    cells = whole(trained_cells or (CELLS if cells is None else cells), "cells", 2, MAX_CELLS)
    if case.has_own_solver:
        from bench_pde.data.convergence import require_converging

        require_converging(case, cells)
    return case, cells
