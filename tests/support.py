"""What test modules share: scikit-fem as independent truth, tiny suites, made-up records."""

import json
import subprocess
import sys
import textwrap
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import skfem
from skfem.helpers import dot, grad

from bench_pde import get_case
from bench_pde.data.generated import Generated
from bench_pde.data.source import CaseData, LazyArray, Split
from bench_pde.data.suites import Protocol, builtin_model_names
from bench_pde.fem.inputs import Inputs
from bench_pde.results.record import Record, read_record
from bench_pde.results.scores import METRICS

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
PROBLEMS = ["uniform-10", "lognormal-10", "cookie-fixed-16", "cookie-variable-32"]


def nodes(cells):
    return np.meshgrid(*[np.arange(cells + 1) / cells] * 2, indexing="ij")


def skfem_basis(cells):
    """Our mesh, with node (i, j) as degree of freedom i * (cells + 1) + j."""
    index = np.arange((cells + 1) ** 2).reshape(cells + 1, -1)
    a, b, c, d = (
        k.ravel() for k in (index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:])
    )
    mesh = skfem.MeshTri(np.reshape(nodes(cells), (2, -1)), np.hstack([[a, b, c], [a, c, d]]))
    return skfem.Basis(mesh, skfem.ElementTriP1(), intorder=4)


def skfem_stiffness(kappa):
    basis = skfem_basis(len(kappa) - 1)
    form = skfem.BilinearForm(lambda u, v, w: w.kappa * dot(grad(u), grad(v)))
    return form.assemble(basis, kappa=basis.interpolate(kappa.ravel()))


def skfem_mass(cells):
    return skfem.BilinearForm(lambda u, v, _: u * v).assemble(skfem_basis(cells))


def skfem_prolongation(cells):
    return skfem_basis(cells).probes(np.reshape(nodes(2 * cells), (2, -1))).tocsr()


def interior(cells):
    return np.arange((cells + 1) ** 2).reshape(cells + 1, -1)[1:-1, 1:-1].ravel()


def skfem_solve(kappa, source=1.0, obstacle=None, **sides):
    """A side is a number, its nodal values or "no-flux", and 0 if it is not named."""
    cells = len(kappa) - 1
    x1, x2 = (x.ravel() for x in nodes(cells))
    places = {"left": x1 == 0, "right": x1 == 1, "bottom": x2 == 0, "top": x2 == 1}
    count, known = np.zeros((2, kappa.size))
    for name, on in places.items():
        if not isinstance(value := sides.get(name, 0), str):
            count[on], known[on] = count[on] + 1, known[on] + value
    known /= np.maximum(count, 1)
    load = skfem_mass(cells) @ np.broadcast_to(source, kappa.shape).ravel()
    psi = np.broadcast_to(-np.inf if obstacle is None else obstacle, kappa.shape).ravel()
    matrix, held = skfem_stiffness(kappa), np.zeros(kappa.size, bool)
    while True:  # Active sets, with a direct solve for each.
        u, is_known = np.where(held, psi, known), held | (count > 0)
        if not is_known.all():
            u = skfem.solve(*skfem.condense(matrix, load, x=u, D=np.flatnonzero(is_known)))
        pressing = np.where(held, matrix @ u - load > -1e-13, u < psi - 1e-13) & (count == 0)
        if np.array_equal(pressing, held):
            return u.reshape(kappa.shape)
        held = pressing


def write(path, text):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text), encoding="utf-8")
    return path


def tiny_suite(more="", name="tiny"):
    head = 'extends = "smoke"\ncases = ["uniform-10"]\nmodels = ["mean"]\n'
    return write(f"{name}.toml", head + textwrap.dedent(more))


def tiny_cube(more="", case="cookie-fixed-3d-8", name="tiny-cube"):
    """The suite `cube` at 10 cells, with one case and a few samples."""
    head = f'extends = "cube"\ncases = ["{case}"]\nmodels = ["mean"]\n'
    head += "cells = 10\nreference_cells = 20\nsamples = { train = 8, validation = 4, test = 4 }\n"
    return write(f"{name}.toml", head + textwrap.dedent(more))


def generated(root, case, cells, count, reference_cells=None):
    grids = {"cells": cells, "reference_cells": reference_cells}
    return Generated(root=root, case=get_case(case), counts=(count,) * 3, **grids)


