"""Making a job's model in the job's own process, and finding its faults before it trains."""

import inspect
import random
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from bench_pde.adapters.baseline import Baseline, Task
from bench_pde.data.source import Source
from bench_pde.errors import UsageError
from bench_pde.job.definition import Job
from bench_pde.machine.isolation import report_progress
from bench_pde.plugins.loading import load
from bench_pde.scoring.predictions import warm_up

_SIGNATURES = {"predict": ("y", "kappa"), "fit": ("train", "validation")}


def create_seeded(create: Callable[[Task], Baseline], task: Task) -> Baseline:
    """Seed the global generators too, for adapters that draw from them."""
    random.seed(task.seed)
    np.random.seed(task.seed)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.manual_seed(task.seed)
        # Denormal numbers slow a CPU many times over, and are far below any error that we score.
        torch.set_flush_denormal(True)
        warnings.filterwarnings("ignore", "The value of the smallest subnormal")
        if task.device.startswith("cuda"):
            torch.cuda.set_device(task.device)
    return create(task)


def create_model(job: Job, scratch: Path | None = None) -> Baseline:
    load(job.entry.plugin, Baseline)
    limit, cells = job.max_train_seconds, job.protocol.cells
    task = Task(job.case, cells, job.seed, job.device, limit, scratch, report_progress, job.threads)
    return create_seeded(job.entry.create, task)


def _takes(method: Callable[..., object], count: int) -> bool:
    try:
        inspect.signature(method).bind(*[None] * count)
    except TypeError:
        return False
    return True


def try_before_training(model: Baseline, data: Source) -> None:
    """Raise for what would fail after `fit`. Warn of what would only cost the checkpoint."""
    adapter = type(model)
    if adapter.predict is Baseline.predict:
        raise UsageError(f"{adapter.__name__} must define predict(self, y, kappa)")
    for name, arguments in _SIGNATURES.items():
        if not _takes(getattr(model, name), len(arguments)):
            raise UsageError(f"{name} must take the arguments (self, {', '.join(arguments)})")
    own = [
        n for n in ("save", "load") if not getattr(adapter, n).__module__.startswith("bench_pde.")
    ]
    if len(own) == 1 or not (_takes(model.save, 1) and _takes(model.load, 1)):
        print(
            "Warning: a checkpoint that can be verified needs both save(self, directory) and "
            "load(self, directory), or neither."
        )
    # A network that our own `fit` trains can predict already.
    if adapter.fit.__module__ == "bench_pde.adapters.torch_baseline":
        warm_up(model, data, 2)
