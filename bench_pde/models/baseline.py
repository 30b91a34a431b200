"""The contract between a model and the benchmark."""

import copy
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pydantic
import safetensors.numpy
from numpy.typing import ArrayLike

from bench_pde.arguments import whole
from bench_pde.data.cases import Case
from bench_pde.data.samples import Samples
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field
from bench_pde.models.declared_inputs import require_enough
from bench_pde.models.parameter_count import count_numbers

STATE_FILE = "state.safetensors"
STATE_VERSION = 1

Observe = Callable[[Field], Field]


@dataclass(frozen=True)
class Task:
    """What a model is told about its job. It holds no solutions."""

    case: Case
    """Its `p`, `distribution`, `affine` and `coefficient` may be used."""
    cells: int
    """The grid has cells + 1 nodes a side."""
    seed: int = 0
    """For your own generators. The global ones of Python, numpy, torch, TensorFlow and CuPy are
    seeded, whenever they are imported."""
    device: str = "cpu"
    """Where to compute, by the name that torch has for it."""
    max_train_seconds: float | None = None
    """Set only for models that declare `obeys_time_limit`."""
    scratch: Path | None = None
    """A directory that outlives an interrupted `fit`, for whatever it needs to resume. It is
    removed, with all that it holds, once the job is finished or starts afresh."""
    report_progress: Callable[[float], object] = field(default=float, compare=False)
    """Takes the fraction of `fit` that is done, for the progress bar."""
    threads: int = 1
    """The cores that the job has. numpy and torch keep to them by themselves."""

    def __post_init__(self) -> None:
        for name, least in (("cells", 1), ("seed", 0), ("threads", 1)):
            object.__setattr__(self, name, whole(getattr(self, name), name, least))

    @property
    def posed(self) -> dict[str, Any]:
        """What all samples share, for a solver: `solve_many(kappa, **task.posed, **fields)`."""
        return self.case.shared(self.cells)


