import csv
import html
import itertools
import math
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from bench_pde.report import prices
from bench_pde.report.advice import advice, findings, headline
from bench_pde.report.costs import break_even, contest, in_solves, solver_curve
from bench_pde.report.formats import UNKNOWN, markdown_text, ratio
from bench_pde.report.labels import place_labels
from bench_pde.report.pages import render_pages
from bench_pde.report.ranking import standings
from bench_pde.report.rows import group_by_suite
from bench_pde.report.tables import cost_cells, ranking, scorecard
from bench_pde.report.terms import TIMED_ONCE, UNSTEADY
from bench_pde.report.tradeoff import pareto_front
from bench_pde.results.directory import Results
from bench_pde.results.record import METRICS
from bench_pde.running.request import Request
from bench_pde.running.selection import select_jobs
from support import ROOT, made_up, records

BOTH = ("a-1", "b-1")


def table(*found):
    (suite,) = group_by_suite(found)
    return {s.rows[0].label: s.rank or s.obstacle for s in standings(suite, "learned")}


def test_only_complete_and_comparable_models_are_ranked():
    def model(name, **second):
        return [made_up(name, 0.01, cases=BOTH), made_up(name, 0.01, "b-1", cases=BOTH, **second)]

    assert table(
        *(made_up("whole", 0.5, case, cases=BOTH) for case in BOTH),
        *(made_up("short", 0.01, case, cases=BOTH, shortened=True) for case in BOTH),
        made_up("partial", 0.01, cases=BOTH),
        *model("nan", metrics=dict.fromkeys(METRICS, math.nan)),
        *model("crashed", status="failed", metrics=None),
        *model("elsewhere", problem="f" * 16),
    ) == {
        "whole": "1",
        "short (shortened)": None,
        "partial": "missing b-1",
        "nan": "b-1: NaN",
        "crashed": "b-1: failed",
        "elsewhere": "b-1: other data",
    }


def test_cases_at_the_floor_come_before_the_mean_error():
    errors = {"uneven": (1e-6, 0.12), "steady": (0.05, 0.052), "better": (0.01, 0.01)}
    found = [
        made_up(name, error, case, cases=BOTH)
        for name, pair in errors.items()
        for error, case in zip(pair, BOTH, strict=True)
    ]
    (suite,) = group_by_suite(found)
    columns = ("Rank", "Model", "Cases at the floor", "Worst MRH¹")
    assert [[line.cells[name] for name in columns] for line in ranking(suite, "learned").lines] == [
        ["1", "better", "2 of 2 ✓", "1.00e-2 on a-1"],
        ["2", "steady", "2 of 2 ✓", "5.20e-2 on b-1"],
        ["3", "uneven", "1 of 2", "1.20e-1 on b-1"],
    ]
    uneven = scorecard(suite).lines[-1]
    assert (uneven.cells["a-1"], uneven.cells["b-1"]) == ("✓", "2.4")
    assert uneven.shades == {"a-1": 0, "b-1": 2}


def test_the_bootstrap_is_paired():
    hard = np.geomspace(0.01, 1, 16)
    always_worse, by_luck = made_up("worse", 1.01 * hard), made_up("other", 1.01 * hard[::-1])
    assert table(made_up("best", hard), always_worse) == {"best": "1", "worse": "2"}
    assert table(made_up("best", hard), by_luck) == {"best": "1=", "other": "1="}


@pytest.mark.parametrize(("spread", "ranks"), [(0.001, ["1", "2"]), (0.05, ["1=", "1="])])
def test_the_spread_over_seeds_makes_ties(spread, ranks):
    seeds = [made_up("b", 0.12 + spread * (seed - 1), seed=seed) for seed in range(3)]
    assert list(table(made_up("a", 0.1), *seeds).values()) == ranks


