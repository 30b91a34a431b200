"""A row on an earlier version of a problem never passes for a row on the latest version."""

from pathlib import Path

import pytest

import bench_pde
from bench_pde.results.directory import Results
from support import made_up, write

PROBLEM = """
import numpy as np
import bench_pde

class Flat(bench_pde.Problem):
    standard_p = (1,)

    def coefficient(self, y, cells):
        return np.full((cells + 1, cells + 1), {} * np.exp(y[0] / 100))
"""
SUITE = """
    cells = 8
    reference_cells = 16
    cases = ["flat.py"]
    samples = { train = 8, validation = 4, test = 4 }
    options.old.model = "mean"
"""


def test_a_study_never_solves_an_outdated_problem_in_silence(cli):
    write("flat.py", PROBLEM.format(1))
    cli(f"run --suite {write('s.toml', SUITE)} --model old --workers 1")
    write("flat.py", PROBLEM.format(3))
    assert "run again: old." in cli("run --suite s.toml --model mean --workers 1").out
    table = bench_pde.load_results("runs")
    assert dict(zip(table.model, table.status, strict=True)) == {"mean": "ok", "old": "other data"}
    write("wells.csv", "x1,x2,u\n.5,.5,.07\n")
    for study in ("estimate", "infer --measurements wells.csv --noise 0.01"):
        assert "--problem" in cli(f"{study} --case flat-1 --model old", status=2).err
    old, new = (bench_pde.load_model("runs", name, "flat-1") for name in ("old", "mean"))
    earlier, by_file, by_name = (
        bench_pde.estimate(case, model=model, tolerance=0.01, workers=1).mean
        for case, model in ((old.case, old), ("flat.py", old), ("flat-1", new))
    )
    assert [by_file, by_name] == pytest.approx([earlier / 3] * 2, rel=0.05)


def test_records_that_do_not_tell_the_latest_data_say_so():
    records = [made_up("a", 0.1), made_up("b", 0.1, problem="2" * 16)]
    Results(Path("runs")).add(records, replace=False)
    assert set(bench_pde.load_results("runs").status) == {"unclear data"}
