"""Whether a model is given a GPU, and whether it then really uses it."""

import sys

from bench_pde.models.baseline import Baseline
from bench_pde.system.plugins.plugin import Plugin

# Code that imports nothing else cannot reach a GPU, except through torch.
_CPU_LIBRARIES = {
    *("bench_pde", "numpy", "scipy", "sklearn", "skfem", "pyamg", "pandas", "xarray", "h5py"),
    *("pydantic", "pydantic_core", "annotated_types", "safetensors", "matplotlib", "joblib"),
    *(sys.stdlib_module_names - {"ctypes", "importlib", "subprocess"}),
}


def _other_libraries(plugin: Plugin) -> set[str]:
    """Return the modules that an adapter imports, less its own and those that need no GPU."""
    if plugin.is_builtin:
        return set()
    folder = plugin.path.parent
    own = {path.relative_to(folder).parts[0].removesuffix(".py") for path in plugin.code.contents}
    return set(plugin.code.libraries) - _CPU_LIBRARIES - own


def is_given_device(adapter: type[Baseline], plugin: Plugin) -> bool:
    """Tell whether the model's jobs get a GPU. Otherwise all GPUs are hidden from them."""
    if adapter.uses_device is not None:
        return bool(adapter.uses_device)
    return plugin.uses_torch or bool(_other_libraries(plugin))


class DeviceWatch:
    """Notices whether a model that was given a device has put anything on it, from now on."""

    def __init__(self, device: str, plugin: Plugin) -> None:
        self._device, self._plugin = device, plugin
        self._allocations_before = self._allocations()

    def _allocations(self) -> int:
        if not self._device.startswith("cuda"):
            return 0
        import torch

        return int(torch.cuda.memory_stats(self._device).get("allocation.all.allocated", 0))

    def device_used(self, model: Baseline) -> str:
        """Return "cpu" only if the model cannot have used the device. Only torch is observed."""
        is_observed = (
            self._device.startswith("cuda")
            and type(model).uses_device is not True
            and _other_libraries(self._plugin) <= {"torch"}
        )
        if is_observed and self._allocations() == self._allocations_before:
            return "cpu"
        return self._device
