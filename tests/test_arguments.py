"""Public functions take numpy's scalars and plain lists, and refuse nonsense by name."""

from fractions import Fraction

import numpy as np
import pytest
import torch

import bench_pde as b
from bench_pde import nn
from bench_pde.nn.earlier import light_networks

KAPPA = 1 + np.random.default_rng(0).random((2, 11, 11))
Y, CASE = np.linspace(-1, 1, 4), b.get_case("uniform-4")
CALLS = [
    (b.sine_field, {"y": Y, "cells": 320, "offset": 1}),
    (b.cosine_field, {"y": Y, "cells": 10, "tau": 3, "power": 2}),
    (b.disc_field, {"heights": Y, "radii": np.full(4, 0.3), "cells": 320}),
    (b.solve, {"kappa": KAPPA[0], "tolerance": 1e-6, "cells": 5, "max_iterations": 9, "source": 2}),
    (b.solve_many, {"kappa": KAPPA, "cells": 5, "iterations": 1, "threads": 2}),
    (b.stiffness_matrix, {"kappa": KAPPA[0]}),
    (b.prolong, {"coarse": KAPPA, "times": 2}),
    (b.restrict, {"fine": KAPPA, "times": 1}),
    (b.decompose, {"u": KAPPA}),
    (b.level_cells, {"cells": 40}),
    (b.squared_norm, {"u": KAPPA}),
    (b.apply_gram, {"u": KAPPA}),
    (lambda **given: b.PodBasis.fit(**given).modes, {"snapshots": KAPPA, "rank": 1}),
    (lambda index: CASE.sample("test", index), {"index": 3}),
    (CASE.coefficient, {"y": Y, "cells": 10}),
    (lambda **given: repr(b.Task(CASE, **given)), {"cells": 20, "seed": 1, "threads": 2}),
    (nn.solve_batch, {"kappa": KAPPA, "tolerance": 1e-6, "iterations": 2}),
    (nn.patch_stride, {"cells": 40, "halvings": 1}),
]
SIGNED = ("tau", "power", "source")


def flat(result):
    if isinstance(result, list):
        return [flat(part) for part in result]
    return np.asarray(result.toarray() if hasattr(result, "toarray") else result).tolist()


@pytest.mark.parametrize(("function", "given"), CALLS)
@pytest.mark.parametrize("whole", [np.int64, np.uint16, np.float64, np.array])
def test_numpy_scalars_and_lists_give_the_same(function, given, whole):
    forms = {int: whole, float: np.float64, np.ndarray: np.ndarray.tolist}
    other = {name: forms[type(value)](value) for name, value in given.items()}
    assert flat(function(**other)) == flat(function(**given))


@pytest.mark.parametrize(("function", "given"), CALLS)
def test_nonsense_is_refused_by_name(function, given):
    for name, value in given.items():
        wrong = ["3", np.nan] + [-1] * (name not in SIGNED)
        for bad in wrong + [2.5] * (type(value) is int and name not in SIGNED):
            with pytest.raises(b.UsageError, match=name):
                function(**given | {name: bad})


@pytest.mark.parametrize("radius", [0.25, np.float32(0.25), Fraction(1, 4)])
def test_discs_cover_their_area_whatever_type_their_numbers_have(radius):
    field = b.disc_field([1] * 4, [radius] * 4, np.int64(320))
    assert field.mean() == pytest.approx(np.pi / 16, rel=0.01)


@pytest.mark.parametrize(
    "network", [nn.MLNet, nn.UNetSeq, light_networks.MLNet, light_networks.UNetSeq]
)
def test_networks_take_numpy_integers(network):
    assert len(network(np.int64(2), channels=np.int64(2))(torch.ones(1, 1, 11, 11))) >= 1
    with pytest.raises(b.UsageError, match="levels must be at least 1"):
        network(0)


def test_unets_for_another_grid_are_refused_with_an_option_that_fits():
    with pytest.raises(b.UsageError, match=r'2 levels. Pass --option "unets=\[3,2\]"'):
        nn.MLNet(2, unets=[3, 2, 1])


def test_score_takes_numpy_scalars():
    where = {"suite": "smoke", "case": "uniform-10", "name": "zero"}
    costs = {"seed": np.int64(1), "parameters": np.int64(5), "train_seconds": np.float32(2)}
    record = b.score(np.zeros((12, 21, 21)), **where, **costs)
    assert (record.seed, record.cost.parameters, record.cost.train_seconds) == (1, 5, 2)
