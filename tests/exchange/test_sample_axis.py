"""Samples along another axis are found, even if that axis is as long as the first one."""

import warnings

import numpy as np
import pytest

import bench_pde
from support import adapter, scores, tiny_suite, write


def flat(u):
    return u.reshape(len(u), -1)


def interior(u):
    return u[:, *[slice(1, -1)] * (u.ndim - 1)]


def last(u):
    return np.moveaxis(u, 0, -1)


def solutions(case, count):
    """The arguments that choose this many test samples on 4 cells, and their solutions."""
    text = f'extends = "smoke"\ncells = 4\nreference_cells = 8\n[samples]\ntest = {count}'
    where = {"suite": write("few.toml", text), "case": case}
    return where, bench_pde.load_dataset(**where).u.values


@pytest.mark.parametrize(
    ("case", "count", "form"),
    [
        ("cookie-fixed-4", 5, np.array),
        ("cookie-fixed-4", 3, interior),
        ("cookie-fixed-4", 25, flat),
        ("cookie-fixed-4", 9, lambda u: flat(interior(u))),
        ("cookie-fixed-3d-8", 5, np.array),
        ("cookie-fixed-3d-8", 3, interior),
    ],
)
def test_only_samples_along_another_axis_draw_the_warning(case, count, form):
    where, u = solutions(case, count)
    given = form(1.001 * u)
    for moved in (given.T, last(given), 50 * last(given), given.swapaxes(0, 1)):
        with pytest.warns(UserWarning, match="samples seem to lie along axis"):
            bench_pde.evaluate(moved, **where)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert bench_pde.evaluate(given, **where)["mrh1"] == pytest.approx(0.001, rel=1e-3)
        for poor in (0 * u, 0 * u + u.mean(0)):
            bench_pde.evaluate(form(poor), **where)


def test_batches_with_the_samples_last_get_no_rank():
    where, u = solutions("cookie-fixed-4", 10)
    with pytest.warns(UserWarning, match="along axis 2"):
        record = bench_pde.score([last(1.001 * u[:5]), last(1.001 * u[5:])], name="m", **where)
    assert record.disqualified == "samples on another axis"


def test_a_model_may_return_the_samples_last_in_a_batch_as_long_as_a_side(cli):
    suite = tiny_suite("cells = 5\nreference_cells = 10\nsamples.test = 6")
    last = adapter("last", "return np.repeat(self.mean[..., None], len(y), -1)")
    cli(f"run --suite {suite} --model mean --model {last} --workers 1")
    errors = {model: metrics["mrh1"] for (_, model, _), metrics in scores().items()}
    assert errors["last"] == pytest.approx(errors["mean"], rel=1e-4)
