"""Finds out which of the files that a process opens are inputs of the user's code.

The rule: a file of the user's is an input unless the code made it. Other programs open files
unseen, so a file also counts if a string in the user's code or configuration names it. An
environment variable counts if it is read and such a string names it, since libraries read many.
"""

import json
import os
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bench_pde.errors import UsageError
from bench_pde.system.files import imported_directory
from bench_pde.system.plugins.checksums import file_hash, variable_hash
from bench_pde.system.plugins.footprint import Footprint, Read
from bench_pde.system.plugins.ownership import is_own
from bench_pde.system.plugins.python_files import parse, string_constants
from bench_pde.system.plugins.unwatched import unwatched
from bench_pde.system.plugins.watching.hooks import listening

CONFIGURATION = (".yaml", ".yml", ".json", ".toml", ".ini", ".cfg", ".conf", ".gin")
CONFIGURATION_BYTES = 2**18

# These variables differ between a run and its jobs, or between two attempts at one job.
_OF_THE_PROCESS = re.compile(
    r"\w+_(NUM|MAXIMUM)_THREADS|CUDA_VISIBLE_DEVICES|NVIDIA_TF32_OVERRIDE|JAX_DEFAULT_MATMUL_\w+"
    r"|PYTORCH_ENABLE_MPS_FALLBACK|(PYTHON|MALLOC_|BENCH_PDE_|SLURM_JOB|PBS_JOB)\w*|_|(OLD)?PWD|SHLVL"
)

# An event's "kind" is "read", "named", "wrote", "listed" or "variable". The first is "start".
Event = dict[str, Any]


@dataclass(frozen=True)
class Watch:
    """The settings for watching code that lies in `folder`, and runs in `cwd`.

    Files below the folders in `outputs` never count as inputs.
    """

    folder: Path
    cwd: Path
    data_dir: Path
    outputs: Sequence[Path] = ()
    journal: Path | None = None
    """A file that receives the events. Several processes may share it, and it outlives a kill."""
    started: float = field(default_factory=time.time)


def _strings(path: Path) -> list[str]:
    """Return the strings in a file of code or of configuration that could be paths."""
    with suppress(OSError, UsageError):
        if path.suffix == ".py":
            return string_constants(parse(path)[1])
        if path.suffix in CONFIGURATION and path.stat().st_size < CONFIGURATION_BYTES:
            return re.findall(r"[\w./\\~-]+", re.sub("#.*", "", path.read_text("utf-8", "replace")))
    return []


