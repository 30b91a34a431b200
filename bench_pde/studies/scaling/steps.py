"""Choosing the epochs with which a training on other samples takes the same number of steps."""

import math
from collections.abc import Mapping
from typing import Any


def has_steps(options: Mapping[str, Any]) -> bool:
    """Return whether a model's options have positive integers for `epochs` and `batch_size`."""
    values = (options.get("epochs"), options.get("batch_size"))
    return all(type(value) is int and value > 0 for value in values)


def with_equal_steps(options: Mapping[str, Any], ordinary_count: int, count: int) -> dict[str, int]:
    """Return the options to change, so that `count` samples get the steps of `ordinary_count`.

    The result has `epochs`, and also `validate_every` if the model has that option, so that the
    number of validations stays the same too. Both are rounded to whole numbers of at least 1.
    """
    size = options["batch_size"]
    factor = math.ceil(ordinary_count / size) / math.ceil(count / size)
    names = [name for name in ("epochs", "validate_every") if type(options.get(name)) is int]
    return {name: max(round(options[name] * factor), 1) for name in names if options[name] > 0}
