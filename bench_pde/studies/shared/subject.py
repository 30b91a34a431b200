"""What a study is about: the case and the grid that its arguments and its model name."""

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
    """A file that the user gives decides. Without one, a model on the latest data does."""
    own: Case | None = getattr(model, "case", None)
    if own and own.name == name.strip().lower() and not files:
        if flaw := getattr(model, "data_flaw", None):
            raise UsageError(
                f"the model's row is marked '{flaw}' in its results directory, so the model's "
                f"{own.name} may not be the one that you mean. Run the model again, or give the "
                "problem's file with --problem, or as problems=[...]. In Python, pass model.case "
                "to solve the case on which the model was trained."
            )
        return own
    return one_case(name, files)


def subject(
    case: str | Path | Case,
    problems: Iterable[str | Path] | str | Path,
    model: Any,
    cells: int | None,
) -> tuple[Case, int]:
    case = case if isinstance(case, Case) else _named_case(str(case), several(problems), model)
    if case.is_imported:
        raise UsageError(f"{case.name} is imported data, of which no new sample can be drawn")
    if model is not None and not callable(model):
        raise UsageError(
            f"model must come from load_model, or be a function of kappa and y, not {model!r:.80}"
        )
    own = getattr(model, "cells", None)
    if (trained := getattr(model, "case", case)).name != case.name:
        raise UsageError(f"the model was trained on {trained.name}, not on {case.name}")
    if own and cells not in (None, own):
        raise UsageError(f"the model was trained on {own} cells, not on {cells}; leave cells out")
    return case, whole(own or (CELLS if cells is None else cells), "cells", 2, MAX_CELLS)
