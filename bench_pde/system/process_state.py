"""The global state of a process that a model depends on or changes, to be lent and given back."""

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

# How to read one piece of state, and how to set it.
Piece = tuple[Callable[[], Any], Callable[[Any], object]]


def _set_environment(wanted: dict[str, str]) -> None:
    for name in os.environ.keys() - wanted.keys():
        del os.environ[name]
    os.environ.update({k: v for k, v in wanted.items() if os.environ.get(k) != v})


def _attribute(owner: object, name: str) -> Piece:
    return partial(getattr, owner, name), partial(setattr, owner, name)


def _of_torch(torch: Any) -> dict[str, Piece]:
    backends, cudnn = torch.backends, torch.backends.cudnn
    # The older flags of TF32 come first, since setting them also sets the newer ones.
    precisions = (backends.cuda.matmul, cudnn.conv, cudnn.rnn, backends.mkldnn.matmul)
    pieces = {
        "matmul": (torch.get_float32_matmul_precision, torch.set_float32_matmul_precision),
        **{name: _attribute(cudnn, name) for name in ("allow_tf32", "benchmark", "deterministic")},
        **{f"tf32 {k}": _attribute(one, "fp32_precision") for k, one in enumerate(precisions)},
        "dtype": (torch.get_default_dtype, torch.set_default_dtype),
        "threads": (torch.get_num_threads, torch.set_num_threads),
        "gradients": (torch.is_grad_enabled, torch.set_grad_enabled),
        "torch's generator": (torch.get_rng_state, torch.set_rng_state),
    }
    if torch.cuda.is_initialized():
        pieces["CUDA's generators"] = torch.cuda.get_rng_state_all, torch.cuda.set_rng_state_all
    else:
        # Until CUDA starts, torch queues the last seed that it was given, and has no way to ask.
        queue = vars(torch.cuda._lazy_seed_tracker)
        pieces["CUDA's queued seed"] = queue.copy, queue.update
    if backends.mps.is_available():
        pieces["mps's generator"] = torch.mps.get_rng_state, torch.mps.set_rng_state
    return pieces


def _pieces() -> dict[str, Piece]:
    pieces: dict[str, Piece] = {
        "directory": (Path.cwd, os.chdir),
        "environment": (os.environ.copy, _set_environment),
        "import path": (sys.path.copy, partial(sys.path.__setitem__, slice(None))),
        "generator": (random.getstate, random.setstate),
        "numpy's generator": (np.random.get_state, np.random.set_state),
    }
    return pieces | (_of_torch(torch) if (torch := sys.modules.get("torch")) else {})


def _is_same(one: Any, other: Any) -> bool:
    with suppress(ValueError, RuntimeError):  # Arrays have no single truth value.
        return bool(one == other)
    return False


@dataclass(frozen=True)
class ProcessState:
    values: dict[str, Any]

    @classmethod
    def now(cls) -> Self:
        values = {}
        for name, (read, _) in _pieces().items():
            with suppress(RuntimeError, OSError):  # torch refuses old flags once new ones differ.
                values[name] = read()
        return cls(values)

    def changes_from(self, earlier: "ProcessState") -> "ProcessState":
        pairs = self.values.items()
        return ProcessState({k: v for k, v in pairs if not _is_same(v, earlier.values.get(k))})

    def set(self) -> None:
        for name, (read, write) in _pieces().items():
            is_same = False
            with suppress(RuntimeError, OSError):
                is_same = _is_same(read(), self.values.get(name))
            if name in self.values and not is_same:
                write(self.values[name])


@contextmanager
def borrowed(state: ProcessState | None = None) -> Iterator[ProcessState]:
    """Within, the process has `state`. Afterwards it is as it was, which is what this yields."""
    before = ProcessState.now()
    try:
        if state:
            state.set()
        yield before
    finally:
        before.set()
