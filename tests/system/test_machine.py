import os
import queue
import signal
import sys
import tempfile
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from bench_pde import UsageError
from bench_pde.errors import Terminated
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from bench_pde.runner.plan.slots import local_slots
from bench_pde.system import allowance, claims as resources, devices, timing
from bench_pde.system.processes import NUMERICAL, WITH_TORCH, Listener, call_isolated
from support import adapter, has_ended, records, start, tiny_suite, wait_for, write


def fake_gpus(monkeypatch, uuids):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: len(uuids))
    monkeypatch.setattr(
        torch.cuda, "get_device_properties", lambda d: SimpleNamespace(uuid=uuids[int(d[5:])])
    )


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


def test_a_job_is_a_clean_copy_of_a_server_and_cuda_is_never_forked():
    def probe(text, **where):
        return call_isolated(eval, text, threads=1, listener=Listener(), **where)

    has_torch = "'torch' in __import__('sys').modules"
    assert "torch" in sys.modules and probe(has_torch, libraries=NUMERICAL) is False
    assert probe(has_torch, libraries=WITH_TORCH) is True
    assert probe(has_torch, libraries=WITH_TORCH, device="cuda:0") is False
    probe("setattr(__import__('torch'), 'left_behind', 1)", libraries=WITH_TORCH)
    assert probe("hasattr(__import__('torch'), 'left_behind')", libraries=WITH_TORCH) is False


def test_a_job_that_a_batch_system_ends_with_all_its_processes_may_move():
    def end_all():
        time.sleep(0.5)
        for pid in (os.getppid(), os.getpid()):
            os.kill(pid, signal.SIGTERM)

    with pytest.raises(Terminated):
        call_isolated(end_all, threads=1, listener=Listener())


def test_a_job_has_the_callers_directory_and_environment_of_the_moment(monkeypatch):
    for name in "ab":
        monkeypatch.chdir(write(f"{name}/file", "").parent)
        monkeypatch.setenv("CHANGING", name)
        found = call_isolated(
            lambda: (Path.cwd(), os.environ["CHANGING"]), threads=1, listener=Listener()
        )
        assert found == (Path.cwd(), name)


def test_one_job_holds_one_gpu(monkeypatch, tmp_path):
    fake_gpus(monkeypatch, ["first", "second"])
    monkeypatch.setattr(tempfile, "gettempdir", lambda: tmp_path)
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
    monkeypatch.setattr(tempfile, "gettempdir", lambda: tmp_path)
    cores = allowance.usable_cores()
    with (
        resources.claim_cores(len(allowance.physical_cores())) as first,
        resources.claim_cores(1) as second,
    ):
        assert (first, second) == (True, False)
    assert allowance.usable_cores() == cores


def test_foreign_work_on_our_cores_is_noticed(monkeypatch):
    busy = SimpleNamespace(user=0.0, nice=0.0, system=0.0)
    monkeypatch.setattr(timing.psutil, "cpu_times", lambda percpu: [busy] * 1024)
    watch = timing.CoreWatch()
    assert not watch.disturbed()
    busy.user += 1000
    assert watch.disturbed()


def test_two_allocations_that_each_see_a_gpu_0_do_not_wait_for_each_other(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "gettempdir", lambda: tmp_path)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    said, given_up = [], threading.Event()
    given_up.set()
    fake_gpus(monkeypatch, ["first"])
    with resources.claim_device("cuda", given_up):
        with (
            pytest.raises(resources.CancelledError),
            resources.claim_device("cuda", given_up, said.append),
        ):
            pass
        fake_gpus(monkeypatch, ["second"])
        with resources.claim_device("cuda", given_up, said.append) as device:
            assert (device, said) == ("cuda:0", ["waiting for another job to finish on cuda:0"])


def test_gpus_share_the_cores_out(monkeypatch):
    fake_gpus(monkeypatch, "abcd")
    request = Request.of("full", "fno", device="cuda", workers=18)
    jobs = select_jobs(request)
    assert (jobs[0].threads, local_slots(request, jobs)) == (4, 4)


def test_a_gpu_without_kernels_is_refused_with_its_remedy_before_any_data(cli, monkeypatch):
    def gradient(device):
        raise RuntimeError("CUDA error: no kernel image is available\nmore")

    fake_gpus(monkeypatch, ["first"])
    monkeypatch.setattr(devices, "_gradient", gradient)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (6, 0))
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "Tesla P100")
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_80"])
    monkeypatch.setattr(
        "bench_pde.system.working_gpus.call_isolated", lambda call, *a, **_: call(*a)
    )
    error = cli("run --suite smoke --model fno --device cuda --data-dir data", status=2).err
    assert "none for the Tesla P100 (sm_60)" in error and "CUDA 12.6" in error
    assert not Path("data").exists()


def test_a_driver_that_is_too_old_is_explained(monkeypatch):
    def too_old(device):
        raise RuntimeError("The NVIDIA driver on your system is too old (found version 11040).")

    fake_gpus(monkeypatch, ["first"])
    monkeypatch.setattr(devices, "_gradient", too_old)
    for name in ("get_device_properties", "get_device_capability"):
        monkeypatch.setattr(torch.cuda, name, too_old)
    for use in (devices.require_working, devices.device_identity):
        with pytest.raises(UsageError, match=r"too old.*Update the driver"):
            use("cuda:0")


