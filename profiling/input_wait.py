"""The share of an epoch in which a fast device would wait for ML-Net's data, at 320 cells.

The device is a stand-in that uses no CPU. It takes 2 ms to train on a sample, and a third of that
to validate one. All else is the real trainer, reading real shards.
"""

import time
from dataclasses import replace
from typing import Any
from unittest import mock

import torch
from threadpoolctl import threadpool_limits

import bench_pde
from bench_pde.data.build import ensure_built
from bench_pde.models.torch_baseline import TorchBaseline
from bench_pde.nn.training import trainer
from bench_pde.nn.training.field_model import FieldModel
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from bench_pde.system.timing import timed

STEP_SECONDS = 2e-3
OPTIONS = {"epochs": 2, "train_samples": 2000, "validation_samples": 200, "normalisation": "none"}


def main() -> None:
    threadpool_limits(1)
    job = select_jobs(Request.of("full", "mlnet", "uniform-100"))[0]
    job = replace(
        job, entry=replace(job.entry, options=job.entry.options | OPTIONS | {"micro_batch": 20})
    )
    ensure_built(shard for shard in job.shards if shard.recipe.split != "test")
    model = job.entry.create(bench_pde.Task(job.case, job.protocol.cells, device="meta"))
    assert isinstance(model, TorchBaseline) and model.module
    # As in a job: the first optimiser imports torch's compiler, which is no part of training.
    torch.optim.SGD([torch.zeros(1, requires_grad=True)])
    busy: list[float] = []

    def compute(seconds: float) -> None:
        busy.append(timed(lambda: time.sleep(seconds))[1])

    def step(optimiser: Any, schedule: Any, loss: Any, batch: Any, micro: int) -> torch.Tensor:
        loss(batch)
        compute(STEP_SECONDS * len(batch.indices))
        return torch.zeros(())

    def predict(_: FieldModel, given: Any) -> torch.Tensor:
        compute(STEP_SECONDS / 3 * len(given[0]))
        return torch.empty(given[0].shape, device="meta")

    # What the device would compute is left out, as its meta kernels run in Python.
    with (
        mock.patch.object(trainer, "take_step", step),
        mock.patch.object(trainer, "weights_of", lambda _: {}),
        mock.patch.object(trainer, "set_weights", lambda *_: None),
        mock.patch.multiple(
            FieldModel, predict=predict, encode=lambda _, x: x, loss=lambda *_: torch.zeros(0)
        ),
        mock.patch(
            "bench_pde.nn.training.validation.squared_h1_norm",
            lambda x, dimension: torch.empty(2, 1, device="meta"),
        ),
        mock.patch.object(torch.Tensor, "__float__", lambda _: 1.0),
    ):
        started = time.perf_counter()
        model.fit(*job.samples())
        seconds = time.perf_counter() - started
    samples = model.options.epochs * model.options.train_samples
    share, rate = 1 - sum(busy) / seconds, samples / seconds
    print(f"The device waited for {share:.1%} of the time, at {rate:.0f} samples a second")


if __name__ == "__main__":
    main()
