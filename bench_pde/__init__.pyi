from .data.cases import Case, Problem, get_case
from .data.datasets import load_dataset
from .data.fields import cosine_field, disc_field, sine_field
from .data.samples import Samples
from .errors import ConvergenceError, NotApplicable, UsageError
from .exchange.export import export
from .exchange.for_torch import torch_dataset
from .exchange.importing import import_data
from .exchange.score import evaluate, score
from .fem.equation import Equation, integral
from .fem.grid import Field, level_cells
from .fem.norms import apply_gram, mean_relative_error, squared_norm
from .fem.operator import energy, stiffness_matrix
from .fem.pod import PodBasis
from .fem.prolongation import decompose, prolong, recompose, restrict
from .fem.solver.fenics import require_fenics, solve_with_fenics
from .fem.solver.many import solve_many
from .fem.solver.multigrid import solve
from .models.baseline import Baseline, Task
from .models.torch_baseline import TorchBaseline
from .results.saved.loading import load_model
from .results.table import load_results
from .runner.runs import run
from .studies.means.estimator import Estimate
from .studies.means.request import estimate

__version__: str
