import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest
import torch

import bench_pde
from bench_pde.system.plugins.classes import class_plugin
from support import ROOT, adapter, wait_for, write

CELL = """
import os, pickle, time
import numpy as np, bench_pde

FACTOR, WEIGHTS, NAMES = 1.0, np.ones(3), {"a", "b", "c"}

class Inner:
    def __init__(self, field): self.field = FACTOR * WEIGHTS[len(NAMES) - 3] * field

class Mine(bench_pde.Baseline):
    class Options(bench_pde.Baseline.Options):
        offset: float = 0.0

    def fit(self, train, validation):
        open("fits", "a").write("x")
        self.inner = Inner(train.u.mean(0) + self.options.offset)

    def predict(self, y, kappa): return np.broadcast_to(self.inner.field, kappa.shape)
    def save(self, directory): (directory / "a").write_bytes(pickle.dumps(self.inner))
    def load(self, directory): self.inner = pickle.loads((directory / "a").read_bytes())
"""


def defined(text, file="cell-1"):
    namespace = {"__name__": "__main__"}
    exec(compile(text, file, "exec"), namespace)
    return namespace["Mine"]


def test_a_class_means_the_same_each_time_its_cell_runs():
    again = "# A comment.\nunused = 1\ninner = 2\n" + CELL
    assert class_plugin(defined(CELL)).digest == class_plugin(defined(again, "cell-2")).digest


@pytest.mark.parametrize(
    "edit",
    [
        ("= 1.0,", "= 0.5,"),
        ("np.ones(3)", "np.zeros(3)"),
        ('"c"', '"d"'),
        ("* field", "/ field"),
        ("= 0.0", "= 0.1"),
        ("mean(0)", "mean(1)"),
    ],
)
def test_a_change_to_anything_that_a_class_uses_changes_its_hash(edit):
    assert class_plugin(defined(CELL)).digest != class_plugin(defined(CELL.replace(*edit))).digest


def test_a_script_without_a_main_guard_trains_once_for_each_version(cli):
    call = "print(bench_pde.run('smoke', models=[Mine], cases=['uniform-10']).mrh1.round(1).item())"
    found = []
    for text in (CELL, "\n\n" + CELL, CELL.replace("= 1.0,", "= 0.5,")):
        output = subprocess.check_output(
            [sys.executable, write("script.py", text + call)], text=True
        )
        found.append((output.split()[-1], Path("fits").read_text()))
    assert found == [("0.0", "x"), ("0.0", "x"), ("0.5", "xx")]
    assert "its class changed" in output
    assert "1 verified" in cli("verify runs").out


def test_the_table_has_a_row_for_each_record_that_was_asked_for():
    class Broken(bench_pde.Baseline):
        def predict(self, y, kappa):
            raise RuntimeError("no luck")

    table = bench_pde.run(
        "smoke", models=[Broken, "mean", adapter("mine")], cases="uniform-10", workers=1
    )
    assert list(zip(table.model, table.status, strict=True)) == [
        ("Broken", "failed"),
        ("mean", "ok"),
        ("mine", "ok"),
    ]
    assert (
        "no luck" in table.error[0] and np.isnan(table.mrh1[0]) and table.mrh1[1] == table.mrh1[2]
    )
    columns = "suite case model track seed status mrh1 mrl2 mrh1_ref mrl2_ref train_seconds"
    assert {*columns.split(), "predict_seconds_per_sample", "parameters"} <= set(table)
    pd.testing.assert_frame_equal(bench_pde.load_results("runs"), table)
    assert list(bench_pde.run("smoke", ["mean"], ["uniform-10"]).model) == ["mean"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"models": [torch.nn.Linear]}, "subclass bench_pde.TorchBaseline"),
        ({"models": [bench_pde.Baseline()]}, "not an instance"),
        (
            {"models": [type("A", (bench_pde.Baseline,), {"lock": threading.Lock()})]},
            "cannot be sent",
        ),
        ({"cases": [10]}, "a case must be a name"),
        ({"seeds": "3"}, "seeds must be from 1"),
        ({"out": None}, "out must be a name or a path"),
    ],
)
def test_a_mistake_raises_a_usage_error(call, message):
    with pytest.raises(bench_pde.UsageError, match=message):
        bench_pde.run("smoke", **call)


def test_the_same_call_resumes_after_an_interrupt():
    slow = adapter("slow", fit="open('started', 'w'); os.path.exists('go') or time.sleep(300)")
    call = {"models": ["mean", slow], "cases": ["uniform-10"], "workers": 1}

    def interrupt():
        wait_for(Path("started").exists)
        os.kill(os.getpid(), signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt):
        bench_pde.run("smoke", **call)
    signal.signal(signal.SIGINT, before)
    first = bench_pde.load_results()
    write("go", "")
    table = bench_pde.run("smoke", **call)
    assert (
        list(table.model) == ["mean", "slow"] and table.train_seconds[0] == first.train_seconds[0]
    )


@pytest.mark.parametrize("start", ["fork", "spawn"])
@pytest.mark.filterwarnings("ignore:.*fork")
def test_the_torch_dataset_works_in_a_loaders_workers(start):
    dataset = bench_pde.torch_dataset("uniform-10", "train", suite="smoke")
    (batch,) = torch.utils.data.DataLoader(
        dataset, 48, num_workers=1, multiprocessing_context=start
    )
    expected = bench_pde.load_dataset("uniform-10", "train", suite="smoke")
    assert {k: tuple(v.shape[1:]) for k, v in batch.items()} == {
        "y": (10,),
        "kappa": (1, 21, 21),
        "u": (1, 21, 21),
    }
    for name, values in batch.items():
        assert np.array_equal(values.squeeze(), expected[name].astype(np.float32))


def test_the_example_notebook_runs_and_is_committed_without_outputs():
    notebook = nbformat.read(ROOT / "examples" / "first_model.ipynb", 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in code)
    # Defining the class anew and running it again trains nothing.
    notebook.cells += [nbformat.v4.new_code_cell(cell.source) for cell in code[1:3]]
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": "."}}).execute()
    assert "0 to run, 3 finished" in str(notebook.cells[-1].outputs)
    assert sum("image/png" in out.get("data", ()) for cell in code for out in cell.outputs) == 2
    assert list(bench_pde.load_results().status) == ["ok"] * 3
