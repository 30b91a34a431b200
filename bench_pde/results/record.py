"""Records: the versioned result of one (suite, case, model, seed), and what produced it."""

import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, FiniteFloat, model_validator

from bench_pde.data.fingerprints import Generation, agree
from bench_pde.data.source import CaseData
from bench_pde.data.suites import (
    Cells,
    FindingKind,
    LowerName,
    Name,
    Posteriors,
    Protocol,
    builtin_model_names,
)
from bench_pde.models.options import written
from bench_pde.system.files import path_name
from bench_pde.system.parsing import Strict, read_table, validated
from bench_pde.system.plugins.built_in import cut_down
from bench_pde.upgrade.records import migrated

FORMAT_VERSION = 8
METRICS = ("mrh1", "mrl2", "mrh1_ref", "mrl2_ref")
# Those of `Statistics.figures` that every case has.
STATISTICS = (
    *(f"{name}_field_{norm}" for name in ("mean", "variance") for norm in ("h1", "l2")),
    *(f"integral_{name}" for name in ("mean", "variance", "bias", "error_variance")),
)
MAX_GROUPS = 64
MAX_SOURCES = 1000

Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Whole = Annotated[int, Field(ge=0, lt=2**63)]
Hash = Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]
Norm = Literal["h1", "l2"]
Text = Annotated[str, Field(max_length=2000)]


class Metrics(Strict):
    mrh1: float
    mrl2: float
    mrh1_ref: float | None = None
    mrl2_ref: float | None = None

    def known(self) -> dict[str, float]:
        """Data without a reference has no errors against it."""
        return self.model_dump(exclude_none=True)


class Floor(Strict):
    """The error of the exact solution on the suite's grid, against the reference."""

    mrh1_ref: Amount
    mrl2_ref: Amount


class Spread(Strict):
    """Of the test samples' own relative errors."""

    mean: Amount
    median: Amount
    max: Amount


class GroupSums(Strict):
    """Sums of squared errors and squared norms over consecutive groups of test samples."""

    errors: list[Amount] = Field(min_length=1, max_length=MAX_GROUPS)
    norms: list[Annotated[Amount, Field(gt=0)]] = Field(min_length=1, max_length=MAX_GROUPS)


class Cost(Strict):
    """The costs of a model's training, predictions and data. An unknown cost is null."""

    train_seconds: Amount | None = None
    """The wall time of `fit`. It includes validating and reading the data, but not solving it."""
    predict_seconds_per_sample: Amount | None = None
    """The time of `predict` on a batch, divided by the batch's size. It is measured after a
    warm-up, and includes copying the result to the host's memory.
    """
    cores_shared: bool = False
    """Whether other work ran on the job's cores."""
    parameters: Whole | None = None
    """The number of real numbers that were fitted."""
    train_samples: Whole | None = None
    """The number of training samples. With decaying counts, it is that of the coarsest level."""
    validation_samples: Whole | None = None
    """The number of validation samples that the model was given."""
    full_solve_equivalents: Amount | None = None
    """The nominal cost of the training data, in solves on the suite's grid. Each sample counts
    once, at its finest level, in proportion to that level's cells.
    """
    full_solves_spent: Amount | None = None
    """The cost of the solves that really made the training data, in the same unit."""
    peak_memory_bytes: Whole | None = None
    """The peak resident size of the job's process."""
    peak_device_bytes: Whole | None = None
    """The largest amount of GPU memory that PyTorch held."""
    solve_seconds: Amount | None = None
    """The time of one solve on the suite's grid, measured alongside the model."""
    speedup: Amount | None = None
    """The time of the cheapest solver setting that is as accurate as the model, divided by the
    model's time.
    """


class Timing(Strict):
    """Of a model and the solver, timed in turns. Ratios have their three quartiles."""

    solves: tuple[Amount, Amount, Amount]
    speedup: tuple[Amount, Amount, Amount] | None = None
    rival: Text | None = None
    """The solver's effort that the speed-up is over."""
    rounds: Whole
    is_steady: bool


class Retimed(Strict):
    """Where the predictions were timed, if that was not in the job that trained the model."""

    hardware: Text
    device: Text | None = None
    commit: Text | None = None
    first_solve_seconds: Amount | None = None
    """The solve that was timed beside the training."""


class Divergence(Strict):
    step: Whole
    scored_step: Whole | None = None
    """The step whose weights were scored."""

    def __str__(self) -> str:
        scored = "The model was scored as fit left it."
        if self.scored_step is not None:
            scored = f"The weights of step {self.scored_step}, the best on validation, were scored."
        return f"Training diverged at step {self.step}. {scored}"


class QuantityErrors(Strict):
    """Over the test samples: the true value's mean and variance, and those of the model's error."""

    mean: FiniteFloat
    variance: Amount
    bias: FiniteFloat
    error_variance: Amount


class Price(Strict):
    """What a quantity's mean costs in solves, to a relative standard error of `tolerance`."""

    quantity: Name
    method: Name
    """One of "mc", "qmc" or "mlmc", or one of them after "model-"."""
    tolerance: Amount
    solves: Amount
    is_projected: bool
    outlay: Amount = 0
    """The model's data and training, which `solves` leaves out."""


