"""Lets training use fewer digits than float32 has. Validation and scoring always use float32."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import torch

from bench_pde.errors import UsageError
from bench_pde.system.devices import has_tf32

Precision = Literal["float32", "tf32", "bfloat16"]


def require_tf32(device: str) -> None:
    """Refuse TF32 where asking for it would silently give float32."""
    if not has_tf32(device):
        raise UsageError(
            f"training_precision is tf32, which the device {device} does not compute in. TF32 "
            "needs an NVIDIA GPU from Ampere on, and NVIDIA_TF32_OVERRIDE must not be 0."
        )


@contextmanager
def tf32_set_to(is_on: bool) -> Iterator[None]:
    """Within this block, let CUDA's matrix products and convolutions use TF32, or forbid that."""
    backends: Any = torch.backends
    operations = (backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn)

    def switch(to_tf32: bool) -> None:
        # The older flags must agree with the newer ones, or PyTorch refuses to read either.
        backends.cudnn.allow_tf32 = backends.cuda.matmul.allow_tf32 = to_tf32
        for operation in operations:
            operation.fp32_precision = "tf32" if to_tf32 else "ieee"

    was_on = backends.cuda.matmul.fp32_precision == "tf32"
    switch(is_on)
    try:
        yield
    finally:
        switch(was_on)
