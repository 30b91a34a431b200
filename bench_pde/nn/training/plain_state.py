"""Turns nested state, such as an optimiser's, into dense real tensors, and back without pickle.

`flatten` gives one tensor for each array in the state, and one more that holds an outline of the
nesting as JSON. Reading a file never creates an object of a class that the file names. So
`restore` also takes the state of a newly built object, which supplies every value that is neither
data nor has a `state_dict` of its own, such as the function of a `LambdaLR`.
"""

import enum
import functools
import json
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
import torch
from torch import Tensor

_COLLECTIONS = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}
_MAPPINGS: dict[str, Any] = {"dict": dict, "Counter": Counter, "OrderedDict": OrderedDict}
# Values of these types are settings, which a newly built object has too.
_SETTINGS = (enum.Enum, PurePath, range, torch.dtype, torch.device)


def dense_parts(tensor: Tensor) -> list[Tensor]:
    """Return the indices and then the values of a sparse tensor, or a dense tensor alone."""
    if tensor.layout == torch.sparse_coo:
        return [tensor._indices(), tensor._values()]
    if tensor.layout in (torch.sparse_csr, torch.sparse_bsr):
        return [tensor.crow_indices(), tensor.col_indices(), tensor.values()]
    if tensor.layout in (torch.sparse_csc, torch.sparse_bsc):
        return [tensor.ccol_indices(), tensor.row_indices(), tensor.values()]
    return [tensor]


def real_copy(tensor: Tensor) -> Tensor:
    """Return a contiguous copy on the CPU. A complex tensor gets a last axis for its two parts."""
    tensor = tensor.detach().cpu()
    real = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    return real.clone(memory_format=torch.contiguous_format)


@functools.cache
def _warn_once(place: str, type_name: str) -> None:
    print(
        f"Warning: {place} is a {type_name}, which cannot be stored without pickle. After loading "
        "or resuming, it has the value that it starts with. If it changes during training, keep it "
        "in tensors, numbers, text, lists and dictionaries."
    )


def flatten(state: object, name: str) -> dict[str, Tensor]:
    """Return a copy of a nested `state` as tensors on the CPU, whose keys start with `name`.

    The tensors are numbered. One further tensor holds JSON text with the nesting and plain values.
    """
    tensors: dict[str, Tensor] = {}

    def stored(tensor: Tensor) -> list[Any]:
        key = f"{name}#{len(tensors)}"
        tensors[key] = real_copy(tensor)
        return ["complex" if tensor.is_complex() else "tensor", key]

    def outline(value: Any, place: str) -> list[Any]:
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc":
            return ["array", stored(torch.from_numpy(np.array(value))), np.isscalar(value)]
        if value is None or type(value) in (bool, int, float, str):
            return ["plain", value]
        if isinstance(value, Tensor) and value.layout == torch.strided:
            return stored(value)
        if isinstance(value, Tensor):
            parts = [stored(part) for part in dense_parts(value)]
            is_coalesced = value.is_sparse and value.is_coalesced()
            return ["sparse", parts, str(value.layout), value.shape, is_coalesced]
        if isinstance(value, dict):
            pairs = [[outline(k, place), outline(v, f"{place}[{k!r}]")] for k, v in value.items()]
            return ["mapping", pairs, type(value).__name__]
        if isinstance(value, list | tuple | set | frozenset | deque):
            items = [outline(item, f"{place}[{k}]") for k, item in enumerate(value)]
            return ["collection", items, type(value).__name__]
        if hasattr(value, "state_dict") and hasattr(value, "load_state_dict"):
            return ["object", outline(value.state_dict(), place)]
        if not (callable(value) or isinstance(value, _SETTINGS)):
            _warn_once(place, type(value).__name__)
        return ["unstored"]

    text = bytearray(json.dumps(outline(state, name)).encode())
    return tensors | {f"{name}#outline": torch.frombuffer(text, dtype=torch.uint8)}


def holds(tensors: Mapping[str, Tensor], name: str) -> bool:
    """Return whether `tensors` include a state that was flattened under `name`."""
    return f"{name}#outline" in tensors


def _sparse(parts: list[Tensor], layout_name: str, shape: list[int], is_coalesced: bool) -> Tensor:
    """Build a sparse tensor from its `dense_parts`, and check that its indices are in range."""
    layout = getattr(torch, layout_name.removeprefix("torch."))
    if layout == torch.sparse_coo:
        indices, values = parts
        return torch.sparse_coo_tensor(
            indices, values, shape, is_coalesced=is_coalesced, check_invariants=True
        )
    compressed_indices, indices, values = parts
    return torch.sparse_compressed_tensor(
        compressed_indices, indices, values, shape, layout=layout, check_invariants=True
    )


def restore(tensors: Mapping[str, Tensor], name: str, fresh_state: object) -> Any:
    """Return the state that `flatten` stored in `tensors` under `name`.

    `fresh_state` is the corresponding state of a newly built object. It supplies the values that
    could not be stored, and the devices of the tensors that it has too.
    """

    def mapping(pairs: list[Any], type_name: str, fresh: Any) -> Any:
        fresh_items = fresh if isinstance(fresh, dict) else {}
        keys = [rebuilt(key, None) for key, _ in pairs]
        items = {k: rebuilt(v, fresh_items.get(k)) for k, (_, v) in zip(keys, pairs, strict=True)}
        if isinstance(fresh, defaultdict):
            return defaultdict(fresh.default_factory, items)
        return _MAPPINGS.get(type_name, dict)(items)

    def collection(outlines: list[Any], type_name: str, fresh: Any) -> Any:
        fresh_items = dict(enumerate(fresh)) if isinstance(fresh, list | tuple) else {}
        items = [rebuilt(item, fresh_items.get(k)) for k, item in enumerate(outlines)]
        if isinstance(fresh, deque):
            return deque(items, fresh.maxlen)
        if isinstance(fresh, tuple):  # It may be a named tuple, or a torch.Size.
            return getattr(fresh, "_make", type(fresh))(items)
        return _COLLECTIONS.get(type_name, list)(items)

    def rebuilt(outline: list[Any], fresh: Any) -> Any:
        device = fresh.device if isinstance(fresh, Tensor) else "cpu"
        match outline:
            case ["plain", value]:
                return value
            case ["tensor", key]:
                return tensors[key].to(device, copy=True)
            case ["complex", key]:
                return torch.view_as_complex(tensors[key]).to(device, copy=True)
            case ["array", tensor, is_scalar]:
                array = rebuilt(tensor, None).numpy()
                return array[()] if is_scalar else array
            case ["sparse", parts, *form]:
                return _sparse([rebuilt(part, None) for part in parts], *form).to(device)
            case ["mapping", pairs, type_name]:
                return mapping(pairs, type_name, fresh)
            case ["collection", items, type_name]:
                return collection(items, type_name, fresh)
            case ["object", state] if fresh is not None:
                fresh.load_state_dict(rebuilt(state, fresh.state_dict()))
        return fresh

    return rebuilt(json.loads(tensors[f"{name}#outline"].numpy().tobytes()), fresh_state)
