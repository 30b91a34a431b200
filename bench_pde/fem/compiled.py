"""The compiler settings that all numba kernels share."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from bench_pde.system.files import private_temporary_folder, source_hash

# Adding a plain 1 to an unsigned index would make it signed again.
ONE = np.uint64(1)
# Arithmetic with a plain 1 would turn float32 into float64.
UNIT = np.float32(1)
# This type is for a kernel's raw storage, whereas `Field` is for the nodal values of a function.
Array = NDArray[Any]
# This type is numba's uint64, which mixes with int in ways that no annotation describes.
Unsigned = Any
# This type is a Python int or a NumPy integer.
Whole = Any

_SOURCES = source_hash("fem")

Function = TypeVar("Function", bound=Callable[..., object])


def kernel(function: Function) -> Function:
    """Return a function that numba compiles on its first call, and caches on disk.

    The compiled function releases the GIL, and may reorder its sums to vectorise them. NaN and
    infinity keep their meaning. It runs without reference counting (`_nrt`), so array views cost
    nothing, but it cannot allocate memory. Its caller must hand it every array.
    """
    # numba's cache notices a change only to a kernel's own file, not to the kernels it calls.
    function.__qualname__ += f"_{_SOURCES}"
    settings = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    compile_: Any = partial(numba.njit, function, _nrt=False, no_cfunc_wrapper=True, **settings)
    with suppress(RuntimeError):  # numba finds no folder that it may write to.
        return cast(Function, compile_(cache=True))
    with suppress(RuntimeError, OSError):
        numba.config.CACHE_DIR = str(private_temporary_folder("numba"))  # type: ignore[attr-defined]
        return cast(Function, compile_(cache=True))
    return cast(Function, compile_(cache=False))
