"""Running an adapter in a process that belongs to it alone."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from bench_pde.system.plugins.plugin import Plugin
from bench_pde.system.processes import NUMERICAL, SILENT, WITH_TORCH, Libraries, Listener, Process

Result = TypeVar("Result")


def entered(
    plugin: Plugin,
    data_dir: Path,
    seed: int,
    outputs: Sequence[Path] = (),
    journal: Path | None = None,
    named: Iterable[str] = (),
    earlier: Plugin | None = None,
) -> AbstractContextManager[Callable[[], Plugin]]:
    """Give this process to an adapter, for the length of a `with` block.

    The block gets a function that returns the plug-in with the files that it has read so far.
    Files below `outputs` never count. Files that the strings in `named` name always count, and so
    do those that `earlier` has read. Each read is also written to the file `journal`.

    A built-in is part of the library, so it has no modules of its own and nothing to watch.
    """
    if plugin.is_builtin:
        return nullcontext(lambda: plugin)
    from bench_pde.system.plugins.takeover import taken_over

    return taken_over(plugin, data_dir, seed, outputs, journal, named, earlier)


def as_interrupted(plugin: Plugin, journal: Path) -> Plugin | None:
    """Return the plug-in with the files that it read before it was killed, if it left a journal."""
    if not journal.exists():
        return None
    from bench_pde.system.plugins.watching.watcher import interrupted_footprint

    footprint = interrupted_footprint(journal)
    return replace(plugin, footprint=footprint) if footprint else None


def _call_entered(
    plugin: Plugin, data_dir: Path, seed: int, call: Callable[[], Result]
) -> tuple[Result, Plugin]:
    """Give this process to an adapter, and return the result of the call and the files it read."""
    with entered(plugin, data_dir, seed) as plugin_so_far:
        return call(), plugin_so_far()


def libraries_for(plugin: Plugin) -> Libraries:
    """Return the libraries to load before an adapter's process is forked.

    PyTorch is among them only if the adapter uses it, since its memory counts towards the job's.
    """
    return WITH_TORCH if plugin.uses_torch else NUMERICAL


def call_apart(
    plugin: Plugin,
    data_dir: Path,
    call: Callable[[], Result],
    threads: int = 1,
    listener: Listener = SILENT,
    *,
    seed: int = 0,
    device: str | None = None,
    allows_tf32: bool = False,
) -> tuple[Result, Plugin]:
    """Make a call in a new process that belongs to the adapter, and raise what the call raises.

    The results are the call's value, and the plug-in with the files that it read meanwhile.
    """
    process = Process(threads, listener, device, libraries_for(plugin), allows_tf32=allows_tf32)
    with closing(process):
        return process.call(_call_entered, plugin, data_dir, seed, call)
