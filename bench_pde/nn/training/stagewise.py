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
from bench_pde.fem.grid import Field
from bench_pde.nn.losses import squared_h1_norm
from bench_pde.nn.networks.cascade import Cascade
from bench_pde.nn.networks.cascade_stages import FineStage
from bench_pde.nn.training import trainer
from bench_pde.nn.training.schedule import Batch, Schedule, SoapSchedule
from bench_pde.system.timing import least_seconds, timed

# Samples are read so many at a time, or fewer if they have more than so many nodes together.
READ_BATCH, READ_NODES = 16, 2**22
# Under a time limit, reading stops at this share of it, once the finest level has its samples.
READ_SHARE = 0.2
# A fine stage is validated so many times.
FINE_ROUNDS = 4


class CascadeSchedule(SoapSchedule):
    """The training settings of a `Cascade`.

    `epochs` and `learning_rate` apply to the first stage. Each fine stage trains for `fine_steps`
    steps.
    """

    epochs: NonNegativeInt = 4
    batch_size: PositiveInt = 8
    learning_rate: PositiveFloat = 7e-3
    fine_steps: PositiveInt = 4000
    """The number of training steps of each fine stage."""
    fine_learning_rate: PositiveFloat = 5e-3
    """The peak learning rate of each fine stage."""
    fine_samples: PositiveInt = 256
    """The number of training samples on the finest level. Each fine level below has twice as many.
    """
    crop: PositiveInt = 20
    """The side length of the crops on which a fine stage trains, in nodes of the level below."""
    lead: NonNegativeInt = 0
    """The number of levels above a stage's own level on which its Galerkin targets are solved.

    A finer solution has a smaller smooth error. The first stage still starts by learning from its
    own level, which has the most samples.
    """


@dataclass(frozen=True)
class _Lesson:
    """One training of a stage, on `count` solutions from the level of the stage `source`."""

    stage: int
    source: int
    count: int


@dataclass
class _Levels:
    """Inputs of each stage, and targets of each lesson. Most have only the first samples."""

    inputs: list[Tensor]
    targets: list[Tensor]


def _lessons(schedule: CascadeSchedule, offered: list[int], is_galerkin: bool) -> list[_Lesson]:
    last, lead = len(offered) - 1, schedule.lead * is_galerkin
    lessons = [_Lesson(0, 0, offered[0])]
    for stage in range(0 if lead and last else 1, last + 1):
        source = min(stage + lead, last)
        wanted = schedule.fine_samples << last - stage if stage else offered[0]
        lessons.append(_Lesson(stage, source, min(wanted, offered[source])))
    return lessons


def _fields(samples: Samples, rows: slice) -> dict[str, Field]:
    return {name: values[rows] for name, values in samples.fields.items()}