class PosteriorPrice(Strict):
    """What the posteriors of all tasks cost by one method."""

    method: Name
    solves: Amount | None
    """The cost in solves. It is None with an `r_hat` if the chains did not converge within the
    limit, and None without an `r_hat` if the model is too poor for any chains."""
    is_projected: bool = False
    """Whether `solves` was extrapolated from unfinished chains. Only release 0.8 set this."""
    r_hat: Amount | None
    """The worst R-hat of the chains that were run."""
    outlay: Amount = 0
    """The model's data and training, which `solves` leaves out."""
    step: Amount | None = None
    """The solves for one evaluation of the model or the coarser grid."""
    efficiency: tuple[Amount, ...] = ()
    shifted_efficiency: tuple[Amount, ...] = ()
    """Both are for each task."""
    jacobian_error: Amount | None = None


class PosteriorPrices(Strict):
    plan: Posteriors
    sampler: Whole = 1
    """The sampler's revision. Only costs that were measured with one revision are compared."""
    prices: tuple[PosteriorPrice, ...] = Field(max_length=16)


class Statistics(Strict):
    """The relative errors of the mean field and of the variance field, and of each quantity."""

    mean_field: dict[Norm, Amount]
    variance_field: dict[Norm, Amount]
    quantities: dict[Name, QuantityErrors]
    estimates: tuple[Price, ...] = ()

    @property
    def figures(self) -> dict[str, float]:
        """By the names that tables have for them."""
        fields = {"mean_field": self.mean_field, "variance_field": self.variance_field}
        return {f"{k}_{norm}": x for k, one in fields.items() for norm, x in one.items()} | {
            f"{name}_{k}": x for name, one in self.quantities.items() for k, x in one
        }


class TransferScore(Strict):
    """Without metrics, the model cannot take this case or grid, and `note` says why."""

    case: LowerName
    problem: Hash
    cells: Cells
    reference_cells: Cells | None
    generation: Generation = Generation()
    metrics: Metrics | None = None
    floor: Floor | None = None
    note: Text = ""

    @classmethod
    def of(cls, data: CaseData) -> Self:
        return cls(
            case=data.case.name,
            problem=data.case.digest,
            cells=data.cells,
            reference_cells=data.reference_cells,
            generation=data.generation,
        )

    def is_on(self, data: CaseData) -> bool:
        grids = (self.case, self.problem, self.cells, self.reference_cells, self.generation.name)
        case, generation = data.case, data.generation
        others = (case.name, case.digest, data.cells, data.reference_cells, generation.name)
        return grids == others and agree(self.generation.kappa, generation.kappa)


class Hashes(Strict):
    data: Hash
    problem: Hash
    job: Hash
    adapter: Hash | None = None
    sources: Hash | None = None
    checkpoint: Hash | None = None


class Environment(Strict):
    bench_pde: Text
    commit: Text | None = None
    libraries: dict[str, Text] = Field(default_factory=dict)
    computed_by: dict[str, Text] = Field(default_factory=dict)
    """The hash of each part of bench_pde, and the version of each library, that the job used."""
    hardware: Text | None = None
    device: Text | None = None
    threads: Whole | None = None
    tf32: bool | None = None


