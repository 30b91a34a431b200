"""Builds the network of a `TorchBaseline`, and wraps it with its conventions and its scaling."""

from typing import TYPE_CHECKING

import torch
from torch import nn

from bench_pde.data.cases import Case
from bench_pde.errors import NotApplicable, UsageError, choose
from bench_pde.fem.grid import level_cells
from bench_pde.fem.inputs import METHODS
from bench_pde.models.declared_inputs import FIELDS, declared, fields_meant
from bench_pde.nn.training.field_model import FieldModel
from bench_pde.nn.training.layout import choose_layout, convolution_inputs
from bench_pde.nn.training.network_call import NARROW, NetworkCall, Y
from bench_pde.system.repeatable import seed_torch

if TYPE_CHECKING:
    from bench_pde.models.torch_baseline import TorchBaseline

NO_MODULE = "network(self) must return a torch.nn.Module that has parameters"


def network_arguments(adapter: type["TorchBaseline"], case: Case) -> tuple[tuple[str, ...], ...]:
    """Return, for each argument of the adapter's network, the names of the arrays in it."""
    if not (names := declared(adapter)):
        raise UsageError(
            f'inputs must name the arguments of the network, as ("kappa",) does, not '
            f"{adapter.inputs!r:.80}. If it means something else to your class, rename it."
        )
    arguments = tuple(Y if name == "y" else fields_meant(name, case) for name in names)
    for name, fields in zip(names, arguments, strict=True):
        if not fields:
            choose("input", name, dict.fromkeys(["y", *METHODS, *case.further, FIELDS]))
            raise NotApplicable(f"the model reads {name}, which does not vary in {case.name}")
    return arguments


def build_field_model(model: "TorchBaseline") -> FieldModel:
    """Create the model's network from its seed, move it to its device, and try it once."""
    task, options, case = model.task, model.options, model.task.case
    if Y in (arguments := network_arguments(type(model), case)):
        case.require_y()
    if options.log_kappa and not case.has_positive_kappa:
        raise UsageError(f"kappa of {case.name} is not positive, so set log_kappa = false")
    seed_torch(task.seed, torch)
    device, network = torch.device(task.device), model.network()
    if not isinstance(network, nn.Module):
        raise TypeError(NO_MODULE)
    if not isinstance(model.side_multiple, int) or model.side_multiple < 1:
        raise UsageError(
            f"side_multiple must be a positive whole number, not {model.side_multiple}"
        )
    narrow = next((p.dtype for p in network.parameters() if p.dtype in NARROW), None)
    # These calls are not chained, since a module that overrides one often returns nothing.
    if narrow:
        network.float()
    network.to(device)
    network.eval()
    grids = level_cells(task.cells) if model.multilevel else [task.cells]
    call = NetworkCall(network, grids, arguments, model.side_multiple, narrow, task.dimension)
    with convolution_inputs(network) as sizes:
        call.try_once(case.p, device)
    if not list(network.parameters()):
        raise TypeError(NO_MODULE)
    if model.channels_last:
        batch_size = min(options.batch_size, options.micro_batch or options.batch_size)
        choose_layout(
            network,
            sizes,
            lambda count: call(call.made_up(case.p, device, count)),
            batch_size,
            task.dimension,
        )
    return FieldModel(
        call,
        device,
        options.log_kappa,
        case.boundary,
        options.extra_l2,
        trains_in_bfloat16=options.training_precision == "bfloat16",
    )
