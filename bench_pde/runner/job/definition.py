"""Defines a job, which is one model on one case with one seed."""

import re
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, cast

from bench_pde.data.cases import Case
from bench_pde.data.samples import Samples
from bench_pde.data.source import CaseData
from bench_pde.data.store import Shard
from bench_pde.data.suites import FindingKind, Protocol
from bench_pde.errors import is_full_disk
from bench_pde.models.entries import Entry
from bench_pde.models.options import written
from bench_pde.results import provenance
from bench_pde.results.directory import Results
from bench_pde.results.origin import Hashes
from bench_pde.results.own_code import OwnCode, is_own, place
from bench_pde.results.record import FORMAT_VERSION, MAX_SOURCES, Record, location, model_label
from bench_pde.results.scrubbing import scrubbed, without_paths
from bench_pde.runner.job.study_part import StudyPart
from bench_pde.system.files import digest
from bench_pde.system.plugins.loading import describe_failure
from bench_pde.system.plugins.sharing import located


def _solves_on_levels(counts: Sequence[int], dimension: int) -> float:
    """Return the cost of `counts` solves on each level, in solves on the finest grid."""
    costs = (count / 2 ** (dimension * depth) for depth, count in enumerate(reversed(counts)))
    return float(sum(costs))


def full_solve_equivalents(counts: Sequence[int], dimension: int) -> float:
    """Return the cost of some training data, in solves on the finest grid.

    `counts` holds the number of samples on each level, coarsest first. Each sample is charged once,
    at its finest level, in proportion to that level's number of cells. A level therefore costs a
    quarter of the next on a square, and an eighth on a cube.
    """
    ending = [count - finer for count, finer in zip(counts, [*counts[1:], 0], strict=True)]
    return _solves_on_levels(ending, dimension)


def data_cost(entry: Entry, protocol: Protocol, dimension: int) -> dict[str, Any]:
    """Return the fields of a record's cost that say how much data the model was given."""
    counts = entry.train_counts(protocol.samples.train, protocol.cells)
    return {
        "train_samples": counts[0],
        "validation_samples": entry.validation_count(protocol.samples.validation),
        "full_solve_equivalents": full_solve_equivalents(counts, dimension),
        "full_solves_spent": _solves_on_levels(counts, dimension) if entry.galerkin else counts[0],
    }


