"""Making sure that a saved model reads the same files as it did when it was scored."""

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Self

from bench_pde.errors import Crashed, UsageError
from bench_pde.models.predictions import checked_prediction
from bench_pde.results.saved.saved_model import SavedModel
from bench_pde.system.files import digest
from bench_pde.system.plugins import copies
from bench_pde.system.plugins.loading import with_files_read
from bench_pde.system.plugins.process import libraries_for
from bench_pde.system.processes import SILENT, call_isolated
from bench_pde.system.watching.checksums import file_hash, is_listing, variable_hash
from bench_pde.system.watching.footprint import Read

MISSING = "missing"


def _trial_reads(found: SavedModel, data_dir: Path) -> tuple[Read, ...]:
    """Load the model and let it predict, and return the files that it read."""

    def predict() -> None:
        checked_prediction(found.model(), found.data.trial_inputs(2))

    with suppress(FileNotFoundError):
        os.chdir(found.adapter.footprint.cwd)
    plugin = with_files_read(found.adapter, predict, data_dir, whole_process=True)
    reads, checkpoint = plugin.footprint.reads, found.checkpoint
    return tuple(
        read for read in reads if not (checkpoint and read.path.is_relative_to(checkpoint))
    )


def _is_at_hand(name: str, checksum: str, folders: Iterable[Path], data_dir: Path) -> bool:
    """Tell whether a file that the trial did not read is as recorded, where code would look."""
    checksums = {file_hash(folder / name, data_dir) or MISSING for folder in folders}
    return checksum in checksums


def _differing_sources(found: SavedModel, reads: Iterable[Read], data_dir: Path) -> list[str]:
    """Return the names in the record's `sources` that are missing here, or have other contents.

    A file may have moved since the model was scored, so files are matched by their own names.
    """
    record, adapter = found.record, found.adapter
    # The user's own data directory has vouched for all the files, or for its copies of them.
    is_own_run = bool(copies.original_footprint(record.hashes.sources or "", data_dir))
    folders = (adapter.path.parent, adapter.code.root, *adapter.ahead, adapter.footprint.cwd)
    beside = {file_hash(path, data_dir) for path in adapter.code.contents}
    recorded: dict[str, dict[str, str]] = {}
    for name, checksum in record.sources.items():
        recorded.setdefault(PurePosixPath(name).name, {})[name] = checksum
    read_now: dict[str, list[str]] = {}
    for read in reads:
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


def _refusal(label: str, names: list[str]) -> UsageError:
    return UsageError(
        f"{label} would not compute what was scored, because these are missing or differ from "
        f"what it read then: {', '.join(names[:10])}. Restore the originals, or run it again."
    )


def _status(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_ctime_ns


@dataclass
class ScoredFiles:
    """The user's files that a loaded model reads, which must stay as they were scored."""

    label: str
    data_dir: Path
    statuses: dict[Read, tuple[int, int] | None]

    @classmethod
    def of(cls, found: SavedModel, data_dir: Path) -> Self:
        """Raise UsageError, with their names, if the model would read other files than it did."""
        record = found.record
        if not record.sources:
            return cls(record.label, data_dir, {})
        try:
            reads = call_isolated(
                _trial_reads,
                found,
                data_dir,
                threads=1,
                listener=SILENT,
                libraries=libraries_for(found.adapter),
            )
        except Crashed as crash:
            raise UsageError(f"{record.label} does not load: {crash}") from None
        if differing := _differing_sources(found, reads, data_dir):
            raise _refusal(record.label, differing)
        # A module is read only once, so a later edit of it changes nothing.
        names = {PurePosixPath(name).name for name in record.sources if not name.endswith(".py")}
        return cls(
            record.label, data_dir, {read: None for read in reads if read.path.name in names}
        )

    def require_unchanged(self) -> None:
        """Refuse to go on if a file has changed since. Only a file that was touched is hashed."""
        for read, earlier_status in self.statuses.items():
            status = _status(read.path)
            if status is None or status != earlier_status:
                if file_hash(read.path, self.data_dir) != read.checksum:
                    raise _refusal(self.label, [read.path.name])
                self.statuses[read] = status
