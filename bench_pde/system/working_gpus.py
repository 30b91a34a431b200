"""Finds the GPUs that work, so that one busy or unsupported card does not stop the others."""

from dataclasses import dataclass

from bench_pde.errors import Crashed, UsageError
from bench_pde.system.devices import check_device, confined, devices_meant, require_working
from bench_pde.system.processes import SILENT, call_isolated
from bench_pde.system.threads import map_in_threads


@dataclass(frozen=True)
class Usable:
    """The devices that work, and the reasons why the other devices were left out."""

    device: str
    """The name of the working devices, such as "cuda" for every GPU, or "cuda:0,2" for two."""
    skipped: list[str]
    """A sentence for each GPU that was left out."""


def _fault(gpu: str) -> str | None:
    """Test a GPU as a job would use it, and return what is wrong with it, or None.

    The test runs in a new process that sees no other GPU.
    """
    try:
        call_isolated(require_working, confined(gpu), gpu, threads=1, listener=SILENT, device=gpu)
    except UsageError as error:
        return str(error)
    except Crashed as crash:
        return f"device '{gpu}' cannot compute: {crash}. Check its driver."
    return None


def usable(device: str) -> Usable:
    """Return the GPUs of `device` that work, or raise UsageError if none of them works."""
    if (device := check_device(device)) == "cpu":
        return Usable(device, [])
    gpus = devices_meant(device)
    faults = map_in_threads(lambda gpu, _: _fault(gpu), gpus, len(gpus))
    skipped = [fault for fault in faults if fault]
    numbers = [gpu.partition(":")[2] for gpu, fault in zip(gpus, faults, strict=True) if not fault]
    if not numbers:
        raise UsageError(skipped[0])
    return Usable(f"cuda:{','.join(numbers)}" if skipped else device, skipped)
