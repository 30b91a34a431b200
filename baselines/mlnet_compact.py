"""A neural network like ML-Net, sized for a CPU.

It sees log kappa, the other fields that vary, and training solutions, but neither the operator nor
residuals. With an obstacle, each stage is clipped to it, and a fine one also sees the gap above it.

Its stages train one after another. The first predicts the whole solution on a coarse level with
U-Nets. Each later one corrects the prediction of the level below, and starts from the weights of
the fine stage below it. Fine stages have no padding, so they train on small crops and few samples.
Layers are gated: features of u pass through linear layers only, multiplied by features of kappa,
because the equation couples the two by products. Targets are scaled deviations from the mean field.
Galerkin targets are shifted to the mean of the finest ones, because a local stage cannot undo a
coarse mesh's smooth error.

A suite's [training] does not apply to it. Its learning curve gives the error on the level in
training, and so jumps where a stage begins.
"""

from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor

import bench_pde.nn
from bench_pde import Baseline, Field, NotApplicable, Samples
from bench_pde.nn import Cascade, CascadeSchedule


class MLNetCompact(Baseline):
    revision = 1
    inputs = ("fields",)
    obeys_time_limit = True
    multilevel = True
    follows_training = False
    trains_on_crops = True

    class Options(Baseline.Options, CascadeSchedule):
        """
        coarse_cells: The first stage is on the finest level of at most so many cells.
        channels: Of the first stage.
        unets: Of the first stage.
        fine_channels: Of a fine stage.
        fine_layers: Of a fine stage.
        halvings: The first stage's U-Nets work so many levels below its own.
        kappa_means: It also sees arithmetic and harmonic means of kappa, and its nodal values.
        symmetric: It predicts the mean over the mesh's mirror images, if the equation has them.
        decay: As for torch models.
        targets: As for torch models.
        """

        validation_samples: PositiveInt | None = 64
        coarse_cells: PositiveInt = 40
        channels: PositiveInt = 16
        unets: PositiveInt = 2
        fine_channels: PositiveInt = 32
        fine_layers: PositiveInt = 3
        halvings: NonNegativeInt = 1
        kappa_means: bool = False
        symmetric: bool = False
        decay: bool = False
        targets: Literal["subsampled", "galerkin"] = "subsampled"

    def network(self) -> Cascade:
        torch.manual_seed(self.task.seed)
        names = {"coarse_cells", "channels", "unets", "fine_channels", "fine_layers"}
        names |= {"halvings", "kappa_means", "symmetric"}
        shape, case = self.options.model_dump(include=names), self.task.case
        if not case.has_positive_kappa:
            raise NotApplicable(f"it needs log kappa, but kappa of {case.name} is not positive")
        shape["symmetric"] &= case.is_symmetric
        if case.has_obstacle:
            shared = self.task.posed.get("obstacle", "obstacle")
            shape["obstacle"] = case.finite_obstacle(shared) if np.ndim(shared) else shared
        network = Cascade(self.task.cells, further=case.further, boundary=case.boundary, **shape)
        network.to(self.task.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        return network

    @cached_property
    def module(self) -> Cascade:
        return self.network()

    def fit(self, train: Samples, validation: Samples) -> None:
        progress = bench_pde.nn.train_cascade(
            self.module,
            self.options,
            train,
            validation,
            seed=self.task.seed,
            scratch=self.task.scratch,
            max_seconds=self.task.max_train_seconds,
            on_progress=self.task.report_progress,
        )
        self.history, self.resumed_seconds = progress.history, progress.resumed_seconds

    def predict(self, y: Field, kappa: Field, **fields: Field) -> Field:
        return self.module.predict(kappa, **fields)

    def _differentiable(self, y: Tensor, **fields: Tensor) -> Tensor:
        return self.module.solution(self.module(self.module.inputs(**fields)))

    def estimate_seconds(self, train_counts: list[int], validation_count: int) -> float:
        network = self.network()
        samples = train_counts[-len(network.grids) :][0]
        return bench_pde.nn.cascade_seconds(network, self.options, samples)

    def count_parameters(self) -> int:
        return bench_pde.nn.count_parameters(self.module)

    def save(self, directory: Path) -> None:
        bench_pde.nn.save_weights(self.module, directory / "weights.safetensors")

    def load(self, directory: Path) -> None:
        bench_pde.nn.load_weights(self.module, directory / "weights.safetensors")
