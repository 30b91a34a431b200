"""A trained model as a function: checked inputs in, and what the benchmark scored out."""

import importlib
import math
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np

from bench_pde.arguments import is_differentiated
from bench_pde.data.arrays.layouts import as_array
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field
from bench_pde.models.baseline import Baseline
from bench_pde.models.predictions import checked_prediction
from bench_pde.results.saved.saved_model import SavedModel
from bench_pde.system.devices import check_device
from bench_pde.system.plugins.loading import describe_failure
from bench_pde.system.process_state import ProcessState, borrowed
from bench_pde.system.repeatable import GPU_REPEATS, seed_loaded_libraries

SAME = 1e-5


def _is_tensor(value: object) -> bool:
    return bool((torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor))


def _plainly(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call it where tensors have values: `torch.func` transforms only its own thread."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function, *arguments).result()


def _numbers(value: Any, name: str) -> Field:
    """Under `vmap`, those of all that is mapped over, in any order."""
    try:
        if _is_tensor(value):
            value = _plainly(as_array, sys.modules["torch"].func.debug_unwrap(value))
        array = as_array(value).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise UsageError(f"{name} must be an array of numbers: {error}") from None
    if not np.isfinite(array).all():
        raise UsageError(f"{name} must be finite")
    return array


class LoadedModel:
    """Call it with `kappa`, `y` or both: one sample, or a batch. It returns u in float64.

    For torch tensors, a `TorchBaseline` returns a tensor that torch can differentiate.
    """

    def __init__(self, found: SavedModel, model: Baseline, state: ProcessState) -> None:
        self.record, self.case, self.cells = found.record, found.data.case, found.data.cells
        self._data, self._model, self._state = found.data, model, state
        self._found, self.device = found, model.task.device

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process loads it anew from its checkpoint."""
        return loaded, (self._found, self.device)

    def __repr__(self) -> str:
        return f"<{self.record.label} on {self.case.name} at {self.cells} cells>"

    def __call__(self, *, kappa: Any = None, y: Any = None) -> Any:
        if kappa is None and y is None:
            raise UsageError("give the field as kappa=..., or its parameters as y=...")
        fields = None if kappa is None else self._fields(kappa)
        vectors = None if y is None else self._vectors(y)
        nodes = (self.cells + 1,) * 2
        shape = np.shape(kappa) if kappa is not None else (*np.shape(y)[:-1], *nodes)
        count = math.prod(shape[:-2])
        if y is not None and (of_y := math.prod(np.shape(y)[:-1])) != count:
            raise UsageError(f"kappa has {count} samples, but y has {of_y}")
        with borrowed(self._state):
            if _is_tensor(kappa) or _is_tensor(y):
                return self._differentiable(kappa, y, shape)
            vectors = self._unused_y(count) if vectors is None else vectors
            size, u = self._model.options.predict_batch, np.empty((len(vectors), *nodes))
            for rows in (slice(start, start + size) for start in range(0, len(u), size)):
                given = self._kappa_of(vectors[rows]) if fields is None else fields[rows]
                u[rows] = checked_prediction(self._model, vectors[rows], given)
        return u.reshape(shape)

    def _fields(self, kappa: Any) -> Field:
        fields, nodes = _numbers(kappa, "kappa"), self.cells + 1
        if np.shape(kappa)[-2:] != (nodes, nodes):
            raise UsageError(
                f"{self.record.label} was trained on {nodes} x {nodes} nodes, boundary included, "
                f"but kappa has shape {(*np.shape(kappa),)}. Give kappa on that grid, with the "
                "batch first, or train the model in a suite whose cells are yours."
            )
        if self.case.has_positive_kappa and (fields <= 0).any():
            raise UsageError("kappa must be positive: give the field itself, not its logarithm")
        return fields.reshape(-1, nodes, nodes)

    def _vectors(self, y: Any) -> Field:
        vectors, p = _numbers(y, "y"), self.case.p
        if not p:
            raise UsageError(f"the data of {self.case.name} has no y; give kappa=... alone")
        if (shape := (*np.shape(y),))[-1:] != (p,):
            raise UsageError(f"y must have shape ({p},) or (batch, {p}), not {shape}")
        return vectors.reshape(-1, p)

    def _kappa_of(self, vectors: Field) -> Field:
        if not self.case.is_imported:
            return self.case.coefficients(vectors, self.cells)
        if self._reads["kappa"]:
            raise UsageError(f"{self.case.name} has no formula from y to kappa; give kappa=... too")
        return self._data.trial_inputs(1)[1].repeat(len(vectors), 0)

    def _differ(self, one: Field, other: Field, on_cpu: float) -> bool:
        """By more than this share on a CPU, or than two equal passes may on a GPU."""
        share = on_cpu if self.device == "cpu" else GPU_REPEATS
        return not np.abs(one - other).max() <= share * np.abs(other).max()

    @cached_property
    def _reads(self) -> dict[str, bool]:
        """Whether each input counts. That is found by its effect, since `predict` gets both."""
        y, kappa = self._data.trial_inputs(2)
        tried = ((y, kappa), (-0.5 * y[::-1], kappa), (y, 1.5 * kappa[::-1]))
        u, *others = (checked_prediction(self._model, *map(np.copy, one)).copy() for one in tried)
        moved = (self._differ(other, u, 1e-9) for other in others)
        return dict(zip(("y", "kappa"), moved, strict=True))

    def _unused_y(self, count: int) -> Field:
        if self.case.p and self._reads["y"]:
            raise UsageError(
                f"{self.record.label} predicts from the parameters, which kappa does not give. "
                f"Call it with y=..., of shape ({self.case.p},) or (batch, {self.case.p})."
            )
        return np.zeros((count, self.case.p))

    @cached_property
    def _forward(self) -> Any:
        """The model's own way from tensors to u, if that is what `predict` computes."""
        import torch

        cause, model = "it is no TorchBaseline", self._model
        if forward := getattr(model, "_differentiable", None):
            # Forward mode fails in some layers that are laid out channels-last.
            network = model.module.requires_grad_(False)  # type: ignore[attr-defined]
            for weights in network.parameters():
                weights.data = weights.data.clone(memory_format=torch.contiguous_format)
            y, kappa = self._data.trial_inputs(2)
            found = as_array(forward(torch.tensor(y), torch.tensor(kappa)))
            if not self._differ(found, checked_prediction(model, y, kappa), SAME):
                return forward
            cause = "its own predict changes what its network gives"
        raise UsageError(
            f"{self.record.label} has no gradient, since {cause}. Give it numpy arrays, or use "
            "bench_pde.nn.solve_batch, which has one."
        )

    def _differentiable(self, kappa: Any, y: Any, shape: tuple[int, ...]) -> Any:
        import torch
        from torch.nn import attention

        device, nodes = (kappa if _is_tensor(kappa) else y).device, self.cells + 1
        count, p = math.prod(shape[:-2]), self.case.p
        forward = _plainly(lambda: self._forward)
        vectors = _plainly(self._unused_y, count) if y is None else y
        y = torch.as_tensor(vectors).reshape(count, p)
        if kappa is None and "kappa" not in str(getattr(self._model, "inputs", "kappa")).lower():
            kappa = torch.ones(count, nodes, nodes)
        elif kappa is None and is_differentiated(y) and not self.case.is_imported:
            kappa = self.case.coefficient(y.cpu(), self.cells)
        elif kappa is None:
            kappa = _plainly(self._kappa_of, _numbers(y, "y"))
        # Only this form of attention has every derivative.
        with attention.sdpa_kernel(attention.SDPBackend.MATH):
            u = forward(y, torch.as_tensor(kappa).reshape(count, nodes, nodes))
        return u.reshape(shape).to(device if device.type != "mps" else "cpu")


def loaded(found: SavedModel, device: str) -> LoadedModel:
    """In a process that is not the adapter's own, and stays as it is."""
    record = found.record
    # First, or there would be no earlier state of torch to put back.
    if "torch" in (record.environment.computed_by or ["torch"]) or device != "cpu":
        torch = importlib.import_module("torch")
        if check_device(device).startswith("cuda"):
            torch.cuda.init()  # Only then do its generators have a state.
    with borrowed() as before:
        if record.sources and found.adapter.footprint.cwd.is_dir():
            os.chdir(found.adapter.footprint.cwd)
        try:
            fitted = found.model(check_device(device), prepare=seed_loaded_libraries)
            return LoadedModel(found, fitted, ProcessState.now().changes_from(before))
        except Exception as error:
            failure = describe_failure(error, found.adapter.path)
            raise UsageError(f"{record.label} does not load: {failure}") from error
