"""Nothing finished is lost, and nothing half-written is read as data."""

import errno
import json
import random
import resource
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from bench_pde.system import files
from support import adapter, chunks, has_ended, records, scores, start, tiny_suite, wait_for, write

# Says which process it is, and waits to be let go.
WAITING = (
    "open(f'started-{os.getpid()}', 'w'); "
    "[time.sleep(0.05) for _ in range(6000) if not os.path.exists('go')]"
)


def waiting_processes():
    return [int(path.name.split("-")[1]) for path in Path().glob("started-*")]


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"fit": "raise RuntimeError(os.getcwd() + '/x')"}, "bad.py, line 10: RuntimeError: x"),
        ({"body": "return kappa * np.nan"}, "holds NaN"),
        ({"fit": "np.ones(2**58)"}, "MemoryError"),
        ({"fit": "os.kill(os.getpid(), signal.SIGKILL)"}, "memory runs out"),
        ({"body": "os.kill(os.getpid(), signal.SIGSEGV)"}, "signal 11"),
        ({"fit": "os._exit(0)"}, "exited with status 0"),
    ],
)
def test_a_failing_model_is_recorded_and_the_others_go_on(cli, change, expected):
    line = f"run --suite {tiny_suite()} --workers 1 --model {adapter('bad', **change)} --model mean"
    assert expected in cli(line, status=1).out
    bad, good = (records()["uniform-10", name, 0] for name in ("bad", "mean"))
    assert (bad["status"], good["status"]) == ("failed", "ok") and expected in bad["error"]
    assert "Not ranked: bad" in Path("runs/README.md").read_text()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_ends_the_job_keeps_what_is_finished_and_the_run_resumes(cli, number):
    slow = adapter("slow", fit=WAITING)
    line = f"run --suite {tiny_suite()} --workers 1 --model mean --model {slow}"
    process = start(line)
    (job,) = wait_for(waiting_processes)
    process.send_signal(number)
    output, _ = process.communicate(timeout=60)
    if number != signal.SIGKILL:
        assert process.returncode == 128 + number and "same command resumes" in output
    assert "Traceback" not in output
    wait_for(lambda: has_ended(job))
    assert list(records()) == [("uniform-10", "mean", 0)]
    assert "mean" in Path("runs/README.md").read_text()
    write("go", "")
    assert "1 to run, 1 finished" in cli(line).out


def test_twenty_kills_change_neither_data_nor_scores(cli):
    training = "training = { epochs = 9, batch_size = 16, train_samples = 64 }"
    suite = tiny_suite(f"samples.train = 1500\n{training}")
    line = f"run --suite {suite} --model mean --model mlnet --workers 1"
    cli(f"{line} --out clean --data-dir clean-data")
    moments = random.Random(0)

    def state():
        paths = [*Path("data").rglob("*.zarr"), *Path("runs").rglob("*.safetensors")]
        return {path: path.stat().st_mtime_ns for path in paths}

    def has_written(before):
        try:
            return state() != before
        except FileNotFoundError:
            return True

    # Most kills come a random moment after something was written, so they hit work, not imports.
    for kill in range(20):
        command = f"build --suite {suite} --workers 1" if kill < 8 else f"{line} --out runs"
        before, process = state(), start(f"{command} --data-dir data")
        if kill < 8 or kill % 2:
            wait_for(lambda: process.poll() is not None or has_written(before))  # noqa: B023
            time.sleep(moments.uniform(0, 0.1 if kill < 8 else 0.5))
        else:
            time.sleep(moments.uniform(0, 4))
        process.kill()
        process.communicate()
    cli(f"{line} --out runs --data-dir data")
    assert chunks("data") == chunks("clean-data")
    assert scores("runs") == scores("clean") and len(scores("runs")) == 2


@pytest.mark.parametrize("prebuilt", [False, True])
def test_a_full_disk_stops_the_run_cleanly(cli, prebuilt):
    """A limit on file size makes real writes fail: of a chunk, or else of a checkpoint."""
    big = adapter("big", fit="self.padding = np.zeros(100_000)")
    line = f"run --suite {tiny_suite('samples.train = 128')} --model {big} --data-dir data"
    if prebuilt:
        cli("build --suite tiny.toml --data-dir data")
    limit = (resource.RLIMIT_FSIZE, (200_000, 200_000))
    process = start(line, preexec_fn=lambda: resource.setrlimit(*limit))
    output, _ = process.communicate()
    assert process.returncode == 2 and "the disk is full" in output and "Traceback" not in output
    assert records() == {}
    cli(line)
    cli("verify runs --data-dir data")


