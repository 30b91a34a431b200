"""A fitted model is scored on another grid or case, with no further training."""

import inspect
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import bench_pde
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from bench_pde.studies.transfers.scoring import score_transfer
from support import adapter, records, tiny_suite, write

TRANSFERS = """
[transfers.finer]
cells = 40
[transfers.other]
from = "uniform-10"
case = "lognormal-10"
[transfers.elsewhere]
from = "uniform-11"
case = "lognormal-10"
"""


def test_transfers_are_scored_shown_and_verified_and_need_no_new_training(cli):
    counting = adapter("mine", fit="open('fits', 'a').write('x')")
    line = f"run --suite {tiny_suite()} --model {counting} --model coarse-fe"
    cli(line)
    tiny_suite(TRANSFERS)
    assert "no score for the transfer finer and other" in cli(line).out
    assert Path("fits").read_text() == "x" and "0 to run" in cli(line).out
    mine, solver = (records()["uniform-10", name, 0]["transfers"] for name in ("mine", "coarse-fe"))
    assert set(mine) == {"finer", "other"} and not mine["finer"]["metrics"]
    mean = bench_pde.load_dataset("uniform-10", "train", suite="smoke").u.values.mean(0, float)
    u = bench_pde.load_dataset("lognormal-10", suite="smoke").u.values
    assert mine["other"]["metrics"]["mrh1"] == pytest.approx(
        bench_pde.mean_relative_error(np.broadcast_to(mean, u.shape), u)
    )
    # Halving the cells of 40 gives the exact solution on 20.
    assert solver["finer"]["metrics"]["mrh1_ref"] == pytest.approx(
        records()["uniform-10", "mine", 0]["floor"]["mrh1_ref"], rel=0.05
    )
    assert (
        "n/a" in Path("runs/suite-tiny.md").read_text()
        and "tested at 40" in Path("runs/index.html").read_text()
    )
    assert list(bench_pde.load_results().mrh1_to_finer.isna()) == [False, True]
    cli("verify runs")
    path = Path("runs/results/tiny/uniform-10/mine/seed-0.json")
    record = json.loads(path.read_text())
    record["transfers"]["other"]["metrics"]["mrh1"] /= 2
    path.write_text(json.dumps(record))
    assert "transfers.other.metrics.mrh1" in cli("verify runs --model mine", status=1).out


def test_a_pointwise_network_scores_about_the_same_on_a_finer_grid():
    class Pointwise(bench_pde.TorchBaseline):
        def network(self):
            return nn.Conv2d(1, 1, 1)

    job = select_jobs(Request.of(tiny_suite(TRANSFERS), "fno"))[0]
    model = Pointwise.create(bench_pde.Task(job.case, 20), epochs=40, learning_rate=0.05)
    model.fit(*job.samples())
    finer, own = (
        score_transfer(model, data, Path()).metrics.mrh1
        for data in (job.study_parts[0].data["finer"], job.data)
    )
    assert finer == pytest.approx(own, rel=0.15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("form = 'uniform-10'", "Did you mean 'from'"),
        ("", "needs a case"),
        ("case = 'unifrom-10'", "unknown case"),
        ("cells = 8000", "the limit is"),
    ],
)
def test_a_bad_transfer_is_explained(cli, text, message):
    assert message in cli("check", tiny_suite(f"[transfers.a]\n{text}"), status=2).err


def test_hard_has_a_finer_grid_for_every_case_and_a_rougher_field_for_one():
    jobs = select_jobs(Request.of("hard", "mean"))
    found = [
        {name: (s.case.name, s.cells, s.reference_cells) for name, s in targets.data.items()}
        for job in jobs
        for targets in job.study_parts
    ]
    assert found[0].pop("rougher") == ("threshold-rough-4096", 80, 320)
    assert found == [{"finer": (job.case.name, 160, 640)} for job in jobs]


class Convolution(bench_pde.TorchBaseline):
    def network(self):
        return nn.Conv2d(1, 1, 3, padding=1)


def test_a_loaded_model_predicts_what_a_transfer_scored_and_takes_no_other_grid():
    suite = tiny_suite("[transfers.coarser]\ncells = 10")
    write("net.py", f"import bench_pde\nfrom torch import nn\n{inspect.getsource(Convolution)}")
    score = bench_pde.run(suite, "net.py").mrh1_to_coarser[0]
    model = bench_pde.load_model("runs", "net", "uniform-10")
    kappa = model.case.coefficients([model.case.sample("test", k) for k in range(12)], 10)
    u = model(kappa=kappa)
    assert bench_pde.mean_relative_error(u, bench_pde.solve_many(kappa)) == pytest.approx(
        score, 1e-5
    )
    tensor = model(kappa=torch.tensor(kappa[0], requires_grad=True))
    assert tensor.requires_grad and np.allclose(tensor.detach(), u[0])
    assert model(y=np.zeros(10)).shape == (21, 21)
    with pytest.raises(bench_pde.UsageError, match="also scored on 11 x 11 nodes"):
        model(kappa=np.ones((41, 41)))
