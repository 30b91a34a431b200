"""Calls a network as its author wrote it, with its own inputs, precision, image size and output."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from bench_pde.errors import UsageError
from bench_pde.nn.training.memory import is_out_of_memory

# These are the 16-bit floating-point types.
NARROW = (torch.bfloat16, torch.float16)
# In `NetworkCall.inputs`, this stands for the argument that holds the parameters y.
Y = ("y",)

Shape = tuple[int, ...]


def _described(output: object) -> str:
    """Return the shapes of the tensors in a network's output, for an error message."""
    if isinstance(output, Tensor):
        return str(tuple(output.shape))
    if isinstance(output, Mapping):
        items = (f"{key!r}: {_described(value)}" for key, value in output.items())
        return f"{{{', '.join(items)}}}"
    if isinstance(output, list | tuple):
        return ", ".join(map(_described, output))
    return "None" if output is None else f"a {type(output).__name__}"


def _fitting_tensors(output: Any, shapes: list[list[Shape]]) -> list[Tensor] | None:
    """Return an output as one tensor for each level, or None if it does not have such shapes.

    `shapes` lists the accepted shapes for each level. A single field may be followed by other
    results, such as a hidden state, provided that none of those could be the field.
    """
    items = list(output) if isinstance(output, list | tuple) else [output]

    def fits(item: object, accepted: list[Shape]) -> bool:
        return isinstance(item, Tensor) and tuple(item.shape) in accepted

    if len(shapes) == 1 and not any(fits(item, shapes[0]) for item in items[1:]):
        items = items[:1]
    return items if len(items) == len(shapes) and all(map(fits, items, shapes)) else None


def _solution_tensors(output: Any, shapes: list[list[Shape]]) -> list[Tensor] | None:
    """Return the tensor of each level from any output of a network, or None if no shape fits.

    In an output with named entries, the entry "u" counts, or else the only entry that fits.
    """
    if is_dataclass(output):
        output = vars(output)
    elif hasattr(output, "_asdict"):
        output = output._asdict()
    if not isinstance(output, Mapping):
        return _fitting_tensors(output, shapes)
    if "u" in output:
        return _fitting_tensors(output["u"], shapes)
    names = [name for name, value in output.items() if _fitting_tensors(value, shapes)]
    if len(names) > 1:
        raise UsageError(
            f"the network returns the entries {' and '.join(map(repr, names))}, and each could be "
            'the solution. Name the right entry "u", or return it alone.'
        )
    return _fitting_tensors(output[names[0]] if names else [*output.values()], shapes)


