"""The leaderboard says which rows are on cubes, and never compares them with rows on squares."""

import io

import pandas as pd
import pytest

from bench_pde.report.grouping import group_by_suite
from bench_pde.report.pages import render_pages
from bench_pde.report.ranking import standings
from support import beside, made_up


def test_a_suite_of_cubes_gives_its_nodes_and_says_whether_a_model_beats_the_solver():
    page = render_pages([beside("m", 0.01, 0.2, speedup=3, dimension=3)])["suite-toy.md"]
    assert "20 cells along each side of a cube (9,261 nodes)" in page
    assert "80 cells (531,441 nodes)" in page
    assert "**Faster than the solver, and as accurate**: m on 1 of 1 case" in page


def test_squares_and_cubes_of_one_suite_are_ranked_apart():
    cases = {"cases": ("a-1", "b-1")}
    records = [made_up("m", 0.1, **cases), made_up("n", 0.2, **cases)]
    records += [made_up(m, x, "b-1", dimension=3, **cases) for m, x in [("m", 0.9), ("n", 0.3)]]
    orders = {
        suite.label: [(s.label, s.rank, len(s.rows)) for s in standings(suite, "learned")]
        for suite in group_by_suite(records)
    }
    assert orders == {
        "toy (on squares)": [("m", "1", 1), ("n", "2", 1)],
        "toy (on cubes)": [("n", "1", 1), ("m", "2", 1)],
    }
    files = render_pages(records, with_pictures=False)
    _, squares, cubes = files["suite-toy.md"].split("\n# Suite toy ")
    assert "a-1" in squares and "b-1" not in squares and "cube" not in squares
    assert "b-1" in cubes and "a-1" not in cubes and "side of a cube" in cubes
    rows = pd.read_csv(io.StringIO(files["all-rows.csv"]))
    assert set(zip(rows.suite, rows.case, rows.dimension, strict=True)) == {
        ("toy", "a-1", 2),
        ("toy", "b-1", 3),
    }


@pytest.mark.parametrize("dimensions", [(2,), (3,), (2, 3)])
@pytest.mark.parametrize("listed", ["a-2", "a-3"])
def test_a_page_is_named_after_its_suite_whatever_else_has_run(dimensions, listed):
    records = [made_up("m", 0.1, f"a-{d}", dimension=d, cases=[listed]) for d in dimensions]
    records.append(made_up("namesake", 0.1, suite="toy-3d"))
    files = render_pages(records, with_pictures=False)
    assert {name for name in files if "suite-" in name} == {"suite-toy.md", "suite-toy-3d.md"}
    assert {d for d in (2, 3) if f"a-{d}" in files["suite-toy.md"]} >= {*dimensions}
    assert "namesake" in files["suite-toy-3d.md"] and "toy-3d" not in files["suite-toy.md"]


def test_a_finding_gives_a_count_for_every_model_that_it_mentions():
    records = [beside(f"m{k}", 0.01, 0.2, speedup=3) for k in range(8)]
    page = render_pages(records, with_pictures=False)["README.md"]
    assert "m4 on 1 of 1 case; and 3 other models on at most 1 case." in page
