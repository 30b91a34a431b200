"""Stores weights in safetensors files, which hold no code."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import torch
from safetensors.torch import save
from torch import Tensor, nn

from bench_pde.nn.training import plain_state
from bench_pde.system.files import replacing

FORMAT_VERSION = 1


class DamagedCheckpoint(Exception):
    """A tensor file is missing, cut short or does not match its checksum."""


def count_parameters(network: nn.Module) -> int:
    """Return the number of parameters of a module. A complex weight counts as two.

    Parameters
    ----------
    network
        The PyTorch module whose parameters are counted.
    """
    return sum(p.numel() * (2 if p.is_complex() else 1) for p in network.parameters())


def _is_dense(value: object) -> bool:
    return isinstance(value, Tensor) and value.layout == torch.strided


def weights_of(network: nn.Module) -> dict[str, Tensor]:
    """Return a copy of a module's state, as dense real tensors on the CPU.

    The copy includes sparse tensors and what `get_extra_state` returns. It leaves out any other
    entry that is no tensor, such as the arguments that neuraloperator's models were built with.
    """
    weights = {}
    for name, value in network.state_dict().items():
        if _is_dense(value):
            weights[name] = plain_state.real_copy(value)
        elif isinstance(value, Tensor) or name.rpartition(".")[2] == "_extra_state":
            weights |= plain_state.flatten(value, name)
    return weights


def set_weights(network: nn.Module, weights: Mapping[str, Tensor]) -> None:
    """Give a module the state that `weights_of` copied."""
    state = network.state_dict()
    for name, value in state.items():
        if plain_state.holds(weights, name):
            state[name] = plain_state.restore(weights, name, value)
        elif name in weights and not isinstance(value, Tensor):
            state[name] = weights[name]  # Extra state may be None until training makes it a tensor.
        elif isinstance(value, Tensor):
            as_stored = weights[name]
            state[name] = torch.view_as_complex(as_stored) if value.is_complex() else as_stored
    # This is not strict, since neuraloperator's models add an entry that no outer module expects.
    network.load_state_dict({**weights, **state}, strict=False)


def _checksum(tensors: Mapping[str, Tensor], notes: str) -> str:
    checksum = hashlib.sha256(notes.encode())
    for name in sorted(tensors):
        checksum.update(f"{name}{list(tensors[name].shape)}".encode())
        checksum.update(tensors[name].reshape(-1).view(torch.uint8).numpy().data)
    return checksum.hexdigest()


def write_tensors(path: Path, tensors: Mapping[str, Tensor], notes: Mapping[str, Any]) -> None:
    """Write tensors and JSON notes into one file, with a checksum of both."""
    plain = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    text = json.dumps({"format_version": FORMAT_VERSION, **notes})
    # There is only one metadata key, because safetensors writes several in an order that varies.
    content = save(plain, {"bench_pde": f"{_checksum(plain, text)} {text}"})
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def read_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Return the tensors and the notes that `write_tensors` wrote, or raise DamagedCheckpoint."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
            checksum, text = file.metadata()["bench_pde"].split(" ", 1)
    except (
        FileNotFoundError,
        safetensors.SafetensorError,
        KeyError,
        TypeError,
        ValueError,
    ) as error:
        raise DamagedCheckpoint(f"{path.name} cannot be read: {error}") from None
    if checksum != _checksum(tensors, text):
        raise DamagedCheckpoint(f"{path.name} does not match its checksum")
    return tensors, json.loads(text)


def save_weights(network: nn.Module, path: Path) -> None:
    """Store a module's state as a safetensors file with a checksum.

    Parameters
    ----------
    network
        The PyTorch module whose state is stored.
    path
        The path of the file to write.
    """
    write_tensors(path, weights_of(network), {})


def load_weights(network: nn.Module, path: Path) -> None:
    """Load the state that `save_weights` stored into a module.

    Parameters
    ----------
    network
        The PyTorch module that receives the state.
    path
        The path of the file to read.
    """
    set_weights(network, read_tensors(path)[0])
