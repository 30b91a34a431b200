"""Training a cascade: one stage after another, each on what the stages before it predict."""

import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt
from torch import Tensor, nn

from bench_pde.data.samples import Samples
from bench_pde.machine.timing import least_seconds
from bench_pde.nn.losses import squared_h1_norm
from bench_pde.nn.networks.cascade import Cascade
from bench_pde.nn.networks.cascade_stages import FineStage
from bench_pde.nn.training import trainer
from bench_pde.nn.training.schedule import Batch, Schedule, SoapSchedule

READ_BATCH = 16
# Under a time limit, reading stops at this share of it, once the finest level has its samples.
READ_SHARE = 0.2
# A fine stage is validated so many times.
FINE_ROUNDS = 4


class CascadeSchedule(SoapSchedule):
    """`epochs` and `learning_rate` are the first stage's. Each later one takes `fine_steps`."""

    epochs: NonNegativeInt = 4
    batch_size: PositiveInt = 8
    learning_rate: PositiveFloat = 7e-3
    fine_steps: PositiveInt = 4000
    """The training of each fine stage."""
    fine_learning_rate: PositiveFloat = 5e-3
    """Its highest rate."""
    fine_samples: PositiveInt = 256
    """Samples on the finest level. Each fine level below has twice as many."""
    crop: PositiveInt = 20
    """The side of a crop, in nodes of the level below."""


@dataclass
class _Levels:
    """Inputs and targets of each stage. Finer stages may have only the first samples."""

    inputs: list[Tensor]
    targets: list[Tensor]


def _read(cascade: Cascade, samples: Samples, counts: list[int], deadline: float) -> _Levels:
    shapes = [x.shape[1:] for x in cascade.inputs(samples.kappa[:1])]
    data = _Levels([], [])
    for count, shape in zip(counts, shapes, strict=True):
        data.inputs.append(cascade.mean.new_empty(count, *shape))
        data.targets.append(cascade.mean.new_empty(count, *shape[-2:]))
    below = len(samples.level_counts) - len(counts)
    for start in range(0, counts[0], READ_BATCH):
        rows = slice(start, start + READ_BATCH)
        for stage, kappa in enumerate(cascade.inputs(samples.kappa[rows])):
            if indices := range(counts[stage])[rows]:
                u = samples.solutions(np.array(indices), below + stage + 1)[-1]
                data.inputs[stage][rows] = kappa[: len(indices)]
                data.targets[stage][rows] = cascade.targets(u)[-1]
        if rows.stop >= counts[-1] and time.perf_counter() > deadline:
            data = _Levels(*([x[: rows.stop] for x in xs] for xs in (data.inputs, data.targets)))
            break
    if samples.galerkin:
        # A coarse solution's error is not local, so no fine stage could take its mean out again.
        finest = data.targets[-1].mean(0)
        for stage, coarse in enumerate(data.targets[:-1]):
            coarse -= coarse[: counts[-1]].mean(0) - cascade.on_level(finest, stage)
    return data


def _prepare(
    cascade: Cascade, schedule: CascadeSchedule, data: _Levels, stage: int
) -> tuple[nn.Module, Schedule, int, trainer.Loss]:
    """A stage's module, schedule, samples in an epoch, and loss.

    Statistics come from the samples that every level has, which no time limit changes.
    """
    kappa, u, few = data.inputs[stage], data.targets[stage], len(data.targets[-1])
    module, count = [cascade.first, *cascade.fine][stage], len(u)
    if isinstance(module, FineStage):
        coarse = cascade.deviations([x[:count] for x in data.inputs[:stage]])
        module.calibrate(cascade.on_level(cascade.mean, stage), coarse[:few], u[:few])
        errors = module.loss(kappa, coarse, u, schedule.crop)
        count = math.ceil(schedule.fine_steps / FINE_ROUNDS) * schedule.batch_size
        changes = {"epochs": FINE_ROUNDS, "learning_rate": schedule.fine_learning_rate}
        schedule = schedule.model_copy(update=changes | {"validate_every": 1})
    else:
        cascade.first.calibrate(u[:few])
        errors = cascade.first.loss(kappa, u)

    def loss(batch: Batch) -> Tensor:
        # This is the gradient of the batch's norm, which does not fade as the error falls.
        squares = errors(torch.from_numpy(batch.indices))
        return squares / (squares.detach().mean() + 1e-30).sqrt()

    return module, schedule, count, loss