class Record(Strict):
    """The stored result of one job, which is one model on one case with one seed."""

    format_version: Literal[8]
    """The version of the record's file format."""
    upgraded_from: Literal[1, 2, 3, 4, 5, 6, 7] | None = None
    """The format version in which the record was first written, if that was an earlier one."""
    suite: LowerName
    """The name of the suite."""
    case: LowerName
    """The name of the case, such as "uniform-100"."""
    stored_case: LowerName | None = None
    """The name under which the data and the checkpoint are stored, if the case was renamed."""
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
    stochastic: bool = True
    """Whether another seed would give another model."""
    status: Literal["ok", "failed", "not applicable"]
    """The outcome of the job, which is "ok", "failed" or "not applicable". Unless it is "ok",
    `error` or `note` gives the reason.
    """
    split: Literal["test", "validation"] = "test"
    """The split that was scored, "test" or "validation". Only test scores reach a leaderboard."""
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
    """The errors of the mean field, the variance field and each quantity, and the cost of
    estimating each quantity's mean with this model.
    """
    posteriors: PosteriorPrices | None = None
    """The cost of sampling posteriors with this model, its sampling efficiency, and the error of
    its Jacobian. Only a suite with `[posteriors]` measures these.
    """
    transfers: dict[LowerName, TransferScore] = Field(default_factory=dict)
    """The case, the grids and the scores of each transfer. A transfer without scores has a note."""
    cost: Cost = Cost()
    """The costs of training, predicting, memory and data."""
    timing: Timing | None = None
    """The quartiles of repeated timings of the model against the solver. It is null if the model
    was timed only once.
    """
    retimed: Retimed | None = None
    """The hardware and the commit with which the predictions were timed, after `verify --retime` or
    if a training was reused.
    """
    divergence: Divergence | None = None
    """The step at which training diverged, and the step whose weights were scored."""
    disqualified: Text | None = None
    """The reason why the scores get no rank, in a few words. `note` says more."""
    error: Text | None = None
    """The reason why the job failed."""
    note: Text = ""
    """A remark for readers of the model's row."""
    command: Text | None = None
    """The command that runs the job again, from within the results directory."""
    options: dict[str, Any] = Field(default_factory=dict)
    """All options of the model, with their values in this job."""
    changed_options: tuple[str, ...] | None = None
    """The options that enter the job's hash, since they differ from their defaults. If this is
    null, all options enter it.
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
    """The suite's grids, sample counts, cases and solver."""
    finding: FindingKind | None = None
    """The kind of finding that the suite file declares, if the suite is not built in."""
    generation: Generation = Generation()
    """The version of the data, as a name, a fingerprint of kappa, and its position among the
    versions in this results directory.
    """
    hashes: Hashes
    """The hashes of the data's definition, the problem, the job, the adapter and the checkpoint."""
    sources: dict[str, Text] = Field(default_factory=dict)
    """The hashes of the user's other files that the job read."""
    environment: Environment
    """The version, the commit and the libraries that ran the job. It also gives the hardware, the
    device and the threads that the training really used, and whether it computed in TF32.
    """
    groups: dict[Literal["mrh1", "mrl2", "mrh1_ref", "mrl2_ref"], GroupSums] = Field(
        default_factory=dict
    )
    """The squared errors and squared norms, summed over each of up to 64 groups of test samples.
    The bootstrap resamples these groups.
    """
    solver_curve: list[tuple[Amount, Amount]] = Field(default_factory=list)
    """The MRH1 and the seconds per sample of each solver setting that was timed with the model."""
    solver_curve_l2: list[Amount] = Field(default_factory=list)
    """The MRL2 of each entry of `solver_curve`. Timings from before release 0.9 do not have it.

    Their speed-up is over a solver that was as accurate in H1 alone, and so is a lower bound.
    """
    history: list[tuple[Whole, Amount]] = Field(default_factory=list)
    """The learning curve, as up to 200 pairs of a step and a validation error."""

    @model_validator(mode="before")
    @classmethod
    def _migrated(cls, values: Any) -> Any:
        return migrated(values)

    @model_validator(mode="after")
    def _scores_are_complete(self) -> Self:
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
        return model_label(self.model, self.builtin, written(self.options, self.varied))

    @property
    def trials(self) -> int | None:
        """None if nothing is known of its tuning."""
        return self.trials_run + (self.trials_stated or 0) or self.trials_stated

    @property
    def cut_down(self) -> str:
        return cut_down(self.hashes.adapter, self.options)

    @property
    def location(self) -> Path:
        return location(self.suite, self.case, self.label, self.seed, self.split)

    @property
    def stored_location(self) -> Path:
        """Where its checkpoint is. It stays there when a new built-in takes one of its names."""
        return location(self.suite, self.stored_case or self.case, self.model, self.seed)

    @property
    def scores(self) -> dict[str, float]:
        """By name, with the one that its board leads with first."""
        quoted = {} if self.relative_l2 is None else {"relative_l2": self.relative_l2}
        return quoted | self.metrics.known() if self.metrics else {}

    @property
    def is_timed_on_gpu(self) -> bool:
        device = self.retimed.device if self.retimed else self.environment.device
        return device not in (None, "cpu") and self.source == "run"

    @property
    def training_solve_seconds(self) -> float | None:
        """One full solve on the machine that trained it."""
        return self.retimed.first_solve_seconds if self.retimed else self.cost.solve_seconds

    def inconsistency(self) -> str | None:
        """How the record contradicts itself, if it does. A NaN is for the board to show."""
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
        """Indented, but with each list of numbers on one line."""
        rare = (
            "validation_mrh1",
            "retimed",
            "upgraded_from",
            "stored_case",
            "changed_options",
            "disqualified",
            "below_obstacle",
            "posteriors",
            "finding",
        )
        table = self.model_dump(exclude={key for key in rare if getattr(self, key) is None})
        text = json.dumps(table, indent=1, ensure_ascii=False)
        flat = re.sub(r"\[\n[-+\d.e,\s\[\]]+\]", lambda m: "".join(m[0].split()), text)
        return flat + "\n"


def model_label(name: str, builtin: bool, options: Sequence[str] = ()) -> str:
    """With the options that a command set. A user's is marked if a built-in has its name."""
    is_namesake = not builtin and name.lower() in builtin_model_names()
    marks = ["own", *options] if is_namesake else options
    return f"{name} ({', '.join(marks)})" if marks else name


def location(suite: str, case: str, model: str, seed: int, split: str = "test") -> Path:
    """SUITE/CASE/MODEL/seed-N, or validation-seed-N there, safe for any names."""
    name = f"seed-{seed}" if split == "test" else f"{split}-seed-{seed}"
    return Path(*map(path_name, (suite, case, model)), name)


def read_record(path: Path) -> Record:
    return validated(Record, read_table(path, json.loads, FORMAT_VERSION), path)