def _is_binary(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return b"\0" in file.read(4096)
    return False


def _read_journal(path: Path) -> list[Event]:
    """Return the events in a journal file, without a line that a kill has cut short."""
    events = []
    with suppress(OSError):
        for line in path.read_bytes().splitlines():
            with suppress(ValueError):
                events.append(json.loads(line))
    return events


def _found_files(events: Iterable[Event]) -> Iterator[tuple[Read, set[str]]]:
    """Yield each file that was read or named before it was written, with a set of marks.

    The marks are the kinds of the file's events, and "new" if it appeared after the code started.
    """
    by_path: dict[str, list[Event]] = {}
    for event in (event for event in events if "path" in event):
        by_path.setdefault(event["path"], []).append(event)
    for path, (first, *later) in sorted(by_path.items()):
        if first["kind"] != "wrote":
            opened = next((access for access in (first, *later) if access["kind"] == "read"), first)
            marks = {access["kind"] for access in (first, *later)} | (
                {"new"} if first["is_new"] else set()
            )
            yield Read(Path(path), first["checksum"], opened["from_cwd"]), marks


def _variables(events: Iterable[Event]) -> tuple[tuple[str, str], ...]:
    """Return the name of each variable that was read, and the hash of its value at the start."""
    reads = (event for event in events if event["kind"] == "variable")
    return tuple(sorted({event["name"]: event["checksum"] for event in reads}.items()))


def interrupted_footprint(journal: Path) -> Footprint | None:
    """Return the footprint in the journal of code that was killed, or None if there is none.

    Files that the code may have made itself are left out.
    """
    events = _read_journal(journal)
    if not events or events[0]["kind"] != "start":
        return None
    reads = tuple(read for read, marks in _found_files(events) if not marks & {"wrote", "new"})
    return Footprint(
        Path(events[0]["folder"]), Path(events[0]["cwd"]), reads, (), _variables(events)
    )


class _Watcher:
    """The events of one watch, from which it builds a footprint."""

    def __init__(self, watch: Watch, environment: dict[str, str] | None) -> None:
        self.watch, self.roots = watch, (watch.folder, watch.cwd)
        self.ignored = [
            *watch.outputs,
            *(watch.data_dir / name for name in ("v1", "checksums")),
            imported_directory(watch.data_dir),
        ]
        self.events: list[Event] = []
        self.seen: set[tuple[str, str]] = set()
        self.environment = environment
        self.words: set[str] = set()

    def emit(self, kind: str, **facts: object) -> None:
        """Store an event in memory, and in the journal if there is one."""
        self.events.append({"kind": kind, **facts})
        if self.watch.journal:
            with self.watch.journal.open("a", encoding="utf-8") as file:
                file.write(json.dumps(self.events[-1], default=str) + "\n")

    def note_variable(self, name: str) -> None:
        """Store the read of an environment variable, if a string in the user's code names it.

        The string may hold the whole name, or the start of the name up to an underscore.
        """
        starts = {name[: match.end()] for match in re.finditer("_|$", name)}
        if self.environment and starts & self.words and not _OF_THE_PROCESS.fullmatch(name):
            self.seen.add(("variable", name))
            self.emit(
                "variable", name=name, checksum=variable_hash(name, self.environment.get(name))
            )

    def note(self, kind: str, target: str) -> None:
        """Store an access to a file or to a variable, if it may be one of the user's inputs."""
        if kind == "variable":
            return None if (kind, target) in self.seen else self.note_variable(target)
        name = os.path.abspath(target)  # noqa: PTH100
        if (kind, name) in self.seen:
            return
        self.seen.add((kind, name))
        path, (folder, cwd) = Path(name), self.roots
        if not is_own(path, self.roots) or any(map(path.is_relative_to, self.ignored)):
            return
        if kind in ("wrote", "listed"):
            self.emit(kind, **{"path" if kind == "wrote" else "folder": name})
            return
        checksum = file_hash(path, self.watch.data_dir)
        if not checksum and (path.exists() or not any(map(path.is_relative_to, self.roots))):
            return
        # Both times must be new, since anyone can set mtime, and a new link changes ctime.
        is_new = (
            bool(checksum) and min(path.stat().st_mtime, path.stat().st_ctime) >= self.watch.started
        )
        if is_new and (kind == "named" or _is_binary(path)):
            return  # Compiled code wrote it a moment ago.
        from_cwd = not Path(target).is_absolute() or (
            path.is_relative_to(cwd) and not path.is_relative_to(folder)
        )
        self.emit(kind, path=name, checksum=checksum, from_cwd=from_cwd, is_new=is_new)
        if kind == "read":
            self.note_named(_strings(path), path.parent)

    def note_named(self, strings: Iterable[str], folder: Path) -> None:
        """Store the files that these strings name, alone or below a folder that they name."""
        names = {text for text in strings if re.fullmatch(r"[^\n\0]{1,300}", text)}
        self.words.update(re.findall(r"\w+", " ".join(names)))
        bases = dict.fromkeys([str(folder), str(self.watch.folder), os.curdir])
        places = (os.path.join(base, name) for base in bases for name in names)  # noqa: PTH118
        folders = [*bases, *sorted(filter(os.path.isdir, places))[:50]]
        for name in sorted(name for name in names if re.search(r"\w\.[A-Za-z]\w*$", name)):
            for base in folders:
                if os.path.isfile(place := os.path.join(base, name)):  # noqa: PTH113, PTH118
                    self.note("named", place)

    def _is_output(self, read: Read, marks: set[str]) -> bool:
        """Return whether the code may have written a file that has since changed or gone."""
        if "wrote" in marks or "read" not in marks:
            return file_hash(read.path, self.watch.data_dir) != read.checksum
        return "new" in marks and not read.path.exists()

    @unwatched()
    def footprint(self) -> Footprint:
        """Return the files and variables that were read so far, without the code's outputs."""
        events = _read_journal(self.watch.journal) if self.watch.journal else self.events
        reads = [read for read, marks in _found_files(events) if not self._is_output(read, marks)]
        listed = {Path(event["folder"]) for event in events if event["kind"] == "listed"}
        listings = {
            read.path.with_name(f"*{read.path.suffix}"): read.from_cwd
            for read in reads
            if read.path.parent in listed and read.path.suffix != ".py"
        }
        reads = [read for read in reads if read.path not in listings]
        reads += [
            Read(pattern, file_hash(pattern, self.watch.data_dir), from_cwd)
            for pattern, from_cwd in sorted(listings.items())
        ]
        own = [
            folder
            for folder in (Path(entry).absolute() for entry in sys.path)
            if is_own(folder, self.roots)
        ]
        return Footprint(*self.roots, tuple(reads), tuple(dict.fromkeys(own)), _variables(events))


@contextmanager
def watching(
    watch: Watch,
    named: Iterable[Iterable[str]] = (),
    earlier: Footprint | None = None,
    *,
    whole_process: bool = True,
) -> Iterator[Callable[[], Footprint]]:
    """Watch this process or this thread, and yield a function that returns the footprint so far.

    The footprint also has the files that each group of strings in `named` names, and everything in
    the footprint of `earlier` work on which the code builds.
    """
    # A process that the code has started may have variables that the code has set.
    watcher = _Watcher(watch, dict(os.environ) if named and whole_process else None)
    with unwatched():
        watcher.emit("start", folder=watch.folder, cwd=watch.cwd)
        for read in earlier.relocated(*watcher.roots).reads if earlier else ():
            watcher.emit("read", **vars(read) | {"path": str(read.path), "is_new": False})
        for name, checksum in earlier.variables if earlier else ():
            watcher.emit("variable", name=name, checksum=checksum)
        for strings in named:
            watcher.note_named(strings, watch.folder)
    with listening(watcher.note, whole_process=whole_process):
        yield watcher.footprint
