"""The base class for PyTorch networks, which supplies their training, saving and devices."""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import ClassVar, Literal, Self

import numpy as np
import pydantic
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from bench_pde.data.samples import Samples
from bench_pde.errors import UsageError
from bench_pde.fem.grid import COARSEST_CELLS, Field, level_cells
from bench_pde.models import torch_hooks
from bench_pde.models.baseline import Baseline, Task
from bench_pde.models.torch_estimates import training_seconds
from bench_pde.models.torch_network import build_field_model, network_arguments
from bench_pde.nn.training import optimising, tensor_files, trainer
from bench_pde.nn.training.feed import Reader, cache_shapes
from bench_pde.nn.training.field_model import FieldModel, Normalisation
from bench_pde.nn.training.memory import samples_that_fit, shrinking
from bench_pde.nn.training.objective import Objective, TrainingBatch, made_up_samples
from bench_pde.nn.training.precision import Precision, require_tf32, tf32_set_to
from bench_pde.nn.training.schedule import Batch, Schedule, count_steps
from bench_pde.nn.training.soap import REFRESH_STEPS
from bench_pde.nn.training.validation import Validator

# Under a time limit, the normalisation and each validation get at most this share of the limit.
OVERHEAD_SHARE = 0.03
# A scheduler that is built only to measure the cost of a step is given this length.
SYNTHETIC_STEPS = 1000


