"""Creates a job's model in the job's own process, and finds its faults before it trains."""

from pathlib import Path

from bench_pde.data.source import CaseData
from bench_pde.errors import NotApplicable, UsageError
from bench_pde.fem.grid import level_cells
from bench_pde.models.baseline import Baseline, Task
from bench_pde.models.declared_inputs import fields_read, require_visible_inputs
from bench_pde.models.predictions import warm_up
from bench_pde.runner.job.definition import Job
from bench_pde.system.answering import report_progress
from bench_pde.system.plugins.loading import load
from bench_pde.system.plugins.members import require_spelt_rightly, takes
from bench_pde.system.repeatable import make_repeatable

_SIGNATURES = {"predict": ("y", "kappa"), "fit": ("train", "validation")}


def _require_applicable(job: Job) -> None:
    """Raise NotApplicable if the job's model needs something that its imported data lacks.

    A model that needs y is not caught here. It fails when it asks for y.
    """
    lacks = f"which the imported data {job.case.name} does not have"
    if job.entry.track != "learned":
        raise NotApplicable(f"the model needs the operator of the equation, {lacks}")
    if job.entry.multilevel and len(level_cells(job.data.cells)) < 2:
        raise NotApplicable(
            f"the model needs nested grids, {lacks}: a grid of {job.data.cells + 1} nodes a side "
            "cannot be halved"
        )


def create_model(job: Job, scratch: Path | None = None) -> Baseline:
    """Seed the generators, and return a new, untrained model for the job."""
    if job.case.is_imported:
        _require_applicable(job)
    require_visible_inputs(load(job.entry.plugin, Baseline), job.case, job.data.cells)
    make_repeatable(job.seed)
    limit, cells = job.max_train_seconds, job.data.cells
    task = Task(job.case, cells, job.seed, job.device, limit, scratch, report_progress, job.threads)
    return job.entry.create(task)


def try_before_training(model: Baseline, data: CaseData) -> None:
    """Raise UsageError for faults of a model that would otherwise show only after training.

    A fault that would only lose the checkpoint gives a warning.
    """
    adapter, read = type(model), fields_read(type(model), data.case)
    if adapter.predict is Baseline.predict:
        raise UsageError(f"{adapter.__name__} must define predict(self, y, kappa)")
    for name, arguments in _SIGNATURES.items():
        named = [k for k in data.case.further if k in read and name == "predict"]
        if not takes(getattr(model, name), len(arguments), named):
            wanted = ", ".join([*arguments, *named])
            raise UsageError(f"{name} must take the arguments (self, {wanted})")
    overridden = [
        method
        for method in ("save", "load")
        if not getattr(adapter, method).__module__.startswith("bench_pde.")
    ]
    if len(overridden) == 1 or not (takes(model.save, 1) and takes(model.load, 1)):
        print(
            "Warning: a checkpoint that can be verified needs both save(self, directory) and "
            "load(self, directory), or neither."
        )
    require_spelt_rightly(adapter)
    # A network that bench_pde's own `fit` trains can already predict.
    if adapter.fit.__module__ == "bench_pde.models.torch_baseline":
        warm_up(model, data, 2)
