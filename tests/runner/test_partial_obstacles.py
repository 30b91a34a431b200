"""An obstacle that is minus infinity over part of the square, all the way through a run."""

import numpy as np
import pytest
import torch

import bench_pde
from support import records, skfem_solve, write

DISC = """
import numpy as np
from bench_pde import Equation, Problem

def disc(cells, height=-0.02):
    x = np.linspace(-0.5, 0.5, cells + 1)
    return np.where(np.hypot.outer(x, x) < 0.21, height, -np.inf)

class Disc(Problem):
    standard_p = (2,)
    equation = Equation(source=-1.0)

    def coefficient(self, y, cells):
        return np.full((cells + 1, cells + 1), 1 + 0.1 * y[0])

    def obstacle(self, y, cells):
        return disc(cells, -0.03 + 0.02 * y[1])
"""
SHARED = DISC.partition("    def obstacle")[0].replace("-1.0)", "-1.0, obstacle=disc)")


@pytest.mark.parametrize("text", [DISC, SHARED], ids=["varying", "shared"])
def test_the_data_is_that_of_no_obstacle_there(text):
    case = bench_pde.get_case("disc-2", [write("disc.py", text)])
    data = bench_pde.load_dataset(case, suite="smoke").isel(sample=0)
    assert data.obstacle[0, 0] == -np.inf and (data.u == data.obstacle).any()
    truth = skfem_solve(data.kappa.values, -1.0, data.obstacle.values)
    assert data.u.values == pytest.approx(truth, abs=1e-10)


def test_models_train_load_and_are_drawn(cli):
    case = bench_pde.get_case("disc-2", [write("disc.py", DISC)])
    cli("run --suite smoke --case disc.py --model mean --model multigrid")
    cli("run --suite smoke --case disc.py --model unet --option epochs=15")
    errors = {model: record["metrics"]["mrh1"] for (_, model, _), record in records().items()}
    assert errors["multigrid"] < 1e-9 and errors["unet"] < errors["mean"] / 2
    cli("plot --suite smoke --case disc.py --model mean --format png")

    model = bench_pde.load_model("runs", "unet", "disc-2")
    inputs = case.inputs([case.sample("test", 0)], 20)
    u = model(y=inputs.y)
    assert np.array_equal(model(**inputs.fields), u)
    tensors = {name: torch.tensor(field) for name, field in inputs.fields.items()}
    assert model(**tensors).numpy() == pytest.approx(u, abs=1e-6)
    y = torch.tensor(inputs.y[0], requires_grad=True)
    model(y=y).sum().backward()
    steps = 1e-2 * np.eye(2)
    slopes = (model(y=inputs.y[0] + steps) - model(y=inputs.y[0] - steps)).sum((1, 2)) / 2e-2
    assert y.grad.numpy() == pytest.approx(slopes, abs=0.05 * np.abs(slopes).max())


def test_an_export_is_imported_and_networks_get_a_value_below_the_solutions():
    case = bench_pde.get_case("disc-2", [write("disc.py", DISC)])
    path = bench_pde.export("disc.npz", suite="smoke", case=case, split="train")
    suite = bench_pde.import_data(path, name="again")
    assert bench_pde.load_dataset("again", suite=suite).obstacle[0, 0, 0] == -np.inf
    lowest = np.load(path)["u"].min()
    for where in ({"case": case, "suite": "smoke"}, {"case": "again", "suite": suite}):
        first, second = (bench_pde.torch_dataset(**where)[k]["obstacle"][0] for k in range(2))
        assert 3 * lowest < first[0, 0] == second[0, 0] < lowest
        assert -0.05 < first[10, 10] < -0.01


def test_a_change_of_where_the_obstacle_is_makes_new_data(monkeypatch):
    write("disc.py", DISC.replace("0.21", "np.radius"))
    for radius in (0.21, 0.11):
        monkeypatch.setattr(np, "radius", radius, raising=False)
        case = bench_pde.get_case("disc-2", ["disc.py"])
        data = bench_pde.load_dataset(case, suite="smoke").isel(sample=0)
        truth = skfem_solve(data.kappa.values, -1.0, data.obstacle.values)
        assert data.u.values == pytest.approx(truth, abs=1e-10)
