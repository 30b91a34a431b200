"""Trains a cascade stage by stage. Each stage learns from what the stages before it predict."""

import copy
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
from bench_pde.nn.training.optimising import Loss, make_optimiser, take_step
from bench_pde.nn.training.progress import Curve, Progress
from bench_pde.nn.training.schedule import Batch, Schedule, SoapSchedule
from bench_pde.nn.training.soap import REFRESH_STEPS
from bench_pde.system.timing import least_seconds, timed

# Samples are read READ_BATCH at a time, or fewer if they would have over READ_NODES nodes together.
READ_BATCH, READ_NODES = 16, 2**22
# Reading stops after this share of a time limit, once the finest level has its samples.
READ_SHARE = 0.2
# This is the number of times that a fine stage is validated.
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
    """The number of training samples of the finest stage. It doubles with each coarser stage,
    except for the first stage, which gets all samples.
    """
    crop: PositiveInt = 20
    """The side length of the crops on which a fine stage trains, in nodes of the level below."""
    lead: NonNegativeInt = 0
    """The number of levels between the grid of a stage and the finer grid of its training data.

    With lead = k, the targets of a stage are solved on a grid k levels finer than its own.
    A finer solution has a smaller discretisation error. The first stage trains twice: first on its
    own level, which has the most samples, and then on the finer targets.
    """


@dataclass(frozen=True)
class _Lesson:
    """One training of a stage, on `count` solutions from the level of the stage `source`."""

    stage: int
    source: int
    count: int


@dataclass
class _LessonData:
    """The inputs of each stage, and the targets of each lesson, for the samples that each uses."""

    inputs: list[Tensor]
    targets: list[Tensor]

    def first(self, count: int) -> "_LessonData":
        """Return the data of at most the first `count` samples."""
        return _LessonData([x[:count] for x in self.inputs], [u[:count] for u in self.targets])


def _plan_lessons(
    schedule: CascadeSchedule, offered: list[int], is_galerkin: bool
) -> list[_Lesson]:
    """Return the trainings of a cascade's stages, in the order in which they run.

    A cascade has one stage for each grid level. Each lesson names a stage, the level whose
    solutions are its targets, and a number of samples. `offered` counts the samples on each level.
    With `is_galerkin`, the targets come from `schedule.lead` levels above the stage's own.
    """
    last, lead = len(offered) - 1, schedule.lead if is_galerkin else 0
    lessons = [_Lesson(0, 0, offered[0])]
    # With a lead, the first stage has a second lesson, on the finer solutions.
    for stage in range(0 if lead and last else 1, last + 1):
        source = min(stage + lead, last)
        wanted = schedule.fine_samples * 2 ** (last - stage) if stage else offered[0]
        lessons.append(_Lesson(stage, source, min(wanted, offered[source])))
    return lessons


def _fields(samples: Samples, rows: slice) -> dict[str, Field]:
    """Return the input fields of some samples, by name."""
    return {name: values[rows] for name, values in samples.fields.items()}


