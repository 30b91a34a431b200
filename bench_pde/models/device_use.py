"""Decides whether a model is given a GPU, and finds out whether it then really uses it."""

import sys

from bench_pde.models.baseline import Baseline
from bench_pde.system.plugins.plugin import Plugin

# Code that imports only these modules cannot reach a GPU, except through bench_pde's networks.
_CPU_LIBRARIES = {
    *("bench_pde", "numpy", "scipy", "sklearn", "skfem", "pyamg", "pandas", "xarray", "h5py"),
    *("pydantic", "pydantic_core", "annotated_types", "safetensors", "matplotlib", "joblib"),
    *(sys.stdlib_module_names - {"ctypes", "importlib", "subprocess"}),
}


def _other_libraries(plugin: Plugin) -> set[str]:
    """Return the libraries that an adapter imports and that might compute on a GPU."""
    if plugin.is_builtin:
        return set()
    folder = plugin.path.parent
    own = {path.relative_to(folder).parts[0].removesuffix(".py") for path in plugin.code.contents}
    return set(plugin.code.libraries) - _CPU_LIBRARIES - own


def is_given_device(adapter: type[Baseline], plugin: Plugin) -> bool:
    """Return whether the model's jobs get a GPU. If not, all GPUs are hidden from them."""
    if adapter.uses_device is not None:
        return bool(adapter.uses_device)
    return plugin.uses_torch or bool(_other_libraries(plugin))


class DeviceWatch:
    """Notices whether a model puts anything on its GPU after this object is created."""

    def __init__(self, device: str, plugin: Plugin) -> None:
        self._device, self._plugin = device, plugin
        self._allocations_before = self._allocations()

    def _allocations(self) -> int:
        """Return the number of allocations that PyTorch has made on the GPU so far."""
        if not self._device.startswith("cuda"):
            return 0
        import torch

        return int(torch.cuda.memory_stats(self._device).get("allocation.all.allocated", 0))

    def device_used(self, model: Baseline) -> str:
        """Return the model's device, or "cpu" if the model is known to have left its GPU idle."""
        # Only PyTorch's use of a GPU can be observed.
        is_observed = (
            self._device.startswith("cuda")
            and type(model).uses_device is not True
            and _other_libraries(self._plugin) <= {"torch"}
        )
        if is_observed and self._allocations() == self._allocations_before:
            return "cpu"
        return self._device
