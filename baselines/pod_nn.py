"""A tiny neural network from the problem's parameters to the coefficients of u in a fixed basis.

The basis consists of the principal components (POD modes) of u in the H1 norm, and makes up nearly
all of the model's parameter count. The network learns the part of the coefficients that a linear
least-squares fit misses. Each input is scaled by its influence on u.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from pydantic import PositiveInt
from torch import Tensor, nn

import bench_pde.nn
from bench_pde import Baseline, Field, PodBasis, Samples
from bench_pde.nn import Schedule


class PodNn(Baseline):
    revision = 1
    dimensions = (2, 3)
    inputs = ("y",)
    obeys_time_limit = True
    follows_training = False
    # The network is tiny, and the modes are expanded on the CPU.
    uses_device = False

    class Options(Baseline.Options, Schedule):
        modes: PositiveInt = 128
        """The number of POD modes in the basis of u."""
        snapshots: PositiveInt = 1024
        """The number of training samples from which the basis is computed."""
        width: PositiveInt = 128
        """The width of each hidden layer."""
        layers: PositiveInt = 2
        """The number of hidden layers."""
        epochs: int = 300
        batch_size: int = 64
        validate_every: int = 5

    @cached_property
    def _network(self) -> nn.Module:
        torch.manual_seed(self.task.seed)
        widths = [self.task.case.p, *[self.options.width] * self.options.layers]
        hidden: list[nn.Module] = []
        for inputs, outputs in pairwise(widths):
            hidden += [nn.Linear(inputs, outputs), nn.SiLU()]
        return nn.Sequential(*hidden, nn.Linear(widths[-1], len(self.modes))).to(self.task.device)

    def tensor(self, array: Field) -> Tensor:
        return torch.tensor(array, dtype=torch.float32, device=self.task.device)

    def linear(self, y: Field) -> Field:
        """Return the POD coefficients that the linear least-squares fit predicts for each y."""
        return np.asarray(self.slopes[0] + y @ self.slopes[1:])

    def fit(self, train: Samples, validation: Samples) -> None:
        snapshots, dimension = self.options.snapshots, self.task.dimension
        pod = PodBasis.fit(train.u[:snapshots], self.options.modes, dimension=dimension)
        self.mean, self.modes = pod.mean, pod.modes
        coefficients = pod.project(train.u)
        self.slopes = np.linalg.lstsq(np.c_[np.ones(len(train)), train.y], coefficients)[0]
        # Inputs are scaled by their influence, or else the network would fit noise to the weak
        # inputs.
        influence = np.linalg.norm(self.slopes[1:], axis=1)
        self.input_scale = influence / influence.max() / train.y.std()
        remainder = coefficients - self.linear(train.y)
        self.output_scale = float(np.sqrt(np.square(remainder).sum(1).mean())) or 1.0
        x, target = (
            self.tensor(train.y * self.input_scale),
            self.tensor(remainder / self.output_scale),
        )
        held_out = pod.project(validation.u)
        size = bench_pde.squared_norm(pod.mean, dimension=dimension) * len(validation)

        def validate() -> float:
            return float(np.linalg.norm(self.coefficients(validation.y) - held_out) / np.sqrt(size))

        progress = bench_pde.nn.train(
            self._network,
            self.options,
            counts=[len(train)],
            loss=lambda batch: (
                (self._network(x[batch.indices]) - target[batch.indices]).square().sum(1)
            ),
            validate=validate,
            seed=self.task.seed,
            checkpoint=self.task.scratch and self.task.scratch / "training.safetensors",
            max_seconds=self.task.max_train_seconds,
            on_progress=self.task.report_progress,
            on_curves=self.report_curves,
        )
        self.resumed_seconds = progress.resumed_seconds

    @torch.no_grad()
    def coefficients(self, y: Field) -> Field:
        """Predict the POD coefficients of u for each y, as the linear fit plus the network."""
        remainder = self._network(self.tensor(y * self.input_scale)).cpu().double().numpy()
        return np.asarray(self.linear(y) + self.output_scale * remainder)

    def predict(self, y: Field, kappa: Field) -> Field:
        return PodBasis(self.mean, self.modes).expand(self.coefficients(y))

    def linear_outputs(self, observe: Callable[[Field], Field]) -> Callable[[Field], Field]:
        basis = PodBasis(self.mean, self.modes).observed(observe)
        return lambda y: basis.expand(self.coefficients(y))

    def count_parameters(self) -> int:
        return super().count_parameters() + bench_pde.nn.count_parameters(self._network)

    def save(self, directory: Path) -> None:
        super().save(directory)
        bench_pde.nn.save_weights(self._network, directory / "weights.safetensors")

    def load(self, directory: Path) -> None:
        super().load(directory)
        bench_pde.nn.load_weights(self._network, directory / "weights.safetensors")
