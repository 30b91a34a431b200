"""Fitting a batch into a device's memory, by cutting it into micro-batches."""

import math
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor, nn

Result = TypeVar("Result")

# What one micro-batch may keep for its backward pass. A CPU is fastest with little.
ACTIVATION_BYTES = 2**28
# A GPU gives this share of its free memory. The rest is for gradients, workspaces and batches.
ACTIVATION_SHARE = 0.5


def is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA's allocator has an error class. The others raise a RuntimeError that says so."""
    phrases = ("out of memory", "can't allocate memory", "_ALLOC_FAILED")
    is_named = isinstance(error, torch.OutOfMemoryError | MemoryError)
    return is_named or (isinstance(error, RuntimeError) and any(p in str(error) for p in phrases))


def activation_bytes(device: torch.device) -> int:
    """Return what one micro-batch may keep on this device, on which others may hold memory too."""
    if device.type != "cuda":
        return ACTIVATION_BYTES
    free, _ = torch.cuda.mem_get_info(device)
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return int(ACTIVATION_SHARE * (free + cached))


def samples_that_fit(network: nn.Module, forward_one: Callable[[], object]) -> int:
    """Return the size of a micro-batch, from what the forward pass of one sample keeps."""
    kept: dict[int, int] = {}
    weights = {parameter.untyped_storage().data_ptr() for parameter in network.parameters()}

    def note(tensor: Tensor) -> Tensor:
        storage = tensor.untyped_storage()
        if storage.data_ptr() not in weights:
            kept[storage.data_ptr()] = storage.nbytes()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        forward_one()
    device = next(network.parameters()).device
    return max(1, activation_bytes(device) // max(1, sum(kept.values())))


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
