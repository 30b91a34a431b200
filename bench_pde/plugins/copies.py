"""Copies of users' code and files in the data directory, laid out as the originals were."""

import json
import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from bench_pde.files import read_text, replacing, write_text
from bench_pde.plugins.checksums import LARGE_BYTES, remember
from bench_pde.plugins.footprint import Footprint, Read, moved

_MAIN_FILE = "main.txt"
_FOOTPRINT_FILE = "footprint.json"


@dataclass(frozen=True)
class Copy:
    main: Path
    footprint: Footprint | None
    """With the paths of the copies."""
    original: Footprint | None


def _is_copied(read: Read) -> bool:
    """Hidden files, such as .env, may hold secrets, and a data directory may be shared."""
    return bool(read.checksum) and not read.path.name.startswith(".")


def _duplicate(read: Read, target: Path, data_dir: Path) -> None:
    """Large files are linked: they cost no space, and on one disk they survive a move."""
    with replacing(target, durable=False) as scratch:
        if read.path.stat().st_size < LARGE_BYTES:
            shutil.copyfile(read.path, scratch)
            return
        try:
            scratch.hardlink_to(read.path.resolve())
        except OSError:
            scratch.symlink_to(read.path)
    for path in (read.path, target):
        remember(path, data_dir, read.checksum or "")


def make(
    data_dir: Path, key: str, code: Mapping[Path, str | bytes], footprint: Footprint | None
) -> None:
    """`code` starts with the main file."""
    folder, main = data_dir / "plugins" / key, next(iter(code))
    reads = [*filter(_is_copied, footprint.reads)] if footprint else []
    places = [main.parent, *(read.path.parent for read in reads)]
    places += [footprint.cwd] if footprint and footprint.reads else []
    top = Path(os.path.commonpath([place for place in places if place.anchor == main.anchor]))
    files = folder / "files"
    for path, content in code.items():
        with replacing(moved(path, top, files)) as scratch:
            scratch.write_bytes(content.encode() if isinstance(content, str) else content)
    for read in reads:
        with suppress(OSError):
            if read.path.is_relative_to(top):
                _duplicate(read, moved(read.path, top, files), data_dir)
    if footprint and footprint.reads:
        moved(footprint.cwd, top, files).mkdir(parents=True, exist_ok=True)
        write_text(folder / _FOOTPRINT_FILE, json.dumps(footprint.as_json()))
    write_text(folder / _MAIN_FILE, moved(main, top, files).relative_to(folder).as_posix())


def find(data_dir: Path, key: str) -> Copy:
    """Raises UsageError if there is none."""
    folder = data_dir / "plugins" / key
    main = folder / read_text(folder / _MAIN_FILE)
    if not (original := Footprint.load(folder / _FOOTPRINT_FILE)):
        return Copy(main, None, None)

    def mirrored(path: Path) -> Path:
        return moved(path, original.folder, main.parent)

    reads = tuple(
        replace(read, path=mirrored(read.path)) if _is_copied(read) or not read.checksum else read
        for read in original.reads
    )
    search = tuple(p for p in map(mirrored, original.search) if p.is_relative_to(folder))
    return Copy(main, Footprint(main.parent, mirrored(original.cwd), reads, search), original)
