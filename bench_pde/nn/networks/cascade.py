"""A first stage on a coarse level, and one fine stage for each level above it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bench_pde.arguments import require_counts
from bench_pde.fem.boundary import ZERO, Boundary
from bench_pde.fem.grid import Field, levels_from
from bench_pde.nn.networks.cascade_stages import (
    SYMMETRIES,
    FineStage,
    FirstStage,
    spread,
    with_channels,
)

# The other means of kappa differ little from its geometric one, so the differences are scaled up.
DIFFERENCE_GAIN = 3.0


def _averaged(fields: Any) -> Any:
    """Fields on the next coarser grid, with the weights 1/4, 1/2, 1/4 along each axis."""
    if isinstance(fields, Tensor):
        x = nn.functional.pad(fields, (1, 1, 1, 1), "reflect")
    else:
        x = np.pad(fields, ((0, 0), (1, 1), (1, 1)), "reflect")  # type: ignore[assignment]
    x = x[:, :-2:2] + 2 * x[:, 1::2] + x[:, 2::2]
    return (x[..., :-2:2] + 2 * x[..., 1::2] + x[..., 2::2]) / 16


class Cascade(nn.Module):
    """The network of mlnet-compact: a first stage, and a fine stage for each level above it.

    Parameters
    ----------
    cells
        The grid has so many cells a side, and one node more.
    coarse_cells
        The first stage is on the finest level of at most so many, or else on the coarsest.
    channels, unets, halvings
        Of the first stage, as for `GatedUNets`.
    fine_channels, fine_layers
        The width and depth of a fine stage.
    kappa_means
        Whether it also sees arithmetic and harmonic means of kappa, and its nodal values.
    symmetric
        Whether it predicts the mean over the mesh's mirror images.
    boundary
        The case's, which says where u is known.
    further
        The names of the other fields that it reads.
    obstacle
        The name of that field, or else what all samples have. No stage goes below it.
    """

    mean: Tensor
    kappa_mean: Tensor
    kappa_scale: Tensor
    field_means: Tensor
    field_scales: Tensor

    def __init__(
        self,
        cells: int,
        *,
        coarse_cells: int,
        channels: int,
        unets: int,
        fine_channels: int,
        fine_layers: int,
        halvings: int = 1,
        kappa_means: bool = False,
        symmetric: bool = False,
        boundary: Boundary = ZERO,
        further: Sequence[str] = (),
        obstacle: str | float | Field | None = None,
    ) -> None:
        super().__init__()
        require_counts(
            cells=cells,
            coarse_cells=coarse_cells,
            channels=channels,
            unets=unets,
            fine_channels=fine_channels,
        )
        self.grids = levels_from(cells, coarse_cells)
        self.kappa_means, self.further, self.obstacle = kappa_means, further, obstacle
        posed: dict[str, Any] = {"boundary": boundary, "has_obstacle": obstacle is not None}
        fields = (4 if kappa_means else 1) + len(further)
        self.first = FirstStage(
            self.grids[0],
            channels,
            unets,
            symmetric=symmetric,
            halvings=halvings,
            fields=fields,
            **posed,
        )
        self.fine = nn.ModuleList(
            FineStage(n, fine_channels, fine_layers, further=len(further), **posed)
            for n in self.grids[1:]
        )
        for name in ("field_means", "field_scales") if further else ():
            self.register_buffer(name, torch.ones(len(further), 1, 1))
        self.register_buffer("mean", torch.zeros(cells + 1, cells + 1))
        self.register_buffer("kappa_mean", torch.zeros(()))
        self.register_buffer("kappa_scale", torch.ones(()))

    def _tensor(self, array: float | Field | Tensor) -> Tensor:
        return (array if isinstance(array, Tensor) else torch.tensor(array)).to(self.mean)

    def calibrate(self, kappa: Field, mean: Field, /, **fields: Field) -> None:
        """Take the statistics of some inputs, and the mean solution."""
        for k, values in enumerate(self._tensor(fields[name]) for name in self.further):
            self.field_means[k] = values.mean()
            self.field_scales[k] = spread(values - values.mean())
        logarithm = self._tensor(np.log(kappa))
        self.mean.copy_(self._tensor(mean))
        if self.first.symmetric:
            self.mean.copy_(torch.stack([mirror(self.mean) for mirror in SYMMETRIES]).mean(0))
        self.kappa_mean.copy_(logarithm.mean())
        self.kappa_scale.copy_(spread(logarithm - self.kappa_mean))

    def on_level(self, u: Tensor, stage: int) -> Tensor:
        step = self.grids[-1] // self.grids[stage]
        return u[..., ::step, ::step]

    def _pyramid(self, fields: Field) -> list[Field]:
        pyramid = [fields]
        while len(pyramid) < len(self.grids):
            pyramid.insert(0, _averaged(pyramid[0]))
        return pyramid

    def inputs(self, kappa: Any, **fields: Any) -> list[Tensor]:
        """Standardised log kappa for each stage. Averages keep where a jump lies between nodes.

        One average cannot tell a small, strong inclusion from a large, weak one. With
        `kappa_means`, the first stage also gets the arithmetic and harmonic mean, and nodal values.
        Further fields follow as channels, and last an obstacle's deviation from the mean.
        """
        xp: Any = torch if isinstance(kappa, Tensor) else np
        pyramid = self._pyramid(kappa.log() if xp is torch else np.log(kappa, dtype=np.float32))
        inputs = [(self._tensor(x) - self.kappa_mean) / self.kappa_scale for x in pyramid]
        if self.kappa_means:
            others = [s * xp.log(self._pyramid(xp.exp(s * pyramid[-1]))[0]) for s in (1, -1)]
            step = self.grids[-1] // self.grids[0]
            means = xp.stack([*others, pyramid[-1][:, ::step, ::step]], 1) - pyramid[0][:, None]
            differences = DIFFERENCE_GAIN / self.kappa_scale * self._tensor(means)
            inputs[0] = torch.cat([inputs[0][:, None], differences], 1)
        more = [
            (self._tensor(fields[name]) - self.field_means[k]) / self.field_scales[k]
            for k, name in enumerate(self.further)
        ]
        if (obstacle := self.obstacle) is not None:
            psi = self._tensor(fields[obstacle] if isinstance(obstacle, str) else obstacle)
            more.append((psi - self.mean).expand(kappa.shape))
        for stage, x in enumerate(inputs if more else ()):
            added = torch.stack([self.on_level(one, stage) for one in more], 1)
            inputs[stage] = torch.cat([with_channels(x), added], 1)
        return inputs

    def targets(self, u: Field) -> list[Tensor]:
        """Deviations from the mean for each stage, up to the one on whose level `u` is."""
        cells = u.shape[-1] - 1
        last = self.grids.index(cells)
        deviation = self._tensor(u) - self.on_level(self.mean, last)
        return [deviation[..., :: cells // n, :: cells // n] for n in self.grids[: last + 1]]

    def forward(self, inputs: list[Tensor]) -> Tensor:
        """The deviation from the mean, on the level of the last of `inputs`."""
        u: Tensor = self.first(inputs[0])
        for stage, kappa in zip(self.fine, inputs[1:], strict=False):
            u = stage(kappa, u)
        return u

    @torch.no_grad()
    def deviations(self, inputs: list[Tensor]) -> Tensor:
        """`forward` without gradients, on as many samples at a time as suits the device."""
        nodes = 2**19 if self.mean.device.type == "cpu" else 2**22
        size = max(nodes // inputs[-1][0].numel(), 1)
        starts = range(0, len(inputs[-1]), size)
        inputs = [x[: len(inputs[-1])] for x in inputs]
        return torch.cat([self([x[at : at + size] for x in inputs]) for at in starts])

    def predict(self, kappa: Field, **fields: Field) -> Field:
        deviations = self.deviations(self.inputs(kappa, **fields)).cpu().numpy()
        return np.asarray(np.add(deviations, self.mean.cpu().numpy(), dtype=np.float64))
