"""Names the devices on which models run, and checks that they work."""

import ctypes
import os
import re
from contextlib import suppress
from typing import Any

from bench_pde.errors import UsageError, choose


def gpu_count() -> int:
    import torch

    return torch.cuda.device_count()


def has_cuda_driver() -> bool:
    """Return whether NVIDIA's driver is installed, without loading PyTorch or starting CUDA."""
    with suppress(OSError):
        return bool(ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1"))
    return False


def has_float64(device: object) -> bool:
    """Return whether a device can compute in float64. Apple's GPUs cannot."""
    return not str(device).startswith("mps")


def has_tf32(device: str) -> bool:
    """Return whether this process can compute in TF32 on a device, as on Ampere and later GPUs."""
    if not device.startswith("cuda") or os.environ.get("NVIDIA_TF32_OVERRIDE") == "0":
        return False
    import torch

    return torch.cuda.get_device_capability(device) >= (8, 0)


def uses_tf32(device: str) -> bool:
    """Return whether PyTorch now computes in TF32 on a device: it is possible, and switched on."""
    if not has_tf32(device):
        return False
    import torch

    backends: Any = torch.backends
    return "tf32" in (backends.cuda.matmul.fp32_precision, backends.cudnn.conv.fp32_precision)


def check_device(name: str, *, local: bool = True) -> str:
    """Check the name of a device, and return it in its standard form.

    That form is "cpu", "mps", "cuda", or "cuda:" with the numbers of some GPUs, such as "cuda:0,2".
    If `local` is true, the device must also exist on this machine.
    """
    numbered = re.fullmatch(r"cuda:([0-9]{1,3}(?:,[0-9]{1,3})*)", name.strip().lower())
    numbers = sorted(set(map(int, numbered[1].split(",")))) if numbered else []
    names = ("cpu", "cuda", "cuda:0", "mps")
    device = f"cuda:{','.join(map(str, numbers))}" if numbers else choose("device", name, names)
    if device == "cpu" or not local:
        return device
    import torch

    if device == "mps" and not torch.backends.mps.is_available():
        raise UsageError(
            "device 'mps' is not available: it needs a Mac with Apple silicon. Use --device cpu."
        )
    if device != "mps" and gpu_count() <= max(numbers, default=0):
        raise UsageError(
            f"device '{device}' is not available: PyTorch finds {gpu_count()} CUDA devices here. "
            "Use --device cpu, or install a CUDA build of PyTorch."
        )
    return device


def devices_meant(device: str) -> list[str]:
    """Return each single device that this name stands for. "cuda" stands for every GPU."""
    if device == "cuda":
        return [f"cuda:{number}" for number in range(gpu_count())]
    if device.startswith("cuda:"):
        return [f"cuda:{number}" for number in device.removeprefix("cuda:").split(",")]
    return [device]


def confinement(device: str | None, *, allows_tf32: bool = False) -> dict[str, str]:
    """Return the environment variables that hide all GPUs but `device` from every framework.

    Unless `allows_tf32` is true, these variables also make NVIDIA's libraries refuse TF32.
    """
    if device == "cpu" and has_cuda_driver():
        return {"CUDA_VISIBLE_DEVICES": ""}
    if not (device and device.startswith("cuda:")):
        return {}
    number, visible = int(device[5:]), os.environ.get("CUDA_VISIBLE_DEVICES")
    return {
        "CUDA_VISIBLE_DEVICES": visible.split(",")[number].strip() if visible else str(number),
        **({} if allows_tf32 else {"NVIDIA_TF32_OVERRIDE": "0"}),
        "JAX_DEFAULT_MATMUL_PRECISION": "highest",
    }


def confined(device: str) -> str:
    """Return the name that a device has in a process that sees no other GPU."""
    return "cuda:0" if device.startswith("cuda") else device


def _unusable(device: str, error: Exception, name: str = "") -> UsageError:
    """Return the UsageError for a device that cannot compute, with the cause and a remedy."""
    reason = str(error).strip().partition("\n")[0]
    return UsageError(f"device '{name or device}' cannot compute ({reason}). {_remedy(device)}")


def device_identity(device: str) -> str:
    """Return an identifier of a device that is the same in every process.

    A GPU's number would not do, because Slurm shows every job its own GPU as number 0.
    """
    import torch

    if not device.startswith("cuda"):
        return device
    try:
        return str(torch.cuda.get_device_properties(device).uuid)
    except RuntimeError as error:
        raise _unusable(device, error) from None


def device_name(device: str) -> str:
    """Return the product name of a GPU, for records and messages."""
    import torch

    return torch.cuda.get_device_name(device) if device.startswith("cuda") else "its own GPU (mps)"


def _remedy(device: str) -> str:
    """Return advice for a user whose device cannot compute."""
    import torch

    if not device.startswith("cuda"):
        return "Check your build of PyTorch, or use --device cpu."
    with suppress(RuntimeError):  # CUDA answers no query if the driver is too old.
        major, minor = torch.cuda.get_device_capability(device)
        built = torch.cuda.get_arch_list()
        # A kernel runs on later GPUs of its own generation.
        if not any(f"sm_{major}{earlier}" in built for earlier in range(minor + 1)):
            build = "12.6, which still has them" if (major, minor) < (7, 5) else "13 or later"
            return (
                f"PyTorch {torch.__version__} has kernels for {', '.join(built)}, but none for "
                f"the {device_name(device)} (sm_{major}{minor}). Install PyTorch's build for CUDA "
                f"{build}: https://pytorch.org/get-started/locally/ gives the command."
            )
    return (
        f"This PyTorch is built for CUDA {torch.version.cuda}. Update the driver, install "
        "a build of PyTorch for the CUDA version that nvidia-smi shows, or use --device "
        "cpu."
    )


def _gradient(device: str) -> list[float]:
    """Compute a small, fixed gradient on a device, as a test of that device.

    The gradient passes through a convolution and a matrix product, which come from different
    libraries.
    """
    import torch

    x = torch.linspace(-1, 1, 256).reshape(1, 4, 8, 8).to(device)
    weight = torch.linspace(0, 1, 144).reshape(4, 4, 3, 3).to(device).requires_grad_()
    features = torch.nn.functional.conv2d(x, weight, padding=1)
    return list(torch.autograd.grad((features @ features.mT).sum(), weight)[0].flatten().tolist())


def require_working(device: str, name: str = "") -> None:
    """Raise UsageError unless a small computation on a device agrees with the CPU.

    This starts CUDA, so call it in a separate process. The error calls the device `name`, for a
    user who knows it by another number.
    """
    if device == "cpu":
        return
    try:
        pairs = list(zip(_gradient(device), _gradient("cpu"), strict=True))
        # The tolerance is loose enough for TF32, which is only switched off later, for each model.
        if not all(abs(a - b) <= 0.02 * max(abs(b) for _, b in pairs) for a, b in pairs):
            raise RuntimeError("its results differ from the CPU's")
    except RuntimeError as error:
        raise _unusable(device, error, name) from None
