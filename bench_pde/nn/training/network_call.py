"""Calling a network as its author wrote it: with its inputs, its precision and its sides."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from bench_pde.errors import UsageError
from bench_pde.nn.training.memory import is_out_of_memory

NARROW = (torch.bfloat16, torch.float16)
Y = ("y",)


@dataclass
class NetworkCall:
    network: nn.Module
    grids: list[int]
    """The cells of each field that it returns."""
    inputs: tuple[tuple[str, ...], ...] = (("kappa",),)
    """For each argument, the fields that are its channels, or else Y."""
    side_multiple: int = 1
    narrow: torch.dtype | None = None
    """The 16-bit type that it computes in. Weights are float32, or small steps would be lost."""
    needs_gradients: bool = False
    """Whether its forward pass differentiates something, and so fails under `no_grad`."""

    @property
    def dtype(self) -> torch.dtype:
        first = next(self.network.parameters(), None)
        return torch.float32 if first is None else first.dtype.to_real()

    def __call__(self, given: Sequence[Tensor], levels: int | None = None) -> list[Tensor]:
        """Its fields, as (batch, m+1, m+1)."""
        try:
            return self._fields(given, levels)
        except Exception as error:
            # A network that calls squeeze() has never met a batch of one.
            if len(given[0]) == 1 and not self.network.training and not is_out_of_memory(error):
                with suppress(Exception):
                    return [x[:1] for x in self._fields([torch.cat([x, x]) for x in given], levels)]
            raise

    def _fields(self, given: Sequence[Tensor], levels: int | None) -> list[Tensor]:
        count, extra = len(given[0]), -(self.grids[-1] + 1) % self.side_multiple
        given = [
            pad(x, (0, extra, 0, extra), "replicate") if extra and x.ndim == 4 else x for x in given
        ]
        with torch.autocast(given[0].device.type, self.narrow) if self.narrow else nullcontext():
            arguments = [x.to(self.narrow) for x in given] if self.narrow else given
            result = self.network(*arguments, levels) if levels else self.network(*arguments)
        outputs = [result] if isinstance(result, Tensor) else list(result)
        sides = [cells + 1 + extra for cells in self.grids[:levels]]
        found = [tuple(output.shape) for output in outputs]
        forms = [[(count, 1, n, n), (count, n, n), (count, n, n, 1), (count, n * n)] for n in sides]
        if len(found) != len(sides) or not all(map(list.__contains__, forms, found)):
            raise UsageError(
                f"the network must return shape {', '.join(str(form[0]) for form in forms)} for an "
                f"input of shape {tuple(given[-1].shape)}, but it returns "
                f"{', '.join(map(str, found))}"
            )
        fields = [output.reshape(count, n, n) for output, n in zip(outputs, sides, strict=True)]
        fields = [x[:, :-extra, :-extra] for x in fields] if extra else fields
        return [x.float() if x.dtype in NARROW else x for x in fields]

    def evaluated(self, given: Sequence[Tensor]) -> list[Tensor]:
        """Its fields, with no graph kept."""
        if not self.needs_gradients:
            try:
                with torch.no_grad():
                    return self(given)
            except RuntimeError as error:  # It may differentiate something in its forward pass.
                if is_out_of_memory(error):
                    raise
        with torch.enable_grad():
            fields = [x.detach() for x in self(given)]
        self.needs_gradients = True
        return fields

    def arguments(self, read: Callable[[str], Any], stack: Callable[..., Any]) -> list[Any]:
        """From arrays by name. Each but y gets an axis of channels."""
        return [
            read("y")
            if names == Y
            else (stack([*map(read, names)], 1) if names[1:] else read(names[0])[:, None])
            for names in self.inputs
        ]

    def shapes(self, p: int, count: int) -> list[tuple[int, ...]]:
        nodes = (self.grids[-1] + 1,) * 2
        return [(count, p) if names == Y else (count, len(names), *nodes) for names in self.inputs]

    def made_up(self, p: int, device: torch.device, count: int = 1) -> list[Tensor]:
        """Encoded inputs of the right shapes, for `count` samples."""
        return [torch.ones(one, dtype=self.dtype, device=device) for one in self.shapes(p, count)]

    def try_once(self, p: int, device: torch.device) -> None:
        """Give lazy layers their sizes. If the grid's side is what fails, say what to declare."""
        given = self.made_up(p, device)
        try:
            self.evaluated(given)
        except (RuntimeError, ValueError, AssertionError) as error:
            if is_out_of_memory(error):
                raise
            for multiple in (2**k for k in range(1, 8) if len(self.grids) == 1):
                with suppress(RuntimeError, ValueError, AssertionError):
                    replace(self, side_multiple=multiple).evaluated(given)
                    break
            else:
                raise
            raise UsageError(
                f"the network fails on {self.grids[-1] + 1} nodes a side ({error}), but runs on a "
                f"side divisible by {multiple}. Give the class a line side_multiple = {multiple}, "
                "or 2 to the power of its number of poolings, and its input is padded to fit."
            ) from None
