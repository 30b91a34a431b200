"""From the files that a process opens to a footprint.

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
from bench_pde.system.plugins.python_files import parse, string_constants
from bench_pde.system.watching.checksums import file_hash, variable_hash
from bench_pde.system.watching.footprint import Footprint, Read
from bench_pde.system.watching.hooks import listening, unwatched
from bench_pde.system.watching.ownership import is_own

CONFIGURATION = (".yaml", ".yml", ".json", ".toml", ".ini", ".cfg", ".conf", ".gin")
CONFIGURATION_BYTES = 2**18

# These differ between a run and its jobs, or between two attempts at one job.
_OF_THE_PROCESS = re.compile(
    r"\w+_(NUM|MAXIMUM)_THREADS|CUDA_VISIBLE_DEVICES|NVIDIA_TF32_OVERRIDE|JAX_DEFAULT_MATMUL_\w+"
    r"|PYTORCH_ENABLE_MPS_FALLBACK|(PYTHON|MALLOC_|BENCH_PDE_|SLURM_JOB|PBS_JOB)\w*|_|(OLD)?PWD|SHLVL"
)

# Its "kind" is "read", "named", "wrote", "listed" or "variable", or at first "start".
Event = dict[str, Any]


@dataclass(frozen=True)
class Watch:
    """The code lies in `folder`, and runs in `cwd`. What lies in `outputs` never counts."""

    folder: Path
    cwd: Path
    data_dir: Path
    outputs: Sequence[Path] = ()
    journal: Path | None = None
    """A file for the events, which processes share and which outlives a kill."""
    started: float = field(default_factory=time.time)


def _strings(path: Path) -> list[str]:
    """The strings in a file of code or configuration that could be paths."""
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
    """Its events, but for a line that a kill cut short."""
    events = []
    with suppress(OSError):
        for line in path.read_bytes().splitlines():
            with suppress(ValueError):
                events.append(json.loads(line))
    return events


def _found_files(events: Iterable[Event]) -> Iterator[tuple[Read, set[str]]]:
    """Each file that was met before it was written, with the kinds of its events, and "new"."""
    by_path: dict[str, list[Event]] = {}
    for event in (event for event in events if "path" in event):
        by_path.setdefault(event["path"], []).append(event)
    for path, (first, *later) in sorted(by_path.items()):
        if first["kind"] != "wrote":
            opened = next((one for one in (first, *later) if one["kind"] == "read"), first)
            marks = {one["kind"] for one in (first, *later)} | (
                {"new"} if first["is_new"] else set()
            )
            yield Read(Path(path), first["checksum"], opened["from_cwd"]), marks


def _variables(events: Iterable[Event]) -> tuple[tuple[str, str], ...]:
    """Each one's name, and the hash of the value that it had when the code began."""
    found = (event for event in events if event["kind"] == "variable")
    return tuple(sorted({event["name"]: event["checksum"] for event in found}.items()))


def interrupted_footprint(journal: Path) -> Footprint | None:
    """Of code that was cut off. Whatever it may have made itself is left out."""
    events = _read_journal(journal)
    if not events or events[0]["kind"] != "start":
        return None
    reads = tuple(read for read, marks in _found_files(events) if not marks & {"wrote", "new"})
    return Footprint(
        Path(events[0]["folder"]), Path(events[0]["cwd"]), reads, (), _variables(events)
    )


class _Watcher:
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
        self.events.append({"kind": kind, **facts})
        if self.watch.journal:
            with self.watch.journal.open("a", encoding="utf-8") as file:
                file.write(json.dumps(self.events[-1], default=str) + "\n")

    def note_variable(self, name: str) -> None:
        """A string may hold its whole name, or its start up to an underscore."""
        starts = {name[: match.end()] for match in re.finditer("_|$", name)}
        if self.environment and starts & self.words and not _OF_THE_PROCESS.fullmatch(name):
            self.seen.add(("variable", name))
            self.emit(
                "variable", name=name, checksum=variable_hash(name, self.environment.get(name))
            )

    def note(self, kind: str, given: str) -> None:
        if kind == "variable":
            return None if (kind, given) in self.seen else self.note_variable(given)
        name = os.path.abspath(given)  # noqa: PTH100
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
        # Both times, since anyone can set the one, and a new link changes the other.
        is_new = (
            bool(checksum) and min(path.stat().st_mtime, path.stat().st_ctime) >= self.watch.started
        )
        if is_new and (kind == "named" or _is_binary(path)):
            return  # Compiled code wrote it a moment ago.
        from_cwd = not Path(given).is_absolute() or (
            path.is_relative_to(cwd) and not path.is_relative_to(folder)
        )
        self.emit(kind, path=name, checksum=checksum, from_cwd=from_cwd, is_new=is_new)
        if kind == "read":
            self.note_named(_strings(path), path.parent)

    def note_named(self, strings: Iterable[str], folder: Path) -> None:
        """Note the files that these strings name, alone or below a folder that one names."""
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
        """A file that the code may have written is its output if it has changed or gone."""
        if "wrote" in marks or "read" not in marks:
            return file_hash(read.path, self.watch.data_dir) != read.checksum
        return "new" in marks and not read.path.exists()

    @unwatched()
    def footprint(self) -> Footprint:
        events = _read_journal(self.watch.journal) if self.watch.journal else self.events
        reads = [read for read, marks in _found_files(events) if not self._is_output(read, marks)]
        listed = {Path(event["folder"]) for event in events if event["kind"] == "listed"}
        kinds = {
            read.path.with_name(f"*{read.path.suffix}"): read.from_cwd
            for read in reads
            if read.path.parent in listed and read.path.suffix != ".py"
        }
        reads = [read for read in reads if read.path not in kinds]
        reads += [Read(k, file_hash(k, self.watch.data_dir), v) for k, v in sorted(kinds.items())]
        own = [one for one in (Path(e).absolute() for e in sys.path) if is_own(one, self.roots)]
        return Footprint(*self.roots, tuple(reads), tuple(dict.fromkeys(own)), _variables(events))


@contextmanager
def watching(
    watch: Watch,
    named: Iterable[Iterable[str]] = (),
    earlier: Footprint | None = None,
    *,
    whole_process: bool = True,
) -> Iterator[Callable[[], Footprint]]:
    """Yield a function that gives the footprint so far, of this process or this thread.

    It includes the files that each group of strings in `named` names, and what `earlier` work,
    on which this builds, has read.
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