def test_seeds_give_mean_and_std_but_versions_are_not_mixed():
    seeds = [made_up("a", error, seed=seed) for seed, error in enumerate((0.1, 0.2, 0.3))]
    stale = made_up("a", 0.9, seed=3, options={"epochs": 1})
    page = render_pages([*seeds, stale], with_pictures=False)["suite-toy.md"]
    page = html.unescape(page).replace("\N{NON-BREAKING HYPHEN}", "-")
    assert "2.00e-1 ± 1.0e-1 (3)" in page and "9.00e-1 (other version)" in page


def timed(name, error, seconds, **fields):
    return made_up(name, error, cost={"predict_seconds_per_sample": seconds}, **fields)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (timed("m", 1e-4, 0.5), (10 + 110 * 1.0) / (1.0 - 0.5)),
        (timed("m", 1e-2, 0.125), (10 + 110 * 1.0) / (0.25 - 0.125)),
        (timed("m", 1e-2, 0.5), math.inf),
        (timed("m", 0.06, 1e-6), None),
        (timed("m", 1e-2, 0.1, hardware="another machine"), None),
        (
            made_up(
                "m", 1e-2, cost={"predict_seconds_per_sample": 1, "solve_seconds": 4, "speedup": 3}
            ),
            (10 + 110 * 4) / (3 - 1),
        ),
    ],
)
def test_break_even_is_against_the_fastest_solver_of_equal_accuracy(model, expected):
    solvers = [
        timed("multigrid", 0.0, 1.0, track="solver"),
        timed("loose", 1e-3, 0.25, track="solver"),
    ]
    (suite,) = group_by_suite([*solvers, model])
    assert break_even(suite, next(row for row in suite.rows if row.model == "m")) == expected


def beside(name, error, seconds, solve=1.0, speedup=0.5, **fields):
    cost = {"predict_seconds_per_sample": seconds, "solve_seconds": solve, "speedup": speedup}
    return made_up(name, error, cost=cost, **fields)


def test_the_advice_is_the_cheapest_model_at_the_floor_and_the_best_of_each_track():
    (suite,) = group_by_suite(
        [
            beside("rough", 0.06, 1e-5, speedup=900),
            beside("hasty", 0.01, 1e-5, speedup=900, shortened=True),
            beside("enough", 0.052, 0.2, track="solver"),
            beside("fine", 0.02, 0.5, speedup=2),
            beside("remote", 0.03, 0.003, solve=0.01, track="hybrid", hardware="a fast machine"),
        ]
    )
    assert [line.cells for line in advice(suite).lines] == [
        {
            "Case": "a-1",
            "Fastest at the floor (solves)": f"enough: 0.20{TIMED_ONCE}",
            "Fastest learned one (solves)": f"fine: 0.50{TIMED_ONCE}",
            "Most accurate learned (MRH¹)": "fine: 2.00e-2",
            "Most accurate hybrid (MRH¹)": "remote: 3.00e-2",
            "Best published (MRH¹)": UNKNOWN,
        }
    ]
    assert "2.0 times as fast as the solver at its accuracy: fine on a-1." in findings(suite)[0]
    assert "fine is first in the learned track" in headline(suite)
    assert "only fine is ever faster than the solver, on 1 case." in headline(suite)


def in_turns(solves, speedup, is_steady=True):
    timing = {"solves": solves, "speedup": speedup, "rival": "2 iterations", "rounds": 6}
    return beside(
        "m", 0.01, solves[1], speedup=speedup[1], timing=timing | {"is_steady": is_steady}
    )


@pytest.mark.parametrize(
    ("record", "texts"),
    [
        (in_turns((0.2, 0.2, 0.21), (2.4, 2.5, 2.5)), ["0.20", "0.50 (2 iterations)", "2.5"]),
        (in_turns((0.4, 0.4, 0.41), (1, 1.09, 1.1)), ["0.40", "0.44 (2 iterations)", "tie"]),
        (
            in_turns((17, 22, 29), (0.01, 0.023, 0.03), False),
            [f"20{UNSTEADY}", "0.5 (2 iterations)", f"0.02{UNSTEADY}"],
        ),
        (
            beside("m", 0.01, 22, speedup=0.02, solver_curve=[(0.1, 0.1), (0.004, 0.44), (0, 1)]),
            [f"22{TIMED_ONCE}", "0.44 (stopped at 4e-3)", f"0.020{TIMED_ONCE}"],
        ),
    ],
)
def test_a_speed_up_is_the_rivals_cost_over_the_models_in_the_digits_that_hold(record, texts):
    (suite,) = group_by_suite([record])
    cells = cost_cells(suite, suite.rows[0])
    assert [cells[name][0] for name in ("Cost (solves)", "Rival (solves)", "Speed-up")] == texts
    assert contest(suite, suite.rows[0]).is_won == (texts[2] == "2.5")


