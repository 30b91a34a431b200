"""Checks and converts the arguments that callers pass, and names the argument in any error.

A number may come from Python, from NumPy or from a table.
"""

import math
import sys
from collections.abc import Iterable
from contextlib import suppress
from numbers import Real
from typing import Any

from bench_pde.errors import UsageError


def _real(value: Any) -> float:
    """Return a scalar number as a float, and anything else as NaN."""
    with suppress(TypeError, ValueError, OverflowError):
        if not isinstance(value, str | bytes) and not getattr(value, "ndim", 0):
            return float(value)
    return math.nan


def is_differentiated(value: object) -> bool:
    """Return whether `value` is a PyTorch tensor that would lose a derivative in NumPy."""
    if not ((torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor)):
        return False
    is_traced = value.requires_grad and torch.is_grad_enabled()
    is_transformed = torch.func.debug_unwrap(value) is not value
    has_tangent = is_transformed or torch.autograd.forward_ad.unpack_dual(value).tangent is not None
    return bool(is_traced or has_tangent)


def several(value: Any) -> list[Any]:
    """Return an argument as a list: None as an empty list, and a single item as a list of one."""
    if value is None:
        return []
    is_many = isinstance(value, Iterable) and not isinstance(value, str) and not callable(value)
    return list(value) if is_many else [value]


def whole(value: Any, name: str, least: int = 1, most: float = math.inf) -> int:
    """Return `value` as an int, or raise UsageError unless it is a whole number in the range.

    Unlike NumPy's integers, a Python int cannot overflow, and prints as a plain number.
    """
    if type(value) is int and least <= value <= min(most, sys.maxsize):
        return value
    if not ((number := _real(value)).is_integer() and least <= number <= most):
        bounds = f"from {least} to {most}" if most < math.inf else f"at least {least}"
        raise UsageError(f"{name} must be {bounds}, and a whole number, not {value!r:.80}")
    return int(value)


def require_counts(**values: Any) -> None:
    """Raise UsageError unless each keyword argument is a whole number of at least 1."""
    for name, value in values.items():
        whole(value, name)


def positive(value: Any, name: str) -> float:
    """Return `value` as a float, or raise UsageError unless it is positive and finite."""
    if not 0 < (number := _real(value)) < math.inf:
        raise UsageError(f"{name} must be positive and finite, not {value!r:.80}")
    return number


def finite(value: Any, name: str) -> float:
    """Return `value` as a float, or raise UsageError unless it is finite."""
    if not math.isfinite(number := _real(value)):
        if shape := getattr(value, "shape", ()):
            raise UsageError(f"{name} must be one real number, not an array of shape {(*shape,)}")
        demand = "finite" if isinstance(value, Real) else "one real number"
        raise UsageError(f"{name} must be {demand}, not {value!r:.80}")
    return number
