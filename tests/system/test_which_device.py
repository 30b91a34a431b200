"""Which device a run takes, and which hardware a record credits, on a machine that fakes GPUs."""

import json
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import bench_pde
from bench_pde.results.record import read_record
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from bench_pde.system import devices, processes, working_gpus
from support import FIXTURES, adapter, records, tiny_suite, write

# Every process that imports torch finds a GPU, on which nothing computes.
FAKE_GPU = """
    import wrapt

    @wrapt.when_imported("torch")
    def fake(torch):
        cuda = torch.cuda
        cuda.allocations = 0
        cuda.memory_stats = lambda _: {"allocation.all.allocated": cuda.allocations}
        cuda.max_memory_allocated = lambda _: 1000 * cuda.allocations
        cuda.synchronize, cuda.get_device_name = lambda _: None, lambda _: "Fake GPU"

    @wrapt.when_imported("bench_pde.system.devices")
    def agree(devices):
        devices._gradient = lambda _: [1.0]
"""


def fake_gpus(monkeypatch, count, faults=None):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda d: SimpleNamespace(uuid=d))
    monkeypatch.setattr(working_gpus, "_fault", (faults or {}).get)
    monkeypatch.setattr("bench_pde.runner.runs.has_cuda_driver", lambda: True)


def devices_of(*models):
    jobs = select_jobs(Request.of(tiny_suite(), models, device="cuda"))
    return {job.entry.name: job.device for job in jobs}


def test_only_a_model_that_can_use_a_gpu_is_given_one(monkeypatch):
    fake_gpus(monkeypatch, 1)
    write("helper.py", "import scipy")
    declared = write("declared.py", adapter("declared", fit="import torch").read_text())
    declared.write_text(declared.read_text().replace("stochastic", "uses_device"))
    models = [adapter("plain", fit="import helper"), adapter("other", fit="import jax"), declared]
    assert devices_of(*models, "mean", "pod-nn", "unet") == {
        **dict.fromkeys(["plain", "declared", "mean", "pod-nn"], "cpu"),
        **dict.fromkeys(["other", "unet"], "cuda"),
    }


def test_a_job_on_the_cpu_sees_no_gpu(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1")
    monkeypatch.setattr(devices, "has_cuda_driver", lambda: True)
    assert processes.environment(1, "cpu")["CUDA_VISIBLE_DEVICES"] == ""
    assert processes.environment(1)["CUDA_VISIBLE_DEVICES"] == "0,1"


def test_a_record_has_the_device_that_was_used_and_the_hardware_that_trained(cli, monkeypatch):
    fake_gpus(monkeypatch, 1)
    idle = adapter("idle", fit="import torch")
    busy = adapter("busy", fit="import torch; torch.cuda.allocations += 1")
    line = f"run --suite {tiny_suite()} --workers 1 --model {busy}"
    with monkeypatch.context() as patch:
        site = write("site/sitecustomize.py", FAKE_GPU).parent.absolute()
        patch.setenv("PYTHONPATH", f"{site}{os.pathsep}{os.environ['PYTHONPATH']}")
        cli(f"{line} --split validation")
        cli(f"run --suite tiny.toml --workers 1 --model {idle}")
    assert "reuses its finished training" in cli(f"{line} --device cpu").out
    idle, busy = (
        read_record(Path(f"runs/results/tiny/uniform-10/{name}/seed-0.json"))
        for name in ("idle", "busy")
    )
    assert idle.environment.device == "cpu" and "GPU" not in idle.environment.hardware
    assert not idle.is_timed_on_gpu and idle.cost.peak_device_bytes is None
    assert busy.environment.device == "cuda:0" and "Fake GPU" in busy.environment.hardware
    assert busy.retimed.hardware == idle.environment.hardware and not busy.is_timed_on_gpu
    assert busy.cost.peak_device_bytes == 1000 and busy.training_solve_seconds is None


def test_a_training_of_release_0_8_keeps_its_hardware_when_it_is_scored_again(cli):
    shutil.copytree(FIXTURES / "1bfa7e0", ".", dirs_exist_ok=True)
    path = Path("board/results/kept/cookie-fixed-4/polynomial-chaos/seed-0.json")
    earlier = json.loads(path.read_text())
    earlier["environment"]["hardware"] = "an earlier processor"
    path.write_text(json.dumps(earlier))
    suite = Path("kept.toml").read_text().partition("posteriors")[0] + "transfers.finer.factor = 2"
    write("kept.toml", suite)
    cli("run --suite kept.toml --out board --data-dir data --model polynomial-chaos")
    record = read_record(path)
    assert record.transfers and record.environment.hardware == "an earlier processor"
    assert record.cost.train_seconds == earlier["cost"]["train_seconds"]
    assert record.training_solve_seconds == earlier["cost"]["solve_seconds"]


def test_a_training_that_moved_to_other_hardware_has_no_time_of_one_machine(cli):
    resuming = (
        "state = self.task.scratch / 'state'; self.resumed_seconds = 100.0 * state.exists(); "
        "state.touch(); 1 / self.resumed_seconds"
    )
    line = f"run --suite {tiny_suite()} --model {adapter('mine', fit=resuming)}"
    cli(f"{line} --threads 2", status=1)
    cli(f"{line} --threads 1")
    record = records()["uniform-10", "mine", 0]
    assert record["cost"]["train_seconds"] is None
    assert "took 100 s in all" in record["note"] and "2 threads" in record["note"]


@pytest.mark.parametrize("flag", ["", "--device cuda"])
def test_a_gpu_that_does_not_work_is_skipped(cli, monkeypatch, flag):
    fake_gpus(monkeypatch, 3, {"cuda:1": "device 'cuda:1' cannot compute (it is busy)."})
    said = cli(f"run --suite {tiny_suite()} --dry-run {flag}").out
    assert "Device: cuda:0,2.\nSkipped, as device 'cuda:1' cannot compute (it is busy)." in said
    assert devices.devices_meant("cuda:0,2") == ["cuda:0", "cuda:2"]
    assert "it is busy" in cli("run --suite tiny.toml --device cuda:1", status=2).err


def test_each_gpu_is_tried_alone_and_named_by_its_own_number(monkeypatch):
    def busy_on_the_second(function, *arguments, device, **_):
        def gradient(_):
            if device == "cuda:1":
                raise RuntimeError("CUDA-capable device(s) is/are busy or unavailable")
            return [1.0]

        monkeypatch.setattr(devices, "_gradient", gradient)
        return function(*arguments)

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(devices, "_remedy", lambda _: "")
    monkeypatch.setattr(working_gpus, "call_isolated", busy_on_the_second)
    assert working_gpus.usable("cuda:0") == working_gpus.Usable("cuda:0", [])
    with pytest.raises(bench_pde.UsageError, match=r"'cuda:1' cannot compute .* busy"):
        working_gpus.usable("cuda:1")
