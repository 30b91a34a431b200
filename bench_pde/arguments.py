"""Numbers as callers hand them over, from Python, numpy or a table, and refused by name."""

import math
from contextlib import suppress
from typing import Any

from bench_pde.errors import UsageError


def _real(value: Any) -> float:
    with suppress(TypeError, ValueError, OverflowError):
        if not isinstance(value, str | bytes) and not getattr(value, "ndim", 0):
            return float(value)
    return math.nan


def whole(value: Any, name: str, least: int = 1, most: float = math.inf) -> int:
    """As a Python int, which neither overflows nor prints otherwise."""
    if not ((number := _real(value)).is_integer() and least <= number <= most):
        bounds = f"from {least} to {most}" if most < math.inf else f"at least {least}"
        raise UsageError(f"{name} must be {bounds}, and a whole number, not {value!r:.80}")
    return int(value)


def require_counts(**values: Any) -> None:
    for name, value in values.items():
        whole(value, name)


def positive(value: Any, name: str) -> float:
    if not 0 < (number := _real(value)) < math.inf:
        raise UsageError(f"{name} must be positive and finite, not {value!r:.80}")
    return number


def finite(value: Any, name: str) -> float:
    if not math.isfinite(number := _real(value)):
        raise UsageError(f"{name} must be finite, not {value!r:.80}")
    return number