@dataclass(frozen=True, kw_only=True)
class InMemory(CaseData):
    """Data from elsewhere, whose splits are all the same."""

    u: np.ndarray

    def split(self, name, count=None, level_cells=None):
        u = self.u[:count]
        arrays = (np.zeros((len(u), 0)), np.ones_like(u), u)
        y, kappa, u = (LazyArray(a.shape, a.dtype, a.__getitem__) for a in arrays)
        return Split(self, name, Inputs(y, {"kappa": kappa}), u)

    def trial_inputs(self, count):
        return Inputs(np.zeros((count, 0)), {"kappa": np.ones_like(self.u[:count])})

    def require_paired(self, splits):
        pass


def adapter(name, body="return np.tile(self.mean, (len(y), 1, 1))", fit="pass"):
    """A file whose line 10 is `fit` and whose line 13 is `body`."""
    return write(
        f"{name}.py",
        f"""\
        import os, signal, time
        import numpy as np
        import bench_pde

        class Model(bench_pde.Baseline):
            stochastic = False

            def fit(self, train, validation):
                self.mean = train.u.mean(axis=0)
                {fit}

            def predict(self, y, kappa):
                {body}
        """,
    )


def records(out="runs"):
    """(case, model, seed) -> record, as plain JSON."""
    found = [json.loads(p.read_text()) for p in Path(out).glob("results/*/*/*/seed-*.json")]
    return {(r["case"], r["model"], r["seed"]): r for r in found}


def scores(out="runs"):
    return {key: record["metrics"] for key, record in records(out).items()}


def chunks(folder):
    found = filter(Path.is_file, Path(folder).glob("v1/**/*.zarr/**/0"))
    return {path.relative_to(folder): path.read_bytes() for path in found}


def start(line, **options):
    command = [sys.executable, "-m", "bench_pde", *line.split()]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(command, **pipes, **options)


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


def made_up(model, error, case="a-1", *, seed=0, cases=("a-1",), problem="0" * 16, **fields):
    """A consistent record of the suite "toy". `error` is a number or one per test sample."""
    errors = np.broadcast_to(error, 16)
    counts = {"train": 100, "validation": 10, "test": 16}
    protocol = Protocol(cells=20, reference_cells=80, samples=counts, cases=list(cases))
    cost = {"train_seconds": 10, "predict_seconds_per_sample": 1e-3, "parameters": 5}
    cost |= {"full_solves_spent": 100, "full_solve_equivalents": 100, "validation_samples": 10}
    return Record(
        **{
            "format_version": 9,
            "stochastic": False,
            "builtin": model in builtin_model_names(),
            "suite": "toy",
            "case": case,
            "model": model,
            "track": "learned",
            "seed": seed,
            "status": "ok",
            "metrics": dict.fromkeys(METRICS, float(np.sqrt(np.mean(errors**2)))),
            "floor": {"mrh1_ref": 0.05, "mrl2_ref": 0.05},
            "cost": cost | fields.pop("cost", {}),
            "groups": {m: {"errors": list(errors**2), "norms": [1.0] * 16} for m in METRICS},
            "protocol": protocol,
            "hashes": {
                "data": protocol.data_hash(case, problem, fields.get("generation", {}).get("name")),
                "problem": problem,
                "job": "1" * 16,
            },
            "environment": {
                "bench_pde": "0",
                "hardware": fields.pop("hardware", "one machine"),
                "device": fields.pop("device", "cpu"),
            },
        }
        | fields
    )


def beside(name, error, seconds, solve=1.0, speedup=0.5, **fields):
    cost = {"predict_seconds_per_sample": seconds, "solve_seconds": solve, "speedup": speedup}
    return made_up(name, error, cost=cost, **fields)


def _is_within(old, new):
    if isinstance(old, dict):
        return all(_is_within(value, new[key]) for key, value in old.items())
    return old == new


def is_kept(path):
    """Whether all that an earlier record says is still there in today's format."""
    old = json.loads(path.read_text())
    if old["format_version"] < 6:
        old = json.loads(path.read_text().replace('"method": "model"', '"method": "model-mc"'))
    new = json.loads(read_record(path).to_json())
    new["format_version"] = new["upgraded_from"]
    old.pop("builtin", None)
    new["options"].setdefault("design", "paper")
    return _is_within(old, new)
