"""Every way of differentiating in torch gives what finite differences do, or is refused by name."""

import numpy as np
import pytest
import torch
from torch import func
from torch.autograd.functional import jacobian

import bench_pde
from bench_pde import UsageError
from bench_pde.nn import solve_batch
from support import write

WAYS = {
    "reverse": jacobian,
    "reverse, vectorised": lambda f, x: jacobian(f, x, vectorize=True),
    "forward": lambda f, x: jacobian(f, x, vectorize=True, strategy="forward-mode"),
    "jacrev": lambda f, x: func.jacrev(f)(x),
    "jacfwd": lambda f, x: func.jacfwd(f)(x),
    "mapped": lambda f, x: func.vmap(func.jacrev(f))(torch.stack([0.5 * x, x]))[1],
}
SIDES = {"left": 1.0, "bottom": "no-flux"}


def differences(function, x, step):
    columns = [function(x + one) - function(x - one) for one in step * np.eye(len(x))]
    return np.stack(columns, -1) / (2 * step)


def assert_near(found, true, share):
    assert np.abs(found.detach().numpy() - true).max() < share * np.abs(true).max()


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("derivatives")
    adapter = write(
        folder / "tiny.py",
        """
        from torch import nn
        from bench_pde import TorchBaseline

        class Tiny(TorchBaseline):
            def network(self):
                first, last = nn.Conv2d(1, 4, 3, padding=1), nn.Conv2d(4, 1, 3, padding=1)
                return nn.Sequential(first, nn.Tanh(), last).double()
        """,
    )
    cases = ["uniform-3", "lognormal-3", "cookie-variable-2"]
    bench_pde.run("smoke", adapter, cases, out=folder / "runs", workers=1)
    return folder / "runs"


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("case", ["uniform-3", "lognormal-3"])
def test_a_loaded_network_has_its_derivative_by_y(runs, case, way):
    model = bench_pde.load_model(runs, "tiny", case)
    y = model.case.sample("test", 0)

    def heads(y):
        return model(y=y)[7, 11:13]

    assert_near(WAYS[way](heads, torch.tensor(y)), differences(heads, y, 1e-4), 1e-6)


@pytest.mark.parametrize("way", WAYS)
def test_a_kappa_that_jumps_has_no_derivative_by_y(runs, way):
    model = bench_pde.load_model(runs, "tiny", "cookie-variable-2")
    with pytest.raises(UsageError, match="cookie-variable-2 jumps"):
        WAYS[way](lambda y: model(y=y)[7, 12], torch.zeros(2))


def quantities(solve, stack):
    """Of two parameters of a lognormal kappa, and one of the source."""
    case, shape = bench_pde.get_case("lognormal-2"), np.linspace(0, 1, 81).reshape(9, 9) ** 2

    def function(x):
        kappa = case.coefficient(x[:2], 8)
        u = solve(kappa, x[2] * (torch.tensor(shape) if torch.is_tensor(x) else shape))
        return stack([bench_pde.integral(u), bench_pde.energy(u, kappa), u[3, 5]])

    return function


IN_TORCH = quantities(lambda k, f: solve_batch(k[None], source=f, boundary=SIDES)[0], torch.stack)
IN_NUMPY = quantities(lambda k, f: bench_pde.solve(k, 1e-13, source=f, boundary=SIDES), np.stack)
POINT = np.array([3.0, -2.0, 4.0])


@pytest.mark.parametrize("way", WAYS)
def test_the_solver_and_its_quantities_have_derivatives_by_y_and_the_source(way):
    found = WAYS[way](IN_TORCH, torch.tensor(POINT))
    assert_near(found, differences(IN_NUMPY, POINT, 1e-4), 1e-6)


def test_second_derivatives_are_right_or_refused():
    true = differences(lambda x: differences(IN_NUMPY, x, 1e-2), POINT, 1e-2)
    forward, reverse, point = func.jacfwd, func.jacrev, torch.tensor(POINT)
    for outer, inner in ((forward, reverse), (reverse, forward), (reverse, reverse)):
        assert_near(outer(inner(IN_TORCH))(point), true, 1e-4)
    with pytest.raises(UsageError, match="nest two forward-mode derivatives"):
        forward(forward(IN_TORCH))(point)


def test_a_function_in_numpy_refuses_to_drop_a_derivative():
    kappa = torch.ones(5, 5, dtype=torch.float64)
    with pytest.raises(UsageError, match="computes in NumPy"):
        func.jvp(lambda k: torch.as_tensor(bench_pde.solve(k)), (kappa,), (kappa,))
