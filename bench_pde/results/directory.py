"""A results directory, with its records, the records that those replaced, and its checkpoints."""

import hashlib
import shutil
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import BaseFileLock

from bench_pde.data.cases import Case
from bench_pde.data.fingerprints import Generation
from bench_pde.errors import UsageError
from bench_pde.results.record import Record, read_record
from bench_pde.system.files import bundled, digest, file_lock, path_name, replacing, write_text
from bench_pde.system.plugins.trust import CARRIED_FOLDER

SUITE_PAGES = "suite-*.md"
ROWS_FILE = "all-rows.csv"
# Only the public leaderboard has this file.
SUMMARY_FILE = "public-summary.json"


def directory_hash(directory: Path) -> str | None:
    """Return a hash of the names and contents of a directory's files, or None if it is missing."""
    if not directory.is_dir():
        return None
    hashes = {}
    for path in filter(Path.is_file, directory.rglob("*")):
        with path.open("rb") as file:
            name = path.relative_to(directory).as_posix()
            hashes[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return digest(hashes)


def _content(record: Record) -> str:
    """Return a hash of a record that does not depend on the order of its keys."""
    return digest(record.model_dump())


def _sound_record(path: Path) -> Record:
    """Read a record, and raise UsageError if it is invalid or contradicts itself."""
    record = read_record(path)
    if problem := record.inconsistency():
        raise UsageError(f"{path} has been edited or damaged: {problem}")
    return record


@dataclass(frozen=True)
class Results:
    """The paths inside a results directory, and the reading and writing of its records."""

    root: Path

    def record_path(self, location: Path) -> Path:
        """Return the path of the JSON file of the record with this `Record.location`."""
        return self.root / "results" / location.with_suffix(".json")

    @property
    def checkpoints(self) -> Path:
        return self.root / "checkpoints"

    @property
    def tensorboard(self) -> Path:
        return self.root / "tensorboard"

    def job_directory(self, location: Path, job_hash: str) -> Path:
        """Return a job's folder. Its name has the job's hash, so a changed job gets a new one."""
        return self.checkpoints / f"{location}-{job_hash}"

    def set_aside(self, directory: Path, checkpoint_hash: str | None) -> Path:
        """Return the folder that keeps a job's earlier weights when the job is trained again."""
        return directory.with_name(f"{directory.name}-{checkpoint_hash}")

    def put_aside(self, directory: Path, weights: Path) -> None:
        """Move a folder of a job's weights to the folder that `set_aside` names for their hash.

        Records still find the weights there. Nothing is deleted, except an exact copy of these
        weights that is already in that place.
        """
        if not (checkpoint_hash := directory_hash(weights)):
            return
        target = self.set_aside(directory, checkpoint_hash) / "model"
        if target.is_dir():
            self._vacate(directory, target, checkpoint_hash)
        target.parent.mkdir(parents=True, exist_ok=True)
        weights.rename(target)

    def drop_copy_aside(self, directory: Path) -> None:
        """Delete the copy of a job's current weights that was set aside earlier, if any."""
        if checkpoint_hash := directory_hash(directory / "model"):
            aside = self.set_aside(directory, checkpoint_hash) / "model"
            if aside.is_dir():
                self._vacate(directory, aside, checkpoint_hash)

    def _vacate(self, directory: Path, aside: Path, checkpoint_hash: str) -> None:
        """Delete the weights in `aside` if they have this hash, and otherwise move them away."""
        if directory_hash(aside) != checkpoint_hash:
            self.put_aside(directory, aside)
        elif aside.is_symlink():
            aside.unlink()
        else:
            shutil.rmtree(aside)
        if not any(aside.parent.iterdir()):
            aside.parent.rmdir()

    def checkpoint(self, record: Record) -> Path:
        """Return the folder for the weights with which a record was scored. It may not exist."""
        directory = self.job_directory(record.stored_location, record.hashes.job)
        aside = self.set_aside(directory, record.hashes.checkpoint) / "model"
        return aside if aside.is_dir() else directory / "model"

    def reads_path(self, key: str) -> Path:
        """Return the file that lists the paths which a job read. A record omits them as private."""
        return self.checkpoints / ".footprints" / f"{key}.json"

    def outputs(self) -> list[Path]:
        """Return every file and folder that runs may write directly into this directory."""
        names = (
            "results",
            "checkpoints",
            "tensorboard",
            "superseded",
            CARRIED_FOLDER,
            "plots",
            "README.md",
            "index.html",
            ROWS_FILE,
            SUMMARY_FILE,
            ".locks",
        )
        return [*(self.root / name for name in names), *self.root.glob(SUITE_PAGES)]

    @property
    def is_public(self) -> bool:
        """Whether this directory is the project's public leaderboard, or a copy of it."""
        return (self.root / SUMMARY_FILE).exists() or self.root.resolve() == bundled("leaderboard")

    def lock(self, name: str | Path) -> BaseFileLock:
        """Return the lock of this name, which all processes that use this directory share."""
        return file_lock(self.root / ".locks" / digest(str(name)))

    @property
    def pages_state(self) -> Path:
        """The file with a hash of the state in which the leaderboard was last written.

        It lies beside the locks, since it too means nothing on another machine.
        """
        return self.root / ".locks" / "pages.txt"

    def record_paths(self) -> list[Path]:
        """Return the sorted paths of all current records."""
        paths = (self.root / "results").rglob("*.json")
        return sorted(path for path in paths if not path.name.startswith("."))

    def require_records(self) -> list[Path]:
        """Return the paths of all current records, or raise UsageError if there are none."""
        if not (paths := self.record_paths()):
            raise UsageError(
                f"{self.root} has no records: expected results/SUITE/CASE/MODEL/*.json"
            )
        return paths

    def read_all(self) -> tuple[list[Record], list[str]]:
        """Return the valid current records, and a message for each invalid or duplicate record."""
        by_location: dict[Path, tuple[Path, Record]] = {}
        problems = []
        for path in self.record_paths():
            try:
                record = _sound_record(path)
            except UsageError as error:
                problems.append(str(error))
                continue
            first, _ = by_location.setdefault(record.location, (path, record))
            if first != path:
                problems.append(f"{path} has the same suite, case, model and seed as {first}")
        return [record for _, record in by_location.values()], problems

    def records_at(self, locations: Sequence[Path]) -> Iterator[Record]:
        """Yield the valid records at these locations, and then the replaced ones, newest first."""
        folder = self.root / "superseded"
        earlier = {p for at in locations for p in (folder / at.parent).glob(f"{at.name}-*.json")}
        current = map(self.record_path, dict.fromkeys(locations))
        for path in (*current, *sorted(earlier, key=lambda p: -p.stat().st_mtime)):
            with suppress(UsageError):
                yield _sound_record(path)

    def successes(self, locations: Sequence[Path], job_hash: str) -> Iterator[Record]:
        """Yield the successful records of a job, including any that have been replaced.

        A record is skipped if its errors are not finite, or if its stored weights have changed.
        """
        for record in self.records_at(locations):
            if record.hashes.job == job_hash and record.status == "ok" and record.metrics:
                weights = directory_hash(self.checkpoint(record))
                is_finite = sum(record.metrics.known().values()) < float("inf")
                if is_finite and weights in (None, record.hashes.checkpoint):
                    yield record

    def _ever(self, pattern: str) -> Iterator[Record]:
        """Yield the current and the replaced records whose paths match a glob pattern."""
        for folder in ("results", "superseded"):
            for path in (self.root / folder).glob(pattern):
                with suppress(UsageError):
                    yield read_record(path)

    def test_records(self, suite: str) -> list[Record]:
        """Return the current records of a suite that were scored on the test samples."""
        records = []
        for path in (self.root / "results").glob(f"{path_name(suite)}/*/*/*seed-*.json"):
            with suppress(UsageError):  # The leaderboard leaves a damaged record out, and says so.
                records.append(_sound_record(path))
        return [record for record in records if record.split == "test"]

    def records_of_case(self, suite: str, case: str) -> Iterator[Record]:
        """Yield the current and the superseded records of all models on one case of a suite."""
        return self._ever(f"{path_name(suite)}/{path_name(case)}/*/*.json")

    def generations(self, suite: str, case: Case, cells: int) -> set[Generation]:
        """Return the versions of a case's data on which any model has been scored here."""
        return {
            record.generation
            for record in self.records_of_case(suite, case.name)
            if (record.hashes.problem, record.protocol.cells) == (case.digest, cells)
        }

    def trials(self, suite: str) -> Counter[tuple[str, bool]]:
        """Count each model's tuning trials, which are its settings with a validation score.

        A key has the model's name in lower case, and whether the model is built in.
        """
        tried = self._ever(f"{path_name(suite)}/*/*/validation-*.json")
        settings = {digest([r.model, r.hashes.adapter, r.sources, r.options]): r for r in tried}
        return Counter((r.model.casefold(), r.builtin) for r in settings.values())

    def differs(self, record: Record) -> bool:
        """Return whether the record's file already exists with other content."""
        path = self.record_path(record.location)
        try:
            return path.exists() and _content(read_record(path)) != _content(record)
        except UsageError:
            return True

    def _make_room(self, record: Record) -> None:
        """Move a renamed record to its new location, if it still occupies that of `record`."""
        path = self.record_path(record.stored_location)
        with self.lock(f"move {record.stored_location}"), suppress(UsageError):
            occupant = read_record(path)
            if occupant.location != occupant.stored_location == record.stored_location:
                self._write(occupant)
                path.unlink()

    def save(self, record: Record) -> None:
        """Write a record. Any other record in its place moves to superseded/."""
        self._make_room(record)
        self._write(record)

    def _write(self, record: Record) -> None:
        """Write a record unless it is stored already, keeping a different one in superseded/."""
        path = self.record_path(record.location)
        if self.differs(record):
            content = path.read_bytes()
            name = f"{record.location}-{hashlib.sha256(content).hexdigest()[:16]}.json"
            with replacing(self.root / "superseded" / name) as scratch:
                scratch.write_bytes(content)
        elif path.exists():
            return
        write_text(path, record.to_json())

    def add(self, records: list[Record], *, replace: bool) -> int:
        """Save all of `records` or none, and return how many were not stored already.

        Unless `replace` is set, a record that differs from a stored one raises UsageError.
        """
        with self.lock("add"):
            for record in records:
                self._make_room(record)
            clashes = [self.record_path(r.location) for r in records if self.differs(r)]
            incoming: dict[Path, str] = {}
            for record in records:
                if incoming.setdefault(record.location, _content(record)) != _content(record):
                    raise UsageError(f"two different records of {record.location} are being added")
            if clashes and not replace:
                raise UsageError(
                    f"{clashes[0]} already holds a different record ({len(clashes)} such in all), "
                    "so nothing was written. Use another name or seed, or pass --replace, which "
                    "keeps the old ones in superseded/."
                )
            new = [r for r in records if not self.record_path(r.location).exists()]
            for record in records:
                self._write(record)
        return len(new) + len(clashes)
