"""ML-Net, UNetSeq and FNO at the paper's size, on the CPU and on CUDA."""

import runpy
import tempfile
import tomllib
from typing import Any

import numpy as np
import torch
from asv_runner.benchmarks._maxrss import get_maxrss
from torch.utils.flop_counter import FlopCounterMode

import bench_pde

from . import built_in, require_device, unit

MODELS = ("mlnet", "unetseq", "fno")
DEVICES = ("cpu", "cuda")


def create(name: str, device: str) -> Any:
    """The commit's own adapter, with the options of its suite `full`."""
    require_device(device)
    suite = tomllib.loads(built_in("suites/full.toml").read_text("utf-8"))
    members = runpy.run_path(str(built_in(f"baselines/{name}.py"))).values()
    (adapter,) = (
        one for one in members if bench_pde.TorchBaseline in getattr(one, "__bases__", ())
    )
    task = bench_pde.Task(bench_pde.get_case("uniform-100"), suite["cells"], device=device)
    return adapter.create(task, **suite["training"] | suite["options"].get(name, {}))


def synchronise(device: str) -> None:
    if device == "cuda":
        torch.cuda.synchronize()


class _PaperSize:
    """One sample at a time on the CPU, and the paper's batch on CUDA."""

    params = (MODELS, DEVICES)
    param_names = ("model", "device")
    number, repeat, rounds, warmup_time = 1, 5, 1, 0

    def setup(self, name: str, device: str) -> None:
        self.model = create(name, device)
        self.batch = self.model.options.batch_size if device == "cuda" else 1
        self.y, self.kappa = np.zeros((self.batch, 100)), np.ones((self.batch, 321, 321))


class Forward(_PaperSize):
    def setup(self, name: str, device: str) -> None:
        super().setup(name, device)
        self.time_forward(name, device)

    def time_forward(self, name: str, device: str) -> None:
        self.model.predict(self.y, self.kappa)
        synchronise(device)


class Step(_PaperSize):
    def setup(self, name: str, device: str) -> None:
        super().setup(name, device)
        self.step = self.model.synthetic_step(self.batch)
        self.time_step(name, device)

    def time_step(self, name: str, device: str) -> None:
        self.step()
        synchronise(device)

    @unit("bytes")
    def track_peak_memory(self, name: str, device: str) -> int:
        return torch.cuda.max_memory_allocated() if device == "cuda" else get_maxrss()


class Size(_PaperSize):
    @unit("parameters")
    def track_parameters(self, name: str, device: str) -> int:
        return int(self.model.count_parameters())

    @unit("FLOPs")
    def track_flops(self, name: str, device: str) -> int:
        """Convolutions and matrix products of one sample's forward pass."""
        with FlopCounterMode(display=False) as counter:
            self.model.module(torch.ones(1, 1, 321, 321, device=device))
        return int(counter.get_total_flops())


class ShortTraining:
    """The `smoke` suite's training, whose steps are fixed."""

    params = (MODELS, DEVICES)
    param_names = ("model", "device")

    def setup_cache(self) -> dict[tuple[str, str], float]:
        errors: dict[tuple[str, str], float] = {}
        for device in DEVICES[: (1 + torch.cuda.is_available()) * hasattr(bench_pde, "run")]:
            with tempfile.TemporaryDirectory() as root:
                table = bench_pde.run(
                    "smoke", MODELS, "uniform-100", device=device, out=root, data_dir=root
                )
            errors |= {(row["model"], device): row["mrh1"] for _, row in table.iterrows()}
        return errors

    @unit("MRH1")
    def track_error(self, errors: dict[tuple[str, str], float], name: str, device: str) -> float:
        return errors.get((name, device), np.nan)
