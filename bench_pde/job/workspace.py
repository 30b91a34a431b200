"""A job's directory: the finished fit in it, whether that is still good, and taking one over."""

import json
import shutil
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from bench_pde.files import digest, write_text
from bench_pde.job.definition import Job
from bench_pde.plugins.process import entered
from bench_pde.results.directory import directory_hash
from bench_pde.watching.footprint import Footprint
from bench_pde.watching.watcher import interrupted_footprint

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
    """`Job.training_hashes`."""
    divergence: dict[str, int | None] | None = None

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


def set_aside(job: Job) -> None:
    """Make room for a new checkpoint. A record that names the present one still finds it."""
    if found := directory_hash(job.checkpoint):
        aside = job.results.set_aside(job.directory, found)
        shutil.rmtree(aside, ignore_errors=True)
        aside.mkdir()
        job.checkpoint.rename(aside / job.checkpoint.name)


def _clear(job: Job) -> None:
    set_aside(job)
    shutil.rmtree(job.directory, ignore_errors=True)


def clear_once(job: Job) -> None:
    """Start afresh for --force, but keep what this job did on a worker that was lost."""
    mark = job.directory / f"forced-{job.identity}"
    if not mark.exists():
        _clear(job)
        write_text(mark, "")


def _footprint(directory: Path, fit: Fit | None) -> Footprint | None:
    if fit and fit.footprint:
        return Footprint.from_json(fit.footprint)
    return interrupted_footprint(directory / JOURNAL)


def _own_work(job: Job) -> Footprint | None:
    """What the job's earlier work read. If one of those files has changed, it is set aside."""
    footprint = _footprint(job.directory, Fit.read(job.directory))
    if not (footprint and job.entry.plugin.changed_since(footprint, job.data_dir)):
        return footprint
    _clear(job)
    return None


def _take_over(job: Job) -> Footprint | None:
    """Copy in the same training from a job whose `predict` or `save` has since been mended."""
    hashes, scratch = job.training_hashes, job.directory / "scratch"
    if not hashes or job.force or (job.directory / "fit.json").exists() or any(scratch.glob("*")):
        return None
    for marker in sorted(job.directory.parent.glob(f"seed-{job.seed}-*/{UNSETTLED}")):
        source, fit = marker.parent, Fit.read(marker.parent)
        if source == job.directory or not fit or fit.hashes[:1] != hashes[:1]:
            continue
        footprint = _footprint(source, fit)
        if not footprint or job.entry.plugin.changed_since(footprint, job.data_dir):
            continue
        print("taking over the training of an attempt that failed afterwards")
        if (source / "scratch").is_dir():
            shutil.copytree(source / "scratch", scratch, dirs_exist_ok=True)
        if fit.checkpoint and fit.hashes == hashes:
            shutil.copytree(source / "model", job.directory / "model", dirs_exist_ok=True)
            note = "Scored from the checkpoint of an attempt that failed after training."
            replace(fit, note=note).write(job.directory)
        return footprint
    return None


def opened(job: Job) -> AbstractContextManager[Callable[[], Footprint]]:
    """Take up whatever earlier work is still good, and give this process to the job's adapter."""
    own = _own_work(job)
    earlier = _take_over(job) or own
    (job.directory / "scratch").mkdir(parents=True, exist_ok=True)
    for name in (JOURNAL, "traceback.txt"):
        (job.directory / name).unlink(missing_ok=True)
    outputs, options = job.results.outputs(), json.dumps(job.entry.options).split('"')
    return entered(
        job.entry.plugin, job.data_dir, job.seed, outputs, job.directory / JOURNAL, options, earlier
    )


def settle(job: Job, fit: Fit) -> None:
    """The checkpoint is sound, so neither the training's state nor an equal copy need be kept."""
    shutil.rmtree(job.results.set_aside(job.directory, fit.checkpoint), ignore_errors=True)
    (job.directory / UNSETTLED).unlink(missing_ok=True)
    shutil.rmtree(job.directory / "scratch", ignore_errors=True)


def kept_training(directory: Path) -> str:
    """What to add to the error of a job that may have failed after its training."""
    fit = Fit.read(directory)
    if not (fit and fit.hashes and (fit.checkpoint or any((directory / "scratch").glob("*")))):
        return ""
    return "\nThe training is kept: mend only predict, save or load, and the next run uses it."
