"""Costs are timed in turns. The clock here is made up, so nothing depends on the machine."""

import itertools
import json
import shutil
import time
from operator import itemgetter
from pathlib import Path

import numpy as np
import pytest
import torch

import bench_pde
from bench_pde.models.predictions import Predictions
from bench_pde.results.record import UNTRAINED
from bench_pde.results.scores import Metrics
from bench_pde.scoring.efforts import FULL_SOLVE, Effort, NoRoomForSolver, cheapest, solver_efforts
from bench_pde.scoring.solver_beside import time_beside
from bench_pde.system import turns
from support import generated, records, tiny_suite, write


class Machine:
    """Its jobs take `slowness(now)` times their own time."""

    def __init__(self, monkeypatch, slowness):
        self.now, self.calls, self.slowness = 0.0, [], slowness
        monkeypatch.setattr(time, "perf_counter", lambda: self.now)
        monkeypatch.delenv(turns.BUDGET_VARIABLE)

    def job(self, seconds):
        def run():
            took = seconds * self.slowness(self.now)
            self.now += took
            self.calls.append((seconds, took))
            return took

        return run


def test_drift_cancels_in_blocks_of_ten_milliseconds_in_alternating_order(monkeypatch):
    machine = Machine(monkeypatch, lambda now: 1 + 5 * now)
    found = turns.in_turns([machine.job(0.003), machine.job(0.001)])
    assert found.is_steady and found.ratio(0, 1)[1] == pytest.approx(3, rel=0.02)
    assert machine.slowness(machine.now) > 1.5
    blocks = [
        sum(s for _, s in run) for _, run in itertools.groupby(machine.calls[2:], itemgetter(0))
    ]
    assert min(blocks[0], blocks[-1]) >= 0.01 and min(blocks[1:-1]) >= 0.02


@pytest.mark.parametrize(("noise", "is_steady"), [(0.15, True), (2, False)])
def test_timing_goes_on_until_it_is_steady_or_its_budget_is_spent(monkeypatch, noise, is_steady):
    generator = np.random.default_rng(0)
    machine = Machine(monkeypatch, lambda _: generator.lognormal(0, noise))
    found = turns.in_turns([machine.job(0.04), machine.job(0.02)])
    assert found.is_steady == is_steady and len(found.seconds) > turns.RUNS
    assert is_steady or machine.now > turns.BUDGET_SECONDS or len(found.seconds) == turns.MAX_ROUNDS


def test_the_environment_sets_the_budget(monkeypatch):
    generator = np.random.default_rng(0)
    jobs = [Machine(monkeypatch, lambda _: generator.lognormal(0, 2)).job(0.02)] * 2
    monkeypatch.setenv(turns.BUDGET_VARIABLE, "0")
    assert len(turns.in_turns(jobs).seconds) == turns.RUNS
    monkeypatch.setenv(turns.BUDGET_VARIABLE, "soon")
    with pytest.raises(bench_pde.UsageError, match="number of seconds, not 'soon'"):
        turns.in_turns(jobs)


@pytest.fixture
def test_split(data_dir):
    return generated(data_dir, "cookie-variable-32", 20, 10, 80).split("test")


@pytest.mark.parametrize("device", ["cpu", "cpu:0"])
def test_the_solver_is_tried_at_rising_effort(test_split, device):
    """Any device but "cpu" has the torch solver compete."""
    task = bench_pde.Task(test_split.source.case, 20, device=device)
    errors = sorted(effort.mrh1 for effort in solver_efforts(task, test_split, 4))
    kappa, u = test_split.kappa[:4], test_split.u[:4]
    coarsest = bench_pde.prolong(np.array([bench_pde.solve(field, cells=5) for field in kappa]), 2)
    assert errors[-1] == pytest.approx(bench_pde.mean_relative_error(coarsest, u), rel=0.01)
    assert sum(error < 1e-10 for error in errors) == (1 if device == "cpu" else 2) < len(errors) - 4


@pytest.mark.parametrize(
    ("mrh1", "mrl2", "rival"),
    [(0.5, 0.5, "a"), (0.1, 0.02, "a"), (0.05, 0.5, "c"), (0.5, 0.01, "b"), (0.1, 0, FULL_SOLVE)],
)
def test_a_model_meets_the_cheapest_setting_that_is_as_accurate_in_both_norms(mrh1, mrl2, rival):
    errors = {"a": (0.1, 0.02), "b": (0.2, 0.01), "c": (1e-3, 1e-3), FULL_SOLVE: (1e-12, 1e-12)}
    efforts = [Effort(name, None, None, "cpu", *pair) for name, pair in errors.items()]
    assert cheapest(efforts, mrh1, mrl2).name == rival


