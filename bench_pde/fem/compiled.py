"""The compiler settings that all numba kernels share."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np

from bench_pde.system.files import private_temporary_folder, source_hash

# Adding a plain 1 to an unsigned index would make it signed again.
ONE = np.uint64(1)
# An index of numba's type uint64, which mixes with int in ways that no annotation describes.
Unsigned = Any
# An int, or one of numpy's.
Whole = Any

_SOURCES = source_hash("fem")

Function = TypeVar("Function", bound=Callable[..., object])


def kernel(function: Function) -> Function:
    """Compile once per installation, release the GIL, and let sums be reordered to vectorise.

    NaN and infinity keep their meaning. Without reference counting (`_nrt`), array views cost
    nothing, and a kernel cannot allocate: its caller hands it every array.
    """
    # numba's cache notices a change only to a kernel's own file, not to those that it calls.
    function.__qualname__ += f"_{_SOURCES}"
    settings = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    compile_: Any = partial(numba.njit, function, _nrt=False, **settings)
    with suppress(RuntimeError):  # numba finds no folder that it may write to.
        return cast(Function, compile_(cache=True))
    with suppress(RuntimeError, OSError):
        numba.config.CACHE_DIR = str(private_temporary_folder("numba"))  # type: ignore[attr-defined]
        return cast(Function, compile_(cache=True))
    return cast(Function, compile_(cache=False))
