"""Saves and restores the global state of a process, which a model may depend on or change."""

import os
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

# A Piece is a function that reads one piece of state, and a function that sets it.
Piece = tuple[Callable[[], Any], Callable[[Any], object]]


def _set_environment(wanted: dict[str, str]) -> None:
    """Make the environment variables exactly equal to `wanted`."""
    for name in os.environ.keys() - wanted.keys():
        del os.environ[name]
    os.environ.update({k: v for k, v in wanted.items() if os.environ.get(k) != v})


def _attribute(owner: object, name: str) -> Piece:
    """Return the functions that read and set one attribute of an object."""
    return partial(getattr, owner, name), partial(setattr, owner, name)


def _torch_pieces(torch: Any) -> dict[str, Piece]:
    """Return the functions that read and set each piece of PyTorch's global state."""
    backends, cudnn = torch.backends, torch.backends.cudnn
    # The older TF32 flags come first, because setting them also sets the newer flags.
    precisions = (backends.cuda.matmul, cudnn.conv, cudnn.rnn, backends.mkldnn.matmul)
    pieces = {
        "matmul": (torch.get_float32_matmul_precision, torch.set_float32_matmul_precision),
        **{name: _attribute(cudnn, name) for name in ("allow_tf32", "benchmark", "deterministic")},
        **{
            f"tf32 {k}": _attribute(backend, "fp32_precision")
            for k, backend in enumerate(precisions)
        },
        "dtype": (torch.get_default_dtype, torch.set_default_dtype),
        "threads": (torch.get_num_threads, torch.set_num_threads),
        "gradients": (torch.is_grad_enabled, torch.set_grad_enabled),
        "torch's generator": (torch.get_rng_state, torch.set_rng_state),
    }
    if torch.cuda.is_initialized():
        pieces["CUDA's generators"] = torch.cuda.get_rng_state_all, torch.cuda.set_rng_state_all
    else:
        # Until CUDA starts, PyTorch queues the last seed that it was given, and has no public way
        # to read that seed.
        queue = vars(torch.cuda._lazy_seed_tracker)
        pieces["CUDA's queued seed"] = queue.copy, queue.update
    if backends.mps.is_available():
        pieces["mps's generator"] = torch.mps.get_rng_state, torch.mps.set_rng_state
    return pieces


def _pieces() -> dict[str, Piece]:
    """Return the functions that read and set each piece of global state, by its name.

    PyTorch's state is included only if PyTorch is already loaded.
    """
    pieces: dict[str, Piece] = {
        "directory": (Path.cwd, os.chdir),
        "environment": (os.environ.copy, _set_environment),
        "import path": (sys.path.copy, partial(sys.path.__setitem__, slice(None))),
        "generator": (random.getstate, random.setstate),
        "numpy's generator": (np.random.get_state, np.random.set_state),
    }
    return pieces | (_torch_pieces(torch) if (torch := sys.modules.get("torch")) else {})


def _is_same(value: Any, other: Any) -> bool:
    """Return whether two values are equal. Arrays always count as different."""
    with suppress(ValueError, RuntimeError):  # Arrays have no single truth value.
        return bool(value == other)
    return False


@dataclass(frozen=True)
class ProcessState:
    """A snapshot of global state, such as the directory, the environment and the generators."""

    values: dict[str, Any]

    @classmethod
    def now(cls) -> Self:
        """Take a snapshot of this process's current state."""
        values = {}
        for name, (read, _) in _pieces().items():
            # PyTorch refuses to read its older TF32 flags once the newer flags differ from them.
            with suppress(RuntimeError, OSError):
                values[name] = read()
        return cls(values)

    def changes_from(self, earlier: "ProcessState") -> "ProcessState":
        """Return only the pieces of this state that differ from an earlier state."""
        pairs = self.values.items()
        return ProcessState({k: v for k, v in pairs if not _is_same(v, earlier.values.get(k))})

    def set(self) -> None:
        """Give this process every piece of state that the snapshot holds."""
        for name, (read, write) in _pieces().items():
            is_same = False
            with suppress(RuntimeError, OSError):
                is_same = _is_same(read(), self.values.get(name))
            if name in self.values and not is_same:
                write(self.values[name])


@contextmanager
def borrowed(state: ProcessState | None = None) -> Iterator[ProcessState]:
    """Give the process `state` within the block, and restore its previous state afterwards.

    The previous state is yielded.
    """
    before = ProcessState.now()
    try:
        if state:
            state.set()
        yield before
    finally:
        before.set()