@pytest.mark.parametrize(("visible", "seen"), [(None, "1"), ("4,GPU-f3", "GPU-f3")])
def test_a_job_sees_its_own_gpu_alone(monkeypatch, visible, seen):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible or "")
    where = {"threads": 1, "listener": Listener(), "device": "cuda:1"}
    assert call_isolated(os.getenv, "CUDA_VISIBLE_DEVICES", **where) == seen


def test_a_plan_on_a_gpu_has_estimates_and_says_why_one_is_missing(cli, monkeypatch):
    fake_gpus(monkeypatch, ["first", "second"])
    monkeypatch.setattr("bench_pde.system.working_gpus._fault", lambda _: None)
    text = """
        import os, bench_pde, torch
        torch.cuda.synchronize = lambda device: None
        class Mine(bench_pde.Baseline):
            def predict(self, y, kappa): return kappa
            def estimate_seconds(self, *counts):
                assert (self.task.device, os.environ["CUDA_VISIBLE_DEVICES"]) == ("cuda:0", "0")
                return {}
    """
    good, bad = write("good.py", text.format(100)), write("bad.py", text.format("1 / 0"))
    out = cli(
        f"run --suite {tiny_suite()} --model {good} --model {bad} --device cuda --dry-run"
    ).out
    assert "104 s" in out and "No estimate for bad: bad.py, line 8: ZeroDivisionError" in out


def test_a_device_that_computes_wrongly_is_refused(monkeypatch):
    right = devices._gradient("cpu")
    monkeypatch.setattr(devices, "_gradient", lambda device: right)
    devices.require_working("mps")
    monkeypatch.setattr(devices, "_gradient", lambda d: right if d == "cpu" else right[::-1])
    with pytest.raises(UsageError, match="differ from the CPU"):
        devices.require_working("mps")


def test_a_job_does_not_inherit_a_workers_malloc_settings(monkeypatch):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    assert (
        call_isolated(os.getenv, "MALLOC_TRIM_THRESHOLD_", threads=1, listener=Listener()) is None
    )


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/cpu.max": "250000 100000",
                "job/step/cpu.max": "max 100000",
                "job/memory.max": 2**31,
                "job/step/memory.max": "max",
            },
        ),
        (
            "4:cpu,cpuacct:/docker/x\n3:memory:/docker/x",
            {
                "cpu/cpu.cfs_quota_us": 300000,
                "cpu/cpu.cfs_period_us": 100000,
                "memory/memory.limit_in_bytes": 2**31,
            },
        ),
    ],
)
def test_cores_and_memory_keep_within_a_cgroup(membership, files, monkeypatch):
    monkeypatch.setattr(allowance, "usable_cores", lambda: list(range(64)))
    monkeypatch.setattr(allowance, "TOPOLOGY", Path())
    monkeypatch.setattr(allowance, "CGROUP_ROOT", Path("cgroup"))
    monkeypatch.setattr(allowance, "CGROUP_MEMBERSHIP", write("membership", membership))
    assert allowance.core_count() == 64
    for name, value in files.items():
        write(f"cgroup/{name}", str(value))
    request = Request.of("smoke", "mean")
    assert (request.cores, allowance.usable_memory()) == (3, 2**31)
    assert local_slots(request, select_jobs(request)) == 2


def test_peak_memory_is_found_without_proc_and_without_resource(monkeypatch):
    found = [timing.peak_memory_bytes()]
    monkeypatch.setattr(timing, "PROCESS_STATUS", Path("nowhere"))
    found.append(timing.peak_memory_bytes())
    monkeypatch.setitem(sys.modules, "resource", None)
    found.append(timing.peak_memory_bytes())
    assert all(found[0] / 20 < value < found[0] * 20 for value in found)


def test_a_run_works_and_ends_its_jobs_without_the_calls_that_only_unix_has(monkeypatch):
    write(
        "site/sitecustomize.py",
        """
        import os, signal, sys
        import psutil
        del psutil.Process.cpu_affinity
        psutil.Process.kill = lambda self: self.send_signal(9)
        import asyncio, concurrent.futures.thread, random, threading, uuid
        del os.fork, os.sched_getaffinity, os.sched_setaffinity
        del os.killpg, os.getuid, signal.SIGKILL
        sys.modules["resource"] = None
        """,
    )
    monkeypatch.setenv(
        "PYTHONPATH", f"{Path('site').absolute()}{os.pathsep}{os.environ['PYTHONPATH']}"
    )
    slow = adapter(
        "slow",
        fit="open('pid', 'w').write(f'{os.getpid()} {hasattr(os, \"killpg\")}'); time.sleep(300)",
    )
    thread = "__import__('threading').Thread(target=time.sleep, args=[600]).start()"
    lingering = adapter("lingering", fit=thread)
    process = start(f"run --suite {tiny_suite()} --workers 1 --model {lingering} --model {slow}")
    pid, had_groups = wait_for(lambda: Path("pid").exists() and Path("pid").read_text().split())
    process.kill()
    process.communicate()
    wait_for(lambda: has_ended(int(pid)))
    assert (
        had_groups == "False"
        and records()["uniform-10", "lingering", 0]["cost"]["peak_memory_bytes"]
    )
