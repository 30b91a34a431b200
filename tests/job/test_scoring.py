import queue
import subprocess
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import bench_pde
from bench_pde.data.samples import coefficients, stored
from bench_pde.data.store import Split
from bench_pde.job.scoring import Scorer
from bench_pde.machine import resources, timing
from bench_pde.machine.isolation import Listener, call_isolated


@pytest.fixture
def test_split(data_dir):
    return Split(data_dir, bench_pde.get_case("cookie-variable-32"), "test", 20, 10, 80)


def scored(split, predicted, size):
    scorer = Scorer(split)
    for start in range(0, len(predicted), size):
        scorer.add(predicted[start : start + size])
    return scorer.metrics()


def test_scores_are_those_of_the_definition_in_any_batch_size(test_split):
    u = stored(test_split, "u")[:]
    predicted = u + 1e-3 * coefficients(test_split)[:]
    predicted.flags.writeable = False
    fine = [test_split.case.coefficient(y, 80) for y in stored(test_split, "y")]
    pairs = {
        "": (predicted, u),
        "_ref": (bench_pde.prolong(predicted, 2), [*map(bench_pde.solve, fine)]),
    }
    expected = {
        f"mr{norm}{suffix}": bench_pde.mean_relative_error(*pair, norm)
        for suffix, pair in pairs.items()
        for norm in ("h1", "l2")
    }
    results = [scored(test_split, predicted, size) for size in (1, 3, 64)]
    assert results[0] == results[1] == results[2]
    assert results[0].model_dump() == pytest.approx(expected, rel=1e-8)


def test_predicting_zero_scores_one_in_every_metric(test_split):
    metrics = scored(test_split, np.zeros((10, 21, 21), np.float32), 4)
    assert list(metrics.model_dump().values()) == pytest.approx([1] * 4, rel=1e-8)


def test_an_asynchronous_device_is_timed_until_it_is_done(monkeypatch):
    """The device's work passes, on a fake clock, only while someone waits for it."""
    device = SimpleNamespace(now=0.0, queued=[7.0])

    def synchronize(_):
        device.now += sum(device.queued)
        device.queued.clear()

    monkeypatch.setattr(torch.cuda, "synchronize", synchronize)
    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: device.now))
    _, seconds = timing.timed(lambda: device.queued.append(0.05), "cuda:0")
    assert seconds == pytest.approx(0.05)


def test_jobs_start_in_fresh_processes_so_cuda_is_never_forked():
    assert "torch" in sys.modules
    probe = "'torch' in __import__('sys').modules"
    assert call_isolated(eval, probe, threads=1, listener=Listener()) is False


def test_one_job_holds_one_gpu(monkeypatch, tmp_path):
    monkeypatch.setattr(resources, "gpu_count", lambda: 2)
    monkeypatch.setattr(resources.tempfile, "gettempdir", lambda: tmp_path)
    never, granted = threading.Event(), queue.Queue()

    def third_job():
        with resources.claim_device("cuda", never) as device:
            granted.put(device)

    with resources.claim_device("cuda", never) as first:
        with resources.claim_device("cuda", never) as second:
            threading.Thread(target=third_job).start()
            with pytest.raises(queue.Empty):
                granted.get(timeout=0.5)
        assert (first, second, granted.get(timeout=60)) == ("cuda:0", "cuda:1", "cuda:1")


def test_claimed_cores_are_not_given_out_twice(monkeypatch, tmp_path):
    monkeypatch.setattr(resources.tempfile, "gettempdir", lambda: tmp_path)
    cores = timing.usable_cores()
    with resources.claim_cores(len(cores)) as first, resources.claim_cores(1) as second:
        assert (first, second) == (True, False)
    assert timing.usable_cores() == cores


def test_foreign_work_on_our_cores_is_noticed(monkeypatch):
    busy = SimpleNamespace(user=0.0, nice=0.0, system=0.0)
    monkeypatch.setattr(timing.psutil, "cpu_times", lambda percpu: [busy] * 1024)
    watch = timing.CoreWatch()
    assert not watch.disturbed()
    busy.user += 1000
    assert watch.disturbed()


def test_importing_and_listing_load_nothing_heavy():
    script = """
import sys, bench_pde
from bench_pde.cli.app import app
app(["list"], standalone_mode=False)
assert not {"torch", "numba", "xarray", "pandas", "scipy"} & set(sys.modules)
"""
    output = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert all(name in output.stdout for name in ("decay", "cookie-variable-128", "vcycle-net"))