def test_a_model_with_a_tiny_l2_error_is_timed_against_a_solver_with_one_too(test_split):
    model = type("Model", (bench_pde.Baseline,), {"predict": lambda _, y, kappa: kappa})
    created = model.create(bench_pde.Task(test_split.source.case, 20))
    list(predictions := Predictions(created, test_split))
    assert time_beside(predictions, Metrics(mrh1=1, mrl2=1)).timing.rival != FULL_SOLVE
    assert time_beside(predictions, Metrics(mrh1=1, mrl2=1e-15)).timing.rival == FULL_SOLVE


@pytest.mark.parametrize(
    ("failure", "raised"), [(torch.OutOfMemoryError, NoRoomForSolver), (RuntimeError, RuntimeError)]
)
def test_a_gpu_model_is_not_timed_against_one_core_if_the_gpus_solver_fails(
    test_split, monkeypatch, failure, raised
):
    def fail(*_, **__):
        raise failure

    monkeypatch.setattr("bench_pde.nn.batched_solver.solve_batch", fail)
    with pytest.raises(raised):
        solver_efforts(bench_pde.Task(test_split.source.case, 20, device="cpu:0"), test_split, 4)


def timed_beside(split, predict):
    model = type("Model", (bench_pde.Baseline,), {"predict": lambda _, y, kappa: predict(kappa)})
    list(predictions := Predictions(model.create(bench_pde.Task(split.source.case, 20)), split))
    return predictions, time_beside(predictions, Metrics(mrh1=0.1, mrl2=0.1))


def test_a_model_that_writes_into_its_input_is_timed_on_fresh_ones(test_split):
    def predict(kappa):
        assert kappa.min() > 0
        return np.negative(kappa, out=kappa)

    assert timed_beside(test_split, predict)[1].timing.rounds >= turns.RUNS


def test_a_model_that_remembers_its_answers_keeps_the_time_of_first_sight(test_split, monkeypatch):
    seen, clock = set(), time.perf_counter
    # Each new input seems to take an hour.
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + 3600 * len(seen))
    predictions, found = timed_beside(test_split, lambda kappa: seen.add(kappa.sum()) or kappa)
    assert found.timing is None and found.seconds == predictions.seconds_per_sample > 300


def test_retiming_trains_nothing_and_changes_only_the_costs_of_a_prediction(cli):
    write("many.toml", 'extends = "smoke"\ncells = 10\nreference_cells = 20\nsamples.test = 200')
    cli("run --suite many.toml --case uniform-10 --model mean")
    (before,) = records().values()
    assert "1 retimed" in cli("verify runs --retime").out
    (after,) = records().values()
    changed = {key for key in after if after[key] != before.get(key)}
    assert changed - {"solver_curve_l2"} == {"cost", "timing", "solver_curve", "retimed"}
    cost, timing = after["cost"], after["timing"]
    assert cost["train_seconds"] == before["cost"]["train_seconds"]
    assert after["retimed"]["first_solve_seconds"] == before["cost"]["solve_seconds"]
    solves = cost["predict_seconds_per_sample"] / cost["solve_seconds"]
    assert (solves, cost["speedup"]) == pytest.approx((timing["solves"][1], timing["speedup"][1]))
    cli("leaderboard runs --check")
    cli("verify runs")

    (path,) = Path("runs/results").rglob("*.json")
    after["metrics"]["mrh1"] /= 2
    after["groups"]["mrh1"]["errors"] = [error / 4 for error in after["groups"]["mrh1"]["errors"]]
    path.write_text(json.dumps(after))
    assert "recomputing gives" in cli("verify runs --retime", status=1).out


def test_a_network_without_its_checkpoint_is_timed_untrained_and_says_so(cli):
    cli(f"run --suite {tiny_suite()} --model mean --model mlnet-compact")
    before, key = records(), ("uniform-10", "mlnet-compact", 0)
    shutil.move("runs/checkpoints", "aside")
    assert "--untrained needs --retime" in cli("verify runs --untrained", status=2).err
    assert "1 retimed, 0 failed, 1 skipped" in cli("verify runs --retime --untrained").out
    after = records()
    assert after[key]["metrics"] == before[key]["metrics"]
    assert after[key]["timing"] != before[key]["timing"]
    assert after["uniform-10", "mean", 0] == before["uniform-10", "mean", 0]
    page = Path("runs/index.html").read_text()
    assert "timed with untrained weights" in page and UNTRAINED not in page
    shutil.move("aside", "runs/checkpoints")
    cli("verify runs --retime --untrained --model mlnet-compact")
    assert records()[key]["note"] == before[key]["note"]
