"""Copies of users' code and files in the data directory, for workers and for `verify`.

A copy lies in a folder that its plug-in's hash names, laid out as the originals were.
"""

import json
import os
import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bench_pde.errors import UsageError
from bench_pde.system.files import read_text, replacing, write_text
from bench_pde.system.plugins.checksums import LARGE_BYTES, is_listing, remember
from bench_pde.system.plugins.code import stored_code
from bench_pde.system.plugins.footprint import Footprint, Read, moved
from bench_pde.system.plugins.plugin import Plugin

_MAIN_FILE = "main.txt"
_FOOTPRINT_FILE = "footprint.json"


def _is_copied(read: Read) -> bool:
    """Return whether a file that was read gets a copy, as all do that exist and are not hidden.

    Hidden files, such as .env, may hold secrets, and a data directory may be shared.
    """
    return bool(read.checksum) and not read.path.name.startswith(".")


def _duplicate(read: Read, target: Path, data_dir: Path) -> None:
    """Copy a file that was read to `target`, or link it there if it is large.

    A link takes no space, and a hard link survives a move of the original.
    """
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


def keep(plugin: Plugin, data_dir: Path) -> None:
    """Copy a user's code and the files that it read into the data directory, if they are new."""
    if kept(plugin.digest, plugin.code.digest, data_dir):
        return
    folder, main, footprint = data_dir / "plugins" / plugin.digest, plugin.path, plugin.footprint
    reads, files = [*filter(_is_copied, footprint.reads)], folder / "files"
    places = [main.parent, *(read.path.parent for read in reads)]
    places += [footprint.cwd] if footprint.reads or footprint.variables else []
    top = Path(os.path.commonpath([place for place in places if place.anchor == main.anchor]))
    for path, content in plugin.code.contents.items():
        with replacing(moved(path, top, files)) as scratch:
            scratch.write_bytes(content)
    for read in reads:
        with suppress(OSError):
            if read.path.is_relative_to(top):
                _duplicate(read, moved(read.path, top, files), data_dir)
    if footprint.reads or footprint.variables:
        moved(footprint.cwd, top, files).mkdir(parents=True, exist_ok=True)
        write_text(folder / _FOOTPRINT_FILE, json.dumps(footprint.as_json()))
    write_text(folder / _MAIN_FILE, moved(main, top, files).relative_to(folder).as_posix())


def main_file(digest: str, data_dir: Path) -> Path:
    """Return the main file of the copy with this hash, or raise UsageError if there is no copy."""
    folder = data_dir / "plugins" / digest
    return folder / read_text(folder / _MAIN_FILE)


def original_footprint(digest: str, data_dir: Path) -> Footprint | None:
    """Return what the original of a copy read, and where, or None if no such list is kept."""
    return Footprint.load(data_dir / "plugins" / digest / _FOOTPRINT_FILE)


def as_copied(plugin: Plugin, digest: str, data_dir: Path) -> Plugin | None:
    """Return the plug-in with the files that the original of the copy `digest` read, if known."""
    footprint = original_footprint(digest, data_dir)
    return replace(plugin, footprint=footprint) if footprint else None


def original(digest: str, data_dir: Path) -> Plugin | None:
    """Return the code that lies today where the original of a copy lay, if that place is known."""
    if footprint := original_footprint(digest, data_dir):
        with suppress(UsageError):  # The file is gone, or no longer valid Python.
            plugin = Plugin.at(footprint.folder / main_file(digest, data_dir).name)
            return replace(plugin.run_in(footprint.cwd), ahead=footprint.search)
    return None


def kept(digest: str, code_digest: str, data_dir: Path) -> Plugin | None:
    """Return the copy whose code and files have the hash `digest`, if it exists and is unchanged.

    `code_digest` is the hash of the code alone.
    """
    try:
        plugin = Plugin.of(stored_code(main_file(digest, data_dir), code_digest))
    except (UsageError, OSError):
        return None
    if first := original_footprint(digest, data_dir):

        def mirrored(path: Path) -> Path:
            return moved(path, first.folder, plugin.path.parent)

        reads = tuple(
            replace(read, path=mirrored(read.path))
            if _is_copied(read) or not read.checksum
            else read
            for read in first.reads
        )
        folder = data_dir / "plugins" / digest
        search = tuple(path for path in map(mirrored, first.search) if path.is_relative_to(folder))
        footprint = Footprint(
            plugin.path.parent, mirrored(first.cwd), reads, search, first.variables
        )
        plugin = Plugin(plugin.code, footprint, search)
    # A folder's copy has only the files that were read.
    changed = [name for name in plugin.footprint.changed(data_dir) if not is_listing(Path(name))]
    return plugin if plugin.digest == digest and not changed else None


def file_of(plugin: Plugin, data_dir: Path) -> Path:
    """Return a file from which another process can load the plug-in, and store one for a class."""
    if plugin.is_file:
        return plugin.path
    keep(plugin.without_files(), data_dir)
    return main_file(plugin.code.digest, data_dir)
