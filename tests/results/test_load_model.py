"""A trained model in the caller's own process."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

import bench_pde
from bench_pde import UsageError, load_model
from bench_pde.nn import solve_batch
from support import records, write

NET = """
import os, random
import numpy as np, torch
import bench_pde
from helper import WIDTH

os.environ["SET_BY_THE_ADAPTER"] = "1"
torch.set_default_dtype(torch.float64)

class Net(bench_pde.TorchBaseline):
    class Options(bench_pde.TorchBaseline.Options):
        log_kappa: bool = True

    def network(self):
        # No checkpoint holds this, so it must come from the job's seed again.
        gain = 1 + random.random() + np.random.rand() + float(open("gain.txt").read())
        first = torch.nn.Conv2d(1, WIDTH, 3, padding=1)
        first.register_forward_hook(lambda _, __, x: gain * x.tanh() @ torch.eye(x.shape[-1]))
        return torch.nn.Sequential(first, torch.nn.Conv2d(WIDTH, 1, 1))
"""
PROBLEM = """
import numpy as np
import bench_pde

class Ramp(bench_pde.Problem):
    standard_p = (2,)

    def coefficient(self, y, cells):
        x = np.linspace(0, 1, cells + 1)
        return np.exp(y[0] * x[:, None] + y[1] * x)
"""
UNDISTURBED = """
import os, random, sys, numpy as np, torch, bench_pde

def state():
    flags = torch.backends.cudnn.allow_tf32, torch.backends.cuda.matmul.allow_tf32
    seeds = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    place = os.getcwd(), dict(os.environ), list(sys.path), sorted(os.listdir())
    return flags, seeds, place, torch.get_default_dtype(), torch.get_num_threads(), 5e-324 * 1

torch.backends.cuda.matmul.allow_tf32 = True
hooks, before, sys.addaudithook = [], state(), lambda hook: hooks.append(hook)
files = {"problems": "../ramp.py", "data_dir": sys.argv[1]}
model = bench_pde.load_model("moved", "../net.py", "ramp-2", **files)
np.save("../u.npy", model(y=[model.case.sample("test", k) for k in range(12)]))
assert not hooks and state() == before, [part for part in state() if part not in before]
"""


def test_a_users_model_repeats_its_score_from_elsewhere_and_leaves_the_process_alone(cli, data_dir):
    for name, text in {"net.py": NET, "helper.py": "WIDTH = 4", "gain.txt": "1"}.items():
        write(name, text)
    cli(f"run --suite smoke --model net.py --case {write('ramp.py', PROBLEM)}")
    (record,) = records().values()
    shutil.move("runs", "elsewhere/moved")
    subprocess.run([sys.executable, "-c", UNDISTURBED, data_dir], cwd="elsewhere", check=True)
    case = bench_pde.get_case("ramp-2", ["ramp.py"])
    found = bench_pde.evaluate("u.npy", suite="smoke", case=case)
    assert found == pytest.approx(record["metrics"], rel=1e-5)

    # With another data directory, this is someone else's run.
    foreign = {"case": "ramp-2", "problems": "ramp.py", "data_dir": "none"}
    with pytest.raises(UsageError, match="runs only if you trust it"):
        load_model("elsewhere/moved", "net", **foreign)
    model = load_model("elsewhere/moved", "net.py", **foreign)
    kappa = torch.tensor(case.coefficient([0.3, -0.5], 20), requires_grad=True)
    assert torch.autograd.gradcheck(lambda field: model(kappa=field), kappa, fast_mode=True)
    y = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda vector: model(y=vector), y, fast_mode=True)


def test_a_wrong_call_says_what_to_do():
    bench_pde.run("smoke", ["polynomial-chaos", "multigrid"], "uniform-10")
    chaos, solver = (load_model("runs", m, "Uniform-10") for m in ("polynomial-chaos", "multigrid"))
    kappa = np.ones((3, 1, 21, 21))
    assert np.array_equal(solver(kappa=kappa)[2, 0], bench_pde.solve(kappa[0, 0]))
    assert solver(y=np.zeros((0, 10))).shape == (0, 21, 21)
    calls = {
        "trained on 21 x 21 nodes": lambda: solver(kappa=np.ones((41, 41))),
        "must be positive": lambda: solver(kappa=-kappa),
        "give the field as kappa": solver,
        "3 samples, but y has 1": lambda: solver(kappa=kappa, y=np.zeros(10)),
        r"shape \(10,\)": lambda: chaos(y=np.zeros(9)),
        "Call it with y=": lambda: chaos(kappa=kappa),
        "has no gradient": lambda: chaos(y=torch.zeros(10)),
        "unknown trained model 'chaos'": lambda: load_model("runs", "chaos", "uniform-10"),
        "choose one with seed=": lambda: load_model("runs", "multigrid", "uniform-10", seed=1),
        "has no records": lambda: load_model("nowhere", "mean", "uniform-10"),
    }
    for message, call in calls.items():
        with pytest.raises(UsageError, match=message):
            call()
    shutil.rmtree(Path("runs/checkpoints"))
    with pytest.raises(UsageError, match=r"no checkpoint.*verify --refit --keep"):
        load_model("runs", "polynomial-chaos", "uniform-10")


@pytest.mark.parametrize("cells", [4, 13])
def test_the_solvers_gradient_is_that_of_finite_differences(cells):
    generator = torch.Generator().manual_seed(0)
    kappa = torch.randn(2, cells + 1, cells + 1, dtype=torch.float64, generator=generator).exp()

    def solve(field):
        return cells**2 * solve_batch(field, 1e-13)

    assert torch.autograd.gradcheck(solve, kappa.requires_grad_(), fast_mode=cells > 4)
    assert torch.autograd.gradgradcheck(solve, kappa, fast_mode=True)
    (gradient,) = torch.autograd.grad(solve(narrow := kappa.float())[0].sum(), narrow)
    assert gradient.dtype == torch.float32 and gradient[0].any() and not gradient[1].any()


def test_forward_mode_gives_the_derivatives_of_built_ins_by_y():
    names = ["unet", "transolver", "mlnet-compact"]
    bench_pde.run("smoke", names, "lognormal-2", split="validation", options={"kappa_means": True})
    y, step = np.full(2, 0.2), np.eye(2)[0]
    for model in (load_model("runs", name, "lognormal-2") for name in names):
        with forward_ad.dual_level():
            dual = forward_ad.make_dual(torch.tensor(y), torch.tensor(step))
            found = forward_ad.unpack_dual(model(y=dual)).tangent.numpy()
        expected = (model(y=y + 2e-3 * step) - model(y=y - 2e-3 * step)) / 4e-3
        assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected)
