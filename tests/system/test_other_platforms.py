"""What Linux can show of the way that processes start on macOS, and of the oldest libraries."""

import os
import threading
import time
import tomllib
from concurrent.futures import CancelledError
from contextlib import closing
from types import SimpleNamespace

import pytest
from packaging.requirements import Requirement

from bench_pde.system import processes
from support import ROOT, has_ended, wait_for


def test_on_macos_a_job_is_a_new_interpreter_that_an_interrupt_ends(monkeypatch):
    monkeypatch.setattr(
        processes, "sys", SimpleNamespace(**vars(processes.sys) | {"platform": "darwin"})
    )
    listener = processes.Listener()
    with closing(processes.Process(1, listener)) as process:
        # A forked job would be the child of the fork server's watcher.
        assert process.call(os.getppid) == os.getpid()
        pid = process.call(os.getpid)
        threading.Timer(0.2, listener.cancelled.set).start()
        with pytest.raises(CancelledError):
            process.call(time.sleep, 600)
    wait_for(lambda: has_ended(pid))


@pytest.mark.parametrize(
    ("library", "unusable", "usable"), [("pandas", "2.2.1", "2.2.2"), ("h5py", "3.12.0", "3.12.1")]
)
def test_releases_that_need_numpy_1_or_were_withdrawn_are_excluded(library, unusable, usable):
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (versions,) = (need.specifier for need in map(Requirement, listed) if need.name == library)
    assert unusable not in versions and usable in versions
