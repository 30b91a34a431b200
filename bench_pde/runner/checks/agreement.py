"""Decides whether a record's figures agree with the figures that `verify` has recomputed."""

import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bench_pde.fem.grid import offset_of
from bench_pde.models.baseline import Baseline
from bench_pde.results.floors import NEAR_FLOOR, REFERENCE_METRICS, times_the_floor
from bench_pde.results.record import Record
from bench_pde.results.saved.saved_model import SavedModel, slack
from bench_pde.results.scores import Statistics
from bench_pde.runner.checks.figures import (
    L2_FACTOR,
    VOLATILE_FACTOR,
    Figure,
    refit_factor_of,
    score_figures,
)
from bench_pde.runner.checks.study_check import StudyCheck
from bench_pde.runner.job.definition import data_cost

# This is the accuracy of the data. Any smaller difference between scores is rounding.
ABSOLUTE_TOLERANCE = 1e-10
FLOAT32_EPSILON = 2.0**-23
# Rounding u to float64 changes an H1 error by this much for each cell along a side.
FLOAT64_NOISE = 1e-15
# A variance field is far smaller than u, so rounding changes its error by this factor more.
VARIANCE_SLACK = 100
STATISTICS_TOLERANCE = 1e-5


def _float32_noise(figure: Figure) -> float:
    """Return how far another processor's float32 arithmetic may move an error.

    Rounding has a smooth part of a few units in the last place, which may line up with the model's
    own error. In H1 it also has a rough part that grows with the cells, and that adds in squares.
    """
    if "h1" not in figure.name:
        return 8 * FLOAT32_EPSILON
    error = figure.recomputed
    rough = min(1.1e-8 * figure.cells, error)
    return math.hypot(1.02 * rough, math.sqrt(error**2 - rough**2) + 4 * FLOAT32_EPSILON) - error


def _error_figures(saved: SavedModel, fields: Mapping[str, Any]) -> Iterator[Figure]:
    """Yield each relative error that the record states, with its value in the new `fields`."""
    record, cells = saved.record, saved.data.cells
    yield from score_figures(record, fields["metrics"], fields["floor"], cells)
    for name, factor, margin in (
        ("relative_l2", L2_FACTOR, 0),
        ("validation_mrh1", L2_FACTOR, 0),  # It may rest on far fewer samples than mrh1 does.
        ("below_obstacle", VOLATILE_FACTOR, VOLATILE_FACTOR * fields["metrics"].mrl2),
    ):
        if (stated := getattr(record, name)) is not None:
            value = math.nan if fields.get(name) is None else fields[name]
            yield Figure(name, stated, value, factor, cells, margin)
    for norm, spread in (record.sample_errors or {}).items():
        for name, error in fields["sample_errors"][norm]:
            factor = VOLATILE_FACTOR if name == "max" else refit_factor_of(norm)
            yield Figure(
                f"sample_errors.{norm}.{name}", getattr(spread, name), error, factor, cells
            )
    for metric, sums in record.groups.items():
        new_sums = fields["groups"][metric]
        for k in range(len(sums.errors)):
            stated, error = (math.sqrt(x.errors[k] / x.norms[k]) for x in (sums, new_sums))
            yield Figure(f"groups.{metric}[{k}]", stated, error, VOLATILE_FACTOR, cells)


def _statistics_of_another_training(stated: Statistics, recomputed: Statistics) -> Iterator[Figure]:
    """Yield the statistics that can be compared between two different trainings.

    A bias may have either sign, so it is compared through the root mean square of the error.
    """
    for name, value in stated.figures.items():
        if name.startswith(("mean_field_", "variance_field_")):
            yield Figure(name, value, recomputed.figures.get(name, math.nan), VOLATILE_FACTOR)
    for name in stated.quantities.keys() & recomputed.quantities.keys():
        old, new = stated.quantities[name], recomputed.quantities[name]
        deviations = math.sqrt(old.error_variance), math.sqrt(new.error_variance)
        sizes = math.hypot(old.bias, deviations[0]), math.hypot(new.bias, deviations[1])
        yield Figure(f"the standard deviation of {name}'s error", *deviations, VOLATILE_FACTOR)
        yield Figure(f"the root mean square of {name}'s error", *sizes, VOLATILE_FACTOR)


def _unmatched_statistic(
    stated: Statistics, recomputed: Statistics, tolerance: float, *, only_of_data: bool
) -> str | None:
    """Describe the first statistic that differs by more than the tolerance, or return None.

    Statistics are small differences, so the tolerance is relative to the quantity whose error they
    are. With `only_of_data`, only the statistics that do not depend on the model are compared.
    """
    sizes: dict[str, float] = {}
    for name, quantity in recomputed.quantities.items():
        size = abs(quantity.mean) + math.sqrt(quantity.variance)
        sizes |= {f"{name}_{key}": size**2 if "variance" in key else size for key, _ in quantity}
    of_data = [f"{name}_{key}" for name in stated.quantities for key in ("mean", "variance")]
    for name in of_data if only_of_data else stated.figures:
        figure = Figure(name, stated.figures[name], recomputed.figures.get(name, math.nan), None)
        allowed = tolerance * (abs(figure.recomputed) + sizes.get(name, 1))
        if name.startswith("variance_field"):
            allowed *= VARIANCE_SLACK
        if not abs(figure.stated - figure.recomputed) <= allowed:
            return str(figure)
    return None


