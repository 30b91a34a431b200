"""Sets the seeds and the precision of a process, which decide what a model computes."""

import math
import random
import sys
import warnings
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from wrapt import register_post_import_hook

# Two passes of a float32 network on a GPU may differ by this share of the largest value.
GPU_REPEATS = 1e-4


def seed_torch(seed: int, torch: Any) -> None:
    """Seed PyTorch, and switch off TF32, which is cuDNN's default and has only three digits."""
    torch.manual_seed(seed)
    backends = torch.backends
    # The older flags do not undo what a newer, broader flag has set, so both kinds are set.
    backends.cudnn.allow_tf32 = backends.cuda.matmul.allow_tf32 = False
    for operation in (backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn):
        operation.fp32_precision = "ieee"


def _set_up_torch(seed: int, torch: Any) -> None:
    """Seed PyTorch, switch off TF32, and make it flush denormal numbers to zero."""
    seed_torch(seed, torch)
    # Denormal numbers slow a CPU many times over, and are far below any error that we score.
    torch.set_flush_denormal(True)
    warnings.filterwarnings("ignore", "The value of the smallest subnormal")


def _seed_other(function: str, seed: int, library: Any) -> None:
    """Seed a library by calling `library.random.<function>(seed)`."""
    with suppress(RuntimeError):  # CuPy may have no device to make a generator on.
        getattr(library.random, function)(seed)


def seed_loaded_libraries(seed: int) -> None:
    """Seed the global generators of Python, of NumPy, and of PyTorch if it is loaded.

    These are exactly the generators that `process_state` can restore.
    """
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        seed_torch(seed, torch)


def make_repeatable(seed: int) -> None:
    """Seed each library's global generator, now or whenever that library is imported."""
    seed_loaded_libraries(seed)
    register_post_import_hook(partial(_set_up_torch, seed), "torch")
    for name, function in (("tensorflow", "set_seed"), ("cupy", "seed")):
        register_post_import_hook(partial(_seed_other, function, seed), name)


def relative_gap(values: NDArray[Any], other: NDArray[Any]) -> float:
    """Return the largest difference of two arrays, divided by the largest magnitude in `other`.

    The result is infinite if there is a NaN.
    """
    gap = float(np.abs(values - other).max()) / max(float(np.abs(other).max()), 1e-300)
    return math.inf if math.isnan(gap) else gap


def repeat_tolerance(on_cpu: float) -> float:
    """Return the relative difference that is allowed between two identical calls of a model.

    That is `on_cpu`, unless a GPU is in use. A GPU sums in a different order each time, so it needs
    a looser tolerance.
    """
    torch = sys.modules.get("torch")
    has_gpu = torch and (torch.cuda.is_initialized() or torch.backends.mps.is_available())
    return max(on_cpu, GPU_REPEATS) if has_gpu else on_cpu
