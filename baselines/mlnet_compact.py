"""A neural network like ML-Net, sized for a CPU.

It learns from log kappa, the other fields that vary, and the training solutions. It uses neither
the equation's operator nor residuals. If the case has an obstacle, the prediction is clipped to the
obstacle on each level. Its height above the obstacle is then an input on the next level.

The network's stages train one after another. The first stage predicts the whole solution on a
coarse level, with U-Nets. Each later, fine stage corrects the prediction of the level below, and
starts from the weights of the fine stage below it. A fine stage looks only at nearby nodes, so it
can train on small crops of the grid. Each sample gives many crops, so a few samples are enough.

The layers are gated. One set of channels carries the current estimate of u, and passes only through
linear layers. These channels are multiplied by others that are computed from kappa, just as the
equation multiplies the gradient of u by kappa. The targets are scaled deviations from the mean
field.

With `targets = "galerkin"`, a coarse stage learns from solutions on its own coarse mesh. Those
solutions have a smooth discretisation error, which the later stages cannot correct, because they
see only small neighbourhoods. The coarse targets are therefore shifted, so that their mean equals
the mean of the finest solutions.

The table `[training]` of a suite does not apply to this model. Its learning curve gives the error
on the level that is being trained, so the curve jumps where a stage begins.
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
    dimensions = (2, 3)
    inputs = ("fields",)
    obeys_time_limit = True
    multilevel = True
    follows_training = False
    trains_on_crops = True

    class Options(Baseline.Options, CascadeSchedule):
        validation_samples: PositiveInt | None = 64
        coarse_cells: PositiveInt = 40
        """The first stage works on the finest level that has at most this number of cells."""
        channels: PositiveInt = 16
        """The number of channels of each U-Net in the first stage."""
        unets: PositiveInt = 2
        """The number of U-Nets in the first stage."""
        fine_channels: PositiveInt = 32
        """The number of channels of each fine stage."""
        fine_layers: PositiveInt = 3
        """The number of layers of each fine stage."""
        halvings: NonNegativeInt = 1
        """The number of times that the first stage halves its grid before it applies its U-Nets."""
        kappa_means: bool = False
        """Whether the first stage also reads the arithmetic and harmonic means of kappa, and the
        nodal values of kappa.
        """
        symmetric: bool = False
        """Whether to average the prediction over the mirror images of the input. Only symmetries
        of both the triangulation and the equation are used: 4 on a square, and 12 on a cube.
        """
        decay: bool = False
        """Whether each finer level gets half as many training samples."""
        targets: Literal["subsampled", "galerkin"] = "subsampled"
        """The source of a coarse level's target. "subsampled" takes the finest solution's values at
        the level's nodes, and "galerkin" solves the equation on that level.
        """

    def network(self) -> Cascade:
        torch.manual_seed(self.task.seed)
        names = {"coarse_cells", "channels", "unets", "fine_channels", "fine_layers"}
        names |= {"halvings", "kappa_means", "symmetric"}
        shape, case = self.options.model_dump(include=names), self.task.case
        if not case.has_positive_kappa:
            raise NotApplicable(
                f"the model needs the logarithm of kappa, but kappa of {case.name} is not positive"
            )
        shape["symmetric"] &= case.is_symmetric
        if case.has_obstacle:
            shared = self.task.posed.get("obstacle", "obstacle")
            shape["obstacle"] = case.finite_obstacle(shared) if np.ndim(shared) else shared
        shape |= {"further": case.further, "boundary": case.boundary, "dimension": case.dimension}
        return Cascade(self.task.cells, **shape).to(self.task.device).channels_last()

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
            on_curves=self.report_curves,
        )
        self.resumed_seconds = progress.resumed_seconds

    def predict(self, y: Field, kappa: Field, **fields: Field) -> Field:
        return self.module.predict(kappa, **fields)

    def _differentiable(self, y: Tensor, **fields: Tensor) -> Tensor:
        """Predict u from tensors, so that PyTorch can differentiate the prediction."""
        return self.module.solution(self.module(self.module.inputs(**fields)))

    def estimate_seconds(self, train_counts: list[int], validation_count: int) -> float:
        network = self.network()
        samples = train_counts[-len(network.grids) :][0]
        return bench_pde.nn.cascade_seconds(network, self.options, samples, validation_count)

    def count_parameters(self) -> int:
        return bench_pde.nn.count_parameters(self.module)

    def save(self, directory: Path) -> None:
        bench_pde.nn.save_weights(self.module, directory / "weights.safetensors")

    def load(self, directory: Path) -> None:
        bench_pde.nn.load_weights(self.module, directory / "weights.safetensors")
