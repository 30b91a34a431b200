"""Noticing which of a user's files this process reads.

Python's audit events show every file that Python code opens. Compiled code raises none, so
readers of HDF5 and safetensors are wrapped, and a file also counts if a string in the user's code
or configuration names it.
"""

import importlib.util
import json
import os
import re
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bench_pde.errors import UsageError
from bench_pde.plugins.checksums import file_hash
from bench_pde.plugins.footprint import Footprint, Read
from bench_pde.plugins.ownership import is_own
from bench_pde.plugins.source import parse, string_constants

NATIVE_READERS = ("h5py", "safetensors")
CONFIGURATION = (".yaml", ".yml", ".json", ".toml", ".ini", ".cfg", ".conf", ".gin")
CONFIGURATION_BYTES = 2**18

Event = dict[str, Any]

_watchers: list["Watcher"] = []
_thread = threading.local()
_is_hooked = False


@contextmanager
def unwatched() -> Iterator[None]:
    """What this thread reads meanwhile is bench_pde's own business."""
    before, _thread.is_paused = getattr(_thread, "is_paused", False), True
    try:
        yield
    finally:
        _thread.is_paused = before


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


@dataclass
class Watcher:
    """Collects events. With a `journal`, they go to that file, which processes share."""

    folder: Path
    cwd: Path
    data_dir: Path
    outputs: Sequence[Path] = ()
    journal: Path | None = None
    started: float = field(default_factory=time.time)
    thread: int | None = None
    """If set, what other threads read does not count."""
    _events: list[Event] = field(default_factory=list)
    _seen: set[tuple[str, str]] = field(default_factory=set)

    def start(self) -> None:
        global _is_hooked
        if not _is_hooked:
            _is_hooked = True
            sys.addaudithook(_audit)
        _watchers.append(self)

    def stop(self) -> None:
        _watchers[:] = [watcher for watcher in _watchers if watcher is not self]

    def emit(self, event: Event) -> None:
        if not self.journal:
            self._events.append(event)
            return
        with unwatched(), self.journal.open("a", encoding="utf-8") as file:
            file.write(json.dumps(event) + "\n")

    def note(self, kind: str, given: str) -> None:
        """`kind` is "read", "named" or "wrote"."""
        name = os.path.abspath(given)  # noqa: PTH100
        if (kind, name) in self._seen:
            return
        self._seen.add((kind, name))
        path, roots = Path(name), (self.folder, self.cwd)
        stores = (self.data_dir / name for name in ("v1", "checksums"))
        if not is_own(path, roots) or any(map(path.is_relative_to, (*self.outputs, *stores))):
            return
        if kind == "wrote":
            self.emit({"kind": kind, "path": name})
            return
        checksum = file_hash(path, self.data_dir)
        if not checksum and (path.exists() or not any(map(path.is_relative_to, roots))):
            return
        # Both times, since anyone can set the one, and a new link changes the other.
        is_new = bool(checksum) and min(path.stat().st_mtime, path.stat().st_ctime) >= self.started
        if is_new and (kind == "named" or _is_binary(path)):
            return  # Compiled code wrote it a moment ago.
        from_cwd = not Path(given).is_absolute() or (
            path.is_relative_to(self.cwd) and not path.is_relative_to(self.folder)
        )
        facts = {"checksum": checksum, "from_cwd": from_cwd, "is_new": is_new}
        self.emit({"kind": kind, "path": name, **facts})
        if kind == "read":
            self.note_named(_strings(path), path.parent)

    def note_named(self, strings: Iterable[str], folder: Path) -> None:
        """Note the files that these strings name, alone or below a folder that one names."""
        names = {text for text in strings if re.fullmatch(r"[^\n\0]{1,300}", text)}
        bases = dict.fromkeys([str(folder), str(self.folder), os.curdir])
        places = (os.path.join(base, name) for base in bases for name in names)  # noqa: PTH118
        folders = [*bases, *sorted(filter(os.path.isdir, places))[:50]]
        for name in sorted(name for name in names if re.search(r"\w\.[A-Za-z]\w*$", name)):
            for base in folders:
                if os.path.isfile(place := os.path.join(base, name)):  # noqa: PTH113, PTH118
                    with unwatched():
                        self.note("named", place)

    def carry(self, earlier: Footprint | None) -> None:
        """Count as read what the work that this process builds on has read."""
        for read in earlier.relocated(self.folder, self.cwd).reads if earlier else ():
            facts = {"checksum": read.checksum, "from_cwd": read.from_cwd, "is_new": False}
            self.emit({"kind": "read", "path": str(read.path), **facts})

    def events(self) -> list[Event]:
        return read_journal(self.journal) if self.journal else self._events

    def footprint(self) -> Footprint:
        """What has been read so far, less whatever has turned out to be the code's own output."""
        events = self.events()
        written = {event["path"] for event in events if event["kind"] == "wrote"}
        opened = {event["path"] for event in events if event["kind"] == "read"}

        def is_output(read: Read, event: Event) -> bool:
            if event["path"] in written or event["path"] not in opened:
                return file_hash(read.path, self.data_dir) != read.checksum
            return bool(event["is_new"]) and not read.path.exists()

        with unwatched():
            kept = [read for read, event in first_reads(events) if not is_output(read, event)]
        search = (Path(entry).absolute() for entry in sys.path)
        own = [entry for entry in search if is_own(entry, (self.folder, self.cwd))]
        return Footprint(self.folder, self.cwd, tuple(kept), tuple(dict.fromkeys(own)))


