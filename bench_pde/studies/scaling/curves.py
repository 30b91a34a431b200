"""Each model's errors by the number of training samples, and the power law that fits them."""

import math
import statistics
from dataclasses import dataclass

from bench_pde.report.rows import OTHER_VERSION, MeasuredRow
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.results.floors import SMALLEST_ERROR
from bench_pde.results.versions import OTHER_DATA, UNCLEAR_DATA
from bench_pde.studies.scaling.steps import has_steps
from bench_pde.studies.scaling.stored import Scaling, training_of

STEPS, ROUGHLY_STEPS, EPOCHS = "steps", "steps, roughly", "epochs"
TIME_LIMIT, OPTIONS = "time limit", "options"
_OUTDATED = (OTHER_DATA, UNCLEAR_DATA, OTHER_VERSION)


@dataclass(frozen=True)
class PowerLaw:
    """A straight line on logarithmic axes: error = factor * samples ** slope."""

    slope: float
    factor: float

    def __call__(self, samples: float) -> float:
        return float(self.factor * samples**self.slope)


@dataclass(frozen=True)
class Curve:
    """The trainings of one model on one case."""

    ordinary: MeasuredRow
    """The model's ranked row, from which the other trainings are derived."""
    plan: Scaling
    rows: dict[int, MeasuredRow]
    """The row for each number of samples that has been run, in ascending order."""

    def errors(self, metric: str, *, diverged: bool = False) -> dict[float, float]:
        """Return the mean error for each number of samples, without the rows that have a flaw.

        The result has either the rows in which no seed diverged, or with `diverged` the others.
        """
        return {
            count: max(row.scores[metric].mean, SMALLEST_ERROR)
            for count, row in self.rows.items()
            if not row.flaw and metric in row.scores and row.diverged == diverged
        }

    def power_law(self, metric: str) -> PowerLaw | None:
        """Fit log(error) to log(samples) by least squares. Return None without two points.

        A training that failed or diverged says nothing about the samples, and is left out.
        """
        errors = self.errors(metric)
        if len(errors) < 2:
            return None
        fit = statistics.linear_regression(
            [*map(math.log, errors)], [*map(math.log, errors.values())]
        )
        return PowerLaw(fit.slope, math.exp(fit.intercept))

    @property
    def steps(self) -> list[int]:
        """The different numbers of steps that the trainings took, in ascending order."""
        trainings = (training_of(record) for row in self.rows.values() for record in row.records)
        return sorted({training.steps for training in trainings if training and training.steps})

    @property
    def kept_equal(self) -> str:
        """The name of what all the trainings really have in common, such as "steps"."""
        if not has_steps(self.ordinary.options):
            return OPTIONS
        if self.plan.equal == "steps" and len(self.steps) == 1:
            return STEPS
        if self.ordinary.shortened:
            return TIME_LIMIT
        return ROUGHLY_STEPS if self.plan.equal == "steps" else EPOCHS


def _is_derived(row: MeasuredRow, ordinary: MeasuredRow) -> bool:
    """Return whether a study's row was run for today's version of the ordinary row."""
    own, other = training_of(row.records[0]), training_of(ordinary.records[0])
    if not (own and other) or row.flaw in _OUTDATED:
        return False
    jobs = {record.hashes.job for record in ordinary.records}
    return own.ordinary_job in jobs and own.plan.equal == other.plan.equal


def _sample_count(row: MeasuredRow) -> int:
    """Return the number of samples that the row's training was given, even if the job failed."""
    offered = row.records[0].protocol.samples.train
    return int(min(row.options.get("train_samples") or offered, offered))


def curves_on(suite: SuiteRows, case: str) -> list[Curve]:
    """Return the curve of each model that takes part in the study on one case, sorted by name."""
    curves = []
    for ordinary in sorted(suite.measured_on(case), key=lambda row: row.label):
        training = training_of(ordinary.records[0])
        if not training or ordinary.flaw in _OUTDATED:
            continue
        derived = [row for row in suite.study_rows if _is_derived(row, ordinary)]
        by_count = {_sample_count(row): row for row in [*derived, ordinary]}
        counts = [count for count in training.plan.train_samples if count in by_count]
        if counts:
            curves.append(Curve(ordinary, training.plan, {k: by_count[k] for k in counts}))
    return curves
