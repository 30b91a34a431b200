"""A job: one model on one case with one seed, and everything needed to run it anywhere."""

import shlex
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bench_pde.data.cases import Case
from bench_pde.data.samples import Samples
from bench_pde.data.store import Split
from bench_pde.files import digest
from bench_pde.protocol.entries import Entry
from bench_pde.protocol.splits import suite_split
from bench_pde.protocol.suites import Protocol
from bench_pde.results import provenance
from bench_pde.results.directory import Results
from bench_pde.results.record import (
    FORMAT_VERSION,
    MAX_SOURCES,
    Hashes,
    Record,
    location,
    model_label,
)


def full_solve_equivalents(counts: Sequence[int]) -> float:
    """Charge each sample once, at its finest level, in proportion to that level's cells."""
    ending = [count - finer for count, finer in zip(counts, [*counts[1:], 0], strict=True)]
    return float(sum(count / 4**depth for depth, count in enumerate(reversed(ending))))


@dataclass(frozen=True)
class Job:
    suite: str
    protocol: Protocol
    case: Case
    entry: Entry
    seed: int
    data_dir: Path
    results: Results
    device: str = "cpu"
    threads: int = 1
    max_train_seconds: float | None = None
    force: bool = False
    selectors: tuple[str, ...] = ()
    """The arguments that choose this suite, case and model, for the record's command."""
    transfers: dict[str, Split] = field(default_factory=dict)
    """Other test splits. They are no part of the hash, so a new one needs no new training."""
    identity: str = field(default_factory=lambda: uuid.uuid4().hex, compare=False)
    """The same on each worker that takes this job over."""

    @property
    def model(self) -> str:
        return model_label(self.entry.name, self.entry.builtin)

    @property
    def label(self) -> str:
        return f"{self.case.name} {self.model} seed {self.seed}"

    @property
    def location(self) -> Path:
        return location(self.suite, self.case.name, self.model, self.seed)

    @property
    def stored_location(self) -> Path:
        return location(self.suite, self.case.stored_name, self.entry.name, self.seed)

    @property
    def data_hash(self) -> str:
        return self.protocol.data_hash(self.case.name, self.case.plugin.digest)

    @property
    def hash(self) -> str:
        """Changes with everything that is meant to change the scores."""
        return self.hash_with(self.entry.plugin.digest)

    def hash_with(self, code: str) -> str:
        model = [self.entry.name.casefold(), code, self.entry.options]
        return digest(
            [self.data_hash, self.protocol.solver, model, self.seed, self.max_train_seconds]
        )

    @property
    def directory(self) -> Path:
        return self.results.job_directory(self.stored_location, self.hash)

    def located(self) -> "Job":
        """This job, with its problem's and adapter's code as this machine has them."""
        case = replace(self.case, plugin=self.case.plugin.located(self.data_dir))
        transfers = {name: split.located() for name, split in self.transfers.items()}
        entry = replace(self.entry, plugin=self.entry.plugin.located(self.data_dir))
        return replace(self, case=case, entry=entry, transfers=transfers)

    def split(self, name: str) -> Split:
        return suite_split(self.protocol, self.case, name, self.data_dir, self.protocol.solver)

    @property
    def train_counts(self) -> list[int]:
        return self.entry.train_counts(self.protocol.samples.train, self.protocol.cells)

    @property
    def validation_count(self) -> int:
        return self.entry.validation_count(self.protocol.samples.validation)

    def samples(self) -> tuple[Samples, Samples]:
        return self.entry.samples(self.protocol, self.case, self.data_dir)

    def splits(self) -> list[Split]:
        train, validation = self.samples()
        return [
            *train.stored_splits(),
            *validation.stored_splits(),
            self.split("test"),
            *self.transfers.values(),
        ]

    def data_cost(self) -> dict[str, Any]:
        counts = self.train_counts
        on_every_level = sum(count / 4**depth for depth, count in enumerate(reversed(counts)))
        return {
            "train_samples": counts[0],
            "validation_samples": self.validation_count,
            "full_solve_equivalents": full_solve_equivalents(counts),
            "full_solves_spent": on_every_level if self.entry.galerkin else counts[0],
        }

    def command(self) -> str:
        words = ["run", *self.selectors, "--seeds", self.seed + 1, "--threads", self.threads]
        words += ["--device", self.device.partition(":")[0]] if self.device != "cpu" else []
        words += ["--solver", "fenics"] if self.protocol.solver == "fenics" else []
        if self.max_train_seconds:
            words += ["--max-train-seconds", f"{self.max_train_seconds:.12g}"]
        return f"python -m bench_pde {shlex.join(map(str, words))}"

    def record(self, *, checkpoint: str | None = None, **outcome: Any) -> Record:
        plugin = self.entry.plugin
        sources = plugin.footprint.checksums() if plugin.footprint else {}
        hashes = Hashes(
            data=self.data_hash,
            problem=self.case.plugin.digest,
            job=self.hash,
            adapter=plugin.digest,
            sources=plugin.key if sources else None,
            checkpoint=checkpoint,
        )
        identity = {"suite": self.suite, "case": self.case.name, "model": self.entry.name}
        machine = outcome.pop("machine", {})
        fields = {
            "format_version": FORMAT_VERSION,
            "builtin": self.entry.builtin,
            "track": self.entry.track,
            "seed": self.seed,
            "shortened": self.max_train_seconds is not None,
            "max_train_seconds": self.max_train_seconds,
            "command": self.command() if plugin.is_file else None,
            "options": provenance.scrubbed(self.entry.options),
            "protocol": self.protocol,
            "hashes": hashes,
            "sources": dict(list(sources.items())[:MAX_SOURCES]),
            "environment": provenance.environment(threads=self.threads, **machine),
        }
        return Record.model_validate(identity | fields | outcome)

    def failure(self, error: str) -> Record:
        return self.record(status="failed", error=provenance.without_paths(error)[:2000])
