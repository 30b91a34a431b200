"""Stored solutions are never paired with another kappa, whatever has changed it."""

import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st

import bench_pde
from bench_pde.data.generated import Generated
from bench_pde.fem.residual import solves
from bench_pde.report.grouping import group_by_suite
from bench_pde.results.directory import Results
from support import chunks, made_up, nodes, records, skfem_solve, write

RUN = "run --suite smoke --case tilted.py --data-dir data --workers 1"
TILT = "2 + amplitude() * y[0] * np.outer(x, 1 - x)"


def problem(formula=TILT, head=""):
    """No hash and no watcher sees an environment variable."""
    return write(
        "tilted.py",
        f"""\
        import os, numpy as np, bench_pde
        def amplitude(): return float(os.environ["AMPLITUDE"])
        {head}
        class Tilted(bench_pde.Problem):
            standard_p = (3,)
            def coefficient(self, y, cells):
                x = np.linspace(0, 1, cells + 1)
                return {formula}
        """,
    )


@pytest.fixture
def amplitude(monkeypatch):
    return lambda value: monkeypatch.setenv("AMPLITUDE", str(value))


def source(count=4):
    case = bench_pde.get_case("tilted-3", ["tilted.py"])
    grids = {"cells": 10, "reference_cells": 40}
    return Generated(root=Path("data").absolute(), case=case, counts=(count,) * 3, **grids)


def flaws():
    (suite,) = group_by_suite(Results(Path("runs")).read_all()[0])
    return {row.model: row.flaw for row in suite.rows}


@given(st.integers(2, 24), st.floats(0, 8), st.floats(-12, 12), st.integers(0, 99))
def test_a_direct_solve_pairs_in_float32_at_any_contrast_and_in_any_units(
    cells, decades, unit, seed
):
    kappa = 10 ** (unit + decades * (np.random.default_rng(seed).random((cells + 1,) * 2) > 0.5))
    assert solves(skfem_solve(kappa).astype(np.float32), kappa)


@pytest.mark.parametrize("change", ["all by 1e-4", "smoothly by 1e-3", "one node by 1 %", "turned"])
@pytest.mark.parametrize("level", [320, 40])
def test_a_small_change_of_kappa_shows_in_the_residual_of_a_rounded_solution(change, level):
    x1, x2 = nodes(320)
    kappa = 1 + x1 * x2**2
    u = bench_pde.solve(kappa, cells=level).astype(np.float32)
    other = {
        "all by 1e-4": 1.0001 * kappa,
        "smoothly by 1e-3": kappa + 1e-3 * x1,
        "one node by 1 %": kappa * (1 + 0.01 * (320 // level) * (x1 == 0.125) * (x2 == 0.5)),
        "turned": kappa.T,
    }[change]
    assert solves(u, kappa) and not solves(u, other)


def test_a_new_kappa_gets_new_data_and_rows_and_the_old_one_gets_its_own_back(cli, amplitude):
    problem("2 + AT_IMPORT * y[0] * np.outer(x, 1 - x)", head="AT_IMPORT = amplitude()")
    amplitude(0.5)
    cli(f"{RUN} --model mean --model multigrid")
    first, stored = records(), chunks("data")
    amplitude(1.5)
    assert "kappa of tilted-3 has changed since" in cli("verify runs --data-dir data", status=1).out
    assert "its kappa changed" in cli(f"{RUN} --model multigrid").out
    assert records()["tilted-3", "multigrid", 0]["metrics"]["mrh1"] < 1e-9
    assert flaws() == {"mean": "other data", "multigrid": None}
    cli(f"{RUN} --model mean")
    old, new = (found["tilted-3", "mean", 0] for found in (first, records()))
    assert new["metrics"]["mrh1"] > 2 * old["metrics"]["mrh1"]
    assert stored.items() < chunks("data").items()
    amplitude(0.5)
    assert "0 to run, 1 finished" in cli(f"{RUN} --model mean").out
    assert records()["tilted-3", "mean", 0]["metrics"] == old["metrics"]
    assert flaws() == {"mean": None, "multigrid": "other data"}


def test_records_tell_of_a_new_kappa_when_the_data_is_gone(cli, amplitude):
    problem()
    amplitude(0.5)
    cli(f"{RUN} --model mean")
    for value, jobs in ((0.5, "0 to run"), (1.5, "1 to run"), (1.5, "0 to run"), (1, "1 to run")):
        shutil.rmtree("data/v1", ignore_errors=True)
        amplitude(value)
        assert jobs in cli(f"{RUN} --model mean").out
    assert len(list(Path("runs/checkpoints").rglob("*.safetensors"))) == 3


@pytest.mark.parametrize("has_fingerprints", [True, False])
def test_a_change_on_the_reference_grid_alone_is_seen(amplitude, has_fingerprints):
    problem("2 + y[0] + amplitude() * np.outer(np.sin(10 * np.pi * x) ** 2, x)")
    amplitude(0.5)
    source().split("test").u[:]
    for value, is_first in ((0.5, True), (0.51, False), (0.5, True)):
        for path in [] if has_fingerprints else Path("data").rglob("*.kappa"):
            path.unlink()
        amplitude(value)
        assert (source().of_today().generation.name is None) == is_first


def test_a_shard_that_was_added_later_under_another_kappa_is_seen(amplitude):
    problem()
    amplitude(0.5)
    source(128).split("train").u[:]
    amplitude(1.5)
    source(130).split("train").u[128:]
    amplitude(0.5)
    assert source().of_today().generation.name
    with pytest.raises(bench_pde.UsageError, match="not the one that its data was made from"):
        source().require_paired([source(130).split("train")])


def test_exports_and_outside_scores_follow_kappa(amplitude):
    where = {"suite": "smoke", "case": problem().name, "data_dir": "data"}
    for value in (0.5, 1.5):
        amplitude(value)
        u = np.array([*map(skfem_solve, bench_pde.load_dataset(**where).kappa.values)])
        assert bench_pde.score(u, name=f"at-{value}", track="solver", **where).metrics.mrh1 < 1e-8
    assert flaws() == {"at-0.5": "other data", "at-1.5": None}


def test_data_from_fenics_is_of_the_first_generation(fenics, amplitude):
    problem()
    amplitude(1.5)
    replace(source(), solver="fenics").split("test").u[:]
    next(Path("data").rglob("*.kappa")).unlink()
    assert source().of_today().generation.name is None


@pytest.mark.parametrize(
    ("head", "factor", "when"),
    [
        ("", "np.random.rand()", "one call"),
        ("RANDOM = np.random.default_rng(0)", "RANDOM.random()", "one call"),
        ("SIGN = np.random.rand()", "SIGN", "one import of tilted.py"),
    ],
)
def test_a_kappa_that_varies_by_itself_is_refused(cli, head, factor, when):
    problem(f"2 + {factor} * np.outer(x, x)", head)
    assert f"kappa differs from {when}" in cli(f"{RUN} --model mean", status=2).err
    assert not Path("data").exists()


def test_a_job_whose_process_gets_another_kappa_fails(cli, amplitude):
    problem("2 + (os.getpid() == amplitude()) * np.outer(x, x)")
    amplitude(os.getpid())
    assert "differs between processes" in cli(f"{RUN} --model multigrid", status=1).out


def test_the_board_follows_the_last_turn_and_not_the_most_rows():
    later = {"generation": {"name": "a" * 16, "turn": 1}}
    (suite,) = group_by_suite([made_up("a", 0.1), made_up("b", 0.1), made_up("c", 0.1, **later)])
    assert [row.flaw for row in suite.rows] == ["other data", "other data", None]
