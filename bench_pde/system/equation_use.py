"""Checks a model's calls of the functions that apply the equation, while the model trains.

Those functions are in `nn/`. The check is set from `models/`, which must not load PyTorch for it.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# A check gets the function's name and the names of the call's keyword arguments.
CallCheck = Callable[[str, Collection[str]], None]

_check: ContextVar[CallCheck | None] = ContextVar("check", default=None)


@contextmanager
def calls_checked_by(check: CallCheck) -> Iterator[None]:
    """During this block, run `check` before each call of a function that applies the equation."""
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)


def applies_the_equation(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Return the function, wrapped so that `calls_checked_by` sees its calls."""

    @wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if check := _check.get():
            check(function.__name__, kwargs.keys())
        return function(*args, **kwargs)

    return checked
