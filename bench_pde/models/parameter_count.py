"""Counting the fitted numbers in whatever a model holds."""

import sys
import types
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from bench_pde.limits import MAX_NESTING

# These hold data or the state of training, and lead to much that is no part of a model.
_NO_PART = (
    "Optimizer",
    "LRScheduler",
    "DataLoader",
    "Dataset",
    "Trainer",
    "Logger",
    "Task",
    "Samples",
    "Case",
)
_OPAQUE = (str, bytes, int, float, type, types.ModuleType, types.FunctionType, types.MethodType)


def _real_numbers(dtype: Any) -> int:
    """In one element."""
    if fields := getattr(dtype, "fields", None):
        return sum(_real_numbers(field[0]) for field in fields.values())
    name = str(dtype)
    return 2 if "complex" in name else int("float" in name or getattr(dtype, "kind", "") == "f")


def _members(value: Any) -> Iterable[Any]:
    torch = sys.modules.get("torch")
    if torch and isinstance(value, torch.nn.Module):
        return list(value.parameters())
    if isinstance(value, Mapping):
        return list(value.values())
    if isinstance(value, list | tuple | set | np.ndarray):
        return list(value.flat if isinstance(value, np.ndarray) else value)
    if hasattr(value, "__dict__"):
        return list(vars(value).values())
    # Compiled classes, such as scikit-learn's trees, show their arrays to pickle.
    with suppress(Exception):
        return [value.__getstate__()]
    return []


def count_numbers(values: Iterable[Any]) -> int:
    """The real numbers in arrays and torch modules, however nested. What is shared counts once."""
    total, seen, waiting = 0, {}, [(value, 0) for value in values]
    while waiting:
        value, depth = waiting.pop()
        if value is None or isinstance(value, (*_OPAQUE, np.generic)) or id(value) in seen:
            continue
        seen[id(value)] = value
        if any(base.__name__ in _NO_PART for base in type(value).__mro__):
            continue
        is_module = hasattr(value, "named_parameters")
        if (
            not is_module
            and hasattr(value, "shape")
            and str(getattr(value, "dtype", "object")) != "object"
        ):
            size = value.nnz if hasattr(value, "nnz") else np.prod(tuple(value.shape))
            total += int(size) * _real_numbers(value.dtype)
        elif depth < 4 * MAX_NESTING:
            waiting += [(member, depth + 1) for member in _members(value)]
    return total