def read_journal(path: Path) -> list[Event]:
    """The events of a journal, but for a line that a kill cut short."""
    events = []
    with suppress(OSError), unwatched():
        for line in path.read_bytes().splitlines():
            with suppress(ValueError):
                events.append(json.loads(line))
    return events


def first_reads(events: Sequence[Event]) -> list[tuple[Read, Event]]:
    """The first event of each file, unless that was a write."""
    first: dict[str, Event] = {}
    for event in events:
        if "path" in event:
            known = first.setdefault(event["path"], event)
            if (known["kind"], event["kind"]) == ("named", "read"):
                first[event["path"]] = known | {"from_cwd": event["from_cwd"]}
    return [
        (Read(Path(name), event["checksum"], event["from_cwd"]), event)
        for name, event in sorted(first.items())
        if event["kind"] != "wrote"
    ]


def is_watched() -> bool:
    """Whether a watcher follows this very thread, as one does while a problem is tried."""
    return any(watcher.thread == threading.get_ident() for watcher in _watchers)


def report(kind: str, path: object) -> None:
    """Tell the watchers of an access, if `path` is a path."""
    if getattr(_thread, "is_paused", False) or not isinstance(path, str | bytes | os.PathLike):
        return
    with unwatched(), suppress(OSError, ValueError):
        name = os.fsdecode(path)
        if name.endswith(".pyc"):
            name = importlib.util.source_from_cache(name)
        for watcher in _watchers:
            if watcher.thread in (None, threading.get_ident()):
                watcher.note(kind, name)


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if not _watchers:
        return
    if event == "open":
        path, _, flags = arguments
        # Tracebacks and warnings quote source files that nothing has run.
        if sys._getframe(1).f_globals.get("__name__") == "tokenize":
            return
        if not flags & (os.O_WRONLY | os.O_TRUNC | os.O_EXCL):
            report("read", path)
        if flags & (os.O_WRONLY | os.O_RDWR) and not str(path).count("__pycache__"):
            report("wrote", path)
    elif event == "os.rename":
        report("wrote", arguments[1])
    elif event in ("ctypes.dlopen", "sqlite3.connect", "subprocess.Popen"):
        words = arguments[1] if event == "subprocess.Popen" else arguments[:1]
        for word in [words] if isinstance(words, str | bytes | os.PathLike) else words:
            if isinstance(word, str | os.PathLike) and os.path.isfile(word):  # noqa: PTH113
                report("named", word)


def wrap_native_reader(module: Any) -> None:
    """Make h5py or safetensors, just imported, report the files that it opens."""
    owner, name, at = (
        (module.File, "__init__", 1) if module.__name__ == "h5py" else (module, "safe_open", 0)
    )
    original = getattr(owner, name)

    def reporting(*arguments: Any, **keywords: Any) -> Any:
        path, mode, *_ = *arguments[at:], None, None
        writes = at and (mode or keywords.get("mode")) in ("w", "w-", "x", "a")
        report(
            "wrote" if writes else "read", path or keywords.get("name") or keywords.get("filename")
        )
        return original(*arguments, **keywords)

    members = [one for key, one in sys.modules.items() if key.startswith(f"{module.__name__}.")]
    for holder in (owner, *members):
        if vars(holder).get(name) is original:
            setattr(holder, name, reporting)
