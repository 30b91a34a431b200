"""The model of a record whose costs are measured, and the cost of its data and training."""

from bench_pde.report.terms import FULL_SOLVERS
from bench_pde.results.record import Record
from bench_pde.results.saved.loaded_model import LoadedModel
from bench_pde.results.saved.saved_model import SavedModel
from bench_pde.system.process_state import ProcessState
from bench_pde.system.timing import rounded


def model_of(saved: SavedModel, device: str) -> LoadedModel | None:
    """Load the saved model in the adapter's own process, or return None if it is the solver."""
    # The solver's record holds the costs of the methods that use no surrogate.
    if saved.record.builtin and saved.record.label in FULL_SOLVERS:
        return None
    return LoadedModel(saved, saved.model(device), ProcessState({}))


def outlay(record: Record, solve_seconds: float) -> float:
    """Return the cost of a model's data and training in solves, where one takes `solve_seconds`."""
    cost = record.cost
    data = (cost.full_solves_spent or 0) + (cost.validation_samples or 0)
    threads = (record.environment.threads or 1) if record.environment.device == "cpu" else 1
    return rounded(data + (cost.train_seconds or 0) * threads / solve_seconds)
