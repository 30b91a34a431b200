"""The solver, building data, and scoring."""

import inspect
import itertools
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

import bench_pde

from . import built_in, require, require_device, unit


class Solve:
    params = (("lognormal-100", "cookie-fixed-64", "threshold-contrast-4096"), (320, 1280))
    param_names = ("case", "cells")

    def setup(self, name: str, cells: int) -> None:
        require(built_in(f"datasets/{name.rpartition('-')[0].replace('-', '_')}.py").exists())
        case = bench_pde.get_case(name)
        self.kappa = case.coefficient(case.sample("test", 0), cells)
        bench_pde.solve(self.kappa)

    def time_solve(self, name: str, cells: int) -> None:
        bench_pde.solve(self.kappa)

    @unit("iterations")
    def track_iterations(self, name: str, cells: int) -> int:
        for limit in itertools.count(1):
            with suppress(bench_pde.ConvergenceError):
                bench_pde.solve(self.kappa, max_iterations=limit)
                break
        return limit


class SolveOnCube:
    """A coefficient that jumps between 3 and 12 along a wavy surface."""

    params = (40, 160)
    param_names = ("cells",)

    def setup(self, cells: int) -> None:
        require("dimension" in inspect.signature(bench_pde.solve).parameters)
        x1, x2, x3 = np.ix_(*[np.linspace(0, 1, cells + 1)] * 3)
        waves = np.sin(7 * x1 + 3 * x2) + np.sin(9 * x2 - 4 * x3) + np.cos(8 * x3 + 2 * x1)
        self.kappa = np.where(waves > 0, 12.0, 3.0)
        self.time_solve(cells)

    def time_solve(self, cells: int) -> None:
        bench_pde.solve(self.kappa, dimension=3)

    def peakmem_solve(self, cells: int) -> None:
        self.time_solve(cells)

    @unit("iterations")
    def track_iterations(self, cells: int) -> int:
        return bench_pde.solve(self.kappa, dimension=3, return_report=True)[1].iterations


class SolveAboveObstacle:
    params = (("obstacle-flat-50", "obstacle-rough-220"), (320, 1280))
    param_names = ("case", "cells")

    def setup(self, name: str, cells: int) -> None:
        require(built_in("datasets/obstacle_rough.py").exists())
        case = bench_pde.get_case(name)
        y = case.sample("test", 0)
        self.solve = partial(bench_pde.solve, case.coefficient(y, cells), **case.posed(cells, y))
        self.solve()

    def time_solve(self, name: str, cells: int) -> None:
        self.solve()


class SolveInTorch:
    """A batch at 320 cells: of 2 fields on the CPU, and of 64 on CUDA."""

    params = ("cpu", "cuda")
    param_names = ("device",)

    def setup(self, device: str) -> None:
        import torch

        import bench_pde.nn

        require(hasattr(bench_pde.nn, "solve_batch"))
        require_device(device)
        case = bench_pde.get_case("cookie-fixed-64")
        kappa = torch.tensor(case.coefficient(case.sample("test", 0), 320), device=device)
        self.solve = partial(
            bench_pde.nn.solve_batch, kappa.repeat(64 if device == "cuda" else 2, 1, 1)
        )
        self.time_solve(device)

    def time_solve(self, device: str) -> None:
        # Reading a value waits for the GPU.
        self.solve().max().item()


class _OneShard:
    """At 320 cells: 64 training samples, or 4 test samples with their reference."""

    def setup(self, *parameters: str) -> None:
        self.root = tempfile.TemporaryDirectory()
        self.suite = Path(self.root.name, "shard.toml")
        self.suite.write_text('extends = "full"\nsamples = { train = 64, test = 4 }')

    def teardown(self, *parameters: str) -> None:
        self.root.cleanup()


class Build(_OneShard):
    params = (("train", "test"), ("uniform-100", "cookie-fixed-16"))
    param_names = ("split", "case")

    def setup(self, *parameters: str) -> None:
        super().setup()
        self.time_build(*parameters)

    def time_build(self, split: str, case: str) -> None:
        with tempfile.TemporaryDirectory() as root:
            bench_pde.load_dataset(case, split, suite=self.suite, data_dir=root)

    def peakmem_build(self, split: str, case: str) -> None:
        self.time_build(split, case)


class Score(_OneShard):
    """All four metrics, with the checks of the stored data."""

    def setup(self, *parameters: str) -> None:
        super().setup()
        test = bench_pde.load_dataset("uniform-100", suite=self.suite, data_dir=self.root.name)
        self.predicted = 1.1 * test.u.values
        self.time_score()

    def time_score(self) -> None:
        bench_pde.evaluate(
            self.predicted, suite=self.suite, case="uniform-100", data_dir=self.root.name
        )


class Estimate:
    """Multilevel Monte Carlo, which spends its time on small grids."""

    number, repeat, rounds, warmup_time = 1, 3, 1, 0

    def setup(self) -> None:
        require(hasattr(bench_pde, "estimate"))
        bench_pde.estimate("flow-cell-4096", "flux", cells=80, tolerance=0.1, workers=1)

    def time_estimate(self) -> None:
        bench_pde.estimate("flow-cell-4096", "flux", cells=80, tolerance=3e-3, workers=1)


class Infer:
    """Chains on a small grid, where their own steps take about as long as the solves."""

    number, repeat, rounds, warmup_time = 1, 3, 1, 0

    def setup(self) -> None:
        require(hasattr(bench_pde, "infer"))
        self.time_infer()

    def time_infer(self) -> None:
        points = [(0.25, 0.25), (0.75, 0.75)]
        bench_pde.infer("cookie-fixed-4", points, [0.33, 0.3], 0.01, cells=20, workers=1)
