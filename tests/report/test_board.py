import csv
import itertools
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st
from markdown_it import MarkdownIt

from bench_pde.data.suites import load_suite
from bench_pde.report.costs import in_solves, solver_curve
from bench_pde.report.drawing import pareto_front
from bench_pde.report.formats import markdown_text
from bench_pde.report.grouping import group_by_suite
from bench_pde.report.labels import place_labels
from bench_pde.report.pages import render_pages
from bench_pde.report.ranking import standings
from bench_pde.report.ranking_table import ranking
from bench_pde.results.directory import Results
from bench_pde.results.scores import METRICS
from support import ROOT, beside, made_up, records

BOTH = ("a-1", "b-1")


def table(*found):
    (suite,) = group_by_suite(found)
    return {s.rows[0].label: s.rank or s.why_unranked for s in standings(suite, "learned")}


def test_only_complete_and_comparable_models_are_ranked():
    def model(name, **second):
        return [made_up(name, 0.01, cases=BOTH), made_up(name, 0.01, "b-1", cases=BOTH, **second)]

    assert table(
        *(made_up("whole", 0.5, case, cases=BOTH) for case in BOTH),
        *(made_up("short", 0.01, case, cases=BOTH, shortened=True) for case in BOTH),
        made_up("partial", 0.01, cases=BOTH),
        *model("nan", metrics=dict.fromkeys(METRICS, math.nan)),
        *model("crashed", status="failed", metrics=None),
    ) == {
        "whole": "1",
        "short (shortened)": None,
        "partial": "missing b-1",
        "nan": "b-1: NaN",
        "crashed": "b-1: failed",
    }


def test_cases_at_the_floor_come_before_the_mean_error():
    errors = {"uneven": (1e-6, 0.12), "steady": (0.05, 0.052), "better": (0.01, 0.01)}
    found = [
        made_up(name, error, case, cases=BOTH)
        for name, pair in errors.items()
        for error, case in zip(pair, BOTH, strict=True)
    ]
    (suite,) = group_by_suite(found)
    columns = ("Rank", "Model", "Cases at the H¹ floor")
    assert [[line.cells[name] for name in columns] for line in ranking(suite).lines] == [
        ["1", "better", "2 of 2"],
        ["2", "steady", "2 of 2"],
        ["3", "uneven", "1 of 2"],
    ]


def test_the_bootstrap_is_paired():
    hard = np.geomspace(0.01, 1, 16)
    always_worse, by_luck = made_up("worse", 1.01 * hard), made_up("other", 1.01 * hard[::-1])
    assert table(made_up("best", hard), always_worse) == {"best": "1", "worse": "2"}
    assert table(made_up("best", hard), by_luck) == {"best": "1=", "other": "1="}


@pytest.mark.parametrize(("spread", "ranks"), [(0.001, ["1", "2"]), (0.05, ["1=", "1="])])
def test_the_spread_over_seeds_makes_ties(spread, ranks):
    seeds = [made_up("b", 0.12 + spread * (seed - 1), seed=seed) for seed in range(3)]
    assert list(table(made_up("a", 0.1), *seeds).values()) == ranks
    (suite,) = group_by_suite([made_up("a", 0.1), *seeds])
    assert ("(tie) means" in "".join(ranking(suite).footnotes)) == ("1=" in ranks)


def trained(name, *errors, case="a-1"):
    return [
        made_up(name, error, case, seed=seed, stochastic=True) for seed, error in enumerate(errors)
    ]


def test_ranks_never_go_against_the_figures():
    found = [made_up("a", 0.1), made_up("b", 0.2), *trained("noisy", 0.1, 0.5), made_up("c", 0.4)]
    assert table(*found) == {"a": "1=", "b": "1=", "noisy": "1=", "c": "3="}


def test_a_floor_that_a_seed_may_miss_separates_nothing():
    close = [*trained("a", 0.0504, 0.0524, 0.0544), *trained("b", 0.0506, 0.0526, 0.0546)]
    assert table(*close) == {"a": "1=", "b": "1="}


def test_seeds_give_mean_and_std_but_versions_are_not_mixed():
    seeds = [made_up("a", error, seed=seed) for seed, error in enumerate((0.1, 0.2, 0.3))]
    stale = made_up("a", 0.9, seed=3, options={"epochs": 1})
    page = render_pages([*seeds, stale], with_pictures=False)["suite-toy.md"]
    assert "The standard deviation over training seeds" in page and "2.00e-1 ±1.0e-1" in page
    assert "9.00e-1" not in page and "another version of the model" in page


