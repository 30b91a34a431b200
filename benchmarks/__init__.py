"""asv benchmarks. asv.conf.json gives them one thread, so that the core count does not matter.

asv runs one copy of them against every commit, so they use public names alone. One that needs a
name which an earlier commit lacks calls `require` in its setup, and is skipped there.
"""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

# With --python=same, asv installs nothing, but stores the results under the checkout's commit. So
# the checkout must come before any installed copy, here and in the processes that benchmarks start.
# asv sets ASV_ENV_DIR only in the environments into which it has installed a commit itself.
if "ASV_ENV_DIR" not in os.environ:
    checkout = str(Path(__file__).resolve().parents[1])
    sys.path.insert(0, checkout)
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [checkout, os.getenv("PYTHONPATH")]))

import bench_pde


def built_in(file: str) -> Path:
    """A wheel carries the built-in files inside the package, and a checkout beside it."""
    package = Path(bench_pde.__file__).parent
    return (package / "bundled" if (package / "bundled").is_dir() else package.parent) / file


def require(is_there: bool) -> None:
    if not is_there:
        raise NotImplementedError  # asv's way to skip


def require_device(device: str) -> None:
    import torch

    require(device == "cpu" or torch.cuda.is_available())


def unit(name: str) -> Callable[[Any], Any]:
    def label(benchmark: Any) -> Any:
        benchmark.unit = name
        return benchmark

    return label
