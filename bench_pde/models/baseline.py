"""The base class of all models, which is the contract between a model and the benchmark."""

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
from bench_pde.fem.grid import Field, Grid
from bench_pde.fem.omitted_dimension import running_for
from bench_pde.models.declared_inputs import require_enough
from bench_pde.models.parameter_count import count_numbers

STATE_FILE = "state.safetensors"
STATE_VERSION = 1

Observe = Callable[[Field], Field]


def _ignore_progress(fraction: float) -> None:
    """Do nothing, as is right for a model that runs without a progress bar."""


@dataclass(frozen=True)
class Task:
    """The facts that a model is given about its job, as `self.task`. They include no solutions."""

    case: Case
    """The case to predict. A model may use its `p`, `distribution`, `affine` and `coefficient`."""
    cells: int
    """The number of cells along each side of the grid. A side has `cells + 1` nodes."""
    seed: int = 0
    """The seed for your own random generators.

    The benchmark seeds the global generators of Python, NumPy, PyTorch, TensorFlow and CuPy,
    whenever these are imported.
    """
    device: str = "cpu"
    """The device on which to compute, by its name in PyTorch, such as "cpu"."""
    max_train_seconds: float | None = None
    """The limit on the training time. It is set only if the model declares `obeys_time_limit`."""
    scratch: Path | None = None
    """A directory in which `fit` can store what it needs to resume after an interruption.

    The directory is deleted, with all that it holds, once the job is finished or starts afresh.
    """
    report_progress: Callable[[float], object] = field(
        default_factory=lambda: _ignore_progress, compare=False
    )
    """A function to call with the fraction of `fit` that is done. It moves the progress bar."""
    threads: int = 1
    """The number of CPU cores that the job may use. NumPy and PyTorch are already set to it."""

    def __post_init__(self) -> None:
        for name, least in (("cells", 1), ("seed", 0), ("threads", 1)):
            object.__setattr__(self, name, whole(getattr(self, name), name, least))

    @property
    def dimension(self) -> int:
        """The number of axes of a field, which is 2 on the square and 3 on the cube."""
        return self.case.dimension

    @property
    def grid(self) -> Grid:
        """The grid of the fields. `grid.shape` is the shape of one field."""
        return Grid(self.cells, self.dimension)

    @property
    def posed(self) -> dict[str, Any]:
        """The arguments of `solve_many` that all samples share.

        A solver uses them as in `solve_many(kappa, **task.posed, **fields)`.
        """
        return self.case.shared(self.cells)


