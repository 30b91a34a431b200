"""The losses and layers on cubes, against NumPy, the solver and PyTorch's own layers."""

import itertools
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as st

import bench_pde
from bench_pde.fem.boundary import CubeBoundary
from bench_pde.nn import VCycleNet, convolution, residual, ritz_energy, solve_batch, squared_h1_norm
from bench_pde.nn.losses import zero_boundary
from bench_pde.nn.networks import cascade_stages
from bench_pde.nn.networks.layers import shuffled, unshuffled
from bench_pde.nn.networks.symmetries import symmetries
from bench_pde.nn.prolongation import prolong
from bench_pde.nn.training.normaliser import FieldSums


def random_cubes(cells, *batch):
    return torch.tensor(np.random.default_rng(cells).uniform(1, 2, (*batch, *[cells + 1] * 3)))


@pytest.mark.parametrize("cells", [1, 2, 5])
def test_the_norm_and_the_prolongation_equal_numpys(cells):
    u = random_cubes(cells, 2, 3)
    exact = bench_pde.squared_norm(u.numpy(), dimension=3)
    np.testing.assert_allclose(squared_h1_norm(u, dimension=3), exact, rtol=1e-12)
    np.testing.assert_allclose(prolong(u, 3), bench_pde.prolong(u.numpy(), dimension=3))


@given(st.tuples(*[st.sampled_from([0.0, None])] * 6))
def test_only_the_dirichlet_faces_become_zero(sides):
    boundary, u = CubeBoundary(*sides), random_cubes(3, 2)
    assert torch.equal(zero_boundary(u, boundary), u * torch.tensor(~boundary.mask(3)))


def test_the_symmetries_are_exactly_those_of_the_cube_that_commute_with_the_solver():
    def solve(kappa):
        return torch.tensor(bench_pde.solve(kappa.numpy(), dimension=3))

    kappa = random_cubes(4)
    u, commuting = solve(kappa), set()
    flips = [axes for count in range(4) for axes in itertools.combinations(range(3), count)]
    for order, axes in itertools.product(itertools.permutations(range(3)), flips):
        image, expected = (x.flip(axes).permute(order) for x in (kappa, u))
        if torch.allclose(solve(image), expected, rtol=1e-7):
            commuting.add(image.numpy().tobytes())
    assert len(commuting) == 12
    assert commuting == {mirror(kappa).numpy().tobytes() for mirror in symmetries(3)}
    assert all(torch.equal(mirror.inverse(mirror(kappa)), kappa) for mirror in symmetries(3))


def test_a_symmetric_first_stage_commutes_with_each_symmetry():
    torch.manual_seed(0)
    stage = cascade_stages.FirstStage(4, 2, 1, symmetric=True, boundary=CubeBoundary()).double()
    for weight in stage.parameters():
        torch.nn.init.normal_(weight, std=0.2)
    kappa = random_cubes(4, 1)
    u = stage(kappa)
    assert not torch.allclose(u, u.mT)
    assert all(torch.allclose(stage(mirror(kappa)), mirror(u)) for mirror in symmetries(3))


@settings(max_examples=6)
@given(st.integers(1, 4), st.integers(1, 5), st.integers(1, 40))
def test_crops_and_bands_see_what_the_whole_cube_sees(half, crop, piece_nodes):
    torch.manual_seed(0)
    boundary = CubeBoundary(top=None, front=None)
    stage = cascade_stages.FineStage(2 * half, 2, 1, boundary).double()
    torch.nn.init.normal_(stage.network.head.weight)
    kappa, coarse = random_cubes(2 * half, 2), zero_boundary(random_cubes(half, 2), boundary)
    stage.calibrate(kappa[0], coarse, kappa)
    whole = stage(kappa, coarse).detach()
    assert stage.loss(kappa, coarse, whole, crop)(torch.arange(6) % 2).max() < 1e-20
    with mock.patch.dict(cascade_stages.PIECE_NODES, cpu=piece_nodes):
        torch.testing.assert_close(stage(kappa, coarse), whole)


def test_shuffling_puts_each_channel_at_its_place_in_a_block():
    x = random_cubes(2, 2, 8)
    fine = shuffled(x, 2)
    for channel, (i, j, k) in enumerate(itertools.product((0, 1), repeat=3)):
        assert torch.equal(fine[:, 0, i::2, j::2, k::2], x[:, channel])
    assert torch.equal(unshuffled(fine, 2), x)


@pytest.mark.parametrize("options", [{}, {"padding": 1}, {"stride": 2}, {"groups": 2}])
@pytest.mark.parametrize("kernel", [1, 3])
def test_a_convolution_computes_what_pytorchs_does(kernel, options):
    layer = convolution(2, 4, kernel, dimension=3, **options).double()
    layouts = (torch.contiguous_format, torch.channels_last_3d)
    for layout, x in itertools.product(layouts, (random_cubes(4, 1, 2), random_cubes(4, 3, 2))):
        layer.to(memory_format=layout)
        expected = torch.nn.functional.conv3d(x, layer.weight, layer.bias, **options)
        torch.testing.assert_close(layer(x), expected)


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last_3d])
def test_a_convolution_of_single_nodes_keeps_the_layout_of_its_weight(layout):
    # Group normalisation has forward derivatives only if its channels come first.
    layer = convolution(2, 4, 1, dimension=3).double().to(memory_format=layout)
    assert layer(random_cubes(4, 3, 2)).is_contiguous(memory_format=layout)


def test_what_is_written_for_squares_refuses_a_batch_of_cubes():
    x = random_cubes(4, 5)
    calls = [(residual, x, x), (ritz_energy, x, x), (solve_batch, x), (VCycleNet(1), x[:, None])]
    for function, *arguments in calls:
        with pytest.raises(bench_pde.UsageError, match="square"):
            function(*arguments)


def test_a_smoothed_mean_keeps_its_faces_and_its_slow_wave():
    x1, x2, x3 = np.indices((41,) * 3) / 40
    slow = np.sin(np.pi * x1) * np.sin(np.pi * x2) * np.sin(np.pi * x3) + x1 * x2**2 + np.exp(x3)
    fast = np.sin(np.pi * x1) * np.sin(np.pi * x2) * np.sin(np.pi * x3)
    fast = sum(fast * np.cos(30 * np.pi * x) for x in (x1, x2, x3))
    sums = FieldSums()
    sums.add((slow + fast)[None])
    gap = np.abs(sums.smoothed().mean - slow)
    assert gap.max() < 0.04 and gap[CubeBoundary().mask(40)].max() < 1e-12
