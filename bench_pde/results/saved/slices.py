"""Chooses the plane sections in which a figure shows the fields of a sample."""

from dataclasses import dataclass

import numpy as np

from bench_pde.fem.grid import Field


@dataclass(frozen=True)
class Slice:
    """The whole square, or a plane through the cube on which one coordinate is constant."""

    axis: int | None = None
    """The axis along which the cube is cut, counted from 0. It is None for the square."""
    position: float = 0.0

    def _node(self, field: Field) -> int:
        return round(self.position * (len(field) - 1))

    def of(self, field: Field) -> Field:
        """Return a field's values in this slice, or in the nearest plane of the field's nodes."""
        return field if self.axis is None else field.take(self._node(field), self.axis)

    @property
    def labels(self) -> list[str]:
        """The names of the two axes that the slice keeps."""
        return [f"$x_{axis + 1}$" for axis in range(3) if axis != self.axis][:2]

    def place(self, field: Field) -> str:
        """Return where `of` cuts this field, such as "x₃ = 0.5", or "" for the square."""
        if self.axis is None:
            return ""
        return f"x{'₁₂₃'[self.axis]} = {self._node(field) / (len(field) - 1):.3g}"


def _telling_slice(field: Field, axis: int) -> Slice:
    """Return the slice across an axis, in the cube's middle half, in which the field varies most.

    The central plane may pass between all inclusions, and u is often constant on the faces.
    """
    cells = len(field) - 1
    inner = [node for node in range(cells + 1) if cells <= 4 * node <= 3 * cells]
    central_first = sorted(inner, key=lambda node: abs(2 * node - cells))
    spreads = [field.take(node, axis).std() for node in central_first]
    return Slice(axis, central_first[np.argmax(spreads)] / cells)


def slices_of(field: Field) -> list[Slice]:
    """Return the slices that show one field: the square itself, or three planes of the cube."""
    if field.ndim == 2:
        return [Slice()]
    return [_telling_slice(field, axis) for axis in (2, 1, 0)]
