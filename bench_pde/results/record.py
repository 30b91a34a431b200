"""Records: the versioned result of one (suite, case, model, seed), and what produced it."""

import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import pydantic
from pydantic import FiniteFloat, model_validator

from bench_pde.data.fingerprints import Generation
from bench_pde.data.suites import (
    FindingKind,
    LowerName,
    Name,
    Protocol,
    builtin_model_names,
)
from bench_pde.models.options import written
from bench_pde.results.costs import Cost, Retimed, Timing
from bench_pde.results.field_types import Amount, Norm, Text, Whole
from bench_pde.results.origin import Environment, Hashes
from bench_pde.results.scores import (
    MAX_GROUPS,
    METRICS,
    Floor,
    GroupSums,
    Metrics,
    Spread,
    Statistics,
)
from bench_pde.study_list import with_study_sections
from bench_pde.system.files import path_name
from bench_pde.system.parsing import Strict, read_table, validated
from bench_pde.system.plugins.built_in import cut_down

FORMAT_VERSION = 9
MAX_SOURCES = 1000
NEVER_IMPROVED = (
    "Training never improved on the initial weights, which were best on validation and were scored."
)
# `verify --retime --untrained` writes this into a record's note. It is about the timing alone.
UNTRAINED = "Its cost was timed with untrained weights."
# A record's file leaves out each of these keys if its value is null.
_RARE_KEYS = (
    "validation_mrh1",
    "retimed",
    "upgraded_from",
    "stored_case",
    "changed_options",
    "disqualified",
    "below_obstacle",
    "finding",
    "study",
)

if TYPE_CHECKING:
    _StudySections = Strict
else:
    _StudySections = with_study_sections()


class Divergence(Strict):
    """The step at which a training diverged."""

    step: Whole
    scored_step: Whole | None = None
    """The step whose weights were scored."""

    def __str__(self) -> str:
        scored = "The model was scored as fit left it."
        if self.scored_step is not None:
            scored = f"The weights of step {self.scored_step}, the best on validation, were scored."
        return f"Training diverged at step {self.step}. {scored}"


