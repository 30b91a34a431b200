"""Comparing the files that a plug-in reads now with the `sources` of a record."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath

from bench_pde.system.files import digest
from bench_pde.system.plugins import copies
from bench_pde.system.plugins.checksums import file_hash, is_listing, variable_hash
from bench_pde.system.plugins.footprint import Read
from bench_pde.system.plugins.plugin import Plugin

MISSING = "missing"


def _is_at_hand(name: str, checksum: str, folders: Iterable[Path], data_dir: Path) -> bool:
    """Return whether one of the folders has a file with this name and this checksum."""
    return checksum in {file_hash(folder / name, data_dir) or MISSING for folder in folders}


def _status(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_ctime_ns


class RecordedFiles:
    """The files that an adapter has read in a trial, beside those that its record lists.

    Parameters
    ----------
    sources
        The checksum of each file and variable that the record's job read, by name.
    trial
        The adapter with the files that it read when it was loaded again and made a prediction.
    checkpoint
        The folder of the model's weights. Its files have their own hash, and do not count here.
    data_dir
        The data directory.
    """

    def __init__(
        self, sources: Mapping[str, str], trial: Plugin, checkpoint: Path | None, data_dir: Path
    ) -> None:
        self._sources, self._data_dir = sources, data_dir
        self._reads = [
            read
            for read in trial.footprint.reads
            if not (checkpoint and read.path.is_relative_to(checkpoint))
        ]
        # A module is read only once, so a later edit of it changes nothing.
        names = {PurePosixPath(name).name for name in sources if not name.endswith(".py")}
        self._statuses: dict[Read, tuple[int, int] | None] = {
            read: None for read in self._reads if read.path.name in names
        }

    def differing(self, adapter: Plugin, sources_hash: str) -> list[str]:
        """Return the names of the recorded sources that are missing here, or have other contents.

        A file may have moved since the model was scored, so files are matched by their base names.
        """
        data_dir = self._data_dir
        # The user's own data directory has vouched for all the files, or for its copies of them.
        is_own_run = bool(copies.original_footprint(sources_hash, data_dir))
        folders = (adapter.path.parent, adapter.code.root, *adapter.ahead, adapter.cwd)
        beside = {file_hash(path, data_dir) for path in adapter.code.contents}
        recorded: dict[str, dict[str, str]] = {}
        for name, checksum in self._sources.items():
            recorded.setdefault(PurePosixPath(name).name, {})[name] = checksum
        read_now: dict[str, list[str]] = {}
        for read in self._reads:
            read_now.setdefault(read.path.name, []).append(read.checksum or MISSING)
        differing = []
        for file_name, checksums in recorded.items():
            now = read_now.get(file_name, [])
            if file_name.startswith("$") and not now:
                variable = file_name.removeprefix("$")
                if variable_hash(variable, os.getenv(variable)) != checksums[file_name]:
                    differing.append(file_name)
            elif is_own_run and is_listing(Path(file_name)):
                continue  # The copy of a folder has only the files that were read.
            elif digest(sorted(now)) in checksums.values():
                continue  # The record has one hash for several files of this name.
            elif not set(now) <= set(checksums.values()):
                differing += checksums
            elif not is_own_run:
                differing += [
                    name
                    for name, checksum in checksums.items()
                    if checksum not in (*now, *beside)
                    and not _is_at_hand(name, checksum, folders, data_dir)
                ]
        return differing

    def first_changed(self) -> str | None:
        """Return the name of a file that has changed since the trial, or None if there is none.

        Only a file whose size or time has changed since the last call is hashed.
        """
        for read, earlier_status in self._statuses.items():
            status = _status(read.path)
            if status is None or status != earlier_status:
                if file_hash(read.path, self._data_dir) != read.checksum:
                    return read.path.name
                self._statuses[read] = status
        return None
