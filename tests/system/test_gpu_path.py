"""What a CPU can show of the path that a GPU takes."""
# ruff: noqa: RUF001

import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import bench_pde
from bench_pde.fem.inputs import Inputs
from bench_pde.nn import Schedule
from bench_pde.nn.training.optimising import make_optimiser
from bench_pde.report.pages import render_pages
from bench_pde.report.table_files import Choice, write_table
from bench_pde.runner import runs as steering
from bench_pde.scoring import efforts
from bench_pde.system import allowance, repeatable, working_gpus
from support import adapter, beside, generated, tiny_suite, write

NEEDY = 'extends = "smoke"\ncases = ["uniform-10"]\nmodels = ["mean", "multigrid"]\n'


def test_a_cpu_leaves_out_what_needs_a_gpu_unless_it_is_named(cli):
    line = (
        f"run --suite {write('needy.toml', NEEDY + 'needs_gpu = [' + repr('mean') + ']')} --dry-run"
    )
    out = cli(line).out
    assert "Device: cpu" in out and "need a GPU: mean." in out and "1 to run" in out
    assert "need a GPU" not in (named := cli(f"{line} --model Mean").out) and "1 to run" in named
    write("own.toml", 'extends = "needy.toml"\ncells = 10')
    assert "2 to run" in cli("run --suite own.toml --dry-run").out


@pytest.mark.parametrize(
    ("works", "flag", "said"),
    [
        (True, "", "Device: cuda."),
        (True, "--device cpu", "Device: cpu."),
        (False, "", "Device: cpu, as the driver is too old."),
    ],
)
def test_a_working_gpu_is_the_default(cli, monkeypatch, works, flag, said):
    monkeypatch.setattr(steering, "has_cuda_driver", lambda: True)
    monkeypatch.setattr(
        working_gpus, "_fault", lambda _: None if works else "the driver is too old."
    )
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    out = cli(f"run --suite {tiny_suite('needs_gpu = [' + repr('fno') + ']')} {flag}").out
    assert said in out and ("need a GPU" in out) == ("cpu" in said)
    # A model without torch is a row of the CPU all the same.
    assert "thread" in bench_pde.load_results().hardware.item().rpartition(",")[2]


def test_a_model_whose_passes_differ_as_a_gpus_do_is_called_without_y(monkeypatch):
    noise = "1 + 1e-7 * np.random.default_rng().standard_normal(kappa.shape)"
    bench_pde.run("smoke", adapter("noisy", f"return self.mean * kappa * ({noise})"), "uniform-10")
    model = bench_pde.load_model("runs", "noisy", "uniform-10")
    model.device = "cuda"
    assert model(kappa=np.ones((21, 21))).shape == (21, 21)
    assert repeatable.repeat_tolerance(1e-7) == 1e-7
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    assert repeatable.repeat_tolerance(1e-7) == 1e-4


def test_load_model_keeps_a_queued_cuda_seed():
    bench_pde.run("smoke", "unetseq", "uniform-10", options={"epochs": 0})
    torch.cuda.manual_seed_all(1234)
    queued = torch.cuda._lazy_seed_tracker.get_calls()
    bench_pde.load_model("runs", "unetseq", "uniform-10")(y=np.zeros(10))
    assert torch.cuda._lazy_seed_tracker.get_calls() == queued


def test_tf32_is_off_whichever_flag_had_switched_it_on():
    script = """if True:
        import torch, bench_pde
        torch.backends.fp32_precision = "tf32"
        class Net(bench_pde.TorchBaseline):
            def network(self): return torch.nn.Conv2d(1, 1, 1)
        Net.create(bench_pde.Task(bench_pde.get_case("uniform-1"), 5)).module
        print(torch.backends.cudnn.conv.fp32_precision, torch.backends.cuda.matmul.fp32_precision)
    """
    assert subprocess.check_output([sys.executable, "-c", script]).split() == [b"ieee"] * 2


def test_the_solvers_batch_grows_until_launches_stop_mattering(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(time, "perf_counter", lambda: clock.now)

    def solve(kappa, most=10**6):
        if len(kappa) > most:
            raise torch.OutOfMemoryError
        clock.now += max(0.05, 2e-4 * len(kappa))

    few = Inputs(np.zeros((4, 0)), {"kappa": np.ones((4, 21, 21))})
    assert len(efforts.best_batch(solve, few, "cpu")) == 256
    assert len(efforts.best_batch(lambda kappa: solve(kappa, 100), few, "cpu")) == 64


def test_a_gpus_rival_does_not_depend_on_the_hosts_threads(data_dir, monkeypatch):
    test, used = generated(data_dir, "uniform-10", 20, 10, 80).split("test"), set()
    monkeypatch.setattr(efforts, "MOST_NODES", 8 * 21**2)
    monkeypatch.setattr(
        "bench_pde.fem.darcy.solve_many",
        lambda threads, **given: used.add(threads) or bench_pde.solve_many(**given),
    )
    efforts.solver_efforts(bench_pde.Task(test.source.case, 20, device="cpu:0", threads=8), test, 4)
    assert used == {1}


def test_a_gpus_cost_is_shown_with_its_memory_and_never_ranked_among_the_cpus():
    there = beside("there", 0.01, 0.001, speedup=500, hardware="a CPU and a GPU", device="cuda:0")
    there = there.model_copy(
        update={"cost": there.cost.model_copy(update={"peak_device_bytes": 7e9})}
    )
    records = [there, beside("here", 0.02, 3.0)]
    pages = render_pages(records)
    page = pages["suite-toy.md"]
    assert "| a-1 | the solver | 1 |" in page.partition("Which method to use")[2]
    assert "and as accurate**: No model. Not timed on a CPU here: there." in page
    assert "0.0010∗ (GPU)" in page and "GPU memory<dd>7,000 MB" in pages["index.html"]
    assert ">there<" not in pages["plots/toy/a-1.svg"] and ">here<" in pages["plots/toy/a-1.svg"]
    # A cell without a key takes no place when the table is sorted.
    assert "<td>0.0010∗ (GPU)" in pages["index.html"].partition('data-case="a-1"')[2]
    for name, text in (("t.csv", "7e+09,1"), ("t.tex", "A cost marked GPU")):
        write_table(Path(name), records, Choice(), replace=False)
        assert text in Path(name).read_text()


def test_complex_weights_keep_torchs_own_choice_of_stepping_together():
    (group,) = make_optimiser(torch.nn.Linear(1, 1, dtype=torch.cfloat), Schedule()).param_groups
    assert (group["fused"], group["foreach"]) == (None, None)


def test_hyperthreads_count_as_one_core(monkeypatch):
    for core in range(4):
        write(f"cpus/cpu{core}/topology/thread_siblings_list", f"{core % 2},{core % 2 + 2}")
    monkeypatch.setattr(allowance, "TOPOLOGY", Path("cpus"))
    monkeypatch.setattr(allowance, "usable_cores", lambda: [0, 1, 2, 3])
    assert allowance.physical_cores() == [[0, 2], [1, 3]] and allowance.core_count() <= 2