@dataclass(frozen=True)
class Job:
    """One model on one case with one seed, with everything that is needed to run it anywhere."""

    suite: str
    protocol: Protocol
    data: CaseData
    entry: Entry
    seed: int
    data_dir: Path
    results: Results
    device: str = "cpu"
    threads: int = 1
    max_train_seconds: float | None = None
    force: bool = False
    own_code: OwnCode | None = field(default=None, compare=False)
    """The user's code, for the record's command and for whoever receives the results directory."""
    study_parts: tuple[StudyPart, ...] = ()
    """What the suite's studies add to this job."""
    study: str | None = None
    """The name of a study, if the job runs for that study alone and gets no rank."""
    ordinary_settings: tuple[str, ...] = ()
    """For a study's job, the `settings` of the ordinary job. Its command runs both jobs."""
    split: str = "test"
    """The split that is scored. It is not part of the hash, so both splits share one training."""
    is_variant: bool = False
    trials_run: int = 0
    trials_stated: int | None = None
    finding: FindingKind | None = None
    tensorboard: bool = False
    """Whether the learning curves are written as TensorBoard events while the model trains."""
    stored_hash: str | None = None
    """The hash under which an earlier release has stored work on this same job."""
    identity: str = field(default_factory=lambda: uuid.uuid4().hex, compare=False)
    """A random identifier that stays the same on every worker that runs this job."""

    @property
    def case(self) -> Case:
        return self.data.case

    @property
    def model(self) -> str:
        """The label of the model's row, with any options that the command has set."""
        return model_label(self.entry.name, self.entry.builtin, self.settings)

    @property
    def settings(self) -> list[str]:
        """NAME=VALUE for each option that the command has set, as the record states them."""
        return written(self.public_options, self.entry.varied)

    @property
    def public_options(self) -> dict[str, Any]:
        """The model's options with absolute paths shortened, as the record states them."""
        return cast("dict[str, Any]", scrubbed(self.entry.options))

    @property
    def label(self) -> str:
        return f"{self.case.name} {self.model} seed {self.seed}"

    @property
    def location(self) -> Path:
        """The place of the job's record within a results directory."""
        return location(self.suite, self.case.name, self.model, self.seed, self.study or self.split)

    @property
    def stored_location(self) -> Path:
        """The place that names the job's checkpoint folder, which has no options and no split."""
        return location(self.suite, self.case.stored_name, self.entry.name, self.seed)

    @property
    def places(self) -> list[Path]:
        """All places where the job's record may lie.

        There are several, because a built-in may since have taken the name of its model or its
        case.
        """
        unmarked = model_label(self.entry.name, True, self.settings)
        plain = location(self.suite, self.case.name, unmarked, self.seed, self.study or self.split)
        return [self.location, plain, self.stored_location]

    @property
    def data_hash(self) -> str:
        return self.protocol.data_hash(
            self.case.stored_name, self.case.digest, self.data.generation.name
        )

    @property
    def hash(self) -> str:
        """The job's hash, which changes with everything that is meant to change the scores."""
        changed = {name: self.entry.options[name] for name in self.entry.changed_options}
        return self.stored_hash or self.hash_with(changed)

    def hash_with(self, options: Mapping[str, Any]) -> str:
        """Return the hash that the job would have if these were its non-default options."""
        model = [self.entry.name.casefold(), self.entry.plugin.code.digest, options]
        return digest(
            [self.data_hash, self.protocol.solver, model, self.seed, self.max_train_seconds]
        )

    @property
    def directory(self) -> Path:
        """The folder that holds the job's checkpoint and its scratch files."""
        return self.results.job_directory(self.stored_location, self.hash)

    @property
    def checkpoint(self) -> Path:
        return self.directory / "model"

    @property
    def tensorboard_folder(self) -> Path:
        """The folder for the job's TensorBoard events. A changed job gets the next version."""
        place = self.results.tensorboard / location(
            self.suite, self.case.name, self.model, self.seed
        )
        folders = place.parent.glob(f"{place.name}-version-*")
        matches = (re.search(r"-version-(\d+)-(\w+)$", folder.name) for folder in folders)
        version, job = max(((int(m[1]), m[2]) for m in matches if m), default=(0, ""))
        if job != self.hash[:8]:
            version += 1
        return place.with_name(f"{place.name}-version-{version}-{self.hash[:8]}")

    def located(self) -> "Job":
        """Return this job, with the code of its problem and its adapter found on this machine."""
        plugin = located(self.entry.plugin, self.data_dir, same_files=False)
        return replace(
            self,
            data=self.data.located(),
            entry=replace(self.entry, plugin=plugin),
            study_parts=tuple(part.located() for part in self.study_parts),
        )

    @property
    def train_counts(self) -> list[int]:
        """The number of training samples on each level, coarsest first."""
        return self.entry.train_counts(self.protocol.samples.train, self.protocol.cells)

    @property
    def validation_count(self) -> int:
        return self.entry.validation_count(self.protocol.samples.validation)

    def samples(self) -> tuple[Samples, Samples]:
        """Return the training and the validation samples that the model gets."""
        return self.entry.samples(self.data)

    @property
    def fits_dimension(self) -> bool:
        """Whether the model is written for the case's dimension. If not, the job does no work."""
        return self.case.dimension in self.entry.dimensions

    @cached_property
    def shards(self) -> list[Shard]:
        """All shards of data that must be built before the job starts."""
        if not self.fits_dimension:
            return []
        splits = [split for samples in self.samples() for split in samples.stored_splits()]
        splits.append(self.data.split(self.split))
        splits += [split for part in self.study_parts for split in part.splits()]
        return [shard for split in splits for shard in split.shards]

    def command(self) -> str | None:
        """Return the shell command that repeats this job, or None if the model is not in a file."""
        adapter, problem = self.entry.plugin, self.case.plugin
        if not (self.own_code and adapter.is_file):
            return None
        model = self.entry.name if adapter.is_builtin or self.is_variant else place(adapter)
        words: list[object] = ["--problem", place(problem)] if problem and is_own(problem) else []
        words += ["--case", self.case.name, "--model", model]
        words += ["--seeds", self.seed + 1, "--threads", self.threads]
        for setting in self.ordinary_settings if self.study else self.settings:
            words += ["--option", setting]
        words += ["--split", self.split] if self.split != "test" else []
        words += ["--device", self.device.partition(":")[0]] if self.device != "cpu" else []
        words += ["--solver", "fenics"] if self.protocol.solver == "fenics" else []
        if self.max_train_seconds:
            words += ["--max-train-seconds", f"{self.max_train_seconds:.12g}"]
        return self.own_code.with_adapter(adapter).command(words)

    def record(self, *, checkpoint: str | None = None, **outcome: Any) -> Record:
        """Return a record of this job, with the fields in `outcome` and this hash of
        its weights.
        """
        plugin = self.entry.plugin
        sources = plugin.sources()
        hashes = Hashes(
            data=self.data_hash,
            problem=self.case.digest,
            job=self.hash,
            adapter=plugin.code.digest,
            sources=plugin.digest if sources else None,
            checkpoint=checkpoint,
        )
        identity = {"suite": self.suite, "case": self.case.name, "model": self.entry.name}
        machine = outcome.pop("machine", {})
        fields = {
            "format_version": FORMAT_VERSION,
            "builtin": self.entry.builtin,
            "track": self.entry.track,
            "seed": self.seed,
            "dimension": self.case.dimension,
            "own_solver": self.case.has_own_solver,
            "stochastic": self.entry.stochastic,
            "trials_run": self.trials_run,
            "trials_stated": self.trials_stated,
            "shortened": self.max_train_seconds is not None,
            "max_train_seconds": self.max_train_seconds,
            "command": self.command(),
            "options": self.public_options,
            "changed_options": self.entry.changed_options,
            "varied": self.entry.varied,
            "stored_case": self.case.former_name,
            "split": self.split,
            "study": self.study,
            "card": without_paths(self.entry.card)[:2000],
            "protocol": self.protocol,
            "finding": self.finding,
            "generation": self.data.generation,
            "hashes": hashes,
            "sources": dict(list(sources.items())[:MAX_SOURCES]),
            "environment": provenance.environment(**{"threads": self.threads} | machine),
        }
        return self.annotate(Record.model_validate(identity | fields | outcome))

    def annotate(self, record: Record) -> Record:
        """Return a record of this job, with the facts that the job's studies add to it."""
        for part in self.study_parts:
            record = part.annotate(record)
        return record

    def reason(self, error: BaseException) -> str:
        """Describe why the model failed. A full disk is not the model's fault, so it is raised."""
        if is_full_disk(error):
            raise error
        return describe_failure(error, self.entry.plugin.path)

    def failure(self, error: str) -> Record:
        """Return the record of this job for a failure with this message."""
        return self.record(status="failed", error=without_paths(error)[:2000])
