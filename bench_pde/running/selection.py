"""From what the user asked for to a list of jobs, refusing mistakes before any work starts."""

import math
from dataclasses import dataclass, field
from pathlib import Path

from bench_pde.data.cases import Case
from bench_pde.data.sampling import SPLITS
from bench_pde.data.store import SOLVERS, Split, data_directory
from bench_pde.errors import UsageError, choose
from bench_pde.fem.fenics import require_fenics
from bench_pde.job.definition import Job
from bench_pde.limits import MAX_SEEDS
from bench_pde.machine.resources import check_device
from bench_pde.machine.timing import usable_cores
from bench_pde.parsing import validated
from bench_pde.protocol.entries import Entry, find_entries
from bench_pde.protocol.splits import suite_split
from bench_pde.protocol.suites import Protocol, Suite, builtin_suites, load_suite
from bench_pde.results.directory import Results


@dataclass(frozen=True)
class Selection:
    """The options of `run`. Empty lists and None mean the suite's own choice."""

    suite: str
    models: list[str] = field(default_factory=list)
    cases: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    seeds: int | None = None
    device: str = "cpu"
    workers: int | None = None
    threads: int | None = None
    scheduler: str | None = None
    max_train_seconds: float | None = None
    solver: str = "multigrid"
    out: Path = Path("runs")
    data_dir: Path | None = None
    force: bool = False

    def __post_init__(self) -> None:
        limits = {"seeds": MAX_SEEDS, "workers": 4096, "threads": 4096}
        for name, limit in limits.items():
            if (value := getattr(self, name)) is not None and not 1 <= value <= limit:
                raise UsageError(f"--{name} must be from 1 to {limit}, not {value}")
        if self.max_train_seconds is not None and not 0 < self.max_train_seconds < math.inf:
            raise UsageError(f"--max-train-seconds must be positive, not {self.max_train_seconds}")

    @property
    def cores(self) -> int:
        return self.workers or len(usable_cores())

    def load_suite(self) -> Suite:
        suite = load_suite(self.suite)
        if suite.name not in builtin_suites() and suite.training != _inherited_training(suite):
            from bench_pde.adapters.torch_baseline import TorchBaseline

            validated(TorchBaseline.Options, suite.training, f"{self.suite}: training")
        return suite.model_copy(update={"problems": [*suite.problems, *self.problems]})

    def protocol(self, suite: Suite) -> Protocol:
        solver = choose("solver", self.solver, SOLVERS)
        if solver == "fenics":
            require_fenics()
        return suite.protocol(solver)

    def _selectors(self, suite: Suite, case: Case, entry: Entry) -> tuple[str, ...]:
        is_named = entry.plugin.is_builtin or "model" in suite.options.get(entry.name, {})
        problem = () if case.plugin.is_builtin else ("--problem", case.plugin.path.name)
        return (
            *("--suite", suite.name if suite.name in builtin_suites() else Path(self.suite).name),
            *(*problem, "--case", case.name),
            *("--model", entry.name if is_named else entry.plugin.path.name),
        )

    def splits(self, names: list[str]) -> list[Split]:
        """The named splits (or all) of the chosen cases: whole, or as the models use them."""
        wanted = [choose("split", name, SPLITS) for name in names] or SPLITS
        if self.models:
            every = [split for job in self.jobs() for split in job.splits()]
            return [split for split in every if split.name in wanted]
        suite = self.load_suite()
        solver, cases = self.protocol(suite).solver, suite.find_cases(self.cases or suite.cases)
        return [
            suite_split(suite, c, name, self.data_dir, solver) for c in cases for name in wanted
        ]

    def jobs(self) -> list[Job]:
        suite = self.load_suite()
        protocol = self.protocol(suite)
        cases = suite.find_cases(self.cases or suite.cases)
        device = check_device(self.device, local=not self.scheduler)
        entries = find_entries(suite, self.models or suite.models)
        if protocol.solver == "fenics" and any(entry.galerkin for entry in entries):
            raise UsageError("galerkin targets need the default solver; drop --solver fenics")
        return [
            Job(
                suite.name,
                protocol,
                case,
                entry,
                seed,
                data_directory(self.data_dir),
                Results(self.out.expanduser().absolute()),
                device,
                self.threads or suite.threads or (1 if self.scheduler else self.cores),
                self.max_train_seconds if entry.obeys_time_limit else None,
                self.force,
                self._selectors(suite, case, entry),
            )
            for entry in entries
            for seed in range((self.seeds or suite.seeds) if entry.stochastic else 1)
            for case in cases
        ]


def _inherited_training(suite: Suite) -> object:
    """The built-in parent's [training], which needs no check and so no import of torch."""
    return load_suite(suite.extends).training if suite.extends in builtin_suites() else {}
