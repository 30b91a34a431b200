"""What each built-in computes, with the library code that it uses, as a few numbers.

`python tests/pins.py` pins the built-ins that are new or have a new revision. It never changes
the numbers or the defaults of a revision, since stored data and finished jobs go by it.
"""

import itertools
import json
import tempfile
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import bench_pde
from bench_pde.data.catalogue import standard_cases
from bench_pde.nn.training.optimising import make_optimiser
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from bench_pde.system.plugins.built_in import builtin_files
from bench_pde.system.plugins.loading import load
from bench_pde.system.plugins.plugin import Plugin
from bench_pde.upgrade.built_ins import ADAPTERS, PROBLEMS

FILE = Path(__file__).with_name("pins.json")
FOLDERS = {
    "datasets": "datasets",
    "baselines": "baselines",
    "problems": PROBLEMS,
    "adapters": ADAPTERS,
}
BUILT_INS = {
    f"{folder}/{path.name}": (name, path)
    for folder, place in FOLDERS.items()
    for name, path in builtin_files(place).items()
}
PAPER = {"normalisation": "paper", "warmup": 0, "max_gradient_norm": 0, "activation": "gelu"}
FEW = {"decay": True, "targets": "galerkin"}
# Each is pinned with the options of `smoke`, or with each of these changes to them.
OPTIONS = {
    "mlnet": [{}, PAPER | FEW],
    "unetseq": [{}, PAPER],
    "mlnet-compact": [{}, FEW | {"coarse_cells": 10, "kappa_means": True, "symmetric": True}],
    "transolver": [{}, {"halvings": 1}],
    "vcycle-net": [{"precision": "float64", "smoother": one} for one in ("richardson", "jacobi")],
    "multigrid": [{"tolerance": 1e9}, {"tolerance": 1e-10}],
    "multigrid-torch": [{"tolerance": 1e-1}],
    "coarse-fe": [{"tolerance": 1e9}],
    "pca-net": [{"kappa_modes": 3, "modes": 4}],
    **dict.fromkeys(["reduced-basis", "pod-nn", "polynomial-chaos"], ({"modes": 4},)),
}
# These compute in float32 whatever torch's default is.
IN_FLOAT32 = {"pod-nn", "fno", "fno-compact", "tfno", "uno"}
IN_FLOAT32 |= {"multigrid", "multigrid-torch", "coarse-fe"}


def projections(values):
    weights = np.random.RandomState(0).standard_normal((3, np.size(values)))
    return list(weights @ np.ravel(values) / np.sqrt(np.size(values)))


@contextmanager
def repeatable(name):
    """In float64, another processor's rounding is far below any change of formula."""

    def signed(matrix, eigh=np.linalg.eigh):
        values, vectors = eigh(matrix)
        return values, vectors * np.copysign(1, vectors[0])

    torch.set_default_dtype(torch.float32 if name in IN_FLOAT32 else torch.float64)
    try:
        with mock.patch.object(np.linalg, "eigh", signed):
            yield
    finally:
        torch.set_default_dtype(torch.float32)


def optimiser_steps(options):
    """On gradients of full rank. On a network's, rounding chooses SOAP's first bases."""
    random, layer = np.random.RandomState(0), torch.nn.Conv2d(2, 8, 2).double()
    optimiser = make_optimiser(layer, options)
    torch.nn.init.zeros_(layer.weight)
    for _ in range(45):
        for parameter in layer.parameters():
            parameter.grad = torch.tensor(random.standard_normal(parameter.shape))
        optimiser.step()
    return projections(layer.weight.detach().numpy())


def smoke_job(name, data_dir):
    return select_jobs(Request.of("smoke", name, "cookie-fixed-4", data_dir=data_dir))[0]


def of_model(name, path, data_dir):
    job = smoke_job(name, data_dir)
    job = replace(job, entry=replace(job.entry, plugin=Plugin.at(path)))
    light = [{"design": "light", "coordinates": True}]
    smoke, test, found = dict(job.entry.options), job.data.split("test", 2), []
    if path.parent == ADAPTERS:
        # These options came after the adapters of earlier releases were frozen.
        for option in ("optimiser", "initialisation"):
            smoke.pop(option, None)
            job.entry.options.pop(option, None)
    short = {"train_samples": 16, "validation_samples": 4, "epochs": 2, "fine_steps": 4}
    for changes in light if path.parent == ADAPTERS else OPTIONS.get(name, [{}]):
        job.entry.options.update(smoke | {k: v for k, v in short.items() if k in smoke} | changes)
        model = job.entry.create(bench_pde.Task(job.case, 20))
        if getattr(model.options, "optimiser", None) == "soap":
            found.append(optimiser_steps(model.options))
            model.options = model.options.model_copy(update={"optimiser": "adam"})
        with repeatable(name):
            if job.entry.track != "solver":
                model.fit(*job.samples())
            predicted = model.predict(test.y[:], test.kappa[:])
        # A network may be near the mean after so few steps, but it differs between samples.
        fields = (predicted - test.u[:], predicted[0] - predicted[1])
        found += [projections(field / test.u[:].std()) for field in fields]
        found.append([error for _, error in model.history])
        job.entry.options.clear()
    return list(filter(None, found))


def of_problem(path):
    found = []
    cases = standard_cases(Plugin.at(path))
    for case, cells in itertools.product(cases, (20, 320) if cases[0].dimension == 2 else (10, 40)):
        inputs = case.inputs([case.sample("test", k) for k in range(2)], cells)
        found += map(projections, [np.log(inputs.kappa), *inputs.further.values()])
    return found


def is_problem(file):
    return file.startswith(("datasets", "problems"))


def computed(file, data_dir):
    name, path = BUILT_INS[file]
    return of_problem(path) if is_problem(file) else of_model(name, path, data_dir)


def has_changed(file, pinned, found):
    name = BUILT_INS[file][0]
    share = 1e-9 if is_problem(file) else 1e-3 if name in IN_FLOAT32 else 1e-5
    # Below the data's own accuracy, a solver's error is rounding.
    noise = 0 if is_problem(file) else 1e-8
    return [*map(len, pinned)] != [*map(len, found)] or any(
        not np.abs(np.subtract(old, new)).max() <= share * np.abs(old).max() + noise
        for old, new in zip(pinned, found, strict=True)
    )


def hash_of(file):
    return Plugin.at(BUILT_INS[file][1]).digest


def defaults_of(file):
    """A job's hash leaves out the options that have these values."""
    if is_problem(file):
        return {}
    return load(Plugin.at(BUILT_INS[file][1]), bench_pde.Baseline).Options().model_dump(mode="json")


def main():
    pins = json.loads(FILE.read_text()) if FILE.exists() else {}
    with tempfile.TemporaryDirectory() as data_dir:
        for file in BUILT_INS:
            if pins.get(file, [None])[0] != hash_of(file):
                numbers = [[float(f"{x:.12g}") for x in one] for one in computed(file, data_dir)]
                pins[file] = [hash_of(file), numbers, {}]
                print(f"Pinned {file}")
            pins[file][2] = defaults_of(file) | pins[file][2]
    lines = (f" {json.dumps(file)}: {json.dumps(pins[file])}" for file in BUILT_INS)
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
