"""The state of a process that decides what a model computes: its seeds, and its precision."""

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

# The share of the largest value by which two passes of a float32 network on a GPU may differ.
GPU_REPEATS = 1e-4


def seed_torch(seed: int, torch: Any) -> None:
    """Seed torch, and switch off TF32: it is cuDNN's default, and has three decimal digits."""
    torch.manual_seed(seed)
    backends = torch.backends
    # The older flags leave in force what a newer, wider one has set, so both kinds are set.
    backends.cudnn.allow_tf32 = backends.cuda.matmul.allow_tf32 = False
    for operation in (backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn):
        operation.fp32_precision = "ieee"


def _set_up_torch(seed: int, torch: Any) -> None:
    seed_torch(seed, torch)
    # Denormal numbers slow a CPU many times over, and are far below any error that we score.
    torch.set_flush_denormal(True)
    warnings.filterwarnings("ignore", "The value of the smallest subnormal")


def _seed_other(function: str, seed: int, library: Any) -> None:
    with suppress(RuntimeError):  # CuPy may have no device to make a generator on.
        getattr(library.random, function)(seed)


def seed_loaded_libraries(seed: int) -> None:
    """Only what `process_state` can put back."""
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


def relative_gap(one: NDArray[Any], other: NDArray[Any]) -> float:
    """The largest difference, as a share of the largest of `other`. A NaN makes it infinite."""
    gap = float(np.abs(one - other).max()) / max(float(np.abs(other).max()), 1e-300)
    return math.inf if math.isnan(gap) else gap


def repeat_tolerance(on_cpu: float) -> float:
    """By what share two equal calls may differ here. A GPU sums in another order each time."""
    torch = sys.modules.get("torch")
    has_gpu = torch and (torch.cuda.is_initialized() or torch.backends.mps.is_available())
    return max(on_cpu, GPU_REPEATS) if has_gpu else on_cpu
