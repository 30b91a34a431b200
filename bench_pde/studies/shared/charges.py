"""What both studies need to price a record: its model, and the cost of its data and training."""

from bench_pde.results.record import Record
from bench_pde.results.saved.loaded_model import LoadedModel
from bench_pde.results.saved.saved_model import SavedModel
from bench_pde.system.process_state import ProcessState
from bench_pde.system.timing import rounded

# Its record holds the prices of the methods that use no model.
SOLVER = "multigrid"


def model_of(found: SavedModel, device: str) -> LoadedModel | None:
    """In the adapter's own process."""
    if found.record.builtin and found.record.label == SOLVER:
        return None
    return LoadedModel(found, found.model(device), ProcessState({}))


def outlay(record: Record, solve_seconds: float) -> float:
    """Data and training, in solves."""
    cost = record.cost
    data = (cost.full_solves_spent or 0) + (cost.validation_samples or 0)
    threads = (record.environment.threads or 1) if record.environment.device == "cpu" else 1
    return rounded(data + (cost.train_seconds or 0) * threads / solve_seconds)
