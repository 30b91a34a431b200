"""A network with a first stage on a coarse level, and a fine stage for each level above it."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from bench_pde.arguments import require_counts
from bench_pde.fem.boundary import Boundary, as_boundary
from bench_pde.fem.grid import Field, Grid, levels_from, offset_of
from bench_pde.fem.omitted_dimension import dimension_to_build
from bench_pde.nn.networks.cascade_stages import (
    FineStage,
    FirstStage,
    spread,
    with_channels,
)
from bench_pde.nn.networks.layers import CHANNELS_LAST, set_layout
from bench_pde.nn.prolongation import subsampled

# The other means of kappa differ little from its geometric mean, so the differences are scaled up.
DIFFERENCE_GAIN = 3.0
# A field keeps its units if its largest magnitude lies in MODERATE, and is at most MAX_OFFSET_RATIO
# times the range of its values.
MODERATE = (1e-9, 1e9)
MAX_OFFSET_RATIO = 16


def _units_of(values: Field) -> tuple[float, float]:
    """Return an offset and a unit with which float32 holds the values well, usually 0 and 1."""
    size = float(np.abs(values).max(initial=0))
    is_moderate = MODERATE[0] <= size <= MODERATE[1]
    if not size or (is_moderate and size <= MAX_OFFSET_RATIO * np.ptp(values)):
        return 0.0, 1.0
    return offset_of(values), float(np.ptp(values)) or size


def _averaged(fields: Any) -> Any:
    """Average a batch onto the next coarser grid, with weights 1/4, 1/2, 1/4 along each axis."""
    dimension = fields.ndim - 1
    if isinstance(fields, Tensor):
        x = nn.functional.pad(fields, (1, 1) * dimension, "reflect")
    else:
        x = np.pad(fields, ((0, 0), *[(1, 1)] * dimension), "reflect")  # type: ignore[assignment]
    for axis in range(1, fields.ndim):
        before = [slice(None)] * axis
        x = x[*before, :-2:2] + 2 * x[*before, 1::2] + x[*before, 2::2]
    return x / 4**dimension


class Cascade(nn.Module):
    """The network of the model mlnet-compact, which predicts u in stages from coarse to fine.

    The first stage predicts the whole solution on a coarse level. Each finer level has a fine
    stage, which corrects the prediction of the level below.

    Parameters
    ----------
    cells
        The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
    coarse_cells
        The largest number of cells for the first stage. The stage works on the finest level that
        has at most this number, or on the coarsest level if none has.
    channels
        The number of channels of each U-Net in the first stage.
    unets
        The number of U-Nets in the first stage.
    fine_channels
        The number of channels of each fine stage.
    fine_layers
        The number of layers of each fine stage.
    halvings
        The number of times that the first stage halves its grid before it applies its U-Nets.
    kappa_means
        Whether the first stage also receives the arithmetic and harmonic means of kappa, and the
        nodal values of kappa.
    symmetric
        Whether to average the prediction over the symmetries of the triangulation. A square has
        4 of them, and a cube has 12.
    boundary
        The case's `boundary`, which says where u is known. By default, u = 0 on all of it.
    further
        The names of the fields that the network reads besides kappa.
    obstacle
        The name of the obstacle's field if the obstacle varies, or else the obstacle that all
        samples share. No stage predicts a value below the obstacle.
    dimension
        The number of axes of one field, which is 2 by default. With 3, each shape has a third axis
        of nodes. A model on a cube must give it.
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
        boundary: Boundary | None = None,
        further: Sequence[str] = (),
        obstacle: str | float | Field | None = None,
        dimension: int | None = None,
    ) -> None:
        super().__init__()
        dimension = dimension_to_build(dimension)
        require_counts(
            cells=cells,
            coarse_cells=coarse_cells,
            channels=channels,
            unets=unets,
            fine_channels=fine_channels,
        )
        self.grids, self.dimension = levels_from(cells, coarse_cells), dimension
        boundary = as_boundary(boundary, dimension, needs_value=False)
        self.kappa_means, self.further, self.obstacle = kappa_means, further, obstacle
        constraints: dict[str, Any] = {"boundary": boundary, "has_obstacle": obstacle is not None}
        fields = (4 if kappa_means else 1) + len(further)
        self.first = FirstStage(
            self.grids[0],
            channels,
            unets,
            symmetric=symmetric,
            halvings=halvings,
            fields=fields,
            **constraints,
        )
        self.fine = nn.ModuleList(
            FineStage(n, fine_channels, fine_layers, further=len(further), **constraints)
            for n in self.grids[1:]
        )
        if further:
            self.register_buffer("field_means", torch.ones(len(further), *[1] * dimension))
            self.register_buffer("field_scales", torch.ones(len(further), *[1] * dimension))
        self.register_buffer("mean", torch.zeros(Grid(cells, dimension).shape))
        # `units` holds the offset and the unit of u and of each further field. `mean` is in u's
        # units.
        self.units = dict.fromkeys(["u", *further], (0.0, 1.0))
        self.register_buffer("kappa_mean", torch.zeros(()))
        self.register_buffer("kappa_scale", torch.ones(()))

    def channels_last(self) -> Self:
        """Store the weights in PyTorch's faster channels-last format, and return the network."""
        set_layout(self, CHANNELS_LAST[self.dimension], self.dimension)
        return self

    def _tensor(self, array: float | Field | Tensor) -> Tensor:
        """Convert an array to a tensor with the network's dtype and device."""
        return (array if isinstance(array, Tensor) else torch.tensor(array)).to(self.mean)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if set(self.units.values()) != {(0, 1)}:
            destination[f"{prefix}units"] = torch.tensor(
                [*self.units.values()], dtype=torch.float64
            )

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        if (units := state_dict.pop(f"{prefix}units", None)) is not None:
            self.units = dict(zip(self.units, map(tuple, units.tolist()), strict=True))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _in_units(self, name: str, values: Any) -> Tensor:
        """Convert u or the further field `name` to its own units, and then round it to float32."""
        offset, unit = self.units[name]
        if (offset, unit) == (0, 1):
            return self._tensor(values)
        # Boundary values are 0 away from the Dirichlet boundaries, and must stay 0 there.
        offsets = torch.as_tensor(values != 0).double() if name == "boundary_values" else 1
        exact = torch.as_tensor(values, dtype=torch.float64)
        return self._tensor((exact - offset * offsets) / unit)

    def solution(self, deviation: Tensor) -> Tensor:
        """Return u in float64 and in physical units, given its deviation from the mean."""
        offset, unit = self.units["u"]
        u = deviation.double() + self.mean.to(deviation.device)
        return u if (offset, unit) == (0, 1) else offset + unit * u

    def calibrate(self, kappa: Field, mean: Field, /, **fields: Field) -> None:
        """Store the mean solution, and the statistics of some training inputs for standardising."""
        self.units["u"] = _units_of(mean)
        for name in self.further:
            field = fields[name]
            self.units[name] = _units_of(field[field != 0] if name == "boundary_values" else field)
        for k, name in enumerate(self.further):
            values = self._in_units(name, fields[name])
            self.field_means[k] = values.mean()
            self.field_scales[k] = spread(values - values.mean())
        logarithm = self._tensor(np.log(kappa))
        self.mean.copy_(self._in_units("u", mean))
        if self.first.symmetric:
            images = [mirror(self.mean) for mirror in self.first.mirrors]
            self.mean.copy_(torch.stack(images).mean(0))
        self.kappa_mean.copy_(logarithm.mean())
        self.kappa_scale.copy_(spread(logarithm - self.kappa_mean))

    def on_level(self, u: Any, stage: int) -> Any:
        """Subsample a field from the finest grid to the grid of the stage with this number."""
        return subsampled(u, self.grids[-1] // self.grids[stage], self.dimension)

    def _pyramid(self, fields: Field) -> list[Field]:
        """Return the fields averaged onto the grid of each stage, coarsest first."""
        pyramid = [fields]
        while len(pyramid) < len(self.grids):
            pyramid.insert(0, _averaged(pyramid[0]))
        return pyramid

    def inputs(self, kappa: Any, **fields: Any) -> list[Tensor]:
        """Return the input of each stage, which is standardised log kappa averaged onto its grid.

        Averaging keeps the information of where a jump lies between nodes. A single average cannot
        tell a small, strong inclusion from a large, weak one, however. With `kappa_means`, the
        first stage therefore also gets the arithmetic mean, the harmonic mean and the nodal values.

        Further fields follow as channels. The last channel is the obstacle's deviation from the
        mean solution, if there is an obstacle.
        """
        xp: Any = torch if isinstance(kappa, Tensor) else np
        pyramid = self._pyramid(kappa.log() if xp is torch else np.log(kappa, dtype=np.float32))
        inputs = [(self._tensor(x) - self.kappa_mean) / self.kappa_scale for x in pyramid]
        if self.kappa_means:
            arithmetic, harmonic = (
                sign * xp.log(self._pyramid(xp.exp(sign * pyramid[-1]))[0]) for sign in (1, -1)
            )
            nodal = self.on_level(pyramid[-1], 0)
            means = xp.stack([arithmetic, harmonic, nodal], 1) - pyramid[0][:, None]
            differences = DIFFERENCE_GAIN / self.kappa_scale * self._tensor(means)
            inputs[0] = torch.cat([inputs[0][:, None], differences], 1)
        extra_channels = [
            (self._in_units(name, fields[name]) - self.field_means[k]) / self.field_scales[k]
            for k, name in enumerate(self.further)
        ]
        if (obstacle := self.obstacle) is not None:
            psi = self._in_units("u", fields[obstacle] if isinstance(obstacle, str) else obstacle)
            extra_channels.append((psi - self.mean).expand(kappa.shape))
        if extra_channels:
            for stage, x in enumerate(inputs):
                added = torch.stack([self.on_level(field, stage) for field in extra_channels], 1)
                inputs[stage] = torch.cat([with_channels(x, self.dimension), added], 1)
        return inputs

    def targets(self, u: Field) -> list[Tensor]:
        """Return u's deviation from the mean on each stage's grid, up to the grid of `u` itself."""
        cells = u.shape[-1] - 1
        last = self.grids.index(cells)
        deviation = self._in_units("u", u) - self.on_level(self.mean, last)
        return [subsampled(deviation, cells // n, self.dimension) for n in self.grids[: last + 1]]

    def forward(self, inputs: list[Tensor]) -> Tensor:
        """Predict the deviation from the mean solution, on the grid of the last of `inputs`."""
        u: Tensor = self.first(inputs[0])
        for stage, kappa in zip(self.fine, inputs[1:], strict=False):
            u = stage(kappa, u)
        return u

    @torch.no_grad()
    def deviations(self, inputs: list[Tensor]) -> Tensor:
        """Run `forward` without gradients, in batches of a size that suits the device."""
        nodes = 2**19 if self.mean.device.type == "cpu" else 2**22
        size = max(nodes // inputs[-1][0].numel(), 1)
        starts = range(0, len(inputs[-1]), size)
        inputs = [x[: len(inputs[-1])] for x in inputs]
        return torch.cat([self([x[start : start + size] for x in inputs]) for start in starts])

    def predict(self, kappa: Field, **fields: Field) -> Field:
        return self.solution(self.deviations(self.inputs(kappa, **fields)).cpu()).numpy()
