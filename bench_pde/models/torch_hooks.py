"""Checks the methods by which a `TorchBaseline` changes its training, so that none is ignored."""

import re
from types import CodeType
from typing import Any

from pydantic import BaseModel
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from bench_pde.errors import UsageError
from bench_pde.system.plugins.classes import Meaning

_OWN_LOSS = "To change the loss, define training_loss(self, batch)."
_OWN_OPTIMISER = "To change the optimiser or the scheduler, define configure_optimizers(self)."
_OWN_LOOP = "For a training loop of your own, define fit(self, train, validation)."
# Other frameworks call members whose names match these patterns. Each pattern has its remedy.
_FOREIGN_HOOKS = {
    r"train(ing)?_step|(compute|get|train|custom)_loss|loss_(fn|func\w*)|criterion": _OWN_LOSS,
    r"((configure|create|make|build|get)_)?(optimi[sz]er|(lr_)?scheduler)s?": _OWN_OPTIMISER,
    r"(validation|val|test|optimi[sz]er)_step|on_\w+_(start|begin|end)|\w+_epoch_end"
    r"|(train|val)_dataloader": _OWN_LOOP,
}
# These options describe the default optimiser and its learning rates.
_OPTIMISER_OPTIONS = (
    *("learning_rate", "final_learning_rate", "warmup", "decay_start", "decay_end"),
    *("beta1", "beta2", "optimiser"),
)
# PyTorch's schedulers state their length in these attributes. Each has whether the scheduler may
# rightly end before the training does, as a warm-up does.
_SCHEDULER_LENGTHS = {"total_steps": False, "T_max": False, "total_iters": True}
# A scheduler's length may differ from the training's by this share without a warning.
LENGTH_TOLERANCE = 0.1


def _names_in(code: CodeType) -> set[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*map(_names_in, inner))


def _names_used(adapter: type) -> set[str]:
    """Return the names that the adapter's methods, and the functions beside them, look up."""
    # `Meaning` does not look into a class that can be imported, such as a base in a package.
    bases = (base for base in adapter.__mro__ if not base.__module__.startswith("bench_pde."))
    members = (member for base in bases for member in vars(base).values())
    functions = (getattr(member, "fget", getattr(member, "func", member)) for member in members)
    codes = (function.__code__ for function in functions if hasattr(function, "__code__"))
    return Meaning(adapter).attributes.union(*map(_names_in, codes))


def refuse_foreign_hooks(adapter: type) -> None:
    """Raise UsageError for a member that another framework would call, but that nothing calls."""
    own_classes = [base for base in adapter.__mro__ if base.__module__ == adapter.__module__]
    remedies = {
        name: remedy
        for name in sorted(name for base in own_classes for name in vars(base))
        for pattern, remedy in _FOREIGN_HOOKS.items()
        if re.fullmatch(pattern, name) and name != "configure_optimizers"
    }
    used = _names_used(adapter) if remedies else set()
    if unused := [name for name in remedies if name not in used]:
        members = " or ".join(f"{adapter.__name__}.{name}" for name in unused)
        advice = " ".join(dict.fromkeys(remedies[name] for name in unused))
        raise UsageError(f"bench_pde never calls {members}. {advice}")


def warn_of_network_hooks(network: nn.Module, *, has_own_loss: bool, has_optimiser: bool) -> None:
    """Print a warning if the network brings a training of its own, which its adapter leaves out."""
    for name, is_replaced, remedy in (
        ("training_step", has_own_loss, _OWN_LOSS),
        ("configure_optimizers", has_optimiser, _OWN_OPTIMISER),
    ):
        if hasattr(network, name) and not is_replaced:
            print(
                f"Warning: {type(network).__name__}.{name} is not called, since only the adapter "
                f"decides how its network trains. {remedy}"
            )


def warn_of_unread_options(adapter: type, options: BaseModel) -> None:
    """Print a warning for each changed option of the default optimiser that is never read.

    Call this for an adapter that has its own optimiser.
    """
    fields = type(options).model_fields
    changed = [
        name
        for name in _OPTIMISER_OPTIONS
        if name in fields and getattr(options, name) != fields[name].default
    ]
    read = _names_used(adapter) if changed else set()
    for name in changed:
        if name not in read:
            print(
                f"Warning: the option {name} has no effect, since {adapter.__name__} defines "
                f"configure_optimizers, and does not read self.options.{name}."
            )


def warn_of_scheduler_length(scheduler: object, total_steps: int) -> None:
    """Print a warning if a scheduler declares a length that does not fit the training's steps."""
    for name, may_be_shorter in _SCHEDULER_LENGTHS.items():
        length = getattr(scheduler, name, None)
        if not isinstance(length, int) or (may_be_shorter and length < total_steps):
            continue
        if abs(length - total_steps) > max(1, LENGTH_TOLERANCE * total_steps):
            print(
                f"Warning: {type(scheduler).__name__} has {name}={length}, but the training has "
                f"{total_steps} steps, and the scheduler is stepped after every batch. To span "
                f"the training, pass {name}=self.total_steps."
            )


def optimiser_and_scheduler(result: Any) -> tuple[Optimizer, LRScheduler | None]:
    """Return what `configure_optimizers` gave as a pair, or raise UsageError."""
    match result:
        case Optimizer():
            return result, None
        case [Optimizer() as optimiser, None]:
            return optimiser, None
        case [Optimizer() as optimiser, scheduler] if _is_scheduler(scheduler):
            if getattr(scheduler, "optimizer", optimiser) is not optimiser:
                raise UsageError("configure_optimizers returns a scheduler of another optimiser")
            return optimiser, scheduler
    raise UsageError(
        "configure_optimizers must return one optimiser, or the pair (optimiser, scheduler), not "
        f"{' '.join(repr(result).split()):.80}. The scheduler is stepped after every batch, and "
        "self.total_steps is the number of those steps."
    )


def _is_scheduler(value: object) -> bool:
    methods = ("step", "state_dict", "load_state_dict")
    return not isinstance(value, Optimizer) and all(hasattr(value, name) for name in methods)
