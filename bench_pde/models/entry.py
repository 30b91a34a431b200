"""An entry is a model as a run uses it, with its name, its adapter and its options."""

from dataclasses import dataclass
from typing import Any

from bench_pde.data.samples import Samples
from bench_pde.data.source import CaseData
from bench_pde.fem.grid import level_cells
from bench_pde.models.baseline import Baseline, Task
from bench_pde.system.plugins.loading import load
from bench_pde.system.plugins.plugin import Plugin


@dataclass(frozen=True)
class Entry:
    """A model with fixed options, and the facts about it that are known without loading it."""

    name: str
    plugin: Plugin
    options: dict[str, Any]
    track: str
    stochastic: bool
    obeys_time_limit: bool
    can_estimate: bool = False
    unavailable: str | None = None
    """The reason why the model cannot run on this machine, if there is one."""
    builtin: bool = False
    """Whether the entry is a built-in model or variant, under its own name."""
    changed_options: tuple[str, ...] = ()
    """The options that differ from their defaults, and so enter the hash of the model's jobs."""
    card: str = ""
    """The description of the model that the leaderboard shows."""
    varied: tuple[str, ...] = ()
    """The options that the command has set."""
    multilevel: bool = False
    uses_device: bool = False
    """Whether the model's jobs get a GPU, if the run has one."""
    dimensions: tuple[int, ...] = (2,)
    """The dimensions of the cases to which the model applies."""

    def create(self, task: Task) -> Baseline:
        """Load the adapter, and return its untrained model for a task."""
        return load(self.plugin, Baseline).create(task, **self.options)

    def train_counts(self, offered: int, cells: int) -> list[int]:
        """Return the number of training samples that the model uses on each level, coarsest first.

        The suite has `offered` training samples, on a grid of `cells` cells.
        """
        levels = range(len(level_cells(cells)))
        count = (
            0 if self.track == "solver" else min(offered, self.options["train_samples"] or offered)
        )
        if not self.decay:
            return [count for _ in levels]
        return [max(count >> level, 1) for level in levels]

    def validation_count(self, offered: int) -> int:
        """Return how many of the `offered` validation samples the model uses."""
        wanted = 0 if self.track == "solver" else self.options["validation_samples"]
        return offered if wanted is None else int(min(offered, wanted))

    def samples(self, data: CaseData) -> tuple[Samples, Samples]:
        """Return the training samples and the validation samples that the model is given."""
        train, validation = data.split("train"), data.split("validation")
        coarse = self.options.get("coarse_cells", 0) if self.plugin.is_builtin else 0
        return (
            Samples(train, self.train_counts(len(train), data.cells), self.galerkin, coarse),
            Samples(data.split("validation", self.validation_count(len(validation)))),
        )

    @property
    def decay(self) -> bool:
        """Whether each finer level gets half as many training samples.

        Only the value True counts, since a number of that name is the model's own, such as a rate.
        """
        return self.options.get("decay") is True

    @property
    def trains_in_tf32(self) -> bool:
        return self.options.get("training_precision") == "tf32"

    @property
    def galerkin(self) -> bool:
        """Whether the training targets on each level are solved on that level."""
        return self.options.get("targets") == "galerkin"
