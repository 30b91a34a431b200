"""A results directory: its records, the ones that they replaced, and checkpoints."""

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
# Only the public board has it.
SUMMARY_FILE = "public-summary.json"


def directory_hash(directory: Path) -> str | None:
    """One hash of the names and contents of all files below `directory`, if it exists."""
    if not directory.is_dir():
        return None
    hashes = {}
    for path in filter(Path.is_file, directory.rglob("*")):
        with path.open("rb") as file:
            name = path.relative_to(directory).as_posix()
            hashes[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return digest(hashes)


def _content(record: Record) -> str:
    """Equal for records that differ only in the order of their keys."""
    return digest(record.model_dump())


def _sound_record(path: Path) -> Record:
    record = read_record(path)
    if problem := record.inconsistency():
        raise UsageError(f"{path} has been edited or damaged: {problem}")
    return record


@dataclass(frozen=True)
class Results:
    root: Path

    def record_path(self, location: Path) -> Path:
        return self.root / "results" / location.with_suffix(".json")

    @property
    def checkpoints(self) -> Path:
        return self.root / "checkpoints"

    @property
    def tensorboard(self) -> Path:
        return self.root / "tensorboard"

    def job_directory(self, location: Path, job_hash: str) -> Path:
        """Keyed by the job's hash, so a changed job never touches an earlier one's weights."""
        return self.checkpoints / f"{location}-{job_hash}"

    def set_aside(self, directory: Path, checkpoint_hash: str | None) -> Path:
        """Where a job's checkpoint goes when the job is fitted again."""
        return directory.with_name(f"{directory.name}-{checkpoint_hash}")

    def put_aside(self, directory: Path, weights: Path) -> None:
        """Move a folder of weights to the place that its hash names, where records find it.

        Nothing is deleted but an exact copy of these weights that is there already.
        """
        if not (checkpoint_hash := directory_hash(weights)):
            return
        target = self.set_aside(directory, checkpoint_hash) / "model"
        if target.is_dir():
            self._vacate(directory, target, checkpoint_hash)
        target.parent.mkdir(parents=True, exist_ok=True)
        weights.rename(target)

    def drop_copy_aside(self, directory: Path) -> None:
        """Free the place aside that has the hash of the job's present weights."""
        if checkpoint_hash := directory_hash(directory / "model"):
            aside = self.set_aside(directory, checkpoint_hash) / "model"
            if aside.is_dir():
                self._vacate(directory, aside, checkpoint_hash)

    def _vacate(self, directory: Path, aside: Path, checkpoint_hash: str) -> None:
        """Delete weights that were set aside if they have this hash, and otherwise move them."""
        if directory_hash(aside) != checkpoint_hash:
            self.put_aside(directory, aside)
        elif aside.is_symlink():
            aside.unlink()
        else:
            shutil.rmtree(aside)
        if not any(aside.parent.iterdir()):
            aside.parent.rmdir()

    def checkpoint(self, record: Record) -> Path:
        directory = self.job_directory(record.stored_location, record.hashes.job)
        aside = self.set_aside(directory, record.hashes.checkpoint) / "model"
        return aside if aside.is_dir() else directory / "model"

    def reads_path(self, key: str) -> Path:
        """Where the files that a job read lie. That is private, and so no part of its record."""
        return self.checkpoints / ".footprints" / f"{key}.json"

    def outputs(self) -> list[Path]:
        """All that runs write here."""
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
        return (self.root / SUMMARY_FILE).exists() or self.root.resolve() == bundled("leaderboard")

    def lock(self, name: str | Path) -> BaseFileLock:
        return file_lock(self.root / ".locks" / digest(str(name)))

    @property
    def pages_state(self) -> Path:
        """Beside the locks, since it too means nothing on another machine."""
        return self.root / ".locks" / "pages.txt"

    def record_paths(self) -> list[Path]:
        found = (self.root / "results").rglob("*.json")
        return sorted(path for path in found if not path.name.startswith("."))

    def require_records(self) -> list[Path]:
        if not (paths := self.record_paths()):
            raise UsageError(
                f"{self.root} has no records: expected results/SUITE/CASE/MODEL/*.json"
            )
        return paths

    def read_all(self) -> tuple[list[Record], list[str]]:
        """The sound records, and what is wrong with each of the others."""
        found: dict[Path, tuple[Path, Record]] = {}
        problems = []
        for path in self.record_paths():
            try:
                record = _sound_record(path)
            except UsageError as error:
                problems.append(str(error))
                continue
            first, _ = found.setdefault(record.location, (path, record))
            if first != path:
                problems.append(f"{path} has the same suite, case, model and seed as {first}")
        return [record for _, record in found.values()], problems

    def records_at(self, locations: Sequence[Path]) -> Iterator[Record]:
        """The sound records in these places, and then those that they replaced, newest first."""
        folder = self.root / "superseded"
        earlier = {p for at in locations for p in (folder / at.parent).glob(f"{at.name}-*.json")}
        current = map(self.record_path, dict.fromkeys(locations))
        for path in (*current, *sorted(earlier, key=lambda p: -p.stat().st_mtime)):
            with suppress(UsageError):
                yield _sound_record(path)

    def successes(self, locations: Sequence[Path], job_hash: str) -> Iterator[Record]:
        """This job's records, current or superseded, unless their checkpoints are damaged."""
        for record in self.records_at(locations):
            if record.hashes.job == job_hash and record.status == "ok" and record.metrics:
                weights = directory_hash(self.checkpoint(record))
                is_finite = sum(record.metrics.known().values()) < float("inf")
                if is_finite and weights in (None, record.hashes.checkpoint):
                    yield record

    def _ever(self, pattern: str) -> Iterator[Record]:
        """The current and the superseded records in these places."""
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
        """Those on which this problem has been scored here."""
        return {
            record.generation
            for record in self.records_of_case(suite, case.name)
            if (record.hashes.problem, record.protocol.cells) == (case.digest, cells)
        }

    def trials(self, suite: str) -> Counter[tuple[str, bool]]:
        """By a model's name and whether it is built in: its settings with a validation score."""
        tried = self._ever(f"{path_name(suite)}/*/*/validation-*.json")
        settings = {digest([r.model, r.hashes.adapter, r.sources, r.options]): r for r in tried}
        return Counter((r.model.casefold(), r.builtin) for r in settings.values())

    def differs(self, record: Record) -> bool:
        """Whether another record stands in this one's place."""
        path = self.record_path(record.location)
        try:
            return path.exists() and _content(read_record(path)) != _content(record)
        except UsageError:
            return True

    def _make_room(self, record: Record) -> None:
        """Move a record that has been renamed out of the place that it shares with `record`."""
        path = self.record_path(record.stored_location)
        with self.lock(f"move {record.stored_location}"), suppress(UsageError):
            found = read_record(path)
            if found.location != found.stored_location == record.stored_location:
                self._write(found)
                path.unlink()

    def save(self, record: Record) -> None:
        """Write a record. Whatever stood in its place moves to superseded/."""
        self._make_room(record)
        self._write(record)

    def _write(self, record: Record) -> None:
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
        """Save all of `records` or none. Returns how many were new."""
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