def test_seeds_from_before_and_after_a_new_option_are_one_row_at_its_default():
    before = made_up("a", 0.1, options={"epochs": 1})
    later = [
        made_up("a", 0.2, seed=k, options={"epochs": 1, "new": k}, changed_options=changed)
        for k, changed in ((1, []), (2, ["new"]))
    ]
    (suite,) = group_by_suite([before, *later])
    assert [(row.seeds, row.flaw) for row in suite.rows] == [(2, None), (1, "other version")]


def test_machines_share_a_picture_in_solves_and_order_does_not_matter():
    found = [
        beside("a", 0.1, 3.0, solve=2.0, solver_curve=[(0.2, 0.2), (0.0, 2.0)]),
        beside("b", 0.2, 3.0, solve=6.0, solver_curve=[(0.2, 1.8), (0.0, 6.0)], hardware="slow"),
    ]
    (suite,) = group_by_suite(found)
    assert [in_solves(suite, row).value for row in suite.rows] == [1.5, 0.5]
    assert solver_curve(suite, "a-1") == [pytest.approx((0.2, 0.2)), (1, 0)]
    files = render_pages(found)
    assert files == render_pages(found[::-1])
    pictures = [text for name, text in files.items() if name.endswith(".svg")]
    assert len(pictures) == 1 and all(">a<" in text and ">b<" in text for text in pictures)


@given(st.sets(st.tuples(st.integers(0, 5), st.integers(0, 5))))
def test_the_front_is_what_nothing_dominates(points):
    beaten = {p for p in points for q in points - {p} if q[0] <= p[0] and q[1] <= p[1]}
    assert pareto_front(points) == sorted(points - beaten)


@given(st.lists(st.tuples(st.integers(20, 380), st.integers(20, 380)), min_size=1, max_size=20))
def test_labels_stay_in_the_frame_and_cover_no_point_and_no_other_label(points):
    labels = place_labels(["some-model"] * len(points), points, (0, 0, 400, 400), [], [])
    boxes = [label.box for label in labels]
    assert 0 <= np.min(boxes) <= np.max(boxes) <= 400
    pairs = itertools.product(boxes, [(x - 4, y - 4, x + 4, y + 4) for x, y in points])
    for a, b in (*itertools.combinations(boxes, 2), *pairs):
        assert a[2] <= b[0] or b[2] <= a[0] or a[3] <= b[1] or b[3] <= a[1]


def test_the_front_page_stays_short_and_a_suites_page_leaves_with_its_records(cli):
    found = [
        made_up(f"{track}-{k}", 0.01 * (k + 1), suite=suite, track=track)
        for suite in "abcdefghijklmnopqrst"
        for track in ("learned", "hybrid", "solver")
        for k in range(25 if suite < "d" else 1)
    ]
    files = render_pages(found, with_pictures=False)
    assert "learned-24 | 0 of 1" not in files["README.md"] and "(suite-c.md)" in files["README.md"]
    assert "learned-24" in files["suite-a.md"]
    Results(Path("board")).add([found[0], found[200]], replace=False)
    cli("leaderboard board")
    shutil.rmtree("board/results/c")
    cli("leaderboard board")
    assert [path.name for path in Path("board").glob("suite-*")] == ["suite-a.md"]
    Path("board/suite-a.md").write_text("Mine")
    assert "not a generated leaderboard page" in cli("leaderboard board", status=2).err


def test_published_figures_are_marked_and_not_ranked():
    record = made_up("m", 0.1, "uniform-100", suite="full")
    record = record.model_copy(update={"protocol": load_suite("full").protocol()})
    page = render_pages([record])["suite-full.md"]
    assert "ML-Net<br><sub>published" in page and "2.27e-4 ±2.7e-5" in page
    assert "1.00e-1 (other data)" in page and "**2.27" not in page


@given(st.text("aé1 <>&|*_`[]()!\\~#$:/@.;w", min_size=1).filter(str.strip))
def test_any_text_stays_text_in_a_markdown_table(text):
    parser = MarkdownIt().enable(["table", "strikethrough"])
    tokens = parser.parse(f"| a | b |\n|---|---|\n| {markdown_text(text)} | end |")
    cell, last = [token for token in tokens if token.type == "inline"][2:]
    assert [(child.type, child.content) for child in cell.children] == [
        ("text", " ".join(text.split()))
    ]
    assert last.content == "end"