def _validation_error(cascade: Cascade, data: _Levels, stage: int) -> float:
    """MRH1 on the stage's own level."""
    u = data.targets[stage]
    error = squared_h1_norm(cascade.deviations(data.inputs[: stage + 1]) - u).sum()
    return math.sqrt(error / squared_h1_norm(u + cascade.on_level(cascade.mean, stage)).sum())


def train_cascade(
    cascade: Cascade,
    schedule: CascadeSchedule,
    train: Samples,
    validation: Samples,
    *,
    seed: int = 0,
    scratch: Path | None = None,
    max_seconds: float | None = None,
    on_progress: Callable[[float], object] = lambda _: None,
) -> trainer.Progress:
    """Train all stages. Each has a checkpoint of its own in `scratch`, to resume from."""
    started, stages, limit = time.perf_counter(), len(cascade.grids), max_seconds or math.inf
    first, *offered = train.level_counts[-stages:]
    fine = [min(schedule.fine_samples << (stages - 2 - k), n) for k, n in enumerate(offered)]
    few = min(schedule.fine_samples, len(train))
    mean = sum((train.u[index] for index in range(few)), np.zeros(())) / few
    cascade.calibrate(train.kappa[:READ_BATCH], mean)
    data = _read(cascade, train, [first, *fine], started + READ_SHARE * limit)
    held_out = _read(cascade, validation, [len(validation)] * stages, math.inf)

    total = trainer.Progress(finished=True)
    # The first stage counts for as much as all others together.
    edges = [0.0, *np.linspace(0.5, 1, stages)] if fine else [0.0, 1.0]
    for stage, (begin, end) in enumerate(itertools.pairwise(edges)):
        if stage > 1:
            # Corrections look alike from level to level, so a stage starts from the one below.
            below, own = (cascade.get_submodule(f"fine.{stage - k}.network") for k in (2, 1))
            own.load_state_dict(below.state_dict())
        module, own_schedule, count, loss = _prepare(cascade, schedule, data, stage)
        left = limit - (time.perf_counter() - started) - total.resumed_seconds
        progress = trainer.train(
            module,
            own_schedule,
            counts=[count],
            loss=loss,
            validate=partial(_validation_error, cascade, held_out, stage),
            seed=seed,
            checkpoint=scratch and scratch / f"stage-{stage}.safetensors",
            max_seconds=max_seconds and max(left * (end - begin) / (1 - begin), 1e-3),
            on_progress=partial(_report, on_progress, begin, end),
        )
        total.history += [(total.step + step, error) for step, error in progress.history]
        if (steps := progress.history.divergence) and not total.history.divergence:
            total.history.divergence = total.step + steps[0], total.step + steps[1]
        total.step += progress.step
        total.resumed_seconds += progress.resumed_seconds
    total.seconds = time.perf_counter() - started + total.resumed_seconds
    return total


def _report(on_progress: Callable[[float], object], begin: float, end: float, done: float) -> None:
    on_progress(begin + done * (end - begin))


def cascade_seconds(cascade: Cascade, schedule: CascadeSchedule, samples: int) -> float:
    """How long `train_cascade` would take with `samples` in its first stage. It spoils weights."""
    size = schedule.batch_size
    fields = np.random.default_rng(0).uniform(1, 2, (size, *cascade.mean.shape))
    data, seconds = _Levels(cascade.inputs(fields), cascade.targets(fields)), 0.0
    # All fine stages take the same steps on crops of one size, so the first stands for them.
    for stage, alike in enumerate([1, len(cascade.fine)][: len(cascade.grids)]):
        module, own_schedule, count, loss = _prepare(cascade, schedule, data, stage)
        optimiser, batch = trainer.make_optimiser(module, own_schedule), Batch(np.arange(size))
        step = partial(trainer.take_step, optimiser, own_schedule, loss, batch, size)
        steps = alike * own_schedule.epochs * math.ceil((count if stage else samples) / size)
        seconds += steps * least_seconds(step, str(cascade.mean.device))
    return seconds
