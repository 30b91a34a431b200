"""A row is the result of one model on one case, summarised over the training seeds.

Its class says where the figures come from: from records in this results directory, from the
summary of the public leaderboard, or from a paper.
"""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

from bench_pde.report.seed_costs import SeedCosts, median_timed, on_first_machine
from bench_pde.report.terms import Publication
from bench_pde.results.record import Record
from bench_pde.system.files import one_line

# The metric that papers on neural operators report. Only imported data has it.
QUOTED = "relative_l2"
OTHER_VERSION = "other version"


@dataclass(frozen=True)
class Score:
    """The mean of an error over the seeds, and its standard deviation if there are several."""

    mean: float
    std: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Row:
    """What every kind of row can say. A fact that its source does not give keeps its default."""

    published: ClassVar[bool] = False
    is_public: ClassVar[bool] = False

    case: str
    model: str
    track: str
    scores: dict[str, Score]
    seeds: int
    flaw: str | None = None
    """The reason why the row cannot be compared with the other rows."""
    builtin: bool = True
    card: str = ""
    """The model's description, as it was when the model ran."""
    options: Mapping[str, Any] = field(default_factory=dict)
    cut_down: str = ""
    """The sizes in which a built-in model is below its defaults."""
    version: str = ""
    """What sets the row apart, if its model has other options or other code on another case."""
    is_stochastic: bool = True
    trials: int | None = None
    shortened: bool = False
    diverged: bool = False
    never_improved: bool = False
    """Whether the training of any seed never improved on its initial weights."""
    self_reported: bool = False
    """Whether the row was scored from a file of predictions, with the costs that its user gave."""
    hardware: str | None = None
    """The machine of the first seed."""
    seed_costs: Sequence[SeedCosts] = ()
    """The costs of the seeds that ran on the machine of the first seed."""
    shown_costs: SeedCosts | None = None
    """The costs of the seed whose timing of a prediction the row shows."""

    @property
    def mrh1(self) -> float:
        return self.scores["mrh1"].mean

    @property
    def is_contender(self) -> bool:
        """Whether the row may get a rank."""
        return not (self.published or self.shortened or self.flaw)

    @property
    def training_mark(self) -> str:
        """The words for what went wrong in the training of any seed, or "" if nothing did."""
        if self.diverged:
            return "diverged"
        return "initial weights" if self.never_improved else ""

    @property
    def origin(self) -> str:
        """The marks that say where the figures come from, or "" for a complete run in this
        directory.
        """
        marks = {
            "published": self.published,
            "public": self.is_public,
            "shortened": self.shortened,
            "from predictions": self.self_reported,
        }
        return ", ".join(mark for mark, applies in marks.items() if applies)

    @property
    def label(self) -> str:
        """The model's name, followed by any marks such as "shortened" in parentheses."""
        marks = [self.origin, self.version, "reduced size" if self.cut_down else ""]
        text = ", ".join(filter(None, marks))
        return f"{self.model} ({text})" if text else self.model

    @property
    def decays(self) -> bool:
        """Whether the model had fewer training samples on each finer level."""
        return self.options.get("decay") is True

    @property
    def samples_seen(self) -> float | None:
        """The epochs times the training samples, or None for a model that has no epochs."""
        epochs = self.options.get("epochs")
        return epochs * (self.cost("train_samples") or 0) if isinstance(epochs, int) else None

    def cost(self, name: str) -> float | None:
        """Return the median over the seeds of one field of `Cost`, or None if a seed lacks it."""
        values = [getattr(seed.cost, name) for seed in self.seed_costs]
        return None if not values or None in values else float(statistics.median(values))


@dataclass(frozen=True, eq=False, kw_only=True)
class PublishedRow(Row):
    """A row whose errors are copied from a paper."""

    published: ClassVar[bool] = True

    publication: Publication

    @property
    def name(self) -> str:
        """The paper's own name for the model."""
        return self.publication.names[self.model]

    @property
    def label(self) -> str:
        return f"{self.name} (published)"


@dataclass(frozen=True, eq=False, kw_only=True)
class PublicRow(Row):
    """A row from the summary of the public leaderboard, which is shown among a user's own rows."""

    is_public: ClassVar[bool] = True


@dataclass(frozen=True, eq=False, kw_only=True)
class MeasuredRow(Row):
    """A row that is computed from the records in a results directory, with one for each seed."""

    records: list[Record]
    repeats: int = 0
    """The number of further seeds that repeated an earlier seed's scores, and are left out."""

    @classmethod
    def of(cls, all_seeds: Sequence[Record], flaw: str | None) -> Self:
        """Return the row of records that differ only in their seed.

        `flaw` is a reason to give the row no rank. A failed seed takes its place.
        """
        records = distinct_seeds(all_seeds)
        first, scores = records[0], {}
        if failure := _failure(records):
            flaw = failure
        else:
            flaw = flaw or next((r.disqualified for r in records if r.disqualified), None)
            scores = {name: _score([r.scores[name] for r in records]) for name in first.scores}
        self_reported = any(record.source == "predictions" for record in records)
        timed = median_timed(records)
        return cls(
            case=first.case,
            model=first.model,
            track=first.track,
            scores=scores,
            seeds=len(records),
            flaw=flaw,
            builtin=first.builtin,
            card=first.card,
            options=first.options,
            cut_down=first.cut_down,
            is_stochastic=len(records) > 1 or first.stochastic,
            trials=max((r.trials for r in records if r.trials is not None), default=None),
            shortened=any(record.shortened for record in records),
            diverged=any(record.divergence for record in records),
            never_improved=any(record.never_improved for record in records),
            self_reported=self_reported,
            hardware=_hardware(first, self_reported),
            seed_costs=[SeedCosts.of(record) for record in on_first_machine(records)],
            shown_costs=SeedCosts.of(timed) if timed else None,
            records=records,
            repeats=len(all_seeds) - len(records),
        )

    @property
    def below_obstacle(self) -> float | None:
        """The greatest relative depth to which any seed's prediction falls below the obstacle."""
        depths = (record.below_obstacle for record in self.records)
        return max((depth for depth in depths if depth is not None), default=None)


def distinct_seeds(records: Sequence[Record]) -> list[Record]:
    """Return the records without those whose scores repeat the scores of an earlier record.

    Seeds with equal scores have given the same model, so their spread of 0 would mean nothing.
    """
    by_scores: dict[object, Record] = {}
    for record in records:
        scores = record.metrics and tuple(f"{x:.10g}" for x in record.metrics.known().values())
        by_scores.setdefault(scores or record.seed, record)
    return list(by_scores.values())


def _failure(records: Sequence[Record]) -> str | None:
    """Return the word that a row shows in place of its errors, if any of its seeds has none."""
    if failed := next((record for record in records if record.status != "ok"), None):
        return "NaN" if "NaN" in (failed.error or "") else failed.status
    errors = (error for record in records for error in record.scores.values())
    return None if all(map(math.isfinite, errors)) else "NaN"


def _score(errors: Sequence[float]) -> Score:
    return Score(statistics.fmean(errors), statistics.stdev(errors) if len(errors) > 1 else None)


def _hardware(record: Record, self_reported: bool) -> str | None:
    """Return the name of the record's machine on one line, or None if its job has no scores."""
    if record.status != "ok":
        return None
    name = record.environment.hardware and one_line(record.environment.hardware)
    return f"self-reported: {name or 'not stated'}" if self_reported else name