@given(st.floats(1e-6, 1e9), st.floats(0, 2))
def test_a_shown_ratio_is_off_by_less_than_its_spread_or_its_second_digit(value, share):
    shown = float(ratio(value, share * value).replace(",", ""))
    assert abs(shown - value) <= max(share / 2, 0.0501) * value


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
    assert len(pictures) == 2 and all(">a<" in text and ">b<" in text for text in pictures)


@pytest.mark.parametrize(("error", "is_below"), [(0.0524, True), (0.0526, False), (0.01, True)])
def test_a_point_is_below_the_floors_line_just_if_it_reaches_the_floor(error, is_below):
    picture = render_pages([beside("m", error, 0.5)])["plots/toy/a-1+floor.svg"]
    line, point = (
        float(re.search(rf'class="{kind}" d="M[\d.]+ ([\d.]+)', picture)[1])
        for kind in ("rule", "marker")
    )
    assert (point > line) == ("filled" in picture.partition("</style>")[2]) == is_below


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
        for suite in "abc"
        for track in ("learned", "hybrid", "solver")
        for k in range(25)
    ]
    files = render_pages(found, with_pictures=False)
    assert len(files["README.md"].splitlines()) <= 150 and "(suite-c.md)" in files["README.md"]
    assert "learned-24" in files["suite-a.md"]
    Results(Path("board")).add([found[0], found[-1]], replace=False)
    cli("leaderboard board")
    shutil.rmtree("board/results/c")
    cli("leaderboard board")
    assert [path.name for path in Path("board").glob("suite-*")] == ["suite-a.md"]
    Path("board/suite-a.md").write_text("Mine")
    assert "not a generated board" in cli("leaderboard board", status=2).err


def test_published_figures_are_marked_and_not_ranked():
    page = render_pages([made_up("m", 0.1, "uniform-100", suite="full")])["suite-full.md"]
    page = html.unescape(page).replace("\N{NON-BREAKING HYPHEN}", "-")
    assert "mlnet (published)" in page and "2.27e-4 ± 2.7e-5 (3)" in page
    assert "1.00e-1 (other data)" in page and "**2.27" not in page


@given(st.text("ab <>&|*_`[]()!\\~#$:/@.;w", min_size=1).filter(str.strip))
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


def test_the_readmes_findings_are_those_of_the_committed_board():
    suites = {one.name: one for one in group_by_suite(Results(ROOT / "leaderboard").read_all()[0])}
    for case in suites["full"].cases:
        rows = suites["full"].rows_of(case)
        paper = min(row.mrh1 for row in rows if row.published)
        ahead = [r for r in rows if r.is_contender and r.track == "learned" and r.mrh1 < paper]
        assert any(row.cost("train_seconds") < 1800 for row in ahead)
        assert "cookie" in case or "polynomial-chaos" in [row.model for row in ahead]
    assert "no model is faster than the solver" in headline(suites["hard"])
    assert prices.finding(prices.markets(suites["statistics"])).startswith("No model ever pays")


