import math
import re

import pytest
from hypothesis import given, strategies as st

from bench_pde.report.costs import break_even, contest
from bench_pde.report.findings import advice, finding
from bench_pde.report.formats import UNKNOWN, ratio
from bench_pde.report.grouping import group_by_suite
from bench_pde.report.pages import render_pages
from bench_pde.report.ranking_table import ranking
from bench_pde.report.row_details import case_table
from bench_pde.report.terms import TIMED_ONCE, UNSTEADY
from bench_pde.studies.means.comparison import markets
from bench_pde.studies.means.page import price_table
from support import beside, made_up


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


def test_the_advice_is_the_cheapest_model_at_the_floor_and_the_finding_names_the_best():
    (suite,) = group_by_suite(
        [
            beside("rough", 0.06, 1e-5, speedup=900),
            beside("hasty", 0.01, 1e-5, speedup=900, shortened=True),
            beside("enough", 0.052, 0.2, track="solver"),
            beside("fine", 0.02, 0.5, speedup=2),
            beside("remote", 0.03, 0.003, solve=0.01, track="hybrid", hardware="a fast machine"),
        ]
    )
    (line,) = advice(suite).lines
    assert line.cells["Method"] == "enough, a classical solver"
    assert [fact.text for fact in finding(suite)] == ["fine.", "fine on 1 of 1 case.", "remote."]


@pytest.mark.parametrize(("speedup", "method"), [(0.8, "the solver"), (2, "m")])
def test_a_model_is_advised_only_if_it_is_faster_than_the_solver(speedup, method):
    (suite,) = group_by_suite([beside("m", 0.01, 0.4, speedup=speedup)])
    assert advice(suite).lines[0].cells["Method"] == method


def test_nothing_is_said_of_the_speed_of_a_row_that_was_not_timed():
    (suite,) = group_by_suite([beside("quick", 0.02, 0.5, speedup=2), made_up("untimed", 0.01)])
    assert finding(suite)[1].text == "quick on 1 of 1 case. Not timed on a CPU here: untimed."
    column = [line.cells["Cases both as accurate and faster"] for line in ranking(suite).lines]
    assert column == [UNKNOWN, "1 of 1"]


@pytest.mark.parametrize(("cost", "is_faster"), [(0.45, True), (0.48, False), (0.52, False)])
def test_a_tie_is_not_drawn_as_faster(cost, is_faster):
    curves = {"solver_curve": [(0.001, 0.5), (0, 1)], "solver_curve_l2": [0.001, 0]}
    record = beside("m", 0.01, cost, speedup=0.5 / cost, **curves)
    picture = render_pages([record])["plots/toy/a-1.svg"]
    edge, point = (
        float(re.search(rf'class="{kind}" d="M([\d.]+)', picture)[1])
        for kind in ("shaded", "marker")
    )
    assert (point < edge) == is_faster


def in_turns(solves, speedup, is_steady=True):
    timing = {"solves": solves, "speedup": speedup, "rival": "2 iterations", "rounds": 6}
    return beside(
        "m",
        0.01,
        solves[1],
        speedup=speedup[1],
        timing=timing | {"is_steady": is_steady},
        solver_curve_l2=[0.0],
    )


@pytest.mark.parametrize(
    ("record", "texts"),
    [
        (
            in_turns((0.2, 0.2, 0.21), (2.4, 2.5, 2.5)),
            ["0.20", "2 iterations, which costs 0.50 solves", "2.5"],
        ),
        (
            in_turns((0.4, 0.4, 0.41), (1, 1.09, 1.1)),
            ["0.40", "2 iterations, which costs 0.44 solves", "about 1"],
        ),
        (
            in_turns((17, 22, 29), (0.01, 0.023, 0.03), False),
            [f"20{UNSTEADY}", "2 iterations, which costs 0.5 solves", f"0.02{UNSTEADY}"],
        ),
        (
            beside(
                "m",
                0.01,
                22,
                speedup=0.02,
                solver_curve=[(0.1, 0.1), (0.004, 0.44), (0, 1)],
                solver_curve_l2=[0.1, 0.004, 0],
            ),
            [f"22{TIMED_ONCE}", "stopped at 4e-3, which costs 0.44 solves", f"0.020{TIMED_ONCE}"],
        ),
    ],
)
def test_a_speed_up_is_the_rivals_cost_over_the_models_in_the_digits_that_hold(record, texts):
    (suite,) = group_by_suite([record])
    (line,) = case_table(suite, "a-1", ()).lines
    solver = next(fact.text for fact in line.facts if fact.label == "Solver at equal accuracy")
    assert [line.cells["Cost (solves)"], solver, line.cells["Speed-up"]] == texts
    assert contest(suite, suite.rows[0]).is_won == (texts[2] == "2.5")


@given(st.floats(1e-6, 1e9), st.floats(0, 2))
def test_a_shown_ratio_is_off_by_less_than_its_spread_or_its_second_digit(value, share):
    shown = float(ratio(value, share * value).replace(",", ""))
    assert abs(shown - value) <= max(share / 2, 0.0501) * value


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
    (suite,) = group_by_suite(rows)
    (market,), (fact,) = markets(suite), finding(suite)
    assert fact.text.startswith("1 of 1.") and "On a-1, net is cheapest at 0.01" in fact.text
    assert [method.name for method in market.winners(1e-3)] == ["net", "plain Monte Carlo"]
    assert [*price_table(market).lines[1].cells.values()][:5] == (
        ["net", "9,000", "9,500", "≈59,000", "9,000"]
    )
