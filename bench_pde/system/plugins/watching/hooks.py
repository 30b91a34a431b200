"""Noticing that this process opens a file, or reads an environment variable.

Python's audit events show every file that Python code opens. Compiled code raises none, so the
readers of HDF5 and safetensors are wrapped.
"""

import builtins
import functools
import importlib.util
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from wrapt import register_post_import_hook, wrap_function_wrapper

from bench_pde.system.plugins.ownership import is_library, is_own
from bench_pde.system.plugins.unwatched import is_unwatched, unwatched

# Each listener is mapped to the thread that it hears, or to None if it hears all threads.
_listeners: dict[Callable[[str, str], None], int | None] = {}


@contextmanager
def listening(listener: Callable[[str, str], None], *, whole_process: bool) -> Iterator[None]:
    """Call `listener` with the kind and the path of each access to a file within this block.

    With `whole_process`, all threads are heard, and so are the reads of environment variables.
    """
    _hook_audit_events()
    if whole_process:
        _hook_environment()
    for name in ("h5py", "safetensors") if whole_process else ():
        register_post_import_hook(_wrap_native_reader, name)
    _listeners[listener] = None if whole_process else threading.get_ident()
    try:
        yield
    finally:
        del _listeners[listener]


def _report(kind: str, path: object) -> None:
    """Tell the listeners of this thread about an access to a file or to a variable."""
    if is_unwatched() or not isinstance(path, str | bytes | os.PathLike):
        return
    with unwatched(), suppress(OSError, ValueError):
        name = os.fsdecode(path)
        if name.endswith(".pyc"):
            name = importlib.util.source_from_cache(name)
        for listener, thread in list(_listeners.items()):
            if thread in (None, threading.get_ident()):
                listener(kind, name)


@functools.cache
def _hook_audit_events() -> None:
    sys.addaudithook(_audit)


@functools.cache
def _hook_environment() -> None:
    """Make `os.environ` report each variable that is read from now on."""

    def reporting(original: Any, _: object, arguments: Any, keywords: Any) -> Any:
        _report("variable", arguments[0])
        return original(*arguments, **keywords)

    wrap_function_wrapper(type(os.environ), "__getitem__", reporting)


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    """Report the access to a file that one of Python's audit events shows, if it shows one."""
    if not _listeners:
        return
    if event == "open":
        path, _, flags = arguments
        # Tracebacks and warnings quote source files that nothing has run.
        if sys._getframe(1).f_globals.get("__name__") == "tokenize":
            return
        if not flags & (os.O_WRONLY | os.O_TRUNC | os.O_EXCL):
            _report("read", path)
        if flags & (os.O_WRONLY | os.O_RDWR) and not str(path).count("__pycache__"):
            _report("wrote", path)
    elif event in ("os.listdir", "os.scandir"):
        # The search for modules lists every folder on the import path.
        if not re.search("importlib|pkgutil", sys._getframe(1).f_globals.get("__name__", "")):
            _report("listed", arguments[0] or os.curdir)
    elif event == "os.rename":
        _report("wrote", arguments[1])
    elif event in ("ctypes.dlopen", "sqlite3.connect", "subprocess.Popen"):
        words = arguments[1] if event == "subprocess.Popen" else arguments[:1]
        for word in [words] if isinstance(words, str | bytes | os.PathLike) else words:
            if isinstance(word, str | os.PathLike) and os.path.isfile(word):  # noqa: PTH113
                _report("named", word)


def _wrap_native_reader(module: Any) -> None:
    """Make the module h5py or safetensors report the files that it opens."""
    if not is_library(Path(module.__file__ or "")):
        return
    owner, name, path_position = (
        (module.File, "__init__", 1) if module.__name__ == "h5py" else (module, "safe_open", 0)
    )
    original = getattr(owner, name)

    def reporting(*arguments: Any, **keywords: Any) -> Any:
        path, mode, *_ = *arguments[path_position:], None, None
        writes = path_position and (mode or keywords.get("mode")) in ("w", "w-", "x", "a")
        _report(
            "wrote" if writes else "read", path or keywords.get("name") or keywords.get("filename")
        )
        return original(*arguments, **keywords)

    members = [
        submodule for key, submodule in sys.modules.items() if key.startswith(f"{module.__name__}.")
    ]
    for holder in (owner, *members):
        if vars(holder).get(name) is original:
            setattr(holder, name, reporting)


def import_shared(name: str, fromlist: Any, roots: Sequence[Path]) -> ModuleType:
    """Import a module under its usual name, and report all its files if they are the user's.

    Such a module runs only once in a process, so its files count even if it was loaded earlier.
    `roots` are the folders of the user's project.
    """
    if threading.get_ident() not in _listeners.values():
        return builtins.__import__(name, fromlist=fromlist)
    with unwatched():
        module = builtins.__import__(name, fromlist=fromlist)
    top = sys.modules[name.partition(".")[0]]
    places = filter(None, getattr(top, "__path__", [getattr(top, "__file__", None)]))
    for place in (place for place in map(Path, places) if is_own(place, roots)):
        for file in sorted(place.rglob("*.py")) if place.is_dir() else [place]:
            _report("read", file)
    return module
