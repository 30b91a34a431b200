"""Running a plug-in's code and finding its class, for built-ins and users' files alike."""

import itertools
import pickle
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import TypeVar

import cloudpickle

from bench_pde.errors import UsageError
from bench_pde.system.plugins.code import Code, SourceFile
from bench_pde.system.plugins.ownership import is_library
from bench_pde.system.plugins.plugin import Plugin

Base = TypeVar("Base")

# The name of an adapter's module in the process that belongs to it.
ADAPTER_MODULE = "bench_pde_adapter"

_directory_lock = threading.RLock()
_modules: dict[object, ModuleType] = {}
_package_numbers = itertools.count()


def describe_failure(error: BaseException, path: Path) -> str:
    """Return a message for an exception, with the last line that it passed in a user's code.

    That code is the file `path`, and the user's other files in its folder.
    """
    text = str(error) if isinstance(error, UsageError) else f"{type(error).__name__}: {error}"
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        file = Path(frame.filename)
        if file == path or (file.is_relative_to(path.parent) and not is_library(file)):
            return f"{file.name}, line {frame.lineno}: {text}\n    {frame.line or ''}".rstrip()
    return text


def run_as(code: Code, name: str, **members: object) -> ModuleType:
    """Run the code as a new module with this name and these initial attributes, and return it."""
    module, content = ModuleType(name), code.contents[code.path]
    vars(module).update(members, __file__=str(code.path))
    sys.modules[name], arguments, sys.argv = module, sys.argv, [str(code.path)]
    try:
        if isinstance(code, SourceFile):
            exec(compile(content.decode(), str(code.path), "exec"), vars(module))
        else:
            vars(module).update(pickle.loads(content))
    except (Exception, SystemExit) as error:
        del sys.modules[name]
        raise UsageError(describe_failure(error, code.path)) from None
    finally:
        sys.argv = arguments
    return module


def _run_privately(plugin: Plugin) -> ModuleType:
    """Run a plug-in in a new package, so that its modules cannot clash with other plug-ins'."""
    package = ModuleType(f"bench_pde_private_{next(_package_numbers)}")
    package.__path__ = []
    sys.modules[package.__name__] = package
    # No other process has a module of this name to find its functions in.
    cloudpickle.register_pickle_by_value(package)
    members: dict[str, object] = {"__package__": package.__name__}
    if not plugin.is_builtin:  # A built-in has no modules of its own.
        from bench_pde.system.plugins.private_imports import PrivateImporter

        members["__builtins__"] = PrivateImporter(package, plugin).builtins
    return run_as(plugin.code, f"{package.__name__}.__plugin__", **members)


def _key(plugin: Plugin) -> object:
    """Return the key under which this process keeps the module of a plug-in."""
    return plugin.path, plugin.digest, plugin.is_file and plugin.code.contents[plugin.path]


def module_of(plugin: Plugin) -> ModuleType:
    """Run the plug-in, unless this process has, and return its module."""
    if (owner := sys.modules.get(ADAPTER_MODULE)) and owner.__file__ == str(plugin.path):
        return owner
    if (key := _key(plugin)) not in _modules:
        _modules[key] = _run_privately(plugin)
    return _modules[key]


def forget(plugin: Plugin) -> None:
    """Drop a plug-in's module, so that its code runs anew when it is next loaded."""
    if module := _modules.pop(_key(plugin), None):
        del sys.modules[module.__name__]


def subclasses(plugin: Plugin, base: type[Base]) -> list[type[Base]]:
    """Return the subclasses of `base` that the plug-in defines, except the bases of other ones."""
    module = module_of(plugin)
    if not plugin.is_file:
        return [module.__model__]
    classes = {member for member in vars(module).values() if isinstance(member, type)}
    defined = [
        member
        for member in classes
        if issubclass(member, base) and member.__module__ == module.__name__
    ]
    leaves = [
        member for member in defined if not any(member in other.__mro__[1:] for other in defined)
    ]
    return sorted(leaves, key=lambda leaf: leaf.__name__)


def load(plugin: Plugin, base: type[Base]) -> type[Base]:
    """Run the plug-in, unless this process has, and return its one subclass of `base`."""
    if len(classes := subclasses(plugin, base)) != 1:
        raise UsageError(
            f"{plugin.path.name} must define one subclass of bench_pde.{base.__name__}, "
            f"but it defines {', '.join(subclass.__name__ for subclass in classes) or 'none'}"
        )
    return classes[0]


@contextmanager
def in_its_directory(plugin: Plugin) -> Iterator[None]:
    """Change to the plug-in's working directory for a block, if it reads files relative to that."""
    if not any(read.from_cwd for read in plugin.footprint.reads):
        yield
        return
    with _directory_lock, chdir(plugin.footprint.cwd):
        yield


def with_files_read(
    plugin: Plugin, use: Callable[[], object], data_dir: Path, *, whole_process: bool = False
) -> Plugin:
    """Return the plug-in with the files that it reads while `use` loads it anew and runs it.

    Only the calling thread is watched, unless `whole_process` is set.
    """
    from bench_pde.system.plugins.watching.watcher import Watch, watching

    forget(plugin)
    watch = Watch(plugin.path.parent, plugin.footprint.cwd, data_dir)
    watched = watching(watch, [plugin.code.strings], whole_process=whole_process)
    # A fault shows again, with its message, wherever the plug-in is first used.
    with watched as read, suppress(Exception):
        use()
    return plugin.having_read(read())