def _varying_share(saved: SavedModel) -> float:
    """Return max|u - offset| / max|u| for the first test solution u and its constant offset.

    Relative errors are proportional to this share.
    """
    u = saved.test.u[0]
    return float(np.abs(u - offset_of(u)).max() / np.abs(u).max()) if u.any() else 1.0


def _is_within_factor(figure: Figure, factor: float, rounding: float) -> bool:
    """Return whether a figure's two values are within `factor` of each other, up to rounding."""
    margin = rounding + figure.refit_margin
    return (
        figure.stated <= factor * figure.recomputed + margin
        and figure.recomputed <= factor * figure.stated + margin
    )


def _differing_verdict_on_floor(record: Record, fields: Mapping[str, Any]) -> str | None:
    """Describe a norm in which only one of the stated and the new error reaches the floor.

    Returns None if both errors give the same verdict in every norm.
    """
    if not (record.floor and fields["floor"]):
        return None
    for metric in REFERENCE_METRICS.values():
        stated, recomputed = (
            times_the_floor(getattr(metrics, metric), getattr(fields["floor"], metric))
            for metrics in (record.metrics, fields["metrics"])
        )
        if (stated <= NEAR_FLOOR) != (recomputed <= NEAR_FLOOR):
            return (
                f"it states {metric} at {stated:.3f} times the floor, but a new training gives "
                f"{recomputed:.3f} times. Only up to {NEAR_FLOOR} times reaches the floor."
            )
    return None


def _has_other_rounding(saved: SavedModel, fields: Mapping[str, Any]) -> bool:
    """Return whether the model may compute in float32, and now rounds differently than before."""
    record = saved.record
    # Built-ins without PyTorch compute in float64, where different arithmetic changes nothing.
    if record.track == "solver" or (saved.adapter.is_builtin and "torch" not in sys.modules):
        return False
    # If one score repeats to the last digits, the arithmetic is the same, and all must repeat.
    return not any(
        math.isclose(record.scores[name], getattr(fields["metrics"], name), rel_tol=1e-12)
        for name in ("mrh1", "mrl2")
    )


def _differing_fact(saved: SavedModel, model: Baseline, fields: Mapping[str, Any]) -> str | None:
    """Describe a stated fact, such as the track or a count, that is wrong, or return None."""
    record = saved.record
    facts: dict[str, tuple[Any, Any]] = {
        "track": (record.track, model.track.lower()),
        "parameters": (record.cost.parameters, saved.parameters(model)),
    }
    for name, count in data_cost(saved.entry, record.protocol, record.dimension).items():
        if (stated := getattr(record.cost, name)) is not None:
            facts[name] = stated, count
    for name, (stated, actual) in facts.items():
        if stated != actual:
            return f"it states {name} {stated}, but the model has {actual}"
    return None


def first_difference(
    saved: SavedModel,
    model: Baseline,
    fields: Mapping[str, Any],
    checks: Sequence[StudyCheck],
    tolerance: float,
) -> str | None:
    """Describe the first difference between a record and its recomputed `fields`, or
    return None.
    """
    if difference := _differing_fact(saved, model, fields):
        return difference
    for check in checks:
        if difference := check.contradiction(fields):
            return difference
    record, has_other_rounding = saved.record, _has_other_rounding(saved, fields)
    is_other_training = has_other_rounding and saved.needs_fitting
    figures = list(_error_figures(saved, fields))
    figures += [figure for check in checks for figure in check.figures(fields)]
    if record.statistics and is_other_training:
        figures += _statistics_of_another_training(record.statistics, fields["statistics"])
    share = _varying_share(saved)
    rounding = max(share * ABSOLUTE_TOLERANCE, FLOAT64_NOISE * saved.data.cells)
    for figure in figures:
        allowed = tolerance * figure.recomputed + rounding
        if figure.refit_factor and is_other_training:
            agrees = _is_within_factor(figure, figure.refit_factor, rounding)
        else:
            if figure.refit_factor:
                allowed += slack(record) + (
                    share * _float32_noise(figure) if has_other_rounding else 0
                )
            agrees = abs(figure.stated - figure.recomputed) <= allowed
        if not agrees:
            return str(figure)
    if is_other_training and (difference := _differing_verdict_on_floor(record, fields)):
        return difference
    if not record.statistics:
        return None
    return _unmatched_statistic(
        record.statistics,
        fields["statistics"],
        max(tolerance, STATISTICS_TOLERANCE),
        only_of_data=is_other_training,
    )
