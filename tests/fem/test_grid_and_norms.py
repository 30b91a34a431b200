import numpy as np
import pytest
from hypothesis import given, strategies as st

import bench_pde
from bench_pde import UsageError, mean_relative_error, squared_norm
from support import nodes, skfem_mass, skfem_prolongation, skfem_stiffness

seeds = st.integers(0, 2**32 - 1)


@given(st.integers(1, 9), seeds)
def test_transfers_match_scikit_fem(cells, seed):
    rng, matrix = np.random.default_rng(seed), skfem_prolongation(cells)
    coarse, fine = rng.normal(size=(cells + 1,) * 2), rng.normal(size=(2 * cells + 1,) * 2)
    assert bench_pde.prolong(coarse).ravel() == pytest.approx(matrix @ coarse.ravel(), abs=1e-12)
    assert bench_pde.restrict(fine).ravel() == pytest.approx(matrix.T @ fine.ravel(), abs=1e-12)


@given(st.sampled_from([5, 10, 24, 40, 63]), seeds)
def test_corrections_sum_to_the_solution_and_vanish_on_coarse_nodes(cells, seed):
    u = np.random.default_rng(seed).normal(size=(2, cells + 1, cells + 1))
    parts = bench_pde.decompose(u)
    assert [part.shape[-1] - 1 for part in parts] == bench_pde.level_cells(cells)
    assert np.allclose(bench_pde.recompose(parts), u, rtol=0, atol=1e-13)
    assert not any(part[:, ::2, ::2].any() for part in parts[1:])


def test_the_paper_has_seven_levels():
    assert bench_pde.level_cells(320) == [5, 10, 20, 40, 80, 160, 320]


@given(st.integers(1, 12), seeds)
def test_norms_match_scikit_fem_with_boundary_values(cells, seed):
    u = np.random.default_rng(seed).normal(size=(cells + 1, cells + 1))
    mass = skfem_mass(cells)
    for norm, gram in {"l2": mass, "h1": mass + skfem_stiffness(np.ones_like(u))}.items():
        assert bench_pde.apply_gram(u, norm).ravel() == pytest.approx(gram @ u.ravel(), abs=1e-11)
        assert squared_norm(u, norm) == pytest.approx(u.ravel() @ gram @ u.ravel(), rel=1e-12)


@pytest.mark.parametrize("cells", [1, 5, 63, 320])
def test_no_hidden_periodic_boundary(cells):
    for x in nodes(cells):
        assert squared_norm(x, "h1") == pytest.approx(4 / 3, rel=1e-12)


@pytest.mark.parametrize("norm", ["h1", "l2"])
def test_zero_scores_one_and_a_tenth_too_much_scores_a_tenth(norm):
    truth = np.random.default_rng(0).normal(size=(3, 9, 9))
    assert mean_relative_error(0 * truth, truth, norm) == pytest.approx(1, rel=1e-14)
    assert mean_relative_error(1.1 * truth, truth, norm) == pytest.approx(0.1, rel=1e-12)


def test_the_metric_is_a_ratio_of_sums_not_a_mean_of_ratios():
    truth = np.ones((2, 3, 3)) * [[[3.0]], [[4.0]]]
    assert mean_relative_error(truth * [[[0]], [[1]]], truth) == pytest.approx(3 / 5)


def test_metrics_do_not_interfere_or_change_their_inputs():
    predicted, truth = np.random.default_rng(0).normal(size=(2, 3, 9, 9))
    before = predicted.copy(), truth.copy()
    forward = [mean_relative_error(predicted, truth, norm) for norm in ("h1", "l2")]
    backward = [mean_relative_error(predicted, truth, norm) for norm in ("l2", "h1")]
    assert forward == backward[::-1]
    assert np.array_equal(before, (predicted, truth))


@pytest.mark.parametrize(
    ("predicted", "truth", "norm", "message"),
    [
        (np.ones((2, 3, 3)), np.ones((1, 3, 3)), "h1", "shape"),
        (np.ones((1, 3, 4)), np.ones((1, 3, 4)), "h1", "square"),
        (np.full((1, 3, 3), np.nan), np.ones((1, 3, 3)), "h1", "predicted holds NaN"),
        (np.ones((1, 3, 3)), np.zeros((1, 3, 3)), "h1", "zero everywhere"),
        (np.ones((1, 3, 3)), np.ones((1, 3, 3)), "h2", "Valid: h1, l2"),
    ],
)
def test_bad_metric_input_is_named(predicted, truth, norm, message):
    with pytest.raises(UsageError, match=message):
        mean_relative_error(predicted, truth, norm)


def test_pod_modes_are_orthonormal_and_reproduce_their_span():
    rng = np.random.default_rng(0)
    snapshots = np.tensordot(rng.normal(size=(30, 4)), rng.normal(size=(4, 7, 7)), 1) + 1
    pod = bench_pde.PodBasis.fit(snapshots, 4)
    modes, gram = pod.modes.reshape(4, -1), skfem_mass(6) + skfem_stiffness(np.ones((7, 7)))
    assert modes @ gram @ modes.T == pytest.approx(np.eye(4), abs=1e-12)
    assert pod.expand(pod.project(snapshots)) == pytest.approx(snapshots, abs=1e-10)
