"""What a run costs beside its training."""

import subprocess
import sys
import tempfile
from pathlib import Path

import bench_pde

from . import require

NETWORK = """
from torch import nn
from bench_pde import TorchBaseline

class Net(TorchBaseline):
    def network(self):
        first, last = nn.Conv2d(1, 8, 3, padding=1), nn.Conv2d(8, 1, 3, padding=1)
        return nn.Sequential(first, nn.GELU(), last)
"""


class Sweep:
    """Ten learning rates of a two-layer network on one case of `smoke`, as typed."""

    number, repeat, rounds, warmup_time = 1, 3, 1, 0

    def setup(self) -> None:
        self.root = tempfile.TemporaryDirectory()  # asv calls teardown after a skip too
        require(hasattr(bench_pde, "load_model"))
        Path(self.root.name, "net.py").write_text(NETWORK)
        bench_pde.load_dataset("uniform-10", "train", suite="smoke", data_dir=self.root.name)

    def teardown(self) -> None:
        self.root.cleanup()

    def time_sweep(self) -> None:
        rates = ",".join(f"{k}e-3" for k in range(1, 11))
        line = "run --suite smoke --case uniform-10 --model net.py --split validation --data-dir ."
        command = [
            sys.executable,
            "-m",
            "bench_pde",
            *line.split(),
            f"--option=learning_rate={rates}",
        ]
        subprocess.run(command, cwd=self.root.name, check=True, capture_output=True)
