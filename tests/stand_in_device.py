"""A device that computes real values on the CPU, and is as strict as CUDA about where they are.

It takes torch's slot for a custom device, which cannot be given back. So it runs as a program:
`python stand_in_device.py MODEL...` trains, resumes, predicts, saves and loads each model there.
A name that starts with `try_` calls that function of this file instead.
"""

import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import bench_pde
from bench_pde.data.build import ensure_built
from bench_pde.nn.training import trainer
from bench_pde.results.saved import loaded_model
from bench_pde.results.saved.loaded_model import LoadedModel
from bench_pde.results.saved.saved_model import SavedModel
from bench_pde.runner.checks.devices import compare_with_cpu
from bench_pde.runner.job import creation
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from bench_pde.system.process_state import ProcessState

_setup_privateuseone_for_python_backend("strict")
DEVICE, CPU, aten = torch.device("strict", 0), torch.device("cpu"), torch.ops.aten
# CUDA copies between devices, and takes indices from the CPU.
MAY_MIX = (aten.copy_.default,)
INDEXED = (
    aten.index.Tensor,
    aten.index_put_.default,
    aten.index_put.default,
    aten._index_put_impl_.default,
)

SLOPE = """
import numpy as np
import bench_pde

class Slope(bench_pde.Problem):
    def coefficient(self, y, cells):
        return np.full((cells + 1, cells + 1), 2 + y[0])

    def boundary_values(self, y, cells):
        return y[1] * np.linspace(0, 1, cells + 1) * np.ones((cells + 1, 1))
"""


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        tensor.held = values
        return tensor

    def __tensor_flatten__(self):
        return ["held"], None

    @staticmethod
    def __tensor_unflatten__(inner, *_):
        return OnDevice(inner["held"])

    def untyped_storage(self):
        return self.held.untyped_storage()

    def tolist(self):
        return self.held.tolist()

    def numpy(self, *_, **__):
        raise TypeError("can't convert a tensor on the device to numpy")

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), keywords=None):
        return computed(function, arguments, keywords or {})


def computed(function, arguments, keywords):
    checked = (arguments[0], *arguments[2:]) if function in INDEXED else arguments
    tensors = [*filter(torch.is_tensor, tree_leaves((arguments, keywords)))]
    is_there = any(isinstance(tensor, OnDevice) for tensor in tensors)
    for tensor in filter(torch.is_tensor, tree_leaves((checked, keywords))):
        is_stray = not isinstance(tensor, OnDevice) and (
            tensor.ndim or (tensor is arguments[0] and function._schema.is_mutable)
        )
        if is_there and is_stray and function not in MAY_MIX:
            raise RuntimeError(f"{function}: expected all tensors to be on the same device")
    wanted = keywords.get("device")
    goes_there = wanted.type == DEVICE.type if wanted else is_there
    if not (is_there or goes_there):
        return function(*arguments, **keywords)
    plain, options = tree_map(
        lambda x: x.held if isinstance(x, OnDevice) else x, (arguments, keywords)
    )
    result = function(*plain, **options | ({"device": CPU} if wanted else {}))
    if (
        function._schema.is_mutable
        and function._schema.returns
        and function.__name__.split(".")[0].endswith("_")
    ):
        return arguments[0]
    if is_there and not goes_there and keywords.get("non_blocking"):
        return torch.full_like(result, torch.nan)  # It has not arrived yet.
    if goes_there:
        result = tree_map(lambda x: OnDevice(x) if torch.is_tensor(x) else x, result)
    return result