def test_a_failed_write_leaves_the_old_file(monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = write("record.json", "old")
    monkeypatch.setattr(files.os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        files.write_text(path, "new")
    assert [(p.name, p.read_text()) for p in Path().iterdir()] == [("record.json", "old")]


def test_a_lost_or_damaged_record_comes_back_without_fitting_again(cli):
    counting = adapter("mine", fit="open('fits', 'a').write('x')")
    line = f"run --suite {tiny_suite()} --model {counting}"
    cli(line)
    expected, path = scores(), Path("runs/results/tiny/uniform-10/mine/seed-0.json")
    for damage in (path.unlink, lambda: path.write_text(path.read_text()[:500])):
        damage()
        cli(line)
        assert scores() == expected and Path("fits").read_text() == "x"
    path.unlink()
    shutil.rmtree(next(Path("runs/checkpoints").rglob("model")))
    cli(line)
    assert scores() == expected and Path("fits").read_text() == "xx"


def test_two_runs_on_the_same_directories_do_each_job_once(cli):
    counting = adapter("mine", fit="open('fits', 'a').write('x'); time.sleep(1)")
    line = f"run --suite smoke --model {counting} --data-dir data"
    for process in [start(line) for _ in range(2)]:
        output, _ = process.communicate()
        assert process.returncode == 0, output
    assert Path("fits").read_text() == "xxxx" and len(records()) == 4
    cli("leaderboard runs --check")


@pytest.fixture
def cluster(monkeypatch):
    """The address of a scheduler on loopback, and a function that starts a worker for it."""
    # Dask gives a task up as soon as it has lost one worker.
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")
    processes = []

    def dask(*words):
        command = [sys.executable, "-m", "dask", *words, "--scheduler-file", "scheduler.json"]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        return processes[-1]

    try:
        dask("scheduler", "--port", "0")
        path = Path("scheduler.json")
        wait_for(lambda: path.exists() and path.read_text().rstrip().endswith("}"))
        yield (
            json.loads(path.read_text())["address"],
            lambda: dask("worker", "--no-nanny", "--nthreads", "1"),
        )
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_training_that_outlives_two_workers_ends_like_an_uninterrupted_one(cli, cluster):
    address, start_worker = cluster
    write(
        "net.py",
        """
        import os, time
        from torch import nn
        import bench_pde
        from bench_pde.nn.training import trainer

        trainer.CHECKPOINT_SECONDS = 0

        class Net(bench_pde.TorchBaseline):
            steps = 0

            def network(self):
                return nn.Sequential(nn.Dropout(0.1), nn.Conv2d(1, 1, 3, padding=1))

            def loss(self, errors):
                while os.path.exists("doomed"):
                    time.sleep(0.05)
                self.steps += 1
                open("steps", "a").write("x")
                if self.steps == 8 and not os.path.exists("go"):
                    open(f"started-{os.getpid()}", "w")
                    time.sleep(300)
                return errors
        """,
    )
    line = "run --suite smoke --case uniform-10 --model net.py"
    cli("build --suite smoke --case uniform-10")
    process = start(f"{line} --scheduler {address} --out remote")
    assert any("Waiting for a worker" in text for text in process.stdout)
    Path("steps").unlink()  # The plan has timed a few.
    for ending in ("a crash", "the batch system"):
        before, worker = set(waiting_processes()), start_worker()
        (job,) = wait_for(lambda: set(waiting_processes()) - before)  # noqa: B023
        if ending == "the batch system":
            # The job may start again on this worker before it dies. There, it takes no step.
            write("doomed", "")
            psutil.Process(job).terminate()
            wait_for(lambda: has_ended(job))  # noqa: B023
            time.sleep(0.5)
        started_there = psutil.Process(worker.pid).children(recursive=True)
        worker.kill()
        wait_for(lambda: all(has_ended(one.pid) for one in started_there))  # noqa: B023
    Path("doomed").unlink()
    write("go", "")
    start_worker()
    output, _ = process.communicate(timeout=300)
    assert process.returncode == 0, output
    # Of 18 steps, only the two that were cut off ran twice.
    assert Path("steps").read_text() == "x" * 20
    cli(line)
    assert scores("remote") == scores("runs")


def test_a_cluster_that_loses_a_worker_gives_the_scores_of_a_local_run(cli, cluster):
    address, start_worker = cluster
    workers = [start_worker() for _ in range(2)]
    slow = adapter("private/slow", fit=WAITING)
    line = (
        f"run --suite smoke --case uniform-10 --case cookie-fixed-16 --model {slow} --model unetseq"
    )
    process = start(f"{line} --scheduler {address} --data-dir shared --out remote")
    job = wait_for(waiting_processes)[0]
    # From here on, workers can get the adapter only through the shared data directory.
    shutil.move("private", "hidden")
    ancestors = [process.pid for process in psutil.Process(job).parents()]
    (victim,) = [worker for worker in workers if worker.pid in ancestors]
    victim.kill()
    wait_for(lambda: has_ended(job))
    write("go", "")
    output, _ = process.communicate(timeout=300)
    assert process.returncode == 0, output
    shutil.move("hidden", "private")
    cli(f"{line} --data-dir local")
    assert scores("remote") == scores("runs") and len(scores("remote")) == 4
    assert chunks("shared") == chunks("local")


def test_a_cluster_keeps_within_the_allowance_of_disk(cli, cluster):
    address, start_worker = cluster
    start_worker()
    cases = "--case uniform-1 --case uniform-2 --data-dir data --disk-gb 0.0009"
    cli(f"run --suite {tiny_suite('samples.train = 200')} {cases} --scheduler {address}")
    assert len(scores()) == 2 and len(list(Path("data").glob("v1/*/train-*"))) == 1


def test_a_scheduler_that_does_not_answer_is_explained(cli, monkeypatch):
    monkeypatch.setattr("bench_pde.runner.dask_pool.CONNECT_SECONDS", 1)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        line = f"build --suite smoke --scheduler tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert "no Dask scheduler answers" in cli(line, status=2).err
