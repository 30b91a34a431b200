"""The state of a training, and the checkpoint from which it resumes bit for bit."""

import random
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from bench_pde.nn.training import plain_state
from bench_pde.nn.training.optimising import parameters_of
from bench_pde.nn.training.progress import History, Progress
from bench_pde.nn.training.tensor_files import (
    DamagedCheckpoint,
    read_tensors,
    set_weights,
    weights_of,
    write_tensors,
)
from bench_pde.upgrade.checkpoints import optimiser_state_before_0_10

# PyTorch's fused optimisers have these names for the tensors that they keep for each parameter.
FUSED_MOMENTS = {"exp_avg", "exp_avg_sq", "max_exp_avg_sq", "momentum_buffer", "sum"}


def _host_generators() -> tuple[object, object]:
    """Return the states of Python's and NumPy's global generators, from which a loss may draw."""
    return random.getstate(), np.random.get_state()  # noqa: NPY002


@dataclass
class TrainingState:
    """Everything that changes while a network trains."""

    network: nn.Module
    optimiser: Optimizer
    scheduler: LRScheduler | None = None
    progress: Progress = field(default_factory=Progress)
    best_weights: dict[str, Tensor] = field(default_factory=dict)
    """The network's state at the lowest validation error so far."""
    unread_losses: list[Tensor] = field(default_factory=list)
    """The losses of the latest steps, which are still on their device."""

    @property
    def device(self) -> torch.device:
        return next(self.network.parameters()).device

    def read_losses(self) -> None:
        """Move the losses of the latest steps from their device into `progress`."""
        if self.unread_losses:
            self.progress.add_losses(torch.stack(self.unread_losses).tolist())
        self.unread_losses.clear()

    def _outside_network(self) -> list[Tensor]:
        """Return the optimised tensors that the network does not own, such as a loss's weights."""
        owned = {id(parameter) for parameter in self.network.parameters()}
        return [p for p in parameters_of(self.optimiser) if id(p) not in owned]

    def save(self, path: Path) -> None:
        """Write a checkpoint."""
        self.read_losses()
        generators = {"cpu": torch.get_rng_state()}
        if (kind := self.device.type) in ("cuda", "mps"):
            generators[kind] = getattr(torch, kind).get_rng_state(self.device)
        others = plain_state.flatten(self.optimiser.state_dict(), "optimiser")
        others |= plain_state.flatten(self.scheduler, "scheduler")
        others |= plain_state.flatten(self._outside_network(), "parameters")
        others |= plain_state.flatten(_host_generators(), "generators")
        groups = {
            "weights": weights_of(self.network),
            "best": self.best_weights,
            "random": generators,
            "others": others,
        }
        tensors = {
            f"{group_name}/{name}": tensor
            for group_name, group in groups.items()
            for name, tensor in group.items()
        }
        write_tensors(path, tensors, {"progress": asdict(self.progress)})

    def resume(self, path: Path) -> None:
        """Restore the state from a checkpoint. A missing or damaged checkpoint changes nothing."""
        try:
            tensors, notes = read_tensors(path)
        except DamagedCheckpoint:
            return
        groups: dict[str, dict[str, Tensor]] = {"best": {}}
        for key, tensor in tensors.items():
            group_name, name = key.split("/", 1)
            groups.setdefault(group_name, {})[name] = tensor
        set_weights(self.network, groups["weights"])
        self._restore_optimisation(groups)
        if others := groups.get("others"):
            of_python, of_numpy = plain_state.restore(others, "generators", None)
            random.setstate(of_python)
            np.random.set_state(of_numpy)  # noqa: NPY002
        torch.set_rng_state(groups["random"]["cpu"])
        if (kind := self.device.type) != "cpu" and kind in groups["random"]:
            getattr(torch, kind).set_rng_state(groups["random"][kind], self.device)
        self.best_weights, self.progress = groups["best"], Progress(**notes["progress"])
        self.progress.history = History((step, error) for step, error in self.progress.history)
        self.progress.loss_history = [(step, loss) for step, loss in self.progress.loss_history]

    def _restore_optimisation(self, groups: dict[str, dict[str, Tensor]]) -> None:
        """Restore the optimiser, its scheduler, and its parameters outside the network."""
        state = self.optimiser.state_dict()
        if others := groups.get("others"):
            state = plain_state.restore(others, "optimiser", state)
            plain_state.restore(others, "scheduler", self.scheduler)
            stored = plain_state.restore(others, "parameters", None)
            for parameter, values in zip(self._outside_network(), stored, strict=True):
                parameter.detach().copy_(values)
        else:
            state["state"] = optimiser_state_before_0_10(groups)
        self.optimiser.load_state_dict(state)
        # A fused optimiser needs its moments in the memory layout of their parameter.
        for parameter in parameters_of(self.optimiser):
            moments = self.optimiser.state.get(parameter, {})
            for name in moments.keys() & FUSED_MOMENTS:
                if moments[name].shape == parameter.shape and not moments[name].is_sparse:
                    moments[name] = torch.empty_like(parameter).copy_(moments[name])
