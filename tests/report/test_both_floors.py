"""Each norm has its own floor. Ranks use H1, and equal accuracy and a speed-up need both."""

import csv
from pathlib import Path

import pytest

from bench_pde.report.costs import break_even, contest
from bench_pde.report.grouping import group_by_suite
from bench_pde.report.ranking import standings
from bench_pde.results.directory import Results
from bench_pde.results.table import results_table
from bench_pde.runner.summary import print_standing
from support import ROOT, beside

FLOOR = {"mrh1_ref": 0.05, "mrl2_ref": 0.002}
# The first model reaches the H1 floor alone, and the second reaches both floors.
RECORDS = [
    beside("blurred", 0.01, 0.01, speedup=50, floor=FLOOR),
    beside("sharp", 0.002, 0.25, speedup=2, floor=FLOOR),
]


def test_a_speed_up_needs_both_floors_in_the_csv_and_in_python(cli):
    Results(Path("board")).add(RECORDS, replace=False)
    cli("leaderboard board --to t.csv")
    lines = csv.DictReader(Path("t.csv").read_text().splitlines())
    columns = ("model", "at_floor", "at_l2_floor", "speedup")
    assert [[line[name] for name in columns] for line in lines] == [
        ["blurred", "1", "0", ""],
        ["sharp", "1", "1", "2"],
    ]
    assert results_table(RECORDS)["speedup"].fillna(-1).tolist() == [-1, 2]


@pytest.mark.parametrize(("metric", "marked"), [("mrh1_ref", 2), ("mrl2_ref", 1), ("mrl2", 0)])
def test_a_latex_table_marks_the_floor_of_its_own_norm(cli, metric, marked):
    Results(Path("board")).add(RECORDS, replace=False)
    cli(f"leaderboard board --to t.tex --metric {metric}")
    table = Path("t.tex").read_text().partition(r"\toprule")[2].partition(r"\bottomrule")[0]
    assert table.count(r"\bullet") == marked


@pytest.mark.parametrize(("floor", "is_claimed"), [(0.4, True), (0.7, False)])
def test_no_model_is_as_accurate_as_a_solver_that_is_mostly_error(cli, floor, is_claimed):
    record = beside("net", floor, 0.01, speedup=50, floor=dict.fromkeys(FLOOR, floor))
    Results(Path("board")).add([record], replace=False)
    cli("leaderboard board")
    page = Path("board/README.md").read_text()
    assert ("net on 1 of 1 case" in page) == is_claimed != ("A grid that is too coarse" in page)
    assert results_table([record])["speedup"].notna().all() == is_claimed


def test_errors_on_fewer_cases_are_not_printed_beside_means_over_all(capsys):
    cases = ("a-1", "b-1")
    records = [beside("whole", 0.1, 1, case=case, cases=cases) for case in cases]
    records.append(beside("partial", 0.2, 1, cases=cases))
    (results := Results(Path("board"))).add(records, replace=False)
    print_standing(results, records)
    means, _, rest = capsys.readouterr().out.partition("Test errors on only a-1.")
    assert "whole" in means and "partial" not in means and "2.00e-1" in rest


def test_ranks_count_the_h1_floor():
    (suite,) = group_by_suite(RECORDS)
    assert [one.at_floor for one in standings(suite, "learned")] == [1, 1]


@pytest.mark.parametrize(
    ("cost", "speedup", "text", "is_decided"),
    [
        (0.2, 2.5, "at least 2.5", True),
        (0.6, 0.5, "at least 0.50", False),
        (20, 0.02, "slower", True),
    ],
)
def test_a_speed_up_that_was_matched_in_h1_alone_is_a_bound(cost, speedup, text, is_decided):
    timing = {"solves": [cost] * 3, "speedup": [speedup] * 3, "rival": "1 iteration"}
    timing |= {"rounds": 6, "is_steady": True}
    (suite,) = group_by_suite([beside("m", 0.01, cost, speedup=speedup, timing=timing)])
    race = contest(suite, suite.rows[0])
    assert (str(race), race.is_won or race.is_lost) == (text, is_decided)
    assert (break_even(suite, suite.rows[0]) is not None) == is_decided


def test_the_compact_networks_are_as_accurate_as_the_solver_on_some_cases_only():
    (full,) = group_by_suite(Results(ROOT / "leaderboard").test_records("full"))
    for model, count in {"mlnet-compact": 7, "fno-compact": 3}.items():
        rows = [row for row in full.rows if row.model == model]
        assert all(full.reaches_floor(row, "h1") for row in rows)
        assert sum(map(full.is_as_accurate_as_solver, rows)) == count
