"""What release 0.1 stored for the problems and networks that have changed keeps its meaning."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import bench_pde
import bench_pde.runner.runs  # Its modules must get the real solve_sample before a test patches it.
from bench_pde.report.grouping import group_by_suite
from bench_pde.report.ranking import standings
from bench_pde.results.directory import Results
from bench_pde.results.record import Record
from support import FIXTURES, skfem_solve


@pytest.fixture(autouse=True)
def stored_files(in_tmp_path):
    shutil.copytree(FIXTURES / "v1-problems", ".", dirs_exist_ok=True)


def board(folder="board"):
    records, problems = Results(Path(folder)).read_all()
    assert not problems
    return {(r.suite, r.case, r.model): r for r in records}


@pytest.mark.parametrize("case", ["uniform-v1-3", "lognormal-v1-3", "cookie-variable-v1-8"])
@pytest.mark.parametrize("split", ["train", "test"])
def test_the_data_opens_without_being_solved_again(case, split, monkeypatch):
    monkeypatch.setattr("bench_pde.data.build.solve_sample", lambda *_: pytest.fail("rebuilt"))
    data = bench_pde.load_dataset(case, split, suite="earlier.toml", data_dir="data")
    assert np.array_equal(data.y[1], bench_pde.get_case(case).sample(split, 1))
    np.testing.assert_allclose(data.u, [skfem_solve(k) for k in data.kappa.values], rtol=2e-7)


def test_a_record_changes_in_nothing_but_the_names_of_cases():
    found = board()
    for path in Path("board/results").rglob("*.json"):
        old = json.loads(path.read_text())
        case = old["case"] if "fixed" in old["case"] else "-v1-".join(old["case"].rsplit("-", 1))
        new = json.loads(found[old["suite"], case, old["model"]].to_json().replace("-v1-", "-"))
        new["format_version"] = new["upgraded_from"]
        new["options"] = {key: new["options"][key] for key in old["options"]}
        new["cost"] = {key: new["cost"][key] for key in old["cost"]}
        new["hashes"] = {key: new["hashes"][key] for key in old["hashes"]}
        new["environment"] = {key: new["environment"][key] for key in old["environment"]}
        assert {key: new[key] for key in old} == old
    assert len(found) == 10


def test_checkpoints_verify_against_the_definition_that_they_were_made_on(cli):
    assert "10 verified, 0 failed" in cli("verify board --data-dir data").out
    assert "1 verified" in cli("verify board --data-dir data --case lognormal-3").out


def test_running_again_loses_no_record_and_ranks_only_new_rows(cli):
    before = board()
    line = "run --suite earlier.toml --data-dir data --out board"
    assert "0 to run, 1 finished" in cli(f"{line} --case lognormal-v1-3").out
    assert "3 to run, 1 finished" in cli(line).out
    after = board()
    assert len(after) == 13 and all(after[key] == record for key, record in before.items())
    assert (
        after["earlier", "uniform-3", "mean"].metrics
        != before["earlier", "uniform-v1-3", "mean"].metrics
    )
    assert "8 verified, 0 failed" in cli("verify board --data-dir data --model mean").out
    suite = next(one for one in group_by_suite(after.values()) if one.name == "earlier")
    (ranked,) = standings(suite, "learned")
    assert ranked.rank == "1" and not any("-v1-" in row.case for row in ranked.rows)
    assert "uniform-v1-3" in Path("board/suite-earlier.md").read_text()


def test_merging_new_rows_into_an_old_board_keeps_both(cli):
    cli("run --suite smoke --case uniform-10 --model mean")
    assert "Added 1 records" in cli("leaderboard board --add runs").out
    assert {case for suite, case, _ in board() if suite == "smoke"} == {
        "uniform-10",
        "uniform-v1-10",
    }


def test_old_rows_do_not_stand_beside_published_figures():
    old = json.loads(Path("board/results/smoke/uniform-10/mean/seed-0.json").read_text())
    record = Record.model_validate(old | {"suite": "full"})
    (suite,) = group_by_suite([record])
    assert [row.published for row in suite.rows if row.case == record.case] == [False]
