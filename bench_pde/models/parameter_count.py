"""Counts the fitted numbers in whatever a model holds."""

import sys
import types
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from bench_pde.limits import MAX_NESTING

# Classes of these names hold data or the state of a training, which are no part of a model.
_IGNORED_CLASSES = (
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
# Values of these types hold no arrays.
_OPAQUE = (str, bytes, int, float, type, types.ModuleType, types.FunctionType, types.MethodType)


def _real_numbers(dtype: Any) -> int:
    """Return how many real numbers one element of this type holds. An integer counts as none."""
    if fields := getattr(dtype, "fields", None):
        return sum(_real_numbers(field[0]) for field in fields.values())
    if "complex" in (name := str(dtype)):
        return 2
    return 1 if "float" in name or getattr(dtype, "kind", "") == "f" else 0


def _members(value: Any) -> Iterable[Any]:
    """Return the objects that a module, a container or any other object holds directly."""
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
    """Count the real numbers in all arrays and PyTorch modules that the values hold, at any depth.

    An array that is held in several places counts once.
    """
    total, seen, waiting = 0, {}, [(value, 0) for value in values]
    while waiting:
        value, depth = waiting.pop()
        if value is None or isinstance(value, (*_OPAQUE, np.generic)) or id(value) in seen:
            continue
        seen[id(value)] = value
        if any(base.__name__ in _IGNORED_CLASSES for base in type(value).__mro__):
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
