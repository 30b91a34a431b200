import gc
import os
import shutil
import signal
import sys
from dataclasses import dataclass

import pytest

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"
# Tests share the cores, where the threads of a job would spin while they wait for each other.
os.environ["OMP_WAIT_POLICY"] = "passive"
# No test waits for a cost to become steady.
os.environ["BENCH_PDE_TIMING_SECONDS"] = "0"

from hypothesis import settings  # noqa: E402

import bench_pde  # noqa: E402
from bench_pde.cli.app import main  # noqa: E402
from bench_pde.system import processes  # noqa: E402
from support import ROOT  # noqa: E402

# A test that changes the environment starts fork servers of its own. They must not displace the
# servers that all other tests use, which take seconds to start again.
processes.KEPT_SERVERS = 10

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    # The imported libraries hold a million objects, which the collector need not visit again.
    gc.freeze()
    gc.set_threshold(10_000)


@pytest.fixture(scope="session", autouse=True)
def data_dir(tmp_path_factory):
    path = tmp_path_factory.mktemp("data")
    os.environ["BENCH_PDE_DATA"] = str(path)
    os.environ["PYTHONPATH"] = str(ROOT)
    return path


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run the real entry point in this process. An exception that escapes fails the test."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def call(line, *more, status=0):
        monkeypatch.setattr(sys, "argv", ["bench-pde", *line.split(), *map(str, more)])
        with pytest.raises(SystemExit) as leaving:
            main()
        outcome = Outcome(leaving.value.code or 0, *capsys.readouterr())
        assert outcome.status == status, outcome.out + outcome.err
        return outcome

    yield call
    for number, handler in handlers.items():
        signal.signal(number, handler)
    # `plot` runs models in this process, and hypothesis needs the denormals that they turn off.
    if torch := sys.modules.get("torch"):
        torch.set_flush_denormal(False)


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture
def fenics():
    try:
        bench_pde.require_fenics()
    except bench_pde.UsageError as error:
        unavailable(str(error))


@pytest.fixture(scope="session")
def chromium():
    found = [shutil.which(name) for name in ("chromium", "chromium-browser", "google-chrome")]
    return next(filter(None, found), None) or unavailable("Chromium is not on PATH")


@pytest.hookimpl(wrapper=True, trylast=True)
def pytest_pyfunc_call():
    """Jobs are forked from one server for each environment, and this would make one per test."""
    name = os.environ.pop("PYTEST_CURRENT_TEST")
    try:
        return (yield)
    finally:
        os.environ["PYTEST_CURRENT_TEST"] = name