def test_a_model_pays_only_where_no_classical_method_ties_with_it():
    def priced(model, method, solves, outlay=0):
        estimates = [
            {"quantity": "q", "method": method, "tolerance": tolerance, "is_projected": k == 2}
            | {"solves": cost, "outlay": outlay}
            for k, (tolerance, cost) in enumerate(zip((1e-2, 1e-3, 1e-4), solves, strict=True))
        ]
        known = {"mean_field": {}, "variance_field": {}, "quantities": {}, "estimates": estimates}
        return made_up(model, 0.1, statistics=known)

    rows = [priced("exact", "mc", (1e2, 1e4, 1e6)), priced("net", "model", (40, 500, 5e4), 9e3)]
    (market,) = markets = prices.markets(*group_by_suite(rows))
    assert prices.finding(markets).startswith("A model pays: net on a-1 at 0.01")
    assert "net and plain Monte Carlo at 0.1" in prices.verdict(market)
    assert [*prices.price_table(market).lines[1].cells.values()] == (
        ["net", "9,000", "9,500", "≈59,000", "9,000"]
    )


def test_every_committed_row_has_the_code_and_options_of_today():
    committed, _ = Results(ROOT / "leaderboard").read_all()
    built_in = [
        r
        for r in committed
        if (r.builtin or r.format_version == 1)
        and r.seed == 0
        and r.model != "fenics"
        and not r.varied
    ]
    for suite in {record.suite for record in built_in}:
        ours = {(r.case, r.model): r.hashes.job for r in built_in if r.suite == suite}
        cases, models = map(sorted, map(set, zip(*ours, strict=True)))
        jobs = select_jobs(Request.of(suite, models, cases))
        assert ours.items() <= {(j.case.name, j.model): j.hash for j in jobs if not j.seed}.items()


def test_tables_keep_names_as_text_and_put_the_best_in_bold(cli):
    names = {"a_b&c": 0.1, "[x] 50% --y": 0.2, "=1+\\input{z}": 0.3}
    found = [made_up(name, error) for name, error in names.items()]
    Results(Path("board")).add([*found, made_up("hasty", 0.01, shortened=True)], replace=False)
    for _ in range(2):
        cli("leaderboard board --to t.tex")
        cli("leaderboard board --to t.csv")
    text = Path("t.tex").read_text()
    assert r"a\_b\&c & \textbf{1.00e-1} \\" in text and text.count(r"\textbf") == 1
    assert r"{}[x] 50\% -{}-y & 2.00e-1" in text and r"=1+\textbackslash{}input\{z\}" in text
    assert r"hasty (shortened) & 1.00e-2" in text and r"\toprule" in text
    with Path("t.csv").open() as file:
        rows = {line["model"]: line["mrh1"] for line in csv.DictReader(file)}
    assert rows == {"a_b&c": "0.1", "[x] 50% --y": "0.2", "'=1+\\input{z}": "0.3", "hasty": "0.01"}
    Path("paper.tex").write_text("Mine")
    assert "exists" in cli("leaderboard board --to paper.tex", status=2).err
    assert "unknown file type" in cli("leaderboard board --to t.xlsx", status=2).err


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


def test_a_table_takes_a_choice_of_rows_and_has_the_floor_and_the_cost(cli):
    found = [
        beside(m, e, 0.5, case=c, cases=BOTH) for m, e in (("a", 0.01), ("b", 0.1)) for c in BOTH
    ]
    Results(Path("board")).add([*found, made_up("c", 0.1, suite="other")], replace=False)
    cli("leaderboard board --to t.tex --suite TOY --case b-1 --model a --metric mrl2_ref")
    text = Path("t.tex").read_text()
    assert r"Floor & 2.00e-3 &  \\" in text and "$L^2$ error against the reference" in text
    assert r"a & \textbf{1.00e-2}$^\bullet$ & 0.50$^*$ \\" in text
    assert "a-1" not in text and "\nb &" not in text and text.count("begin{table}") == 1
    cli("leaderboard board --to t.csv --model b --model c --metric mrl2")
    lines = list(csv.DictReader(Path("t.csv").read_text().splitlines()))
    assert [line["model"] for line in lines] == ["b", "b", "c"]
    assert "mrl2" in lines[0] and "mrh1" not in lines[0]
    assert (
        "unknown model" in cli("leaderboard board --to t.csv --suite toy --model c", status=2).err
    )
    assert "--to" in cli("leaderboard board --model a", status=2).err