class Baseline:
    """A model, in any framework. Define `predict`, and `fit` if it learns from data.

    A suite's `[training]` applies to a model that declares `multilevel`, as torch models do, unless
    it sets `follows_training = False`.
    """

    name: ClassVar[str] = ""
    """The name on the board. Defaults to that of the file, or of a class given to `run`."""
    track: ClassVar[str] = "learned"
    """"learned" uses data only, "hybrid" also the operator, and "solver" the operator only."""
    inputs: ClassVar[tuple[str, ...]] = ("kappa",)
    """What it reads: "y", fields by name, or "fields" for all that vary.

    `predict` gets those that vary besides kappa as keywords. A model that would miss one is not
    applicable, and nor is a solver or a hybrid on an obstacle that it does not name."""
    stochastic: ClassVar[bool] = True
    """Whether the seed matters. If not, or on the solver track, one seed is run."""
    uses_device: ClassVar[bool | None] = None
    """Whether it computes on a GPU if there is one. With False, its jobs run on the CPU.

    By default, a model gets a GPU unless it imports only libraries for the CPU, such as numpy,
    SciPy and scikit-learn."""
    obeys_time_limit: ClassVar[bool] = False
    """Whether `fit` keeps within `task.max_train_seconds`."""
    trains_on_crops: ClassVar[bool] = False
    """Whether `fit` takes as long on any grid, so that a plan must not scale its estimate up."""
    revision: ClassVar[int] = 1
    """Raise it when a library changes what the model computes. Like any edit, that reruns it."""

    class Options(pydantic.BaseModel):
        """Subclass this to add options. Suites set them, and records list them."""

        model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

        train_samples: int | None = pydantic.Field(default=None, ge=1)
        """The number of training samples to use. Only these are built and charged for.

        If your command or suite file asks for more than the suite has, the run is refused. A
        default, or a count from a built-in suite, is an upper limit. Records state the true count.
        """
        validation_samples: int | None = pydantic.Field(default=None, ge=0)
        """The number of validation samples to use, by the same rules."""
        predict_batch: int = pydantic.Field(default=16, ge=1, le=4096)
        """Samples for each call of `predict`."""

    task: Task
    """What it is told about its job."""
    options: Any
    """Its `Options`, with the values of this job."""
    history: list[tuple[int, float]]
    """The learning curve, as (step, validation error), if `fit` sets it."""
    resumed_seconds = 0.0
    """The time that interrupted attempts spent on what `fit` took over from them."""

    @classmethod
    def create(cls, task: Task, **options: Any) -> "Baseline":
        """An unfitted model. `task` and `options` are there before `__init__` runs.

        Parameters
        ----------
        task
            The job that it is for.
        options
            Values for its `Options`.
        """
        require_enough(cls, task.case)
        model = cls.__new__(cls)
        model.task, model.options, model.history = task, cls.Options(**options), []
        model.__init__()  # type: ignore[misc]
        return model

    @classmethod
    def check_available(cls) -> None:
        """Raise UsageError, with the remedy, if something that the model needs is not installed."""

    def fit(self, train: Samples, validation: Samples) -> None:
        """Learn from data.

        Parameters
        ----------
        train
            The samples to learn from.
        validation
            The samples on which to choose between candidates.
        """

    def predict(self, y: Field, kappa: Field) -> ArrayLike:
        """Return u, (batch, n+1, n+1).

        Parameters
        ----------
        y, kappa
            (batch, p) and (batch, n+1, n+1), both in float64.
        """
        raise NotImplementedError("a model must define predict(self, y, kappa)")

    def linear_outputs(self, observe: Observe) -> Callable[[Field], Field] | None:
        """Return a function from y (batch, p) to `observe` of the prediction, which makes no field.

        `estimate` and `infer` then call that. With None, the default, they call `predict`.

        Parameters
        ----------
        observe
            A linear function from fields (batch, n+1, n+1) to a few numbers (batch, outputs), such
            as u at some points. Apply it to your basis once.
        """
        return None

    def estimate_seconds(self, train_counts: list[int], validation_count: int) -> float | None:
        """Return how long `fit` would take here, from a few measured steps, or None if unknown.

        Parameters
        ----------
        train_counts
            The training samples on each level, coarsest first.
        validation_count
            The validation samples.
        """
        return None

    def transferred(self, task: Task) -> Self:
        """Return this fitted model for another case or grid: by default, a shallow copy.

        If this or `predict` raises, the transfer has no score.

        Parameters
        ----------
        task
            The new one.
        """
        model = copy.copy(self)
        model.task = task
        return model

    def _fitted(self) -> dict[str, Any]:
        ours = ("task", "options", "history", "resumed_seconds")
        return {k: v for k, v in vars(self).items() if k not in ours and not k.startswith("_")}

    def count_parameters(self) -> int:
        """By default, the real numbers in the arrays and torch modules of public attributes."""
        return count_numbers(self._fitted().values())

    def known_parameters(self) -> int | None:
        """Return the number of fitted parameters, or None if it cannot be counted."""
        if type(self).count_parameters is Baseline.count_parameters and self.track != "solver":
            return count_numbers(vars(self).values()) or None
        count = self.count_parameters()
        return None if count is None else int(count)

    def save(self, directory: Path) -> None:
        """Store what `predict` needs, without pickle.

        By default: every attribute that is a numpy array or fits JSON, and has no leading "_".

        Parameters
        ----------
        directory
            An empty folder.
        """
        arrays, plain, kinds = {}, {}, {}
        for name, value in self._fitted().items():
            if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc":
                is_complex = value.dtype.kind == "c"
                parts = np.stack([value.real, value.imag], -1) if is_complex else value
                arrays[name] = np.asarray(parts, order="C")
                kinds[name] = "complex" if is_complex else "real"
                continue
            try:
                plain[name] = json.loads(json.dumps(value))
            except (TypeError, ValueError):
                raise UsageError(
                    f"self.{name} is a {type(value).__name__}, which cannot be saved by default. "
                    "Keep it as numpy arrays, or define save(self, directory) and "
                    "load(self, directory)."
                ) from None
        notes = {"format_version": STATE_VERSION, "attributes": plain, "arrays": kinds}
        content = safetensors.numpy.save(arrays, {"bench_pde": json.dumps(notes)})
        (directory / STATE_FILE).write_bytes(content)

    def load(self, directory: Path) -> None:
        """Restore what `save` stored, on a model that has not been fitted.

        Parameters
        ----------
        directory
            What `save` was given.
        """
        with safetensors.safe_open(directory / STATE_FILE, "np") as file:
            notes = json.loads(file.metadata()["bench_pde"])
            state = notes["attributes"]
            for name, kind in notes["arrays"].items():
                array = file.get_tensor(name)
                array = array[..., 0] + 1j * array[..., 1] if kind == "complex" else array
                state[name] = array[()] if array.ndim == 0 else array
        # A checkpoint may come from someone else: it gets no say over the task or the methods.
        for name, value in state.items():
            if name not in ("task", "options") and not callable(getattr(self, name, None)):
                setattr(self, name, value)