class Baseline:
    """The base class of a model, which may be written in any framework.

    Define `predict` in a subclass, and define `fit` too if the model learns from data.
    """

    name: ClassVar[str] = ""
    """The model's name on the leaderboard.

    The default is the name of the adapter file, or the name of a class that is passed to `run`.
    """
    track: ClassVar[str] = "learned"
    """The track in which the model competes.

    A "learned" model uses only data, a "solver" uses only the equation, and a "hybrid" model uses
    both.
    """
    inputs: ClassVar[tuple[str, ...]] = ("kappa",)
    """The names of the inputs that the model reads.

    An entry is "y", the name of a field such as "kappa", or "fields" for all fields that depend on
    y. `predict` receives the varying fields other than kappa as keyword arguments.

    A model is marked as not applicable to a case if it would miss an input that varies.

    A solver or a hybrid model must also declare that it handles obstacles, by naming "fields" or
    "obstacle" here. To run on every obstacle case, use "fields". With "obstacle" alone, a model
    does not receive other fields that vary, such as the source.
    """
    dimensions: ClassVar[tuple[int, ...]] = (2,)
    """The dimensions of the cases that the model is written for. A square has 2, and a cube 3.

    The model is marked as not applicable to any other case. With `(2, 3)` it runs on both, and
    reads `self.task.dimension`. On a cube, every field has a third axis of n+1 nodes.

    If you subclass a built-in model and define a method, declare its dimensions again.
    """
    assumes_darcy: ClassVar[bool | None] = None
    """Whether the model relies on the Darcy equation, and so does not apply to any other.

    By default, solvers and hybrid models rely on it, and learned models do not. Set it to False in
    a solver or a hybrid model that you have written for the equation of your own problem.
    """
    stochastic: ClassVar[bool] = True
    """Whether the result depends on the seed. If not, or for a solver, only one seed is run."""
    uses_device: ClassVar[bool | None] = None
    """Whether the model computes on a GPU if there is one. With False, it runs on the CPU.

    By default, a model gets a GPU unless it imports only libraries for the CPU, such as NumPy,
    SciPy and scikit-learn.
    """
    obeys_time_limit: ClassVar[bool] = False
    """Whether `fit` keeps within `task.max_train_seconds`."""
    follows_training: ClassVar[bool | None] = None
    """Whether the table `[training]` of a suite sets the model's options of the same names.

    By default, the table applies to a PyTorch network, and to any other model whose class
    `Options` has one of the table's options, such as `epochs`.
    """
    trains_on_crops: ClassVar[bool] = False
    """Whether `fit` takes the same time on any grid, as it does if it trains on small crops.

    The plan of a run then does not scale the estimated training time with the grid.
    """
    revision: ClassVar[int] = 1
    """The version number of what the model computes.

    No job runs again merely because you upgrade a library that your adapter uses. If the upgrade
    changes the model's results, increase this number, so that the model's jobs run again.
    """

    class Options(pydantic.BaseModel):
        """The model's hyperparameters and other options. Subclass this class to add your own.

        Suite files and `--option` set their values, and each record lists them.
        """

        model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

        train_samples: int | None = pydantic.Field(default=None, ge=1)
        """The number of training samples to use.

        Only these samples are solved and counted as cost. If your command or suite file asks for
        more samples than the suite has, the run is refused. If the adapter's default or a built-in
        suite asks for more, the number is lowered to the samples that there are. Records state the
        true count.
        """
        validation_samples: int | None = pydantic.Field(default=None, ge=0)
        """The number of validation samples to use. The rules of `train_samples` apply."""
        predict_batch: int = pydantic.Field(default=16, ge=1, le=4096)
        """The number of samples in each call of `predict`."""

    task: Task
    """The facts about the model's job, such as its case and its grid."""
    options: Any
    """The instance of the model's `Options` that holds the values for this job."""
    history: list[tuple[int, float]]
    """The learning curve, as pairs of a step and a validation error. `fit` may fill it."""
    loss_history: list[tuple[int, float]]
    """The training loss, as pairs of a step and a loss. `fit` may fill it."""
    resumed_seconds = 0.0
    """If `fit` resumed from a checkpoint, the training time before that checkpoint, in seconds."""

    @classmethod
    def create(cls, task: Task, **options: Any) -> "Baseline":
        """Return an untrained model. Its `task` and `options` are set before `__init__` runs.

        Parameters
        ----------
        task
            The facts about the job for which the model is created.
        options
            The values of the model's `Options`, by name.
        """
        require_enough(cls, task.case)
        model = cls.__new__(cls)
        model.task, model.options = task, cls.Options(**options)
        model.history, model.loss_history = [], []
        with running_for(task.dimension):
            model.__init__()  # type: ignore[misc]
        return model

    @classmethod
    def check_available(cls) -> None:
        """Raise UsageError, with the remedy, if something that the model needs is not installed."""

    def fit(self, train: Samples, validation: Samples) -> None:
        """Train the model on data.

        Parameters
        ----------
        train
            The training samples, from which the model learns.
        validation
            The validation samples, which the model may use to choose between candidates, such as
            the weights of different epochs.
        """

    def report_curves(
        self, history: list[tuple[int, float]], loss_history: list[tuple[int, float]]
    ) -> None:
        """Set `history` and `loss_history`. Pass this method as `on_curves` to `nn.train`.

        Parameters
        ----------
        history
            The validation errors so far, as pairs of a step and an error.
        loss_history
            The training losses so far, as pairs of a step and a loss.
        """
        self.history, self.loss_history = history, loss_history

    def predict(self, y: Field, kappa: Field) -> ArrayLike:
        """Return the predicted solutions u for a batch, of shape (batch, n+1, n+1).

        On a cube, u and kappa have a third axis of n+1 nodes.

        Parameters
        ----------
        y
            The parameters of the samples, as a float64 array of shape (batch, p).
        kappa
            The nodal values of the coefficients, as a float64 array of shape (batch, n+1, n+1).
        """
        raise NotImplementedError("a model must define predict(self, y, kappa)")

    def linear_outputs(self, observe: Observe) -> Callable[[Field], Field] | None:
        """Return a fast function that computes `observe(prediction)` from y, or return None.

        Define this method if the model can compute a few linear outputs without forming the whole
        field, for example by applying `observe` to its basis once. The returned function takes y of
        shape (batch, p), and `estimate` and `infer` then call it. By default the method returns
        None, and they call `predict`.

        Parameters
        ----------
        observe
            A linear function that maps fields of shape (batch, n+1, n+1) to a few numbers each, of
            shape (batch, outputs), such as the values of u at some points.
        """
        return None

    def estimate_seconds(self, train_counts: list[int], validation_count: int) -> float | None:
        """Return an estimate of the seconds that `fit` takes on this machine, or None if unknown.

        The plan of a run shows this estimate. Base it on a few measured steps.

        Parameters
        ----------
        train_counts
            The number of training samples on each level, coarsest first.
        validation_count
            The number of validation samples.
        """
        return None

    def transferred(self, task: Task) -> Self:
        """Return this trained model, prepared for another case or grid.

        The default is a shallow copy. If this method or `predict` raises an exception, the transfer
        gets no score.

        Parameters
        ----------
        task
            The facts about the new case and grid.
        """
        model = copy.copy(self)
        model.task = task
        return model

    def _fitted(self) -> dict[str, Any]:
        """Return the public attributes that the model itself has set, by name."""
        inherited = ("task", "options", "history", "loss_history", "resumed_seconds")
        return {k: v for k, v in vars(self).items() if k not in inherited and not k.startswith("_")}

    def count_parameters(self) -> int:
        """Return the number of trained parameters.

        By default, this counts the real numbers in the arrays and PyTorch modules that are public
        attributes of the model.
        """
        return count_numbers(self._fitted().values())

    def known_parameters(self) -> int | None:
        """Return the number of fitted parameters, or None if it cannot be counted."""
        if type(self).count_parameters is Baseline.count_parameters and self.track != "solver":
            return count_numbers(vars(self).values()) or None
        count = self.count_parameters()
        return None if count is None else int(count)

    def save(self, directory: Path) -> None:
        """Store what `predict` needs, without using pickle.

        By default, this stores every attribute that is a NumPy array or can be written as JSON,
        unless its name starts with an underscore.

        Parameters
        ----------
        directory
            The empty directory into which to write.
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
        """Restore what `save` stored, into a model that has not been trained.

        Parameters
        ----------
        directory
            The directory into which `save` wrote.
        """
        with safetensors.safe_open(directory / STATE_FILE, "np") as file:
            notes = json.loads(file.metadata()["bench_pde"])
            state = notes["attributes"]
            for name, kind in notes["arrays"].items():
                array = file.get_tensor(name)
                array = array[..., 0] + 1j * array[..., 1] if kind == "complex" else array
                state[name] = array[()] if array.ndim == 0 else array
        # A checkpoint may come from someone else, so it may not replace the task or a method.
        for name, value in state.items():
            if name not in ("task", "options") and not callable(getattr(self, name, None)):
                setattr(self, name, value)