def _read_lesson_data(
    cascade: Cascade, samples: Samples, lessons: list[_Lesson], deadline: float
) -> _LessonData:
    """Read the samples that the lessons need. After `deadline`, read only those of the last one."""
    data = _LessonData([], [])
    for stage, example in enumerate(cascade.inputs(**_fields(samples, slice(1)))):
        counts = [lesson.count for lesson in lessons if lesson.stage == stage]
        data.inputs.append(example.new_empty(counts[0], *example.shape[1:]))
        data.targets += [
            example.new_empty(count, *example.shape[-cascade.dimension :]) for count in counts
        ]
    skipped_levels, finest_count = len(samples.level_counts) - len(cascade.grids), lessons[-1].count
    size = max(min(READ_BATCH, READ_NODES // cascade.mean.numel()), 1)
    for start in range(0, lessons[0].count, size):
        rows = slice(start, start + size)
        stage_inputs = cascade.inputs(**_fields(samples, rows))
        for stored, inputs in zip(data.inputs, stage_inputs, strict=True):
            stored[rows] = inputs[: len(stored[rows])]
        for stored, lesson in zip(data.targets, lessons, strict=True):
            if indices := range(lesson.count)[rows]:
                u = samples.on_level(np.array(indices), skipped_levels + lesson.source + 1)
                stored[rows] = cascade.targets(u)[lesson.stage]
        if rows.stop >= finest_count and time.perf_counter() > deadline:
            data = data.first(rows.stop)
            break
    if samples.galerkin:
        # A coarse solution's error is not local, so no fine stage could take its mean out again.
        finest_mean = data.targets[-1].mean(0)
        for lesson, coarse in zip(lessons, data.targets[:-1], strict=False):
            coarse -= coarse[:finest_count].mean(0) - cascade.on_level(finest_mean, lesson.stage)
    return data


def _prepare_lesson(
    cascade: Cascade, schedule: CascadeSchedule, data: _LessonData, number: int, stage: int
) -> tuple[nn.Module, Schedule, int, Loss]:
    """Calibrate the stage of lesson `number`. Return its module, schedule, epoch size and loss.

    The calibration uses the samples that every level has, which no time limit changes.
    """
    inputs, u, finest_count = data.inputs[stage], data.targets[number], len(data.targets[-1])
    module, count = [cascade.first, *cascade.fine][stage], len(u)
    if isinstance(module, FineStage):
        coarse = cascade.deviations([x[:count] for x in data.inputs[:stage]])
        mean = cascade.on_level(cascade.mean, stage)
        module.calibrate(mean, coarse[:finest_count], u[:finest_count])
        errors = module.loss(inputs, coarse, u, schedule.crop)
        count = math.ceil(schedule.fine_steps / FINE_ROUNDS) * schedule.batch_size
        changes = {"epochs": FINE_ROUNDS, "learning_rate": schedule.fine_learning_rate}
        schedule = schedule.model_copy(update=changes | {"validate_every": 1})
    else:
        if not number:
            cascade.first.calibrate(u[:finest_count])
        errors = cascade.first.loss(inputs, u)

    def loss(batch: Batch) -> Tensor:
        # This has the gradient of the batch's norm, which does not fade as the error falls.
        squares = errors(torch.from_numpy(batch.indices))
        return squares / (squares.detach().mean() + 1e-30).sqrt()

    return module, schedule, count, loss


def _validation_error(cascade: Cascade, data: _LessonData, stage: int) -> float:
    """Return the MRH1 of the cascade up to a stage, on that stage's own level."""
    u, squares = data.targets[stage], partial(squared_h1_norm, dimension=cascade.dimension)
    error = squares(cascade.deviations(data.inputs[: stage + 1]) - u).sum()
    return math.sqrt(error / squares(u + cascade.on_level(cascade.mean, stage)).sum())


def _shifted(curve: Curve, steps: int) -> Curve:
    """Return a curve with `steps` added to the step of each point."""
    return [(steps + step, value) for step, value in curve]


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
    on_curves: Callable[[Curve, Curve], object] = lambda *_: None,
) -> Progress:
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
    on_curves
        A function that is called with the validation errors and the training losses of all stages
        so far, whenever one of them grows.
    """
    started, stages, limit = time.perf_counter(), len(cascade.grids), max_seconds or math.inf
    lessons = _plan_lessons(schedule, train.level_counts[-stages:], train.galerkin)
    mean_count = min(schedule.fine_samples, len(train))
    mean = sum((train.u[index] for index in range(mean_count)), np.zeros(())) / mean_count
    first_fields = _fields(train, slice(READ_BATCH))
    cascade.calibrate(first_fields["kappa"], mean, **first_fields)
    data = _read_lesson_data(cascade, train, lessons, started + READ_SHARE * limit)
    every_stage = [_Lesson(stage, stage, len(validation)) for stage in range(stages)]
    held_out = _read_lesson_data(cascade, validation, every_stage, math.inf)
    total = Progress(finished=True)

    def report_curves(earlier: Progress, history: Curve, loss_history: Curve) -> None:
        total.history[:] = earlier.history + _shifted(history, earlier.step)
        total.loss_history[:] = earlier.loss_history + _shifted(loss_history, earlier.step)
        on_curves(total.history, total.loss_history)

    # The first lesson gets half of the time and of the progress bar, and the others share the rest.
    edges = [0.0, *np.linspace(0.5, 1, len(lessons))] if stages > 1 else [0.0, 1.0]
    for number, (begin, end) in enumerate(itertools.pairwise(edges)):
        stage = lessons[number].stage
        if stage > 1:
            # Corrections look alike from level to level, so a stage starts from the one below.
            below = cascade.get_submodule(f"fine.{stage - 2}.network")
            cascade.get_submodule(f"fine.{stage - 1}.network").load_state_dict(below.state_dict())
        module, own_schedule, count, loss = _prepare_lesson(cascade, schedule, data, number, stage)
        seconds_left = limit - (time.perf_counter() - started) - total.resumed_seconds
        progress = trainer.train(
            module,
            own_schedule,
            counts=[count],
            loss=loss,
            validate=partial(_validation_error, cascade, held_out, stage),
            seed=seed,
            checkpoint=scratch and scratch / f"stage-{number}.safetensors",
            max_seconds=max_seconds and max(seconds_left * (end - begin) / (1 - begin), 1e-3),
            on_progress=partial(_report_share, on_progress, begin, end),
            on_curves=partial(report_curves, copy.deepcopy(total)),
        )
        if (steps := progress.history.divergence) and not total.history.divergence:
            total.history.divergence = total.step + steps[0], total.step + steps[1]
        total.step += progress.step
        total.resumed_seconds += progress.resumed_seconds
    total.seconds = time.perf_counter() - started + total.resumed_seconds
    return total


def _report_share(
    on_progress: Callable[[float], object], begin: float, end: float, done: float
) -> None:
    """Report the progress of a lesson that covers the training from `begin` to `end`."""
    on_progress(begin + done * (end - begin))


def _predicting_seconds(
    cascade: Cascade, schedule: CascadeSchedule, inputs: list[Tensor], samples: int, held_out: int
) -> float:
    """Return the seconds of a training's validations, and of predicting its fine stages' inputs."""
    seconds, stages = 0.0, len(cascade.grids)
    lessons = _plan_lessons(schedule, [samples] * stages, is_galerkin=False)
    for stage in range(stages):
        rounds = FINE_ROUNDS if stage else math.ceil(schedule.epochs / schedule.validate_every)
        count = (rounds + 1) * held_out + sum(x.count for x in lessons if x.stage == stage + 1)
        predict = partial(cascade.deviations, [torch.cat([x, x]) for x in inputs[: stage + 1]])
        seconds += count * least_seconds(predict, str(cascade.mean.device)) / 2
    return seconds


def cascade_seconds(
    cascade: Cascade, schedule: CascadeSchedule, samples: int, validation_samples: int = 0
) -> float:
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
    validation_samples
        The number of validation samples.
    """
    size, field = schedule.batch_size, np.random.default_rng(0).uniform(1, 2, cascade.mean.shape)
    inputs, reading = timed(
        partial(cascade.inputs, field[None], **dict.fromkeys(cascade.further, field[None]))
    )
    data = _LessonData(
        [torch.cat([x] * size) for x in inputs[:2]],
        [torch.cat([u] * size) for u in cascade.targets(field[None])[:2]],
    )
    seconds = samples * reading
    seconds += _predicting_seconds(cascade, schedule, inputs, samples, validation_samples)
    if schedule.lead:  # The first stage then has a second lesson, on fewer samples.
        samples += samples // 2**schedule.lead
    # All fine stages take the same steps on crops of one size, so the first stands for them.
    for stage, alike in enumerate([1, len(cascade.fine)][: len(cascade.grids)]):
        module, own_schedule, count, loss = _prepare_lesson(cascade, schedule, data, stage, stage)
        optimiser, batch = make_optimiser(module, own_schedule), Batch(np.arange(size))
        # SOAP's first steps find eigenvectors, and cost far more than the others.
        optimiser.param_groups[0]["first_step"] = REFRESH_STEPS
        step = partial(take_step, optimiser, own_schedule, loss, batch, size)
        steps = alike * own_schedule.epochs * math.ceil((count if stage else samples) / size)
        seconds += steps * least_seconds(step, str(cascade.mean.device))
    return seconds
