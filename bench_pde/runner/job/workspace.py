"""Manages a job's directory, and decides whether the training stored there can be reused."""

import json
import shutil
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from bench_pde.results.directory import directory_hash
from bench_pde.runner.job.definition import Job
from bench_pde.system.files import digest, write_text
from bench_pde.system.plugins.plugin import Plugin
from bench_pde.system.plugins.process import as_interrupted, entered

FIT_FILE = "fit.json"
JOURNAL = "reads.jsonl"
# This file has a line for each kind of hardware on which the unfinished training has run.
HARDWARE_LOG = "hardware.txt"


@dataclass(frozen=True)
class Fit:
    """The facts about a finished training, which are stored in the job's file fit.json."""

    seconds: float
    peak_memory_bytes: int
    checkpoint: str | None
    note: str
    history: Sequence[Sequence[float]]
    footprint: dict[str, Any] | None = None
    """The result of the adapter's `Plugin.stored_reads` at the end of the training."""
    divergence: dict[str, int | None] | None = None
    machine: dict[str, Any] | None = None
    """The machine that trained, as fields of `Environment`. Releases before 0.9 lack this."""
    peak_device_bytes: int | None = None
    other_hardware: Sequence[str] = ()
    """Any other hardware on which an interrupted attempt did a part of this training."""
    loss_history: Sequence[Sequence[float]] = ()
    never_improved: bool = False

    def write(self, directory: Path) -> None:
        """Write fit.json into a job's directory, with a checksum that covers the checkpoint too."""
        table = asdict(self)
        write_text(
            directory / FIT_FILE,
            json.dumps(table | {"checksum": digest([table, self.checkpoint])}),
        )

    @classmethod
    def read(cls, directory: Path) -> "Fit | None":
        """Read fit.json, or return None if it is missing, or it or the checkpoint has changed."""
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            table = json.loads((directory / FIT_FILE).read_text())
            if table.pop("checksum") == digest([table, directory_hash(directory / "model")]):
                return cls(**{k: table[k] for k in table.keys() & cls.__annotations__})
        return None


def _clear(job: Job, reason: str, say: Callable[[str], object] = print) -> None:
    """Make the job start afresh. Its weights are set aside, and the user's files are kept."""
    job.results.put_aside(job.directory, job.checkpoint)
    scratch = job.directory / "scratch"
    if scratch.is_dir() and any(scratch.iterdir()):
        say(f"removed the state of its earlier training in {scratch}, {reason}")
    shutil.rmtree(scratch, ignore_errors=True)
    for name in (FIT_FILE, JOURNAL, HARDWARE_LOG):
        (job.directory / name).unlink(missing_ok=True)


def clear_once(job: Job, say: Callable[[str], object]) -> None:
    """Make the job start afresh for --force, but only once in each run.

    If the job moves on from a lost worker, it therefore keeps the work that it did there.
    """
    mark = job.directory / f"forced-{job.identity}"
    if not mark.exists():
        _clear(job, "because of --force", say)
        for earlier_mark in job.directory.glob("forced-" + "[0-9a-f]" * len(job.identity)):
            earlier_mark.unlink()
        write_text(mark, "")


def _reusable_work(job: Job) -> Plugin | None:
    """Return the adapter with the files that the job's earlier work read, or None.

    If one of those files has changed, the earlier work is set aside, and the result is None.
    """
    adapter = job.entry.plugin
    if (fit := Fit.read(job.directory)) and fit.footprint:
        earlier: Plugin | None = adapter.with_stored_reads(fit.footprint)
    else:
        earlier = as_interrupted(adapter, job.directory / JOURNAL)
    if not (earlier and adapter.changed_since(earlier, job.data_dir)):
        return earlier
    _clear(job, "because a file that it read has changed")
    return None


def opened(job: Job) -> AbstractContextManager[Callable[[], Plugin]]:
    """Prepare the job's directory, and return a context in which the job's adapter runs.

    Earlier work is kept if it is still valid. The context yields a function that returns the
    adapter with the files that it has read so far.
    """
    earlier = _reusable_work(job)
    job.data.describe_in(job.results.checkpoints)
    (job.directory / "scratch").mkdir(parents=True, exist_ok=True)
    for name in (JOURNAL, "traceback.txt"):
        (job.directory / name).unlink(missing_ok=True)
    outputs = [
        path for path in job.results.outputs() if not job.entry.plugin.path.is_relative_to(path)
    ]
    options = json.dumps(job.entry.options).split('"')
    return entered(
        job.entry.plugin, job.data_dir, job.seed, outputs, job.directory / JOURNAL, options, earlier
    )


def settle(job: Job) -> None:
    """Delete the job's scratch folder, and any identical copy of its checkpoint.

    Call this once the checkpoint is known to be sound.
    """
    job.results.drop_copy_aside(job.directory)
    shutil.rmtree(job.directory / "scratch", ignore_errors=True)
