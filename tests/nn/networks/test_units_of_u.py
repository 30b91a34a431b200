"""A built-in network is as accurate in any units of u, and wherever the zero of u lies."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import bench_pde
from bench_pde.models.predictions import checked_prediction
from bench_pde.runner.job.creation import create_model
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from bench_pde.system.repeatable import seed_loaded_libraries
from support import write

SITE = """
import numpy as np
from bench_pde import Equation, Problem

def disc(cells):
    x = np.linspace(-0.5, 0.5, cells + 1)
    return {offset} + {unit} * np.where(np.hypot.outer(x, x) < 0.21, -0.04, -np.inf)

class Site(Problem):
    standard_p = (3,)
    equation = Equation(-{unit}, dict.fromkeys(["left", "right", "bottom", "top"], {offset}))

    def coefficient(self, y, cells):
        x = np.linspace(0, 1, cells + 1)
        return np.exp(0.3 * np.add.outer(y[0] * x, y[1] * x))
"""
VARYING = """
    equation = Equation(obstacle=disc)

    def source(self, y, cells):
        return -{unit} * (1 + 0.2 * y[2])

    def boundary_values(self, y, cells):
        return {offset} + {unit} * 0.01 * y[2] * np.indices((cells + 1,) * 2)[0] / cells
"""
SHORT = {"epochs": 3, "train_samples": 16, "validation_samples": 4, "fine_steps": 8}


def error_of(name, text, offset, unit):
    """Train a model, save and reload it, and return its error in the problem's plain units."""
    problem = write("site.py", text.format(offset=offset, unit=unit))
    (job,) = select_jobs(Request.of("smoke", name, problem))
    changes = {k: v for k, v in (SHORT | {"coarse_cells": 10}).items() if k in job.entry.options}
    job = replace(job, entry=replace(job.entry, options=job.entry.options | changes))
    seed_loaded_libraries(0)
    trained, reloaded, test = create_model(job), create_model(job), job.data.split("test", 4)
    trained.fit(*job.samples())
    trained.save(Path())
    reloaded.load(Path())
    u = checked_prediction(reloaded, test.inputs[:])
    assert np.array_equal(u, checked_prediction(trained, test.inputs[:]))
    return bench_pde.mean_relative_error((u - offset) / unit, (test.u[:] - offset) / unit)


@pytest.mark.parametrize(
    ("name", "text"),
    [("vcycle-net", SITE), ("mlnet-compact", SITE + VARYING), ("unetseq", SITE + VARYING)],
    ids=["vcycle-net", "mlnet-compact", "unetseq"],
)
def test_the_error_does_not_depend_on_the_units(name, text):
    plain = error_of(name, text, 0, 1)
    for offset, unit in ((101325, 1), (0, 1e41), (0, 1e-30)):
        assert error_of(name, text, offset, unit) == pytest.approx(plain, rel=0.1), (offset, unit)