class TorchBaseline(Baseline):
    """The base class of a model that is one PyTorch network.

    Define `network` in a subclass. This class scales the data, trains the network, and saves and
    loads its weights. To change the training, define `training_loss` or `configure_optimizers`.
    """

    obeys_time_limit = True
    multilevel: ClassVar[bool] = False
    """Whether the network returns a list of level corrections, coarsest first.

    With the option `decay`, the network is also called as `network(kappa, levels)`, and must then
    return only that number of the coarsest levels.
    """
    channels_last: ClassVar[bool] = False
    """Whether to use PyTorch's channels-last memory format where device and size favour it."""
    inputs: ClassVar[tuple[str, ...]] = ("kappa",)
    """The names of the network's arguments, in order.

    "y" is a tensor of shape (batch, p). The name of a field, such as "kappa", is a tensor of shape
    (batch, 1, n+1, n+1). "fields" is one tensor with a channel for each of the `field_count` fields
    that depend on y. On a cube, each field has a third axis of n+1 nodes.
    """
    side_multiple: ClassVar[int] = 1
    """The number by which the side of the network's input must be divisible.

    The input is padded to such a size.
    """

    total_steps: int
    """The number of steps that a scheduler should span. It is set before `configure_optimizers`.

    This is the number of batches in all epochs. Under a time limit it may be lower, and the
    scheduler is advanced as the time passes, so that it still ends with the training.
    """

    class Options(Baseline.Options, Schedule):
        validation_samples: int | None = pydantic.Field(default=None, ge=1)
        normalisation: Normalisation = "centred"
        """The way in which the network's inputs, and the targets that it learns, are scaled.

        "centred" subtracts the mean field from each input and each target, and divides the
        difference by its root mean square. "smoothed" standardises each input by one mean and one
        standard deviation. It subtracts a smoothed mean field from each target, because the plain
        mean of rough fields still contains sampling noise. "paper" standardises the inputs
        in the same way. It subtracts the mean from the coarsest level's target alone, and divides
        each target by its root mean square. Each level's loss is divided by its number of nodes.
        "none" scales nothing.
        """
        log_kappa: bool = False
        """Whether the network receives the logarithm of kappa instead of kappa."""
        extra_l2: float = pydantic.Field(default=0, ge=0)
        """The weight of the mean squared error at the nodes, which is added to the H1 loss."""
        micro_batch: int | None = pydantic.Field(default=None, ge=1)
        """The largest number of samples in one forward pass.

        This number is halved whenever memory runs out. With None, a pass starts with as many
        samples as fit into half of a GPU's free memory, or into 256 MiB on a CPU.
        """
        training_precision: Precision = "float32"
        """The arithmetic of the training steps. Validation and scoring always use float32.

        "tf32" has about three decimal digits, and needs an NVIDIA GPU from Ampere on. "bfloat16"
        has about two, and runs the network under autocast, with its weights in float32.
        """
        decay: bool = False
        """Whether each finer level of a multilevel network gets half as many training samples."""
        targets: Literal["subsampled", "galerkin"] = "subsampled"
        """The source of a coarse level's target, if `decay` is set.

        "subsampled" takes the finest solution's values at the level's nodes. "galerkin" solves the
        equation on that level.
        """

    def network(self) -> nn.Module:
        """Return a new module that maps the tensors in `inputs` to u (batch, 1, n+1, n+1).

        On a cube, u has a third axis of n+1 nodes.
        """
        raise NotImplementedError("a TorchBaseline must define network(self)")

    def loss(self, squared_errors: Tensor) -> Tensor:
        """Return the loss of each sample. By default, the loss is the squared error itself.

        Parameters
        ----------
        squared_errors
            The squared H1 error of each sample in the batch, after scaling.
        """
        return squared_errors

    def training_loss(self, batch: TrainingBatch) -> Tensor:
        """Return the loss of each sample, of shape (batch,). By default, it is `default_loss`.

        Define this method for a loss of your own, such as one that uses `bench_pde.nn.residual`.
        If you return one number, it is treated as the mean loss of the batch.
        The weights that are kept are still
        those with the lowest H1 error on the validation samples.

        Parameters
        ----------
        batch
            The predictions, the true solutions and the inputs of some samples, in physical units.
            If a batch does not fit into memory, the method is called for each part of it.
        """
        return batch.default_loss

    def configure_optimizers(self) -> Optimizer | tuple[Optimizer, LRScheduler | None]:
        """Return a PyTorch optimiser for `self.module`, or such an optimiser and its scheduler.

        The scheduler is stepped after every batch, and should span `self.total_steps` steps. If you
        define this method, options such as `learning_rate` have no effect unless it uses them.
        The default is Adam, whose learning rate follows those options.
        """
        return optimising.make_optimiser(self.module, self.options)

    @property
    def levels(self) -> int:
        """The number of grid levels.

        Imported data may have any size. For a single-level network on such data, this is the number
        of levels of the nearest standard grid.
        """
        if self.task.case.is_imported and not self.multilevel:
            return 1 + max(round(math.log2(self.task.cells / COARSEST_CELLS)), 0)
        return len(level_cells(self.task.cells))

    @property
    def nested_cells(self) -> int:
        """The task's number of cells, rounded up so that it can be halved `levels - 1` times."""
        multiple = 1 << (self.levels - 1)
        return math.ceil(self.task.cells / multiple) * multiple

    @property
    def field_count(self) -> int:
        """The number of fields that depend on y, which are the channels of the input "fields"."""
        return len(self.task.case.varying)

    @cached_property
    def _model(self) -> FieldModel:
        return build_field_model(self)

    @property
    def module(self) -> nn.Module:
        """The PyTorch module that this model trains and predicts with. `network` builds it once."""
        return self._model.call.network

    @cached_property
    def _micro_batch(self) -> int:
        """The largest number of samples in one pass. It is lowered whenever memory runs out."""
        if self.options.micro_batch:
            return int(self.options.micro_batch)
        inputs, solutions = made_up_samples(self._model, self.task.case, 1)
        stored = self._model.stored_batch(inputs, solutions)
        return samples_that_fit(self.module, lambda: self._model.loss(self._model.encode(stored)))

    def _defines(self, method: str) -> bool:
        """Return whether a subclass has replaced the method of this name."""
        return getattr(type(self), method) is not getattr(TorchBaseline, method)

    def _objective(self) -> Objective:
        own_loss = self.training_loss if self._defines("training_loss") else None
        pass_size = min(self.options.batch_size, self._micro_batch)
        return Objective(self._model, self.loss, own_loss, pass_size)

    def _own_optimiser(self) -> tuple[Optimizer | None, LRScheduler | None]:
        """Return the optimiser and the scheduler that a subclass defines, or None for each."""
        if not self._defines("configure_optimizers"):
            return None, None
        return torch_hooks.optimiser_and_scheduler(self.configure_optimizers())

    def _predicted(self, inputs: list[Tensor]) -> Tensor:
        """Return the solutions for the network's unscaled inputs, computed in micro-batches."""

        def in_parts(size: int) -> Tensor:
            cuts = zip(*(x.split(size) for x in inputs), strict=True)
            parts = [self._model.predict(part) for part in cuts]
            return parts[0] if len(parts) == 1 else torch.cat(parts)

        with self._tf32(is_on=False):
            u, self._micro_batch = shrinking(in_parts, self._micro_batch, len(inputs[0]))
        return u

    def _tf32(self, *, is_on: bool) -> AbstractContextManager[None]:
        """Switch TF32 on or off for a block, if the model trains in TF32."""
        if self.options.training_precision != "tf32":
            return nullcontext()
        if is_on:
            require_tf32(self.task.device)
        return tf32_set_to(is_on)

    def _check_hooks(self) -> None:
        """Refuse or report each method and option about training that would have no effect."""
        torch_hooks.refuse_foreign_hooks(type(self))
        has_optimiser = self._defines("configure_optimizers")
        torch_hooks.warn_of_network_hooks(
            self.module, has_own_loss=self._defines("training_loss"), has_optimiser=has_optimiser
        )
        if has_optimiser:
            torch_hooks.warn_of_unread_options(type(self), self.options)

    def _fit_normalisation(self, train: Samples, max_seconds: float) -> None:
        self._model.fit_normalisation(train, self.options.normalisation, max_seconds)
        if scratch := self.task.scratch:
            # Under a time limit the statistics vary, and resumed weights need their own.
            with suppress(tensor_files.DamagedCheckpoint):
                self._load_normalisation(scratch)
            self._save_normalisation(scratch)

    def fit(self, train: Samples, validation: Samples) -> None:
        started = time.perf_counter()
        scratch, limit = self.task.scratch, self.task.max_train_seconds
        self._check_hooks()
        overhead_seconds = OVERHEAD_SHARE * (limit or math.inf)
        self._fit_normalisation(train, overhead_seconds)
        counts = train.level_counts if self.multilevel else [len(train)]
        total_steps = optimising.scheduler_length(count_steps(self.options, counts), limit)
        if self._defines("configure_optimizers") or self._defines("training_loss"):
            self.total_steps = total_steps
        optimiser, scheduler = self._own_optimiser()
        torch_hooks.warn_of_scheduler_length(scheduler, total_steps)
        with (
            self._tf32(is_on=True),
            self._objective().on(train, counts) as (loss, expect),
            closing(Reader(self._model, validation)) as validation_reader,
        ):
            size = min(self._micro_batch, 64)
            validator = Validator(
                validation_reader,
                self._predicted,
                count=len(validation),
                size=size,
                batches_ahead=trainer.STEPS_AHEAD * math.ceil(self.options.batch_size / size),
                max_seconds=overhead_seconds,
            )
            progress = trainer.train(
                self.module,
                self.options,
                counts=counts,
                loss=loss,
                validate=validator,
                optimiser=optimiser,
                scheduler=scheduler,
                scheduler_steps=total_steps,
                seed=self.task.seed,
                micro_batch=self._micro_batch,
                checkpoint=scratch and scratch / "training.safetensors",
                max_seconds=limit and max(limit - (time.perf_counter() - started), 1e-3),
                on_progress=self.task.report_progress,
                on_curves=self.report_curves,
                on_upcoming=expect,
            )
        self.resumed_seconds = progress.resumed_seconds

    def predict(self, y: Field, kappa: Field, **fields: Field) -> Field:
        arrays = {"y": y, "kappa": kappa, **fields}
        arguments = self._model.call.arguments(arrays.__getitem__, np.stack)
        inputs = [torch.from_numpy(np.require(x, np.float64, ("C", "W"))) for x in arguments]
        return self._predicted(inputs).cpu().numpy()

    def _differentiable(self, **tensors: Tensor) -> Tensor:
        """Predict u from tensors, so that PyTorch can differentiate the prediction."""
        return self._model.differentiable(self._model.stored_batch(tensors, []))

    def transferred(self, task: Task) -> Self:
        # The network stays the same, and the means that normalise its fields are interpolated.
        size = self._micro_batch
        model = super().transferred(task)
        if task.case.boundary != self.task.case.boundary:
            raise UsageError("the model was trained for other boundary conditions")
        # The fields are passed by name, so their order in the new case does not matter.
        arguments = network_arguments(type(self), task.case)
        for trained, offered in zip(self._model.call.inputs, arguments, strict=True):
            if set(trained) != set(offered):
                raise UsageError(
                    f"the model was trained on other input fields: {', '.join(trained)}, and not "
                    f"{', '.join(offered)}"
                )
        if task.cells != self.task.cells:
            if self.multilevel:
                raise UsageError(
                    "a multilevel network works only on the number of levels that it was trained on"
                )
            model._model = self._model.on_grid(task.cells)
            old, new = (cells**task.dimension for cells in (self.task.cells, task.cells))
            model._micro_batch = max(1, size * old // new)
        return model

    def synthetic_step(self, size: int, levels: int | None = None) -> Callable[[], object]:
        """Return a function that takes one training step on made-up data, to measure its cost.

        Parameters
        ----------
        size
            The number of samples in the step's batch.
        levels
            The number of levels that the step trains, counted from the coarsest. By default, it
            trains all levels.
        """
        if self._defines("configure_optimizers") or self._defines("training_loss"):
            self.total_steps = SYNTHETIC_STEPS
        optimiser = self._own_optimiser()[0] or optimising.make_optimiser(self.module, self.options)
        # SOAP's first steps find eigenvectors, and cost far more than the others.
        optimiser.param_groups[0]["first_step"] = REFRESH_STEPS
        loss = self._objective().on_made_up(self.task.case, size, levels)
        batch = Batch(np.arange(size), levels)
        take_step = partial(optimising.take_step, optimiser, self.options, loss, batch)

        def step() -> Tensor:
            with self._tf32(is_on=True):
                mean_loss, self._micro_batch = shrinking(take_step, self._micro_batch, size)
            return mean_loss

        return step

    def estimate_seconds(self, train_counts: list[int], validation_count: int) -> float:
        counts = train_counts if self.multilevel else train_counts[-1:]
        return training_seconds(
            self.synthetic_step,
            self.task,
            self.options,
            counts=counts,
            validation_count=validation_count,
            micro_batch=self._micro_batch,
            is_cached=bool(cache_shapes(self._model, counts, self.task.case.p)),
        )

    def count_parameters(self) -> int:
        return tensor_files.count_parameters(self.module)

    def _save_normalisation(self, directory: Path) -> None:
        state = self._model.normalisation_state()
        tensor_files.write_tensors(directory / "normalisation.safetensors", state, {})

    def _load_normalisation(self, directory: Path) -> None:
        state, _ = tensor_files.read_tensors(directory / "normalisation.safetensors")
        self._model.restore_normalisation(state)

    def save(self, directory: Path) -> None:
        self._save_normalisation(directory)
        tensor_files.save_weights(self.module, directory / "weights.safetensors")

    def load(self, directory: Path) -> None:
        self._load_normalisation(directory)
        tensor_files.load_weights(self.module, directory / "weights.safetensors")
