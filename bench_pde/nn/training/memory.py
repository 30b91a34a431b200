"""Fits a batch into a device's memory, by cutting it into micro-batches."""

import math
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor, nn

from bench_pde.nn.training.plain_state import dense_parts

Result = TypeVar("Result")

# On a CPU, a micro-batch may keep this many bytes for its backward pass. More would be slower.
ACTIVATION_BYTES = 2**28
# On a GPU, it may keep this share of the free memory. The rest is for gradients and workspaces.
ACTIVATION_SHARE = 0.5


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether an exception means that the memory of the host or of a device has run out."""
    # Only CUDA's allocator has an error class. The others raise a RuntimeError that says so.
    phrases = ("out of memory", "can't allocate memory", "_ALLOC_FAILED")
    is_named = isinstance(error, torch.OutOfMemoryError | MemoryError)
    return is_named or (isinstance(error, RuntimeError) and any(p in str(error) for p in phrases))


def activation_bytes(device: torch.device) -> int:
    """Return the bytes that one micro-batch may keep on this device for its backward pass."""
    if device.type != "cuda":
        return ACTIVATION_BYTES
    free, _ = torch.cuda.mem_get_info(device)
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return int(ACTIVATION_SHARE * (free + cached))


def _storage_sizes(tensor: Tensor) -> dict[int, int]:
    """Return the size in bytes of each block of memory that a tensor uses, by its address."""
    storages = (part.untyped_storage() for part in dense_parts(tensor))
    return {storage.data_ptr(): storage.nbytes() for storage in storages}


def samples_that_fit(network: nn.Module, forward_one: Callable[[], object]) -> int:
    """Return how many samples fit into a micro-batch. `forward_one` runs one sample's pass."""
    kept: dict[int, int] = {}

    def note(tensor: Tensor) -> Tensor:
        kept.update(_storage_sizes(tensor))
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        forward_one()
    weights = {address for p in network.parameters() for address in _storage_sizes(p)}
    sample_bytes = sum(size for address, size in kept.items() if address not in weights)
    device = next(network.parameters()).device
    return max(1, activation_bytes(device) // max(1, sample_bytes))


def shrinking(work: Callable[[int], Result], size: int, count: int) -> tuple[Result, int]:
    """Call `work` with the size of a micro-batch, and halve that size whenever memory runs out.

    `count` is the number of samples in the work. Return its result, and the size that fitted.
    """
    while True:
        try:
            return work(size), size
        except RuntimeError as error:
            if min(size, count) == 1 or not is_out_of_memory(error):
                raise
        # Only after the handler has ended does the error let go of the failed pass's tensors.
        size = math.ceil(min(size, count) / 2)
        print(f"Memory ran out, so a micro-batch now has at most {size} of the samples.")
