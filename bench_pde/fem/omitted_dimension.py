"""What a public function does if its caller leaves out `dimension`.

It works on squares, unless cubes may have been meant. It then refuses, since a cube that is read as
a batch of squares gives a plausible but wrong number.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

from bench_pde.errors import UsageError
from bench_pde.fem.grid import as_dimension

# This is the dimension of the case whose model, problem or quantity is running.
_case_dimension = ContextVar("case_dimension", default=2)
_UNCHANGED = nullcontext()
_FOR_CUBES = "For a cube, pass dimension=3"
_REMEDY = f"{_FOR_CUBES}, or dimension=2 if you mean squares."


@contextmanager
def _changed_to(dimension: int) -> Iterator[None]:
    token = _case_dimension.set(dimension)
    try:
        yield
    finally:
        _case_dimension.reset(token)


def running_for(dimension: int) -> AbstractContextManager[None]:
    """Return a context in which to run users' code for a case of this dimension."""
    return _UNCHANGED if _case_dimension.get() == dimension else _changed_to(dimension)


def has_cubic_axes(shape: tuple[int, ...]) -> bool:
    """Return whether an array of this shape could hold one or more cubes."""
    return len(shape) > 2 and shape[-1] == shape[-2] == shape[-3] > 1


def cube_hint(shape: tuple[int, ...], dimension: int) -> str:
    """Return the end of a message that refuses an array, if it could hold cubes instead."""
    return f". {_FOR_CUBES}" if dimension == 2 and has_cubic_axes(shape) else ""


def _shape(values: Any) -> tuple[int, ...]:
    """Return the shape of an array, or that of nested lists without converting them."""
    if isinstance(values, list | tuple) and values:
        return (len(values), *_shape(values[0]))
    return getattr(values, "shape", ())


def dimension_to_read(dimension: int | None, fields: Any) -> int:
    """Return the dimension in which to read a caller's fields, or raise UsageError if in doubt.

    A single cube looks like a batch of squares, so only a case on the cube puts it in doubt.
    """
    if dimension is not None:
        return as_dimension(dimension)
    shape = fields.shape if hasattr(fields, "shape") else _shape(fields)
    if has_cubic_axes(shape) and (len(shape) > 3 or _case_dimension.get() == 3):
        raise UsageError(
            f"dimension is left out, but an array of shape {tuple(shape)} may hold cubes, which "
            f"would be read as a batch of squares. {_REMEDY}"
        )
    return 2


def dimension_to_build(dimension: int | None) -> int:
    """Return the dimension of a field or a layer to build, or raise UsageError if in doubt."""
    if dimension is not None:
        return as_dimension(dimension)
    if _case_dimension.get() == 3:
        raise UsageError(f"dimension is left out, but the case is posed on the cube. {_REMEDY}")
    return 2
