"""A trained model as a function, which checks its inputs and gives what the benchmark scored."""

import importlib
import math
import os
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from bench_pde.arguments import is_differentiated
from bench_pde.data.arrays.layouts import as_array, times
from bench_pde.data.obstacles import finite_inputs
from bench_pde.errors import UsageError, choose
from bench_pde.fem.grid import Field
from bench_pde.fem.inputs import Inputs
from bench_pde.models.baseline import Baseline, Observe
from bench_pde.models.declared_inputs import fields_read
from bench_pde.models.predictions import checked_prediction, prediction_gap
from bench_pde.results.saved.saved_model import SavedModel
from bench_pde.results.saved.scored_files import ScoredFiles
from bench_pde.study_list import other_scored_grids
from bench_pde.system.devices import check_device, has_float64
from bench_pde.system.plugins.loading import describe_failure
from bench_pde.system.process_state import ProcessState, borrowed
from bench_pde.system.repeatable import GPU_REPEATS, seed_loaded_libraries

SAME = 1e-5


def _is_tensor(value: object) -> bool:
    """Return whether the value is a PyTorch tensor, without importing PyTorch."""
    return bool((torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor))


def _plainly(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in another thread, where no transform of `torch.func` is active."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function, *arguments).result()


def _numbers(value: Any, name: str) -> Field:
    """Return an input as a float64 array, or raise UsageError if it is not finite numbers.

    An obstacle may be minus infinity. Under `vmap`, the array has the numbers of the whole mapped
    batch, in any order.
    """
    try:
        if _is_tensor(value):
            value = _plainly(as_array, sys.modules["torch"].func.debug_unwrap(value))
        array = as_array(value).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise UsageError(f"{name} must be an array of numbers: {error}") from None
    is_absent = name == "obstacle" and array == -np.inf
    if not (np.isfinite(array) | is_absent).all():
        raise UsageError(f"{name} must be finite")
    return array


class LoadedModel:
    """A trained model that can be called as a function, as `load_model` returns it.

    Call it with the parameters `y`, with the input fields, or with both, for one sample or for a
    batch. Pass fields by name, as in `kappa=...`. A field that you leave out is computed from y.
    The fields may also be on another grid, if a transfer has scored the model on that grid. A
    model that reads only y would ignore a field. So a field that you pass to such a model must
    equal the field that is computed from y.

    The call returns u in float64. If you pass PyTorch tensors to a `TorchBaseline` or to
    `mlnet-compact`, the result is a tensor that PyTorch can differentiate.
    """

    def __init__(
        self,
        saved: SavedModel,
        model: Baseline,
        state: ProcessState,
        files: ScoredFiles | None = None,
    ) -> None:
        self.record, self.case, self.cells = saved.record, saved.data.case, saved.data.cells
        self._data, self._model, self._state = saved.data, model, state
        self._grid = self.case.grid(self.cells)
        self._saved, self._files, self.device = saved, files, model.task.device
        self.data_flaw = saved.data_flaw
        self._names = ("kappa", *self.case.further)
        self._outputs: dict[Observe, Any] = {}
        self._other_grids = other_scored_grids(self.record) - {self.cells}
        self._on_other_grid: dict[int, LoadedModel] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the model so that another process loads it anew from its checkpoint."""
        return loaded, (self._saved, self.device, self._files)

    def __repr__(self) -> str:
        return f"<{self.record.label} on {self.case.name} at {self.cells} cells>"

    def __call__(self, *, y: Any = None, **fields: Any) -> Any:
        known = self._names if self.case.has_kappa else self.case.further
        input_fields = {choose("field", k, known): x for k, x in fields.items() if x is not None}
        return self._predict(y, input_fields, are_from_y=False)

    def _predict(self, y: Any, input_fields: dict[str, Any], *, are_from_y: bool) -> Any:
        """Return u for y and the fields. `are_from_y` says that y is known to give these fields."""
        if self._files:
            self._files.require_unchanged()
        if not input_fields and y is None:
            field = f"the field as {self.case.varying[0]}=..., or " if self.case.varying else ""
            raise UsageError(f"give {field}its parameters as y=...")
        if cells := self._other_grid_of(input_fields.values()):
            return self._transferred(cells)(y=y, **input_fields)
        vectors, nodes = None if y is None else self._vectors(y), self._grid.shape
        input_fields = {
            k: np.full(nodes, x) if np.isscalar(x) else x for k, x in input_fields.items()
        }
        arrays = {name: self._fields(name, values) for name, values in input_fields.items()}
        shapes = {name: (*np.shape(values),) for name, values in input_fields.items()}
        shapes |= {} if y is None else {"y": (*np.shape(y)[:-1], *nodes)}
        first, shape = next(iter(shapes.items()))
        count = self._count(shape)
        for name, other in shapes.items():
            if (other_count := self._count(other)) != count:
                raise UsageError(f"{first} has {count} samples, but {name} has {other_count}")
        with borrowed(self._state):
            if vectors is not None and not are_from_y:
                self._require_no_ignored_field(vectors, arrays, count)
            if any(map(_is_tensor, (y, *input_fields.values()))):
                return self._differentiable(input_fields, y, shape)
            vectors = self._unused_y(count) if vectors is None else vectors
            size, u = self._model.options.predict_batch, np.empty((count, *nodes))
            for rows in (slice(start, start + size) for start in range(0, len(u), size)):
                batch = {
                    name: self._as_read(name, arrays[name][rows])
                    if name in arrays
                    else self._left_out(name, vectors[rows], has_y=y is not None)
                    for name in self._names
                }
                u[rows] = checked_prediction(self._model, Inputs(vectors[rows], batch))
        return u.reshape(shape)

    def _count(self, shape: tuple[int, ...]) -> int:
        """Return the number of fields in an array of this shape."""
        return math.prod(shape[: -self._grid.dimension])

    def linear_outputs(self, observe: Observe) -> Callable[[Field], Field] | None:
        """Return the model's fast function from y to `observe(u)`, or None if it has none.

        Parameters
        ----------
        observe
            A linear function that maps fields of shape (batch, n+1, n+1) to a few numbers each, of
            shape (batch, outputs), such as the values of u at some points. On a cube, the fields
            have a third axis.
        """
        if observe not in self._outputs:
            with borrowed(self._state):
                function, y = self._model.linear_outputs(observe), self._data.trial_inputs(2).y
            if function:
                direct, expected = np.asarray(function(y)), observe(self(y=y))
                if direct.shape != expected.shape or self._differ(direct, expected, 10 * SAME):
                    raise UsageError(
                        f"linear_outputs of {self.record.label} does not give what its predict "
                        f"does, as an array (batch, {expected.shape[1]}). Fix the method, or "
                        "delete it."
                    )
            self._outputs[observe] = function
        return self._outputs[observe]  # type: ignore[no-any-return]

    def _other_grid_of(self, fields: Iterable[Any]) -> int | None:
        """Return the cells of another scored grid if all of the fields are on it, or else None."""
        if not self._other_grids:
            return None
        sides = {side for field in fields for side in np.shape(field)[-self._grid.dimension :]}
        return next((cells for cells in self._other_grids if sides == {cells + 1}), None)

    def _transferred(self, cells: int) -> "LoadedModel":
        """Return this model on another grid, prepared as it was for its score there."""
        if cells not in self._on_other_grid:
            with borrowed(self._state):
                model = _plainly(self._model.transferred, replace(self._model.task, cells=cells))
            saved = replace(self._saved, data=replace(self._data, cells=cells))
            self._on_other_grid[cells] = LoadedModel(saved, model, self._state)
        return self._on_other_grid[cells]

    def _fields(self, name: str, values: Any) -> Field:
        """Check the user's values of the field `name`, and return them as a batch of fields."""
        fields, nodes = _numbers(values, name), self._grid.shape
        if np.shape(values)[-len(nodes) :] != nodes:
            others = "".join(
                f" It was also scored on {times(self.case.grid(n).shape)} nodes."
                for n in sorted(self._other_grids)
            )
            raise UsageError(
                f"{self.record.label} was trained on {times(nodes)} nodes, boundary included, "
                f"but {name} has shape {(*np.shape(values),)}. Give {name} on that grid, with the "
                "batch first, or use a suite that has your grid as its own or as a transfer."
                + others
            )
        if name == "kappa" and self.case.has_positive_kappa and (fields <= 0).any():
            raise UsageError("kappa must be positive: give the field itself, not its logarithm")
        return fields.reshape(-1, *nodes)

    def _as_read(self, name: str, fields: Any) -> Any:
        """Return an input field unchanged, except that boundary values are zeroed where unused."""
        if name != "boundary_values" or self.case.is_imported:
            return fields
        mask = self.case.formulas.equation.sides.mask(self.cells)
        if _is_tensor(fields):
            mask = sys.modules["torch"].from_numpy(mask).to(fields.device)
        return fields * mask

    def _vectors(self, y: Any) -> Field:
        """Check the user's parameters y, and return them with the shape (batch, p)."""
        vectors, p = _numbers(y, "y"), self.case.p
        if not p:
            raise UsageError(f"the data of {self.case.name} has no y; give kappa=... alone")
        if (shape := (*np.shape(y),))[-1:] != (p,):
            raise UsageError(f"y must have shape ({p},) or (batch, {p}), not {shape}")
        return vectors.reshape(-1, p)

    def _require_no_ignored_field(self, y: Field, fields: dict[str, Field], count: int) -> None:
        """Raise UsageError if a field differs from the one that y gives, but has no effect."""
        declared = fields_read(type(self._model), self.case)
        for name, values in fields.items():
            # Under `vmap`, the arrays have more than `count` samples, which cannot be paired.
            if name in declared or self.case.is_imported or not 0 < count == len(y) == len(values):
                continue
            expected = self.case.batch_of(name, y, self.cells)
            rounding = SAME * np.abs(expected).max(where=np.isfinite(expected), initial=0)
            if np.allclose(self._as_read(name, values), expected, 0, rounding):
                continue
            if not _plainly(lambda: self._reads)[name]:
                raise UsageError(
                    f"{self.record.label} does not read {name}, so it cannot use a {name} that "
                    f"differs from the one that y gives. Leave {name} out, or use a model that "
                    "reads it."
                )

    def _left_out(self, name: str, vectors: Field, *, has_y: bool) -> Field:
        """Return values for a field that the user did not give, computed from y if possible.

        Otherwise, any values will do for a field that the model ignores. A field that the model
        reads raises UsageError.
        """
        if not self.case.is_imported and (has_y or name not in self.case.varying):
            return self.case.batch_of(name, vectors, self.cells)
        if self._reads[name]:
            cause = f"{self.case.name} has no formula from y to {name}"
            cause = cause if has_y else f"{self.record.label} reads {name}"
            raise UsageError(f"{cause}; give {name}=... too")
        return np.asarray(self._data.trial_inputs(1).fields[name].repeat(len(vectors), 0))

    def _differ(self, first: Field, second: Field, on_cpu: float) -> bool:
        """Return whether two predictions differ by more than the share `on_cpu`.

        On a GPU, the limit is instead the gap that two equal passes may have there.
        """
        return prediction_gap(first, second) > (on_cpu if self.device == "cpu" else GPU_REPEATS)

    @cached_property
    def _reads(self) -> dict[str, bool]:
        """Whether each input affects the prediction, as found by changing that input."""
        arrays = self._data.trial_inputs(2).arrays

        def predicted(**changes: Field) -> Field:
            return checked_prediction(self._model, Inputs.of(arrays | changes).copy()).copy()

        u = predicted()
        changed = {name: (-0.5 if name == "y" else 1.5) * x[::-1] for name, x in arrays.items()}
        return {name: self._differ(predicted(**{name: x}), u, 1e-9) for name, x in changed.items()}

    def _unused_y(self, count: int) -> Field:
        """Return zeros to stand in for y, or raise UsageError if the model reads y."""
        if self.case.p and self._reads["y"]:
            raise UsageError(
                f"{self.record.label} predicts from the parameters y, which cannot be recovered "
                f"from kappa. Call it with y=..., of shape ({self.case.p},) or (batch, "
                f"{self.case.p})."
            )
        return np.zeros((count, self.case.p))

    @cached_property
    def _forward(self) -> Any:
        """The model's differentiable function from tensors to u.

        UsageError is raised if the model has no such function, or if it disagrees with `predict`.
        """
        import torch

        cause, model = "it is no TorchBaseline", self._model
        if forward := getattr(model, "_differentiable", None):
            # Forward mode fails in some layers that are laid out channels-last.
            network = model.module.requires_grad_(False)  # type: ignore[attr-defined]
            for weights in network.parameters():
                weights.data = weights.data.clone(memory_format=torch.contiguous_format)
            inputs = finite_inputs(self.case, self._data.trial_inputs(2))
            from_tensors = as_array(
                forward(**{k: torch.tensor(x) for k, x in inputs.arrays.items()})
            )
            if not self._differ(from_tensors, checked_prediction(model, inputs), SAME):
                return forward
            cause = "its own predict changes what its network gives"
        raise UsageError(
            f"{self.record.label} has no gradient, since {cause}. Give it numpy arrays, or use "
            "bench_pde.nn.solve_batch, which has one."
        )

    def _differentiable(self, input_fields: dict[str, Any], y: Any, shape: tuple[int, ...]) -> Any:
        """Return u with this shape as a differentiable tensor, from the given fields and y."""
        import torch
        from torch.nn import attention

        device, has_y = next(filter(_is_tensor, (*input_fields.values(), y))).device, y is not None
        batch = (count := self._count(shape), *self._grid.shape)
        forward = _plainly(lambda: self._forward)
        y = torch.as_tensor(y if has_y else _plainly(self._unused_y, count)).reshape(
            count, self.case.p
        )
        fields = {
            k: self._as_read(k, torch.as_tensor(x).reshape(batch)) for k, x in input_fields.items()
        }
        for name in (name for name in self._names if name not in input_fields):
            if name in self.case.varying and name not in fields_read(type(self._model), self.case):
                fields[name] = torch.ones(batch)
            elif is_differentiated(y) and not self.case.is_imported:
                fields[name] = self.case.field(name, y.cpu(), self.cells)
            else:
                find = partial(self._left_out, name, _numbers(y, "y"), has_y=has_y)
                fields[name] = torch.as_tensor(_plainly(find)).reshape(batch)
        # Fields that were left out are on the host, and Apple's GPUs cannot hold their float64.
        shared_device = device if has_float64(device) else "cpu"
        fields = {name: field.to(shared_device) for name, field in fields.items()}
        if (obstacle := fields.get("obstacle")) is not None:
            stand_in = _plainly(self.case.finite_obstacle, np.full(batch[1:], -np.inf)).min()
            fields["obstacle"] = obstacle.masked_fill(obstacle.isneginf(), stand_in)
        # Only this form of attention has every derivative.
        with attention.sdpa_kernel(attention.SDPBackend.MATH):
            u = forward(y=y, **fields)
        return u.reshape(shape).to(shared_device)


def predict_case_inputs(model: LoadedModel, inputs: Inputs) -> Any:
    """Return a loaded model's u for inputs that its case has computed from y."""
    return model._predict(inputs.y, dict(inputs.fields), are_from_y=True)


def loaded(saved: SavedModel, device: str, files: ScoredFiles | None) -> LoadedModel:
    """Load a saved model into the user's process, and leave that process's state as it was."""
    record = saved.record
    # PyTorch is imported first, or there would be no earlier state of it to restore.
    if "torch" in (record.environment.computed_by or ["torch"]) or device != "cpu":
        torch = importlib.import_module("torch")
        device = check_device(device)
        if "," in device:
            raise UsageError(f"a loaded model computes on one device, not on {device}")
        if device.startswith("cuda"):
            torch.cuda.init()  # Only then do its generators have a state.
    with borrowed() as before:
        if record.sources and saved.adapter.cwd.is_dir():
            os.chdir(saved.adapter.cwd)
        try:
            fitted = saved.model(device, prepare=seed_loaded_libraries)
            state = ProcessState.now().changes_from(before)
            if record.sources:
                # The model must find the same files after the user has changed directory.
                state = ProcessState(state.values | {"directory": Path.cwd()})
            return LoadedModel(saved, fitted, state, files)
        except Exception as error:
            failure = describe_failure(error, saved.adapter.path)
            raise UsageError(f"{record.label} does not load: {failure}") from error
