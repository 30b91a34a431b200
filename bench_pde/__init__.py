"""A benchmark for solvers and surrogates of parametric PDEs.

The names here are the public interface. Each loads on first use, so importing is quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.5.0"

_HOMES = {
    "errors": ["ConvergenceError", "NotApplicable", "UsageError"],
    "fem.grid": ["Field", "level_cells"],
    "fem.prolongation": ["decompose", "prolong", "recompose", "restrict"],
    "fem.norms": ["apply_gram", "mean_relative_error", "squared_norm"],
    "fem.operator": ["energy", "stiffness_matrix"],
    "fem.equation": ["Equation", "integral"],
    "solver.multigrid": ["solve"],
    "solver.many": ["solve_many"],
    "solver.fenics": ["require_fenics", "solve_with_fenics"],
    "fem.pod": ["PodBasis"],
    "data.cases": ["Case", "Problem", "get_case"],
    "data.fields": ["cosine_field", "disc_field", "sine_field"],
    "data.samples": ["Samples"],
    "adapters.baseline": ["Baseline", "Task"],
    "adapters.torch_baseline": ["TorchBaseline"],
    "protocol.sources": ["load_dataset"],
    "results.table": ["load_results"],
    "restoring.loading": ["load_model"],
    "running.steering": ["run"],
    "estimating.request": ["estimate"],
    "estimating.estimator": ["Estimate"],
    "exchange.for_torch": ["torch_dataset"],
    "exchange.export": ["export"],
    "exchange.importing": ["import_data"],
    "exchange.score": ["evaluate", "score"],
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names}

if TYPE_CHECKING:
    from bench_pde.adapters.baseline import Baseline, Task
    from bench_pde.adapters.torch_baseline import TorchBaseline
    from bench_pde.data.cases import Case, Problem, get_case
    from bench_pde.data.fields import cosine_field, disc_field, sine_field
    from bench_pde.data.samples import Samples
    from bench_pde.errors import ConvergenceError, NotApplicable, UsageError
    from bench_pde.estimating.estimator import Estimate
    from bench_pde.estimating.request import estimate
    from bench_pde.exchange.export import export
    from bench_pde.exchange.for_torch import torch_dataset
    from bench_pde.exchange.importing import import_data
    from bench_pde.exchange.score import evaluate, score
    from bench_pde.fem.equation import Equation, integral
    from bench_pde.fem.grid import Field, level_cells
    from bench_pde.fem.norms import apply_gram, mean_relative_error, squared_norm
    from bench_pde.fem.operator import energy, stiffness_matrix
    from bench_pde.fem.pod import PodBasis
    from bench_pde.fem.prolongation import decompose, prolong, recompose, restrict
    from bench_pde.protocol.sources import load_dataset
    from bench_pde.restoring.loading import load_model
    from bench_pde.results.table import load_results
    from bench_pde.running.steering import run
    from bench_pde.solver.fenics import require_fenics, solve_with_fenics
    from bench_pde.solver.many import solve_many
    from bench_pde.solver.multigrid import solve
else:
    __all__ = sorted(_MODULES)

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module 'bench_pde' has no attribute {name!r}")
        return getattr(importlib.import_module(f"bench_pde.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