@dataclass
class NetworkCall:
    """A network, together with the conventions by which it is called."""

    network: nn.Module
    grids: list[int]
    """The number of cells of each field that the network returns, coarsest first."""
    inputs: tuple[tuple[str, ...], ...] = (("kappa",),)
    """For each argument of the network, the names of the fields that are its channels, or `Y`."""
    side_multiple: int = 1
    narrow: torch.dtype | None = None
    """The 16-bit type in which the network computes, if any.

    Its weights are kept in float32, because small steps would otherwise be lost.
    """
    dimension: int = 2
    """The number of axes of one field."""
    needs_gradients: bool = False
    """Whether the forward pass differentiates something, and so fails under `no_grad`."""

    @property
    def dtype(self) -> torch.dtype:
        """The real floating-point type of the network's weights."""
        first = next(self.network.parameters(), None)
        return torch.float32 if first is None else first.dtype.to_real()

    @property
    def _padding(self) -> int:
        """The number of nodes that make the side of an input divisible by `side_multiple`."""
        return -(self.grids[-1] + 1) % self.side_multiple

    def __call__(self, inputs: Sequence[Tensor], levels: int | None = None) -> list[Tensor]:
        """Return the network's field on each level, each without an axis of channels."""
        try:
            return self.run(inputs, levels)[0]
        except Exception as error:
            # A network that calls squeeze() has never met a batch of one.
            if len(inputs[0]) == 1 and not self.network.training and not is_out_of_memory(error):
                with suppress(Exception):
                    fields, _ = self.run([torch.cat([x, x]) for x in inputs], levels)
                    return [field[:1] for field in fields]
            raise

    def run(self, inputs: Sequence[Tensor], levels: int | None) -> tuple[list[Tensor], Any]:
        """Call the network once. Return its field on each level, and its unchanged output."""
        count, extra, dimension = len(inputs[0]), self._padding, self.dimension
        if extra:
            margins = (0, extra) * dimension
            inputs = [pad(x, margins, "replicate") if x.ndim > 2 else x for x in inputs]
        with torch.autocast(inputs[0].device.type, self.narrow) if self.narrow else nullcontext():
            arguments = [x.to(self.narrow) for x in inputs] if self.narrow else inputs
            output = self.network(*arguments, levels) if levels else self.network(*arguments)
        nodes = [(cells + 1 + extra,) * dimension for cells in self.grids[:levels]]
        shapes: list[list[Shape]] = [
            [(count, 1, *n), (count, *n), (count, *n, 1), (count, math.prod(n))] for n in nodes
        ]
        if (tensors := _solution_tensors(output, shapes)) is None:
            raise UsageError(
                f"the network must return shape {', '.join(str(shape[0]) for shape in shapes)} for "
                f"an input of shape {tuple(inputs[-1].shape)}, but it returns {_described(output)}"
            )
        fields = [tensor.reshape(count, *n) for tensor, n in zip(tensors, nodes, strict=True)]
        fields = [x[:, *[slice(-extra)] * dimension] for x in fields] if extra else fields
        return [x.float() if x.dtype in NARROW else x for x in fields], output

    def evaluated(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        """Return the network's field on each level, without a graph for differentiation."""
        if not self.needs_gradients:
            try:
                with torch.no_grad():
                    return self(inputs)
            except RuntimeError as error:  # It may differentiate something in its forward pass.
                if is_out_of_memory(error):
                    raise
        with torch.enable_grad():
            fields = [x.detach() for x in self(inputs)]
        self.needs_gradients = True
        return fields

    def arguments(self, read: Callable[[str], Any], stack: Callable[..., Any]) -> list[Any]:
        """Assemble the network's arguments from the arrays that `read` returns by name.

        Each argument but y gets an axis of channels. `stack` is `np.stack` or `torch.stack`.
        """

        def argument(names: tuple[str, ...]) -> Any:
            if names == Y:
                return read("y")
            return stack([*map(read, names)], 1) if len(names) > 1 else read(names[0])[:, None]

        return [argument(names) for names in self.inputs]

    def shapes(self, p: int, count: int) -> list[Shape]:
        """Return the shape of each argument, for `count` samples with `p` parameters each."""
        nodes = (self.grids[-1] + 1,) * self.dimension
        return [(count, p) if names == Y else (count, len(names), *nodes) for names in self.inputs]

    def made_up(self, p: int, device: torch.device, count: int = 1) -> list[Tensor]:
        """Return arguments of the right shapes for `count` samples, filled with ones."""
        shapes = self.shapes(p, count)
        return [torch.ones(shape, dtype=self.dtype, device=device) for shape in shapes]

    def try_once(self, p: int, device: torch.device) -> None:
        """Run the network on made-up inputs, which gives lazy layers their sizes.

        If the network fails only for the size of the grid, the error says what to declare.
        """
        inputs = self.made_up(p, device)
        try:
            self.evaluated(inputs)
        except (RuntimeError, ValueError, AssertionError) as error:
            if is_out_of_memory(error) or not (multiple := self._working_multiple(inputs)):
                raise
            raise UsageError(
                f"the network fails on {self.grids[-1] + 1} nodes a side ({error}), but runs on a "
                f"side divisible by {multiple}. Give the class a line side_multiple = {multiple}, "
                "or 2 to the power of its number of poolings, and its input is padded to fit."
            ) from None

    def _working_multiple(self, inputs: Sequence[Tensor]) -> int | None:
        """Return the least power of two that makes the network run as `side_multiple`, or None."""
        if len(self.grids) == 1:
            for multiple in (2, 4, 8, 16, 32, 64, 128):
                with suppress(RuntimeError, ValueError, AssertionError):
                    replace(self, side_multiple=multiple).evaluated(inputs)
                    return multiple
        return None