def test_hostile_names_stay_text_in_paths_and_spreadsheets(cli):
    name = '=HYPERLINK("../../x"),$\\frac$'
    record = made_up(name, 0.1, note="@SUM(1)", suite="../up")
    Results(Path("board")).save(record)
    cli("leaderboard board")
    assert [path.name for path in Path().iterdir()] == ["board"] and len(records("board")) == 1
    cli("leaderboard board --to t.csv")
    (line,) = csv.DictReader(Path("t.csv").read_text().splitlines())
    assert (line["model"], line["note"], line["mrh1"]) == (f"'{name}", "'@SUM(1)", "0.1")


def test_merging_never_overwrites_silently(cli):
    Results(Path("ours")).add([made_up("a", 0.1), made_up("b", 0.2)], replace=False)
    Results(Path("theirs")).add([made_up("a", 0.1), made_up("c", 0.3)], replace=False)
    assert "Added 1 records" in cli("leaderboard ours --add theirs").out
    before = records("ours")
    Results(Path("rival")).add([made_up("d", 0.4), made_up("B", 0.01)], replace=False)
    assert "already holds" in cli("leaderboard ours --add rival", status=2).err
    assert records("ours") == before
    cli("leaderboard ours --add rival --replace")
    assert len(records("ours")) == 4 and len(list(Path("ours/superseded").rglob("*.json"))) == 1
    assert "has no records" in cli("leaderboard ours --add nowhere", status=2).err


def test_an_edit_to_a_page_is_caught(cli):
    shutil.copytree(ROOT / "leaderboard/results/paper-small", "copy/results/paper-small")
    cli("leaderboard copy")
    cli("leaderboard copy --check")
    page = Path("copy/README.md")
    page.write_text(page.read_text("utf-8").replace(" of ", "0 of ", 1), "utf-8")
    assert "Out of date: copy/README.md. Run" in cli("leaderboard copy --check", status=1).out


@pytest.mark.parametrize("character", ["\r", "\n", "\0", "\x1b", "\x85", "\u2028"])
def test_a_control_character_stays_in_its_cell(cli, character):
    Results(Path("board")).save(made_up("a", 0.1, note=f"x{character}y", hardware=f"z{character}"))
    for more in ("", "--check", "--to t.csv"):
        cli(f"leaderboard board {more}")
    (line,) = csv.DictReader(Path("t.csv").read_text().splitlines())
    assert (line["note"], line["hardware"], line["mrh1"]) == ("x y", "z", "0.1")


def test_a_rerun_with_nothing_to_do_redraws_only_what_has_changed(cli):
    line = "run --suite smoke --case uniform-10 --model mean"
    cli(line)
    cli("leaderboard runs")
    picture = Path("runs/plots/smoke/uniform-10.svg")
    drawn = picture.stat().st_ctime_ns
    cli(line)
    assert picture.stat().st_ctime_ns == drawn
    picture.unlink()
    cli(line)
    cli("leaderboard runs --check")


def test_a_crowded_picture_names_the_front_and_the_most_accurate():
    found = [beside(f"m{k}", 0.01 * 1.1**k, 1e-3 if k == 39 else 1.2**k) for k in range(40)]
    picture = render_pages(found)["plots/toy/a-1.svg"]
    assert all(text in picture for text in (">m0<", ">m39<", "<title>m38:", "4 have no name"))


def test_a_users_copy_of_a_generated_plot_is_never_deleted(cli):
    Results(Path("board")).add([beside("a", 0.1, 1), beside("a", 0.1, 1, suite="b")], replace=False)
    cli("leaderboard board")
    shutil.copy("board/plots/b/a-1.svg", "board/plots/b/for-my-paper.svg")
    shutil.rmtree("board/results/b")
    cli("leaderboard board")
    assert [path.name for path in Path("board/plots/b").iterdir()] == ["for-my-paper.svg"]
    Path("board/plots/toy/a-1.svg").write_text("<svg>Mine</svg>")
    assert "would be overwritten" in cli("leaderboard board", status=2).err
    assert Path("board/plots/toy/a-1.svg").read_text() == "<svg>Mine</svg>"
