"""ML-Net, UNetSeq and FNO at the paper's size, on the CPU and on CUDA."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import bench_pde
from bench_pde.job.definition import Job
from bench_pde.machine.timing import peak_device_bytes, peak_memory_bytes, synchronise
from bench_pde.running.request import Request
from bench_pde.running.selection import select_jobs

MODELS = ("mlnet", "unetseq", "fno")
DEVICES = ("cpu", "cuda")


def unit(name: str) -> Callable[[Any], Any]:
    def label(benchmark: Any) -> Any:
        benchmark.unit = name
        return benchmark

    return label


def create(suite: str, name: str, device: str, data_dir: str = os.curdir) -> tuple[Job, Any]:
    import torch

    if device == "cuda" and not torch.cuda.is_available():
        raise NotImplementedError("no GPU")  # asv's way to skip
    job = select_jobs(Request.of(suite, [name], ["uniform-100"], data_dir=Path(data_dir)))[0]
    return job, job.entry.create(bench_pde.Task(job.case, job.protocol.cells, device=device))


class _PaperSize:
    """One sample at a time on the CPU, and the paper's batch on CUDA."""

    params = (MODELS, DEVICES)
    param_names = ("model", "device")
    number, repeat, rounds, warmup_time = 1, 5, 1, 0

    def setup(self, name: str, device: str) -> None:
        self.job, self.model = create("full", name, device)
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
        return peak_device_bytes(device) or peak_memory_bytes()


class Size(_PaperSize):
    @unit("parameters")
    def track_parameters(self, name: str, device: str) -> int:
        return int(self.model.count_parameters())

    @unit("FLOPs")
    def track_flops(self, name: str, device: str) -> int:
        """Convolutions and matrix products of one sample's forward pass."""
        import torch
        from torch.utils.flop_counter import FlopCounterMode

        with FlopCounterMode(display=False) as counter:
            self.model.module(torch.ones(1, 1, 321, 321, device=device))
        return int(counter.get_total_flops())

    @unit("hours")
    def track_protocol_hours(self, name: str, device: str) -> float:
        """One training of the `full` suite, projected from a few steps."""
        return float(self.model.estimate_seconds(self.job.train_counts, 1024)) / 3600


class ShortTraining:
    """The `smoke` suite's training, whose steps are fixed."""

    params = (MODELS, DEVICES)
    param_names = ("model", "device")

    def setup(self, name: str, device: str) -> None:
        self.root = tempfile.TemporaryDirectory()
        self.job, self.model = create("smoke", name, device, self.root.name)

    def teardown(self, name: str, device: str) -> None:
        self.root.cleanup()

    @unit("validation MRH1")
    def track_error(self, name: str, device: str) -> float:
        self.model.fit(*self.job.samples())
        return float(self.model.history[-1][1])
