"""The spectral layer of the Fourier neural operators, which uses neuraloperator's weights.

In release 2.0.0 of that library, its own layer puts modes back into the wrong rows. That affects
all modes on an odd grid, and the negative modes wherever the layer changes the grid. The layer here
uses none of that code. It transforms by matrix products, because few modes are kept and the length
of a padded side is often a prime.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor, nn

# A Placement takes a frequency and the numbers of nodes of the input and of the output. It returns
# the frequency in the output, or None if the output drops that frequency.
Placement = Callable[[int, int, int], int | None]


def _in_place(frequency: int, source: int, target: int) -> int | None:
    """Keep a frequency unchanged if a grid of `target` nodes can hold it, and else drop it."""
    return frequency if -(target // 2) <= frequency <= (target - 1) // 2 else None


def _waves(nodes: int, frequencies: list[int]) -> Tensor:
    """Return exp(2 pi i f j / nodes), with a row for each node j and a column for each f."""
    phases = torch.outer(torch.arange(nodes), torch.tensor(frequencies)) % nodes
    return torch.exp(2j * math.pi / nodes * phases.double())


@lru_cache(maxsize=64)
def _rows(
    source: int, target: int, count: int, place: Placement, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Return the complex matrices of the Fourier transform along one axis, and back.

    They serve all axes but the last. The first maps `source` nodes to `count` frequencies around
    zero. The second maps those frequencies to `target` nodes.
    """
    frequencies = [k - count // 2 for k in range(count)]
    placed = [place(frequency, source, target) for frequency in frequencies]
    backward = _waves(target, [f or 0 for f in placed]) * torch.tensor(
        [f is not None for f in placed]
    )
    forward = _waves(source, frequencies).conj().T / source
    return forward.to(dtype.to_complex()).to(device), backward.to(dtype.to_complex()).to(device)


@lru_cache(maxsize=64)
def _columns(
    source: int, target: int, count: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Return the real matrices of the Fourier transform along the last axis, and back.

    The first maps `source` nodes to the real and imaginary parts of `count` frequencies. The second
    maps those parts to `target` nodes.
    """
    frequencies = list(range(count))
    # A frequency also stands for its negative, unless the two coincide on the target grid.
    weights = [0 if 2 * f > target else 1 if 2 * f in (0, target) else 2 for f in frequencies]
    forward, backward = (
        torch.view_as_real(waves.conj().resolve_conj()).flatten(1).to(dtype).to(device)
        for waves in (
            _waves(source, frequencies) / source,
            _waves(target, frequencies) * torch.tensor(weights),
        )
    )
    return forward, backward.T


def _convolve(
    layer: Any, place: Placement, x: Tensor, output_shape: tuple[int, ...] | None = None
) -> Tensor:
    """Apply the spectral convolution with the weights of a neuraloperator `layer` to `x`."""
    device_type = x.device.type
    if torch.amp.is_autocast_available(device_type) and torch.is_autocast_enabled(device_type):
        # Matrix products do not support complex numbers in 16 bits.
        with torch.autocast(device_type, enabled=False):
            return _convolve(layer, place, x.float(), output_shape)
    source, dimension = x.shape[2:], x.ndim - 2
    factors = layer.resolution_scaling_factor or (1,) * dimension
    target = output_shape or [round(n * factor) for n, factor in zip(source, factors, strict=True)]
    weight = layer.weight.to_tensor()
    rows = [min(layer.n_modes[axis], source[axis]) for axis in range(dimension - 1)]
    columns = min(layer.n_modes[-1], source[-1] // 2 + 1)
    for axis, count in enumerate(rows, 2):
        weight = weight.narrow(axis, (weight.shape[axis] - count) // 2, count)
    weight = weight[..., :columns]

    row_transforms = [
        _rows(source[axis], target[axis], count, place, x.dtype, x.device)
        for axis, count in enumerate(rows)
    ]
    to_columns, from_columns = _columns(source[-1], target[-1], columns, x.dtype, x.device)
    half = torch.view_as_complex((x @ to_columns).unflatten(-1, (-1, 2)))
    # With the modes in front, each product is one call on contiguous matrices.
    modes, weight = (tensor.movedim((0, 1), (-2, -1)) for tensor in (half, weight))
    for axis, (to_rows, _) in enumerate(row_transforms):
        modes = to_rows @ modes.reshape(*rows[:axis], source[axis], -1)
    half = modes.view(-1, *x.shape[:2]) @ weight.flatten(0, -3).contiguous()
    for axis, (_, from_rows) in reversed([*enumerate(row_transforms)]):
        half = from_rows @ half.reshape(*rows[: axis + 1], -1)
    half = half.view(*target[:-1], columns, len(x), -1).movedim((-2, -1), (0, 1))
    output = torch.view_as_real(half.contiguous()).flatten(-2) @ from_columns
    return output if layer.bias is None else output + layer.bias


def mend_spectral_layers(network: nn.Module, place: Placement = _in_place) -> nn.Module:
    """Correct the spectral layers of a neuraloperator model for any grid, and return the model.

    Parameters
    ----------
    network
        The model from the neuraloperator library. It is changed in place.
    place
        The rule that places each frequency in the output spectrum. Only old checkpoints need
        another rule than the default.
    """
    from neuralop.layers.spectral_convolution import SpectralConv

    for layer in network.modules():
        if isinstance(layer, SpectralConv):
            if layer.order not in (2, 3) or layer.complex_data or layer.separable:
                raise ValueError(
                    "mend_spectral_layers supports only real layers in two or three dimensions "
                    "that mix channels"
                )
            layer.forward = partial(_convolve, layer, place)
    return network
