"""Choosing the solvers' rows for cases whose problems bring their own solver."""

from collections.abc import Sequence

from bench_pde.data.cases import Case
from bench_pde.data.suites import Suite
from bench_pde.models.entries import Model
from bench_pde.models.entry import Entry
from bench_pde.runner.plan.request import Request

OWN_SOLVER_ROWS = ("own-solver", "own-solver-coarse")


def models_to_run(request: Request, suite: Suite, cases: Sequence[Case]) -> list[Model]:
    """Return the models that a request names, or else the suite's with the rows of own solvers."""
    if request.models:
        return list(request.models)
    has_own_solver = any(case.has_own_solver for case in cases)
    return [*(OWN_SOLVER_ROWS if has_own_solver else ()), *suite.models]


def runs_on(entry: Entry, case: Case, request: Request) -> bool:
    """Return whether a model gets a job on a case.

    Unless the request names it, a built-in solver runs only on the kind of case that it is for.
    """
    named = [model.strip().lower() for model in request.models if isinstance(model, str)]
    if not (entry.builtin and entry.track == "solver") or entry.name in named:
        return True
    return (entry.name in OWN_SOLVER_ROWS) == case.has_own_solver
