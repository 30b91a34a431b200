"""Acting on a library once it is imported, without being the one to import it."""

import importlib.abc
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class _Waiting(importlib.abc.MetaPathFinder):
    def __init__(self, name: str, action: Callable[[ModuleType], object]) -> None:
        self.name, self.action = name, action

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name != self.name:
            return None
        later = (
            one.find_spec(name, path) for one in sys.meta_path[sys.meta_path.index(self) + 1 :]
        )
        spec: Any = next(filter(None, later), None)
        if spec and spec.loader:
            run = spec.loader.exec_module
            spec.loader.exec_module = lambda module: (run(module), self.action(module))
        return spec  # type: ignore[no-any-return]


def when_imported(name: str, action: Callable[[ModuleType], object]) -> None:
    """Call action(module) now if the module is loaded, and else as soon as it is."""
    if module := sys.modules.get(name):
        action(module)
    else:
        sys.meta_path.insert(0, _Waiting(name, action))
