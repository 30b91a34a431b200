"""Weights as safetensors files, which hold no code."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import torch
from safetensors.torch import save
from torch import Tensor, nn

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


def weights_of(network: nn.Module) -> dict[str, Tensor]:
    """A real-valued CPU copy of the state, less entries that are no tensors (neuraloperator's)."""
    state = {k: v.cpu() for k, v in network.state_dict().items() if isinstance(v, Tensor)}
    real = {k: torch.view_as_real(v) if v.is_complex() else v for k, v in state.items()}
    return {k: v.clone(memory_format=torch.contiguous_format) for k, v in real.items()}


def set_weights(network: nn.Module, weights: Mapping[str, Tensor]) -> None:
    state = network.state_dict()
    for name, value in state.items():
        if isinstance(value, Tensor):
            as_stored = weights[name]
            state[name] = torch.view_as_complex(as_stored) if value.is_complex() else as_stored
    # Not strict: neuraloperator's models add an entry that no enclosing module expects.
    network.load_state_dict({**weights, **state}, strict=False)


def _checksum(tensors: Mapping[str, Tensor], notes: str) -> str:
    checksum = hashlib.sha256(notes.encode())
    for name in sorted(tensors):
        checksum.update(f"{name}{list(tensors[name].shape)}".encode())
        checksum.update(tensors[name].reshape(-1).view(torch.uint8).numpy().data)
    return checksum.hexdigest()


def write_tensors(path: Path, tensors: Mapping[str, Tensor], notes: Mapping[str, Any]) -> None:
    """Store tensors and JSON notes under one checksum."""
    plain = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    text = json.dumps({"format_version": FORMAT_VERSION, **notes})
    # One metadata key, because safetensors writes several in an order that varies.
    content = save(plain, {"bench_pde": f"{_checksum(plain, text)} {text}"})
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def read_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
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