def _read(cascade: Cascade, samples: Samples, lessons: list[_Lesson], deadline: float) -> _Levels:
    data = _Levels([], [])
    for stage, kappa in enumerate(cascade.inputs(**_fields(samples, slice(1)))):
        counts = [one.count for one in lessons if one.stage == stage]
        data.inputs.append(kappa.new_empty(counts[0], *kappa.shape[1:]))
        data.targets += [kappa.new_empty(count, *kappa.shape[-2:]) for count in counts]
    below, few = len(samples.level_counts) - len(cascade.grids), lessons[-1].count
    size = max(min(READ_BATCH, READ_NODES // cascade.mean.numel()), 1)
    for start in range(0, lessons[0].count, size):
        rows = slice(start, start + size)
        for stored, kappa in zip(
            data.inputs, cascade.inputs(**_fields(samples, rows)), strict=True
        ):
            stored[rows] = kappa[: len(stored[rows])]
        for stored, lesson in zip(data.targets, lessons, strict=True):
            if indices := range(lesson.count)[rows]:
                u = samples.on_level(np.array(indices), below + lesson.source + 1)
                stored[rows] = cascade.targets(u)[lesson.stage]
        if rows.stop >= few and time.perf_counter() > deadline:
            data = _Levels(*([x[: rows.stop] for x in xs] for xs in (data.inputs, data.targets)))
            break
    if samples.galerkin:
        # A coarse solution's error is not local, so no fine stage could take its mean out again.
        finest = data.targets[-1].mean(0)
        for lesson, coarse in zip(lessons, data.targets[:-1], strict=False):
            coarse -= coarse[:few].mean(0) - cascade.on_level(finest, lesson.stage)
    return data


def _prepare(
    cascade: Cascade, schedule: CascadeSchedule, data: _Levels, number: int, stage: int
) -> tuple[nn.Module, Schedule, int, trainer.Loss]:
    """The module, schedule, samples in an epoch, and loss of the lesson with this number.

    Statistics come from the samples that every level has, which no time limit changes.
    """
    kappa, u, few = data.inputs[stage], data.targets[number], len(data.targets[-1])
    module, count = [cascade.first, *cascade.fine][stage], len(u)
    if isinstance(module, FineStage):
        coarse = cascade.deviations([x[:count] for x in data.inputs[:stage]])
        module.calibrate(cascade.on_level(cascade.mean, stage), coarse[:few], u[:few])
        errors = module.loss(kappa, coarse, u, schedule.crop)
        count = math.ceil(schedule.fine_steps / FINE_ROUNDS) * schedule.batch_size
        changes = {"epochs": FINE_ROUNDS, "learning_rate": schedule.fine_learning_rate}
        schedule = schedule.model_copy(update=changes | {"validate_every": 1})
    else:
        if not number:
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
    """Train all stages of a cascade, one after another.

    Parameters
    ----------
    cascade
        The network to train.
    schedule
        The training settings.
    train
        The training samples, as `Baseline.fit` receives them.
    validation
        The validation samples, as `Baseline.fit` receives them.
    seed
        The seed that decides the order of the samples.
    scratch
        A directory for each stage's checkpoint, from which an interrupted training resumes.
    max_seconds
        A limit on the training time, in seconds. If the steps would not finish in time, the
        learning-rate schedule is compressed to fit.
    on_progress
        A function that is called with the fraction of the training that is done.
    """
    started, stages, limit = time.perf_counter(), len(cascade.grids), max_seconds or math.inf
    lessons = _lessons(schedule, train.level_counts[-stages:], train.galerkin)
    few = min(schedule.fine_samples, len(train))
    mean = sum((train.u[index] for index in range(few)), np.zeros(())) / few
    some = _fields(train, slice(READ_BATCH))
    cascade.calibrate(some["kappa"], mean, **some)
    data = _read(cascade, train, lessons, started + READ_SHARE * limit)
    whole = [_Lesson(stage, stage, len(validation)) for stage in range(stages)]
    held_out = _read(cascade, validation, whole, math.inf)

    total = trainer.Progress(finished=True)
    # The first stage counts for as much as all others together.
    edges = [0.0, *np.linspace(0.5, 1, len(lessons))] if stages > 1 else [0.0, 1.0]
    for number, (begin, end) in enumerate(itertools.pairwise(edges)):
        stage = lessons[number].stage
        if stage > 1:
            # Corrections look alike from level to level, so a stage starts from the one below.
            below, own = (cascade.get_submodule(f"fine.{stage - k}.network") for k in (2, 1))
            own.load_state_dict(below.state_dict())
        module, own_schedule, count, loss = _prepare(cascade, schedule, data, number, stage)
        left = limit - (time.perf_counter() - started) - total.resumed_seconds
        progress = trainer.train(
            module,
            own_schedule,
            counts=[count],
            loss=loss,
            validate=partial(_validation_error, cascade, held_out, stage),
            seed=seed,
            checkpoint=scratch and scratch / f"stage-{number}.safetensors",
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
    """Return an estimate of the seconds that `train_cascade` would take.

    The function measures a few training steps, which change the network's weights. Do not use the
    network afterwards.

    Parameters
    ----------
    cascade
        The network whose training is timed.
    schedule
        The training settings.
    samples
        The number of training samples of the first stage.
    """
    size, field = schedule.batch_size, np.random.default_rng(0).uniform(1, 2, cascade.mean.shape)
    inputs, reading = timed(
        partial(cascade.inputs, field[None], **dict.fromkeys(cascade.further, field[None]))
    )
    parts = (inputs, cascade.targets(field[None]))
    data = _Levels(*([torch.cat([x] * size) for x in xs[:2]] for xs in parts))
    seconds = samples * reading
    samples += samples >> schedule.lead if schedule.lead else 0
    # All fine stages take the same steps on crops of one size, so the first stands for them.
    for stage, alike in enumerate([1, len(cascade.fine)][: len(cascade.grids)]):
        module, own_schedule, count, loss = _prepare(cascade, schedule, data, stage, stage)
        optimiser, batch = trainer.make_optimiser(module, own_schedule), Batch(np.arange(size))
        step = partial(trainer.take_step, optimiser, own_schedule, loss, batch, size)
        steps = alike * own_schedule.epochs * math.ceil((count if stage else samples) / size)
        seconds += steps * least_seconds(step, str(cascade.mean.device))
    return seconds