class Dispatching(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        return computed(function, arguments, keywords or {})


class FromData(TorchFunctionMode):
    """These two move their result to the device unseen by dispatch."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords = dict(keywords or {})
        if function in (torch.tensor, torch.as_tensor) and (device := keywords.pop("device", None)):
            return function(*arguments, **keywords).to(device)
        return function(*arguments, **keywords)


class Killed(BaseException):
    pass


def halt_halfway(fraction):
    if fraction > 0.6:
        raise Killed


def try_model(name, folder):
    (job,) = select_jobs(Request.of("smoke", name, "cookie-fixed-4"))
    short = {
        "train_samples": 8,
        "validation_samples": 2,
        "epochs": 2,
        "batch_size": 4,
        "fine_steps": 4,
    }
    job.entry.options.update(
        {key: value for key, value in short.items() if key in job.entry.options}
    )

    def create(device=DEVICE, **task):
        return job.entry.create(bench_pde.Task(job.case, 20, device=str(device), **task))

    model, reloaded = create(scratch=folder), [create(), create(CPU)]
    if job.entry.track != "solver":
        try:
            create(scratch=folder, report_progress=halt_halfway).fit(*job.samples())
        except Killed:
            model.fit(*job.samples())
        assert model.resumed_seconds > 0 and model.history[-1][1] != model.history[0][1]
        network = getattr(model, "module", None) or model._network
        assert all(isinstance(weights, OnDevice) for weights in network.parameters())
        model.save(folder)
        for other in reloaded:
            other.load(folder)
    inputs = job.data.trial_inputs(2).arrays
    for other in reloaded:
        np.testing.assert_allclose(other.predict(**inputs), model.predict(**inputs), atol=1e-6)
    if isinstance(here := reloaded[1], bench_pde.TorchBaseline):
        here.module.requires_grad_(False)
        u = here._differentiable(**{k: torch.tensor(x).to(DEVICE) for k, x in inputs.items()})
        np.testing.assert_allclose(u, model.predict(**inputs), atol=1e-6)


def try_fields_on_the_device(folder):
    """A loaded model takes tensors there, for a field that is masked and beside ones left out."""
    (folder / "slope.py").write_text(SLOPE)
    problems = [folder / "slope.py"]
    (job,) = select_jobs(Request.of("smoke", "unet", "slope-2", problems))
    network = job.entry.create(bench_pde.Task(job.case, 20, device=str(DEVICE)))
    saved = SavedModel(job.failure(""), job.entry.plugin, job.data, None, {})
    model, inputs = LoadedModel(saved, network, ProcessState({})), job.data.trial_inputs(2)
    # Its check of tensors runs in another thread, which this file's modes do not reach.
    model._forward = network._differentiable
    loaded_model._plainly = lambda function, *arguments: function(*arguments)
    values = inputs.fields["boundary_values"]
    u = model(y=inputs.y, boundary_values=torch.tensor(values).to(DEVICE))
    assert u.device == DEVICE
    np.testing.assert_allclose(u.detach().cpu(), model(y=inputs.y), atol=1e-6)


def try_own_training(folder):
    """A model with its own loss and optimiser trains and resumes there."""
    adapter = Path(__file__).parent.parent / "examples" / "deep_ritz.py"
    try_model(str(adapter), folder)


def try_the_check_of_devices(_):
    """It passes a sound device, and names what is wrong with each of several faulty ones."""
    options = {"train_samples": 8, "epochs": 1, "batch_size": 4}
    (job,) = select_jobs(Request.of("smoke", "unet", "cookie-fixed-4", options=options))
    job = replace(job, device=str(DEVICE))
    ensure_built(job.shards)
    with mock.patch.object(creation, "report_progress", float):
        compare_with_cpu(job)
        sound_step = trainer.take_step

        def without_a_step(optimiser, *arguments):
            with mock.patch.object(optimiser, "step"):
                return sound_step(optimiser, *arguments)

        def with_half_steps(optimiser, *arguments):
            optimiser.param_groups[0]["lr"] /= 2
            return sound_step(optimiser, *arguments)

        def with_a_wrong_gradient(optimiser, *arguments):
            with optimiser.param_groups[0]["params"][-1].register_hook(torch.neg):
                return sound_step(optimiser, *arguments)

        def only_there(faulty_step):
            def step(optimiser, *arguments):
                is_there = optimiser.param_groups[0]["params"][0].device == DEVICE
                return (faulty_step if is_there else sound_step)(optimiser, *arguments)

            return step

        for step, finding in (
            (without_a_step, "takes no step of an optimiser"),
            (only_there(without_a_step), "takes 0 steps where the CPU takes 2"),
            (only_there(with_half_steps), "the length of its steps"),
            (only_there(with_a_wrong_gradient), "its gradients differ"),
        ):
            with (
                mock.patch.object(trainer, "take_step", step),
                pytest.raises(bench_pde.UsageError, match=finding),
            ):
                compare_with_cpu(job)


def main():
    trainer.CHECKPOINT_SECONDS, trainer.CHECKPOINT_SHARE = 0, np.inf
    with FromData(), Dispatching():
        for mistake in (lambda x: x + torch.ones(2), np.asarray, torch.zeros(2).__getitem__):
            try:
                mistake(torch.ones(2, dtype=torch.long, device=DEVICE))
            except (RuntimeError, TypeError):
                print("refused")
        for name in sys.argv[1:]:
            with tempfile.TemporaryDirectory() as folder:
                trial = globals()[name] if name.startswith("try_") else partial(try_model, name)
                trial(Path(folder))
            print(name)


if __name__ == "__main__":
    main()
