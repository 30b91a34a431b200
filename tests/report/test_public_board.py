"""A user's rows among the public ones, and what may stand on the public board."""

import re
import shutil
from pathlib import Path

import pytest

from bench_pde.report.costs import contest, in_solves
from bench_pde.report.grouping import group_by_suite
from bench_pde.report.public import with_public_rows
from bench_pde.report.ranking_table import ranking
from bench_pde.results.directory import SUMMARY_FILE, Results
from bench_pde.results.record import read_record
from bench_pde.runner.summary import print_standing
from support import ROOT, adapter, made_up, records


@pytest.fixture(scope="module")
def committed():
    return Results(ROOT / "leaderboard").read_all()[0]


def test_public_rows_are_those_of_the_board_and_join_only_the_same_data(committed):
    hard = [record for record in committed if record.suite == "hard"]
    mine = [
        r.model_copy(update={"model": "mine", "builtin": False}) for r in hard if r.model == "cno"
    ]
    (whole,), (own,) = group_by_suite(hard), group_by_suite(mine)
    joined = with_public_rows(own)
    public = {(row.case, row.model): row for row in joined.rows if row.is_public}
    for row in whole.rows:
        twin = public[row.case, row.model]
        assert twin.mrh1 == pytest.approx(row.mrh1, rel=1e-5) and twin.seeds == row.seeds
        assert (twin.trials, twin.cut_down) == (row.trials, row.cut_down)
        assert joined.is_as_accurate_as_solver(twin) == whole.is_as_accurate_as_solver(row)
        assert in_solves(joined, twin).value == pytest.approx(in_solves(whole, row).value, rel=1e-4)
        assert str(contest(joined, twin)) == str(contest(whole, row))
    names = [line.cells["Model"] for line in ranking(joined).lines]
    assert abs(names.index("mine (reduced size)") - names.index("cno (public, reduced size)")) == 1
    assert not any(row.is_public for row in with_public_rows(whole).rows)
    hashes = mine[0].hashes.model_copy(update={"data": "0" * 16})
    (other,) = group_by_suite([mine[0].model_copy(update={"hashes": hashes})])
    assert with_public_rows(other) is other


def test_a_run_shows_its_place_and_public_rows_are_no_records(cli):
    line = (
        f"run --suite quick --case uniform-100 --model {adapter('mine')} --option train_samples=8"
    )
    said = cli(line).out
    assert "Best learned model: polynomial-chaos (public)" in said
    assert re.search(r"mine \(train_samples=8\) +1[78] of 18 learned", said)
    assert "polynomial-chaos (public)" in Path("runs/README.md").read_text()
    assert "1 to run" in cli("run --suite quick --case uniform-100 --model mean --dry-run").out
    cli("leaderboard merged --add runs --to t.csv")
    assert len(records("merged")) == 1 and "public" not in Path("t.csv").read_text()


def test_the_public_board_keeps_its_summary_true_and_refuses_other_suites(cli):
    shutil.copytree(ROOT / "leaderboard/results/decay", "board/results/decay")
    Path("board", SUMMARY_FILE).write_text("{}")
    assert SUMMARY_FILE in cli("leaderboard board --check", status=1).out
    cli("leaderboard board")
    cli("leaderboard board --check")
    Results(Path("mine")).save(made_up("a", 0.1, suite="smoke"))
    assert "'smoke' is no public suite" in cli("leaderboard board --add mine", status=2).err
    said = cli("run --suite smoke --case uniform-10 --model mean --out board").out
    assert "Left off the leaderboard" in said and "smoke" not in Path("board/README.md").read_text()
    assert "'smoke' is no public suite" in cli("leaderboard board --check", status=2).err


def test_a_run_of_one_case_stands_among_the_public_rows_of_that_case(capsys):
    path = ROOT / "leaderboard/results/full/cookie-fixed-16/mean/seed-0.json"
    (results := Results(Path("runs"))).save(read_record(path))
    print_standing(results, [read_record(path)])
    said = capsys.readouterr().out
    assert "errors on cookie-fixed-16." in said and "mlnet-compact (public)" in said


def test_the_summary_after_quick_has_each_model_once(capsys):
    shutil.copytree(ROOT / "leaderboard/results/quick", "runs/results/quick")
    run = Results(Path("runs")).test_records("quick")
    print_standing(Results(Path("runs")), run)
    lines = capsys.readouterr().out.splitlines()
    models = {record.model for record in run}
    assert sorted(line.split()[0] for line in lines if " of 4 " in line) == sorted(models)
    assert len(lines) <= len(models) + 8
