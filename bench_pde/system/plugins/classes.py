"""Turning a class from a notebook or a script into a plug-in.

The class is pickled, so that it can travel to another process. The pickle cannot serve as its hash,
because the pickle changes each time the same cell runs. `Meaning` computes the hash instead.
"""

import copyreg
import dis
import functools
import hashlib
import re
import sys
import types
from collections.abc import ItemsView, Iterator, KeysView, Mapping, ValuesView
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from bench_pde.errors import UsageError
from bench_pde.system.files import path_name
from bench_pde.system.plugins.code import PICKLE_SUFFIX, PickledClass
from bench_pde.system.plugins.ownership import is_library
from bench_pde.system.plugins.plugin import Plugin
from bench_pde.upgrade import hashes

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, types.EllipsisType)
_BOOKKEEPING = re.compile(
    r"__(module|dict|weakref|doc|firstlineno|static_attributes|slotnames|signature|annotat\w+"
    r"|pydantic\w+|abstractmethods|private_attributes|class_vars)__|_abc_impl"
)


def _can_be_imported(name: str) -> bool:
    """Return whether another process would find the loaded module of this name by importing it."""
    top = name.partition(".")[0]
    # Plug-ins run as modules whose names have this prefix.
    if top == "__main__" or top.startswith("bench_pde_"):
        return False
    file = getattr(sys.modules.get(name), "__file__", None)
    if top in sys.stdlib_module_names or top == "bench_pde" or (file and is_library(Path(file))):
        return True
    if file and Path(file).stem not in (name.rpartition(".")[2], "__init__"):
        return False
    if spec := PathFinder.find_spec(top):
        # A module that was loaded by its path may merely share the name of one that is found.
        homes = [spec.origin or "", *(spec.submodule_search_locations or ())]
        return not file or any(home and Path(file).is_relative_to(home) for home in homes)
    # Editable installations have finders of their own.
    finders = [finder for finder in sys.meta_path if "editable" in repr(finder).lower()]
    return any(finder.find_spec(top, None) for finder in finders)


def _code_objects(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yield a code object, and those of all functions and classes that are nested in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _code_objects(constant)


class Meaning:
    """The hash of what a class consists of and refers to, with the names that were met on the way.

    An object that another process can import enters the hash only by its name.
    """

    def __init__(self, root: type) -> None:
        self._known: dict[int, tuple[object, str]] = {}
        self._can_be_imported = functools.cache(_can_be_imported)
        self.definitions: list[Any] = []
        """The classes and functions that cannot be imported, and so must be pickled whole."""
        self.strings: set[str] = set()
        self.libraries: set[str] = set()
        self.attributes: set[str] = set()
        """The names of the attributes that the class's functions look up on any object."""
        self.digest = self._hash(root)[:16]

    def _hash(self, value: object) -> str:
        """Return the hash of any value, computed from the hashes of its parts."""
        if type(value) in _PLAIN and not isinstance(value, bytes):
            if isinstance(value, str):
                self.strings.add(value)
            return repr(value)
        if id(value) not in self._known:
            self._known[id(value)] = value, "a cycle"
            hasher = hashlib.sha256(type(value).__name__.encode())
            for part in self._parts(value):
                hasher.update(part if isinstance(part, bytes) else self._hash(part).encode() + b",")
            self._known[id(value)] = value, hasher.hexdigest()
        return self._known[id(value)][1]

    def _parts(self, value: Any) -> list[Any]:
        """Return the values that together decide how a value behaves."""
        if isinstance(value, bytes):
            return [value]
        if isinstance(value, types.ModuleType):
            self.libraries.add(value.__name__.partition(".")[0])
            return [value.__name__]
        if isinstance(value, type | types.FunctionType):
            module = value.__module__ or "__main__"
            if self._can_be_imported(module) and "<" not in value.__qualname__:
                self.libraries.add(module.partition(".")[0])
                return [hashes.of_module(module), value.__qualname__]
            self.definitions.append(value)
            return self._class(value) if isinstance(value, type) else self._function(value)
        if isinstance(value, types.CodeType):
            return [
                value.co_code,
                value.co_consts,
                value.co_names,
                value.co_varnames,
                value.co_exceptiontable,
            ]
        if isinstance(value, Mapping):
            return [part for pair in value.items() for part in pair]
        if isinstance(value, set | frozenset):
            return sorted(map(self._hash, value))
        if isinstance(value, list | tuple | KeysView | ValuesView | ItemsView):
            return list(value)
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, property | functools.cached_property):
            return [getattr(value, name, None) for name in ("fget", "fset", "func")]
        if (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):
            flat = value.detach().cpu().to_dense().contiguous().reshape(-1)
            return [str(value.dtype), tuple(value.shape), flat.view(torch.uint8).numpy().tobytes()]
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return [value.dtype.str, value.shape, value.tobytes()]
        if isinstance(value, memoryview):
            return [value.tobytes()]
        if hasattr(type(value), "cache_info"):
            return [value.__wrapped__]
        try:
            reduce: Any = copyreg.dispatch_table.get(type(value))
            reduced = reduce(value) if reduce else value.__reduce_ex__(4)
        except Exception:  # What cannot be pickled is refused when its class is sent.
            return []
        parts = [reduced] if isinstance(reduced, str) else reduced
        return [list(part) if isinstance(part, Iterator) else part for part in parts]

    def _class(self, value: type) -> list[Any]:
        """Return the name, the bases, the members and the pydantic fields of a class."""
        members = {
            name: member
            for name, member in sorted(vars(value).items())
            if not _BOOKKEEPING.fullmatch(name)
        }
        fields = re.sub(r"0x[0-9a-f]+", "", repr(vars(value).get("__pydantic_fields__")))
        return [value.__name__, value.__bases__, members, fields]

    def _function(self, value: types.FunctionType) -> list[Any]:
        """Return the code of a function, its defaults, and the outer variables that it uses."""
        loads = [
            step for code in _code_objects(value.__code__) for step in dis.get_instructions(code)
        ]
        self.attributes |= {
            load.argval for load in loads if load.opname in ("LOAD_ATTR", "LOAD_METHOD")
        }
        names = {step.argval for step in loads if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        used = {name: value.__globals__[name] for name in sorted(names & value.__globals__.keys())}
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, used, cells]


def class_plugin(model: type) -> Plugin:
    """Return a class as a plug-in, or raise UsageError if the class cannot be pickled."""
    modules: set[types.ModuleType] = set()
    try:
        meaning = Meaning(model)
        homes = {definition.__module__ for definition in meaning.definitions} - {"__main__", None}
        modules = {
            sys.modules[name]
            for name in homes
            if name in sys.modules and not _can_be_imported(name)
        }
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        members = {
            definition.__qualname__: definition
            for definition in meaning.definitions
            if definition.__qualname__.isidentifier()
        }
        content = cloudpickle.dumps(members | {"__model__": model})
    except Exception as error:
        raise UsageError(
            f"{model.__name__} cannot be sent to its own process: {error}. It uses a global object "
            "that cannot be pickled, such as an open file or a lock. Create that in a method."
        ) from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    path = Path.cwd() / f"{path_name(model.__name__)}{PICKLE_SUFFIX}"
    strings = frozenset(text for text in meaning.strings if len(text) < 300)
    libraries = frozenset(meaning.libraries)
    return Plugin.of(PickledClass(path, meaning.digest, {path: content}, strings, libraries))
