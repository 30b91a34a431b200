"""Refuses a training that uses the equation on the learned track, or that uses another equation."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from bench_pde.errors import UsageError
from bench_pde.fem.boundary import ZERO
from bench_pde.fem.omitted_dimension import running_for
from bench_pde.models.baseline import Baseline, Task
from bench_pde.system.equation_use import calls_checked_by


def _changed_terms(task: Task) -> list[str]:
    """Return the arguments of `residual` whose defaults do not describe the task's equation."""
    if task.case.is_imported or task.case.has_own_solver:
        return []
    shared = task.posed
    is_changed = {
        "source": np.any(shared.get("source", 1) != 1),
        "boundary": shared["boundary"] != ZERO,
        "obstacle": "obstacle" in shared,
    }
    return [*task.case.further, *(name for name in shared if is_changed[name])]


def _check_call(model: Baseline, function: str, keywords: Collection[str]) -> None:
    if model.track.strip().lower() == "learned":
        raise UsageError(
            f"the training calls {function}, which uses the equation, but a model on the learned "
            f'track may use only data. Set track = "hybrid" in the class {type(model).__name__}.'
        )
    if model.task.dimension != 2:
        raise UsageError(
            f"the training calls {function}, which works only on squares, but "
            f"{model.task.case.name} is posed on a cube"
        )
    if function not in ("residual", "ritz_energy"):
        return
    if missing := [name for name in _changed_terms(model.task) if name not in keywords]:
        raise UsageError(
            f"the training calls {function} without {' and '.join(missing)}, and so with another "
            f"equation than that of {model.task.case.name}. Call {function}(u, **batch.fields, "
            "**self.task.posed). If you do mean another equation, pass its terms by name."
        )


@contextmanager
def equation_use_checked(model: Baseline) -> Iterator[None]:
    """Run `model.fit` in this block, where a wrong equation or dimension raises UsageError."""
    with calls_checked_by(partial(_check_call, model)), running_for(model.task.dimension):
        yield