class Record(_StudySections):
    """The stored result of one job, which is one model on one case with one seed."""

    format_version: Literal[9]
    """The version of the record's file format."""
    upgraded_from: Literal[1, 2, 3, 4, 5, 6, 7, 8] | None = None
    """The format version in which the record was first written, if that was an earlier one."""
    suite: LowerName
    """The name of the suite."""
    case: LowerName
    """The name of the case, such as "uniform-100"."""
    stored_case: LowerName | None = None
    """The name under which the data and the checkpoint are stored, if the case was renamed."""
    dimension: Literal[2, 3] = 2
    """The dimension of the case, which is 2 on the square and 3 on the cube."""
    model: Name
    """The model's name on the leaderboard, without its options."""
    builtin: bool = False
    """Whether `model` names a built-in model or variant."""
    track: Literal["learned", "hybrid", "solver"]
    """The model's track, which is "learned" (data alone), "solver" (the equation alone) or "hybrid"
    (both).
    """
    seed: Whole
    """The seed of the training."""
    own_solver: bool = False
    """Whether the problem has its own solver, which made the data and is the unit of cost."""
    stochastic: bool = True
    """Whether another seed would give another model."""
    status: Literal["ok", "failed", "not applicable"]
    """The outcome of the job, which is "ok", "failed" or "not applicable". Unless it is "ok",
    `error` or `note` gives the reason.
    """
    split: Literal["test", "validation"] = "test"
    """The split that was scored, "test" or "validation". Only test scores reach a leaderboard."""
    study: LowerName | None = None
    """The name of a study, if the job ran for that study alone. Such a record gets no rank."""
    source: Literal["run", "predictions"] = "run"
    """The origin of the scores, which is "run" for a job and "predictions" for `score`."""
    array: Text | None = None
    """The name of the array that `score` read the predictions from."""
    shortened: bool = False
    """Whether `max_train_seconds` limited the training."""
    max_train_seconds: Amount | None = None
    """The limit on the training time, if the command set one."""
    metrics: Metrics | None = None
    """The errors `mrh1`, `mrl2`, `mrh1_ref` and `mrl2_ref`. The last two need reference solutions.
    """
    validation_mrh1: Amount | None = None
    """The MRH1 of the scored model on the validation samples that it was given, if it had any.

    The benchmark measures it. Test records from before release 0.9 do not have it."""
    sample_errors: dict[Norm, Spread] | None = None
    """The mean, median and maximum of the test samples' own errors."""
    relative_l2: Amount | None = None
    """The mean over samples of the relative error in the Euclidean norm. Only imported data has it.
    """
    below_obstacle: Amount | None = None
    """The largest depth of a prediction below the obstacle, divided by the largest absolute value
    of that sample's solution.
    """
    floor: Floor | None = None
    """The discretisation error, which is the error of the exact solution on the suite's grid
    against the reference solution.
    """
    statistics: Statistics | None = None
    """The errors of the mean field, the variance field and each quantity."""
    cost: Cost = Cost()
    """The costs of training, predicting, memory and data."""
    timing: Timing | None = None
    """The quartiles of repeated timings of the model against the solver. It is null if the model
    was timed only once.
    """
    retimed: Retimed | None = None
    """The hardware and the commit of a timing that was made later than the training, for example by
    `verify --retime`.
    """
    divergence: Divergence | None = None
    """The step at which training diverged, and the step whose weights were scored."""
    never_improved: bool = False
    """Whether the initial weights were scored, although the training did not diverge."""
    disqualified: Text | None = None
    """The reason why the scores get no rank, in a few words. `note` says more."""
    error: Text | None = None
    """The reason why the job failed."""
    note: Text = ""
    """A remark for readers of the model's row."""
    command: Text | None = None
    """The command that runs the job again, from within the results directory."""
    options: dict[str, Any] = pydantic.Field(default_factory=dict)
    """All options of the model, with their values in this job."""
    changed_options: tuple[str, ...] | None = None
    """The names of the options that differ from their defaults. Only these options decide whether
    the job must run again. If this is null, all options do.
    """
    varied: tuple[Name, ...] = ()
    """The options that the command set. Their values appear in the name of the row."""
    trials_run: Whole = 0
    """The number of tuning trials in this results directory when the record was made. A trial is a
    setting of the model that was scored on validation samples.
    """
    trials_stated: Whole | None = None
    """The number of further tuning trials that the suite file states."""
    card: Text = ""
    """The model's description, from its adapter's docstring."""
    protocol: Protocol
    """The suite's grids, sample counts, cases and solver.

    Its key `solver` names the solver of the suite's Darcy cases. Ignore it if `own_solver` is
    true, because the problem's own solver has then made the data.
    """
    finding: FindingKind | None = None
    """The kind of finding that the suite file declares, if the suite is not built in."""
    generation: Generation = Generation()
    """The version of the data. It has a name, a fingerprint of kappa, and a serial number that is
    higher for later versions in this results directory.
    """
    hashes: Hashes
    """The hashes of the data's definition, the problem, the job, the adapter and the checkpoint."""
    sources: dict[str, Text] = pydantic.Field(default_factory=dict)
    """The hashes of the user's other files that the job read."""
    environment: Environment
    """The version, the commit and the libraries that ran the job. It also gives the hardware, the
    device and the threads that the training really used, and whether it computed in TF32.
    """
    groups: dict[Literal["mrh1", "mrl2", "mrh1_ref", "mrl2_ref"], GroupSums] = pydantic.Field(
        default_factory=dict
    )
    """The squared errors and squared norms, summed over each of up to 64 groups of test samples.
    The bootstrap resamples these groups.
    """
    solver_curve: list[tuple[Amount, Amount]] = pydantic.Field(default_factory=list)
    """The MRH1 and the seconds per sample of each solver setting that was timed with the model."""
    solver_curve_l2: list[Amount] = pydantic.Field(default_factory=list)
    """The MRL2 of each entry of `solver_curve`. Timings from before release 0.9 do not have it.

    Their speed-up is over a solver that was as accurate in H1 alone, and so is a lower bound.
    """
    history: list[tuple[Whole, Amount]] = pydantic.Field(default_factory=list)
    """The learning curve, as up to 200 pairs of a step and a validation error."""
    loss_history: list[tuple[Whole, FiniteFloat]] = pydantic.Field(default_factory=list)
    """The training loss, as up to 200 pairs of a step and the mean loss since the pair before."""

    @model_validator(mode="before")
    @classmethod
    def _migrated(cls, values: Any) -> Any:
        """Convert the table of a record from an earlier format to the current one."""
        if not isinstance(values, dict) or values.get("format_version") == FORMAT_VERSION:
            return values
        from bench_pde.upgrade.records import migrated

        return migrated(values)

    @model_validator(mode="after")
    def _scores_are_complete(self) -> Self:
        """Refuse a successful record that lacks a score, or whose groups have the wrong length."""
        # Validation samples are not solved on the reference grid.
        has_reference = bool(self.protocol.reference_cells if self.split == "test" else self.floor)
        wanted = set(METRICS if has_reference else METRICS[:2])
        is_scored = self.metrics and self.metrics.known().keys() == self.groups.keys() == wanted
        if self.status == "ok" and not (is_scored and bool(self.floor) == has_reference):
            raise ValueError("a record with status 'ok' needs metrics, floor and groups")
        count = min(getattr(self.protocol.samples, self.split), MAX_GROUPS)
        if any({len(sums.errors), len(sums.norms)} != {count} for sums in self.groups.values()):
            raise ValueError(f"each list under groups must have {count} numbers")
        return self

    @property
    def label(self) -> str:
        """The model's name on the leaderboard, with the options that the command set."""
        return model_label(self.model, self.builtin, written(self.options, self.varied))

    @property
    def trials(self) -> int | None:
        """The number of tuning trials, whether run here or stated, or None if it is not known."""
        return self.trials_run + (self.trials_stated or 0) or self.trials_stated

    @property
    def cut_down(self) -> str:
        """A list, as text, of the sizes in which a built-in model is below its defaults."""
        return cut_down(self.hashes.adapter, self.options)

    @property
    def location(self) -> Path:
        """The path of the record's file below results/, without the file's extension."""
        return location(self.suite, self.case, self.label, self.seed, self.study or self.split)

    @property
    def stored_location(self) -> Path:
        """The path below checkpoints/ at which the name of the job's folder starts.

        The path stays the same if a new built-in takes the name of the record's model or case.
        """
        return location(self.suite, self.stored_case or self.case, self.model, self.seed)

    @property
    def scores(self) -> dict[str, float]:
        """The errors by name, starting with the error that the leaderboard shows first."""
        quoted = {} if self.relative_l2 is None else {"relative_l2": self.relative_l2}
        return quoted | self.metrics.known() if self.metrics else {}

    @property
    def is_timed_on_gpu(self) -> bool:
        """Whether the benchmark timed the model's predictions on a GPU."""
        device = self.retimed.device if self.retimed else self.environment.device
        return device not in (None, "cpu") and self.source == "run"

    @property
    def training_solve_seconds(self) -> float | None:
        """The time of one full solve on the machine that trained the model."""
        return self.retimed.first_solve_seconds if self.retimed else self.cost.solve_seconds

    def inconsistency(self) -> str | None:
        """Return a description of how the record contradicts itself, or None if it does not.

        An error of NaN is no contradiction, since the leaderboard shows it as a failure.
        """
        case = self.stored_case or self.case
        expected = self.protocol.data_hash(case, self.hashes.problem, self.generation.name)
        if self.hashes.data != expected:
            return "its data hash does not belong to its case and protocol"
        for metric, sums in self.groups.items():
            stated = self.scores.get(metric, math.nan)
            implied = math.sqrt(sum(sums.errors) / sum(sums.norms))
            if math.isfinite(stated) and not math.isclose(stated, implied, rel_tol=1e-6):
                return (
                    f"{metric} is {stated:.6g}, but its sums over test samples give {implied:.6g}"
                )
        return None

    def to_json(self) -> str:
        """Return the text of the record's file: indented JSON, with lists of numbers unwrapped."""
        sections = _StudySections.model_fields
        unset = {key for key in (*_RARE_KEYS, *sections) if getattr(self, key) is None}
        optional = ("loss_history", "own_solver", "never_improved")
        unset |= {key for key in optional if not getattr(self, key)}
        table = self.model_dump(exclude=unset)
        # The studies' sections come last, so that a file starts with its version and its names.
        table = dict(sorted(table.items(), key=lambda item: item[0] in sections))
        text = json.dumps(table, indent=1, ensure_ascii=False)
        flat = re.sub(r"\[\n[-+\d.e,\s\[\]]+\]", lambda match: "".join(match[0].split()), text)
        return flat + "\n"


def model_label(name: str, builtin: bool, options: Sequence[str] = ()) -> str:
    """Return a model's name on the leaderboard, followed by `options` in parentheses.

    A user's model that has the name of a built-in model is also marked as "own".
    """
    is_namesake = not builtin and name.lower() in builtin_model_names()
    marks = ["own", *options] if is_namesake else options
    return f"{name} ({', '.join(marks)})" if marks else name


def location(suite: str, case: str, model: str, seed: int, kind: str = "test") -> Path:
    """Return the relative path SUITE/CASE/MODEL/seed-N of a record, made safe for any names.

    `kind` is the split that was scored, or the name of the study for which alone the job ran. Any
    kind but "test" goes before the file's name, as in validation-seed-N.
    """
    name = f"seed-{seed}" if kind == "test" else f"{path_name(kind)}-seed-{seed}"
    return Path(*map(path_name, (suite, case, model)), name)


def read_record(path: Path) -> Record:
    """Read a record from a JSON file of any released format. Raise UsageError if it is invalid."""
    return validated(Record, read_table(path, json.loads, FORMAT_VERSION), path)
