"""The solver, building data, and scoring."""

import tempfile
from functools import partial
from pathlib import Path

import bench_pde
from bench_pde.data.build import build_shard
from bench_pde.data.samples import stored
from bench_pde.data.store import Split
from bench_pde.fem.multigrid import solve_with_report


class Solve:
    params = (("lognormal-100", "cookie-fixed-64", "threshold-contrast-4096"), (320, 1280))
    param_names = ("case", "cells")

    def setup(self, name: str, cells: int) -> None:
        case = bench_pde.get_case(name)
        self.kappa = case.coefficient(case.sample("test", 0), cells)
        bench_pde.solve(self.kappa)

    def time_solve(self, name: str, cells: int) -> None:
        bench_pde.solve(self.kappa)

    def track_iterations(self, name: str, cells: int) -> int:
        return solve_with_report(self.kappa).iterations

    track_iterations.unit = "iterations"  # type: ignore[attr-defined]


class SolveInTorch:
    """A batch at 320 cells: of 2 fields on the CPU, and of 64 on CUDA."""

    params = ("cpu", "cuda")
    param_names = ("device",)

    def setup(self, device: str) -> None:
        import torch

        from bench_pde.nn import solve_batch

        if device == "cuda" and not torch.cuda.is_available():
            raise NotImplementedError("no GPU")  # asv's way to skip
        case = bench_pde.get_case("cookie-fixed-64")
        kappa = torch.tensor(case.coefficient(case.sample("test", 0), 320), device=device)
        self.solve = partial(solve_batch, kappa.repeat(64 if device == "cuda" else 2, 1, 1))
        self.time_solve(device)

    def time_solve(self, device: str) -> None:
        # Reading a value waits for the GPU.
        self.solve().max().item()


def _split(root: str, name: str, case: str = "uniform-100") -> Split:
    count, reference = (64, None) if name == "train" else (4, 1280)
    return Split(Path(root), bench_pde.get_case(case), name, 320, count, reference)


class Build:
    """One shard at 320 cells: 64 training samples, or 4 test samples with their reference."""

    params = (("train", "test"), ("uniform-100", "cookie-fixed-16"))
    param_names = ("split", "case")

    def setup(self, name: str, case: str) -> None:
        self.time_build(name, case)

    def time_build(self, name: str, case: str) -> None:
        with tempfile.TemporaryDirectory() as root:
            build_shard(_split(root, name, case).shards()[0])

    def peakmem_build(self, name: str, case: str) -> None:
        self.time_build(name, case)


class Score:
    """All four metrics of 4 predictions at 320 cells."""

    def setup(self) -> None:
        # Imported here, so that the other benchmarks of this file run on any commit.
        from bench_pde.job.scoring import Scorer

        self.scorer = Scorer
        self.root = tempfile.TemporaryDirectory()
        self.test = _split(self.root.name, "test")
        self.predicted = 1.1 * stored(self.test, "u")[:]
        self.time_score()

    def teardown(self) -> None:
        self.root.cleanup()

    def time_score(self) -> None:
        self.scorer(self.test).add(self.predicted)
