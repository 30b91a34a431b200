"""Timing a case's solver beside a model, in its process, on its threads and on its test samples.

Seconds from two machines cannot be compared, and neither can times at unequal accuracy. So a model
takes turns with the full solve, and with the solver's cheapest setting that is as accurate as the
model in both the H1 and the L2 norm.
"""

import statistics
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bench_pde.data.source import Split
from bench_pde.models.baseline import Baseline
from bench_pde.models.predictions import Predictions, checked_prediction
from bench_pde.results.costs import Cost, Timing
from bench_pde.results.scores import Metrics
from bench_pde.scoring.efforts import FULL_SOLVE, cheapest, solver_efforts
from bench_pde.system.timing import rounded, timed
from bench_pde.system.turns import Stopwatch, in_turns

# The unit is a solve in a batch of this size, which is a model's by default.
SOLVED_TOGETHER = Baseline.Options().predict_batch
# A model is taken to remember its answers if a batch took more than REMEMBERED_SECONDS at first,
# and is more than REMEMBERED_GAIN times as fast when it is repeated.
REMEMBERED_SECONDS, REMEMBERED_GAIN = 0.002, 8


@dataclass(frozen=True)
class Beside:
    """The times of a model and of the solver, and the model's speed-up at equal accuracy."""

    seconds: float
    solve_seconds: float
    speedup: float
    curve: list[tuple[float, float]]
    curve_l2: list[float]
    timing: Timing | None

    def record_fields(self, cost: Cost) -> dict[str, Any]:
        """Return these figures as fields of a record, with the times added to `cost`."""
        times = {"predict_seconds_per_sample": self.seconds, "solve_seconds": self.solve_seconds}
        return {
            "cost": cost.model_copy(update=times | {"speedup": self.speedup}),
            "timing": self.timing,
            "solver_curve": self.curve,
            "solver_curve_l2": self.curve_l2,
        }


def _stopwatch(model: Baseline, test: Split, batch: int) -> Stopwatch:
    """Return a function that predicts `batch` test samples, and returns the seconds for each.

    A model that writes into its inputs gets fresh copies for each call.
    """
    original, used = (test.inputs[:batch] for _ in range(2))
    checked_prediction(model, used)
    is_kept = all(map(np.array_equal, original.arrays.values(), used.arrays.values()))

    def seconds() -> float:
        inputs = used if is_kept else original.copy()
        return timed(partial(checked_prediction, model, inputs), model.task.device)[1] / batch

    return seconds


def time_beside(predictions: Predictions, errors: Metrics) -> Beside:
    """Time a model in turns with the solver, given the model's scored predictions and errors.

    If the model cannot be timed again, the time of its scored predictions counts.
    """
    model, test, once = predictions.model, predictions.split, predictions.seconds_per_sample
    batch = min(model.options.predict_batch, len(test))
    efforts = solver_efforts(model.task, test, batch)
    full = next(effort for effort in efforts if effort.name == FULL_SOLVE)
    rival = cheapest(efforts, errors.mrh1, errors.mrl2)
    seconds, unit, speedup, timing = once, full.seconds, rival.seconds / max(once, 1e-12), None
    # A problem's own solver takes one sample at a time, so a larger batch would only take longer.
    together = 1 if model.task.case.has_own_solver else SOLVED_TOGETHER
    inputs = test.inputs[: max(together, len(full.inputs))]
    solvers = [
        replace(setting, inputs=inputs) if setting.device == "cpu" else setting
        for setting in ([full] if rival is full else [full, rival])
    ]
    try:
        turns = in_turns(
            [_stopwatch(model, test, batch), *(setting.stopwatch for setting in solvers)]
        )
        again = float(statistics.median(turns.seconds[:, 0]))
        if once * batch > REMEMBERED_SECONDS and once > REMEMBERED_GAIN * again:
            raise RuntimeError("the model is far quicker on inputs that it has seen")
    except (Exception, SystemExit) as error:
        print(f"Warning: the model's cost is timed once only: {error}")
    else:
        solves, gain = turns.ratio(0, 1), turns.ratio(-1, 0)
        seconds, unit, speedup = again, again / solves[1], gain[1]
        rounds, is_steady = len(turns.seconds), turns.is_steady
        timing = Timing(
            solves=solves, speedup=gain, rival=rival.name, rounds=rounds, is_steady=is_steady
        )
    curve = [
        (rounded(setting.mrh1), rounded(setting.seconds / full.seconds * unit))
        for setting in efforts
    ]
    return Beside(
        seconds, unit, speedup, curve, [rounded(setting.mrl2) for setting in efforts], timing
    )
