"""The share of an epoch spent on the network, and what each speed-up of a step is worth."""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest import mock

import torch
from tabulate import tabulate
from threadpoolctl import threadpool_limits

import bench_pde
from bench_pde.data.build import ensure_built
from bench_pde.nn.training import optimising, trainer
from bench_pde.nn.training.feed import TrainingFeed
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from bench_pde.system.timing import timed


def create(suite: str, name: str, **options: Any) -> tuple[Any, Any]:
    job = select_jobs(Request.of(suite, [name], ["uniform-100"]))[0]
    entry = replace(job.entry, options=job.entry.options | options)
    job = replace(job, entry=entry)
    return job, entry.create(bench_pde.Task(job.case, job.protocol.cells))


def network_share(suite: str, name: str, **options: Any) -> float:
    """Seconds in forward, backward and the optimiser, over all seconds of `train`."""
    job, model = create(suite, name, **options)
    ensure_built(shard for shard in job.shards if shard.recipe.split != "test")
    model.synthetic_step(1)()
    seconds = {"steps": 0.0, "data": 0.0, "all": 0.0}

    def counted(function: Callable[..., Any], key: str) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            started = time.perf_counter()
            result = function(*arguments, **keywords)
            seconds[key] += time.perf_counter() - started
            return result

        return call

    steps, train = counted(trainer.take_step, "steps"), counted(trainer.train, "all")
    with (
        mock.patch.multiple(trainer, take_step=steps, train=train),
        mock.patch.object(TrainingFeed, "encoded", counted(TrainingFeed.encoded, "data")),
        TemporaryDirectory() as scratch,
    ):
        model.task = replace(model.task, scratch=Path(scratch))
        model.fit(*job.samples())
    return (seconds["steps"] - seconds["data"]) / seconds["all"]


def shares() -> str:
    lines = [
        ["quick", name, network_share("quick", name, epochs=2)]
        for name in ("mlnet", "unetseq", "fno")
    ]
    # With the validation before training, that is the ratio of the suite: one in ten.
    small = {"epochs": 1, "train_samples": 20, "validation_samples": 1}
    lines.append(["full", "mlnet", network_share("full", "mlnet", **small)])
    return tabulate(lines, ["Suite", "Model", "Share"], tablefmt="github", floatfmt=".1%")


def step_ratios(suite: str, size: int, with_compile: bool) -> dict[str, str]:
    """The time of ML-Net's step with one choice changed, over its time as shipped."""
    layouts = {"channels first": torch.contiguous_format, "channels last": torch.channels_last}
    models = {name: create(suite, "mlnet")[1] for name in ("shipped", *layouts, "plain Adam")}
    for name, layout in layouts.items():
        models[name].module.to(memory_format=layout)
    if with_compile:
        models["torch.compile"] = create(suite, "mlnet")[1]
        models["torch.compile"].synthetic_step(size)
        models["torch.compile"].module.compile()
    steps = {name: model.synthetic_step(size) for name, model in models.items()}
    with mock.patch.object(
        optimising, "make_optimiser", lambda n, _: torch.optim.Adam(n.parameters())
    ):
        steps["plain Adam"] = models["plain Adam"].synthetic_step(size)
    first = {name: timed(step)[1] for name, step in steps.items()}
    rounds = [{name: timed(step)[1] for name, step in steps.items()} for _ in range(9)]
    best = {name: min(one[name] for one in rounds) for name in steps}
    ratios = {name: f"{best[name] / best['shipped']:.2f}" for name in list(steps)[1:]}
    if with_compile:
        ratios["compiling"] = f"{first['torch.compile']:.0f} s"
    return ratios


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compile", action="store_true", help="try torch.compile at 40 cells")
    parser.add_argument("--steps-only", action="store_true", help="leave the shares out")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    if not arguments.steps_only:
        print(shares(), "\n")
    lines = [
        {"Suite": "quick"} | step_ratios("quick", 16, arguments.compile),
        {"Suite": "full"} | step_ratios("full", 1, False),
    ]
    print(tabulate(lines, "keys", tablefmt="github", disable_numparse=True))


if __name__ == "__main__":
    main()
