"""Running a plug-in's code, and finding its class. Built-in and users' files take this route."""

import pickle
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import TypeVar

from bench_pde.errors import UsageError
from bench_pde.system.plugins.code import Code, SourceFile
from bench_pde.system.plugins.plugin import Plugin
from bench_pde.system.plugins.private_imports import PrivatePackage
from bench_pde.system.watching.ownership import is_library
from bench_pde.system.watching.watcher import Watch, watching

Base = TypeVar("Base")

# What an adapter is called in the process that belongs to it.
ADAPTER_MODULE = "bench_pde_adapter"

_directory_lock = threading.RLock()
_modules: dict[object, ModuleType] = {}


def describe_failure(error: BaseException, path: Path) -> str:
    """One message for an exception, pointing at the last line of the plug-in that it passed."""
    text = str(error) if isinstance(error, UsageError) else f"{type(error).__name__}: {error}"
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        file = Path(frame.filename)
        if file == path or (file.is_relative_to(path.parent) and not is_library(file)):
            return f"{file.name}, line {frame.lineno}: {text}\n    {frame.line or ''}".rstrip()
    return text


def run_as(code: Code, name: str, **members: object) -> ModuleType:
    """Run the code as a new module of this name."""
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
    """In a process that it shares with other plug-ins."""
    roots = [] if plugin.is_builtin else [plugin.path.parent, plugin.footprint.cwd]
    # For importlib and pickle, which do not ask the file's own __import__.
    sys.path += [one for one in map(str, (*roots[:1], *plugin.ahead)) if one not in sys.path]
    package = PrivatePackage(plugin.path, roots)
    members = {"__package__": package.name, "__builtins__": package.builtins}
    return run_as(plugin.code, f"{package.name}.__plugin__", **members)


def _key(plugin: Plugin) -> object:
    return plugin.path, plugin.digest, plugin.is_file and plugin.code.contents[plugin.path]


def module_of(plugin: Plugin) -> ModuleType:
    """Run the plug-in, unless this process has, and return its module."""
    if (owner := sys.modules.get(ADAPTER_MODULE)) and owner.__file__ == str(plugin.path):
        return owner
    if (key := _key(plugin)) not in _modules:
        _modules[key] = _run_privately(plugin)
    return _modules[key]


def forget(plugin: Plugin) -> None:
    """Have its code run anew when it is next loaded."""
    if module := _modules.pop(_key(plugin), None):
        del sys.modules[module.__name__]


def subclasses(plugin: Plugin, base: type[Base]) -> list[type[Base]]:
    """The subclasses of `base` that the plug-in defines and does not itself derive from."""
    module = module_of(plugin)
    if not plugin.is_file:
        return [module.__model__]
    classes = {one for one in vars(module).values() if isinstance(one, type)}
    found = [one for one in classes if issubclass(one, base) and one.__module__ == module.__name__]
    leaves = [one for one in found if not any(one in other.__mro__[1:] for other in found)]
    return sorted(leaves, key=lambda leaf: leaf.__name__)


def load(plugin: Plugin, base: type[Base]) -> type[Base]:
    """Run the plug-in, unless this process has, and return its one subclass of `base`."""
    if len(found := subclasses(plugin, base)) != 1:
        raise UsageError(
            f"{plugin.path.name} must define one subclass of bench_pde.{base.__name__}, "
            f"but it defines {', '.join(one.__name__ for one in found) or 'none'}"
        )
    return found[0]


@contextmanager
def in_its_directory(plugin: Plugin) -> Iterator[None]:
    """For a problem that finds files from a working directory that this process is not in."""
    if not any(read.from_cwd for read in plugin.footprint.reads):
        yield
        return
    with _directory_lock, chdir(plugin.footprint.cwd):
        yield


def with_files_read(
    plugin: Plugin, use: Callable[[], object], data_dir: Path, *, whole_process: bool = False
) -> Plugin:
    """Return the plug-in with the files that it reads when it is loaded anew and used.

    Only this thread is watched, unless `whole_process` is set.
    """
    forget(plugin)
    watch = Watch(plugin.path.parent, plugin.footprint.cwd, data_dir)
    watched = watching(watch, [plugin.code.strings], whole_process=whole_process)
    # A fault shows again, with its message, wherever the plug-in is first used.
    with watched as read, suppress(Exception):
        use()
    return plugin.having_read(read())
