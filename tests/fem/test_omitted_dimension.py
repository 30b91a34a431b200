"""A public function whose caller leaves out `dimension` never reads cubes as squares."""

from functools import partial

import numpy as np
import pytest
import torch

import bench_pde
from bench_pde import UsageError, nn
from bench_pde.fem.omitted_dimension import running_for

CUBES = np.random.default_rng(0).uniform(1, 2, (2, 5, 5, 5))
OF_ANY_AXES = {
    "squared_norm": bench_pde.squared_norm,
    "apply_gram": bench_pde.apply_gram,
    "prolong": bench_pde.prolong,
    "restrict": bench_pde.restrict,
    "decompose": lambda u, **stated: bench_pde.decompose(u, **stated)[0],
    "recompose": lambda u, **stated: bench_pde.recompose([u], **stated),
    "mean_relative_error": lambda u, **stated: bench_pde.mean_relative_error(u, u, **stated),
    "squared_h1_norm": lambda u, **stated: nn.squared_h1_norm(torch.tensor(np.array(u)), **stated),
}
OF_BATCHES = {
    "solve_many": bench_pde.solve_many,
    "fit": lambda u, **stated: bench_pde.PodBasis.fit(u, 1, **stated).mean,
}
READERS = OF_ANY_AXES | OF_BATCHES


@pytest.mark.parametrize("name", READERS)
def test_an_array_is_refused_where_it_may_hold_cubes_and_nowhere_else(name):
    function, refused = READERS[name], partial(pytest.raises, UsageError, match="pass dimension=3")
    for cubes in (CUBES, list(CUBES), CUBES.tolist()):
        with refused():
            function(cubes)
    as_squares = function(CUBES[0])
    with running_for(3):
        with refused():
            function(CUBES[0])
        assert np.array_equal(function(CUBES[0], dimension=2), as_squares)
        assert np.array_equal(function(CUBES[0, :4]), function(CUBES[0, :4], dimension=2))
        with running_for(2):
            assert np.array_equal(function(CUBES[0]), as_squares)
    if name in OF_ANY_AXES:
        assert np.array_equal(function(CUBES[:, :4]), function(CUBES[:, :4], dimension=2))


@pytest.mark.parametrize(
    "call",
    [
        bench_pde.solve,
        bench_pde.stiffness_matrix,
        bench_pde.integral,
        lambda u: bench_pde.energy(u, u),
        lambda u: bench_pde.integral(torch.tensor(u, requires_grad=True)),
        lambda u: bench_pde.energy(torch.tensor(u, requires_grad=True), u),
        lambda u: bench_pde.solve_many(u[None], dimension=2),
        lambda u: bench_pde.PodBasis.fit(u[None], 1, dimension=2),
    ],
)
def test_each_refusal_of_a_cube_gives_the_same_hint(call):
    with pytest.raises(UsageError, match=r"5, 5, 5\)\. For a cube, pass dimension=3$"):
        call(CUBES[0])


@pytest.mark.parametrize(
    "build",
    [
        partial(bench_pde.sine_field, [1.0], 4),
        partial(bench_pde.cosine_field, np.ones(64), 4, tau=1),
        partial(bench_pde.disc_field, [1.0], [0.3], 4),
        partial(nn.convolution, 1, 1, 3),
        partial(nn.to_patches, 1, 2),
        partial(nn.FromPatches, 1, 2),
        partial(nn.UNet, 1, 1, 1),
        partial(nn.UNetSeq, 1, channels=1),
        partial(nn.MLNet, 1, channels=1),
        partial(nn.GatedUNets, 4, channels=1),
        partial(nn.Cascade, 4, coarse_cells=4, channels=1, unets=1, fine_channels=1, fine_layers=1),
    ],
)
def test_code_for_a_cube_must_state_the_dimension_of_a_field_or_a_layer(build):
    with running_for(3):
        with pytest.raises(UsageError, match="pass dimension=3"):
            build()
        build(dimension=2)


def test_code_for_a_cube_solves_any_number_of_samples_of_a_case_on_the_square():
    case, y = bench_pde.get_case("uniform-2"), np.linspace(-1, 1, 10).reshape(5, 2)
    with running_for(3):
        u = case.solve(y, 4)
    assert np.array_equal(u, case.solve(y, 4))
