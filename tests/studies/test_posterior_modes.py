"""Separate modes of a posterior get their true weights, which symmetry or a fold gives exactly."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import bench_pde
from bench_pde import infer
from bench_pde.studies.posteriors.chains import Chains
from bench_pde.studies.posteriors.evaluator import States
from bench_pde.studies.posteriors.mixture import Component, Mixture
from bench_pde.studies.posteriors.moves import SolverMoves
from bench_pde.studies.posteriors.proposals import Proposals
from support import ROOT, write

FOLDED = runpy.run_path(str(ROOT / "profiling/posterior_modes.py"))
pytestmark = pytest.mark.filterwarnings("ignore:the error of the grid")


@pytest.mark.parametrize(("squeeze", "model"), [(2, "a good model"), (9, "no model")])
def test_a_narrow_mode_in_three_parameters_gets_its_weight(squeeze, model):
    case = FOLDED["folded_case"](Path(), 3, squeeze)
    weight, error = FOLDED["narrow_weight"](case, 3e-3, model=FOLDED["MODELS"][model])
    assert abs(weight - 1 / (1 + squeeze)) < 3 * error < 0.07


def test_mirror_images_are_equally_likely():
    write(
        "lens.py",
        """
        import numpy as np
        import bench_pde

        class Lens(bench_pde.Problem):
            def coefficient(self, y, cells):
                x = np.linspace(-1, 1, cells + 1)
                squares = np.add.outer((x - 0.7 * y[0]) ** 2, (x - 0.7 * y[1]) ** 2)
                return np.exp((2 + y[2]) * np.exp(-4 * squares))
        """,
    )
    case = bench_pde.get_case("lens-3", ["lens.py"])
    values = bench_pde.solve(case.coefficient([0.5, -0.3, 0.2], 8)).diagonal()[1:-1]
    points = [(k / 8, k / 8) for k in range(1, 8)]
    found = infer(case, points, values, 1e-3 * values.max(), cells=8, workers=1)
    assert np.mean(found.y[:, 0] > found.y[:, 1]) == pytest.approx(0.5, abs=0.05)


def test_two_modes_get_their_weights_even_if_the_model_knows_one():
    write(
        "even.py",
        """
        import numpy as np
        import bench_pde

        class Even(bench_pde.Problem):
            def coefficient(self, y, cells):
                return np.full((cells + 1, cells + 1), 1 + y[0] ** 2 * (4 if y[0] < 0 else 1))
        """,
    )
    unit = bench_pde.solve(np.ones((9, 9)))

    def one_sided(kappa, y):
        return unit / (1 + y.clip(0)[:, :, None] ** 2)

    case = bench_pde.get_case("even-1", ["even.py"])
    for model in (None, one_sided):
        found = infer(case, [(0.5, 0.5)], [unit[4, 4] / 1.49], 3e-4, cells=8, model=model)
        # The mode at -0.35 is half as wide as that at 0.7.
        assert np.mean(found.y < 0) == pytest.approx(1 / 3, abs=0.05)


def draws_with_two_roots_each(p):
    """Sample with (y[k] - 0.3)² measured as 1 for each parameter, which gives 2**p modes."""

    def evaluate(way, z, with_gradient=False):
        return States(z, ((z - 0.3) ** 2 - 1) / 0.05, z[:, :0])

    # A formula stands in for the solver, which would take minutes here.
    evaluate.likelihood = SimpleNamespace(
        case=SimpleNamespace(p=p),
        measurements=SimpleNamespace(require_plausible=len),
        parameters=np.asarray,
    )
    return np.concatenate(Chains(SolverMoves(evaluate, np.random.default_rng(0))).reach(1000).y)


def test_sixteen_modes_get_their_weights():
    is_upper = draws_with_two_roots_each(4) > 0.3
    # The prior's densities at the roots 1.3 and -0.7 decide the weights.
    assert is_upper.mean(0) == pytest.approx([1 / (1 + np.exp(0.6))] * 4, abs=0.04)
    assert len(np.unique(is_upper, axis=0)) == 16


@pytest.mark.parametrize("p", [5, 6])
def test_more_modes_than_the_sampler_can_weigh_are_refused(p):
    with pytest.raises(bench_pde.ConvergenceError, match=r"more than \d+ separate modes"):
        draws_with_two_roots_each(p)


@pytest.mark.parametrize("with_gradient", [False, True])
def test_steps_keep_a_known_distribution_although_the_mixture_fits_it_badly(with_gradient):
    """With the residual 2 z[0] - 1, z[0] has mean 0.4 and variance 0.2. z[1] keeps its prior."""

    def evaluate(z):
        residuals = 2 * z[:, :1] - 1
        return States(z, residuals, residuals * [2, 0] if with_gradient else z[:, :0])

    random = np.random.default_rng(0)
    proposals = Proposals(2, random)
    components = [
        Component(np.array([0.0, 1.0]), np.eye(2), np.array([[0.3, 0.1], [0, 0.5]])),
        Component(np.array([1.0, -0.5]), np.eye(2)[::-1], np.diag([1.5, 0.6])),
    ]
    proposals.mixture = Mixture(components, np.array([0.8, 0.2]))
    states = evaluate([0.4, 0] + np.sqrt([0.2, 1]) * random.standard_normal((20_000, 2)))
    first = states.z
    for _ in range(20):
        states = proposals.step(states, evaluate, beta=1)
    assert np.corrcoef(first[:, 1], states.z[:, 1])[0, 1] < 0.5
    assert states.z.mean(0) == pytest.approx([0.4, 0], abs=0.02)
    assert states.z.var(0) == pytest.approx([0.2, 1], rel=0.04)
