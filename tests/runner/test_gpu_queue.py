"""How the jobs of a run share GPUs, cores and the disk. The jobs themselves are stand-ins."""

import threading
from pathlib import Path

import pytest
import torch

from bench_pde.data.build import missing_shards
from bench_pde.data.room import stored_bytes
from bench_pde.runner import dispatch
from bench_pde.runner.display import RunDisplay
from bench_pde.runner.plan.durations import ModelPlan
from bench_pde.runner.plan.printing import announce_work
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from support import write

# One case has 0.47 MB of data, so this limit has room for two cases and not for three.
TWO_CASES_GB = 0.0013
SUITE = """
    extends = "smoke"
    cases = ["uniform-1", "uniform-2", "uniform-3", "uniform-4"]
    samples.train = 200
"""


def run_with_stand_ins(monkeypatch, gpus, models, work, **flags):
    """Run the jobs with `work` in the place of their processes, and return the jobs."""

    def run_one(job, cancelled, display, prepare):
        prepare()
        assert not missing_shards(job.shards)
        work(job)
        return job

    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setattr(dispatch, "run_one", run_one)
    request = Request.of(write("four.toml", SUITE), models, device="cuda", data_dir="data", **flags)
    jobs = select_jobs(request)
    with dispatch.open_pool(request, jobs) as pool, RunDisplay(len(jobs)) as display:
        done = dispatch.run_jobs(jobs, pool, request.room(), display)
    assert sorted(job.label for job in done) == sorted(job.label for job in jobs)
    return done


def test_four_gpus_stay_busy_when_the_disk_holds_only_two_cases(monkeypatch):
    together, sizes = threading.Barrier(4, timeout=120), []

    def work(job):
        together.wait()
        sizes.append(stored_bytes(Path("data").absolute()))

    run_with_stand_ins(monkeypatch, 4, "unet", work, seeds=2, disk_gb=TWO_CASES_GB)
    assert len(sizes) == 8 and max(sizes) <= TWO_CASES_GB * 1e9


def test_one_long_job_holds_up_no_other_case(monkeypatch):
    last_is_done = threading.Event()

    def work(job):
        if job.case.name == "uniform-1":
            assert last_is_done.wait(120)
        elif job.case.name == "uniform-4":
            last_is_done.set()

    run_with_stand_ins(monkeypatch, 2, "unet", work, seeds=1, disk_gb=TWO_CASES_GB)


def test_jobs_that_need_no_gpu_run_beside_the_one_that_has_it(monkeypatch):
    on_cpu_done, gpu = threading.Semaphore(0), threading.Lock()

    def work(job):
        if job.device == "cpu":
            on_cpu_done.release()
            return
        assert gpu.acquire(blocking=False)
        if job.case.name == "uniform-1":
            assert all(on_cpu_done.acquire(timeout=120) for _ in range(4))
        gpu.release()

    run_with_stand_ins(monkeypatch, 1, ["unet", "mean"], work, seeds=1, workers=2)


def test_a_job_that_raises_ends_the_run_and_leaves_no_thread_waiting(monkeypatch):
    with pytest.raises(ZeroDivisionError):
        run_with_stand_ins(monkeypatch, 1, ["unet", "mean"], lambda _: 1 / 0, workers=4)


def test_the_plan_says_if_the_disk_limit_leaves_gpus_idle(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    flags = {"device": "cuda", "data_dir": "data", "seeds": 1, "disk_gb": TWO_CASES_GB}
    request = Request.of(write("four.toml", SUITE), "unet", **flags)
    jobs = select_jobs(request)
    announce_work(request, request.room(), jobs, [ModelPlan(jobs, 100)], 0)
    said = capsys.readouterr().out
    assert (
        "only 2 jobs at a time, so not all 4 GPUs" in said and "takes about 3.33 min in all" in said
    )
