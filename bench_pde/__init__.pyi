from .data.cases import Case as Case
from .data.catalogue import get_case as get_case
from .data.datasets import load_dataset as load_dataset
from .data.fields import (
    cosine_field as cosine_field,
    disc_field as disc_field,
    sine_field as sine_field,
)
from .data.problems import Problem as Problem
from .data.samples import Samples as Samples
from .errors import (
    ConvergenceError as ConvergenceError,
    NotApplicable as NotApplicable,
    UsageError as UsageError,
)
from .exchange.export import export as export
from .exchange.for_torch import torch_dataset as torch_dataset
from .exchange.importing import import_data as import_data
from .exchange.score import evaluate as evaluate, score as score
from .fem.equation import Equation as Equation, integral as integral
from .fem.grid import Field as Field, level_cells as level_cells
from .fem.norms import (
    apply_gram as apply_gram,
    mean_relative_error as mean_relative_error,
    squared_norm as squared_norm,
)
from .fem.operator import energy as energy, stiffness_matrix as stiffness_matrix
from .fem.pod import PodBasis as PodBasis
from .fem.prolongation import (
    decompose as decompose,
    prolong as prolong,
    recompose as recompose,
    restrict as restrict,
)
from .fem.solver.fenics import (
    require_fenics as require_fenics,
    solve_with_fenics as solve_with_fenics,
)
from .fem.solver.many import solve_many as solve_many
from .fem.solver.one import SolveReport as SolveReport, solve as solve
from .models.baseline import Baseline as Baseline, Task as Task
from .models.torch_baseline import TorchBaseline as TorchBaseline
from .results.saved.loading import load_model as load_model
from .results.table import load_results as load_results
from .runner.runs import run as run
from .studies.means.estimator import Estimate as Estimate
from .studies.means.request import estimate as estimate
from .studies.posteriors.posterior import Posterior as Posterior
from .studies.posteriors.request import infer as infer

__version__: str
