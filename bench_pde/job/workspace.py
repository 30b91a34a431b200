"""A job's directory: the finished fit in it, whether that is still good, and taking one over."""

import json
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from bench_pde.files import digest, write_text
from bench_pde.job.definition import Job
from bench_pde.plugins.footprint import Footprint
from bench_pde.plugins.watching import first_reads, read_journal, unwatched
from bench_pde.results.directory import directory_hash

JOURNAL = "reads.jsonl"
# There from the end of `fit` until the model has been scored, saved and loaded again.
UNSETTLED = "unsettled"


@dataclass(frozen=True)
class Fit:
    """What a finished call of `fit` leaves in fit.json."""

    seconds: float
    peak_memory_bytes: int
    checkpoint: str | None
    note: str
    history: Sequence[Sequence[float]]
    footprint: dict[str, Any] | None = None
    hashes: Sequence[str] = field(default_factory=list)
    """Of what decided the training, and of that with `save`. Only a user's model has them."""

    def write(self, directory: Path) -> None:
        table = asdict(self)
        write_text(
            directory / "fit.json",
            json.dumps(table | {"checksum": digest([table, self.checkpoint])}),
        )

    @classmethod
    def read(cls, directory: Path) -> "Fit | None":
        """None unless the file and the checkpoint beside it are as they were."""
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            table = json.loads((directory / "fit.json").read_text())
            if table.pop("checksum") == digest([table, directory_hash(directory / "model")]):
                return cls(**table)
        return None


def _interrupted_footprint(directory: Path) -> Footprint | None:
    events = read_journal(directory / JOURNAL)
    if not events or events[0]["kind"] != "start":
        return None
    written = {event["path"] for event in events if event["kind"] == "wrote"}
    reads = [
        read for read, e in first_reads(events) if e["path"] not in written and not e["is_new"]
    ]
    return Footprint(Path(events[0]["folder"]), Path(events[0]["cwd"]), tuple(reads))


def _footprint(directory: Path, fit: Fit | None) -> Footprint | None:
    return (
        Footprint.from_json(fit.footprint)
        if fit and fit.footprint
        else _interrupted_footprint(directory)
    )


def clear_once(job: Job) -> None:
    """Discard earlier work for --force, but not what this job did on a worker that was lost."""
    mark = job.directory / f"forced-{job.identity}"
    if not mark.exists():
        shutil.rmtree(job.directory, ignore_errors=True)
        write_text(mark, "")


def prepare(job: Job) -> Footprint | None:
    """Set aside earlier work that read files which have changed. Returns what the rest read."""
    fit = Fit.read(job.directory)
    footprint = _footprint(job.directory, fit)
    if footprint and job.entry.plugin.changed_since(footprint, job.data_dir):
        footprint = None
        if fit and fit.checkpoint:
            aside = job.results.set_aside(job.directory, fit.checkpoint)
            shutil.rmtree(aside, ignore_errors=True)
            job.directory.rename(aside)
        shutil.rmtree(job.directory, ignore_errors=True)
    (job.directory / "scratch").mkdir(parents=True, exist_ok=True)
    for name in (JOURNAL, "traceback.txt"):
        (job.directory / name).unlink(missing_ok=True)
    return footprint


def take_over(job: Job, hashes: Sequence[str]) -> Footprint | None:
    """Copy in the same training from a job whose `predict` or `save` has since been mended."""
    with unwatched():
        for marker in sorted(job.directory.parent.glob(f"seed-{job.seed}-*/{UNSETTLED}")):
            source, fit = marker.parent, Fit.read(marker.parent)
            if source == job.directory or not fit or fit.hashes[:1] != hashes[:1]:
                continue
            footprint = _footprint(source, fit)
            if not footprint or job.entry.plugin.changed_since(footprint, job.data_dir):
                continue
            if (source / "scratch").is_dir():
                shutil.copytree(source / "scratch", job.directory / "scratch", dirs_exist_ok=True)
            if fit.checkpoint and fit.hashes == hashes:
                shutil.copytree(source / "model", job.directory / "model", dirs_exist_ok=True)
                note = "Scored from the checkpoint of an attempt that failed after training."
                replace(fit, note=note).write(job.directory)
            return footprint
    return None
