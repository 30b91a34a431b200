"""The leaderboard ranks the latest data, one version of each model, and no luck of a seed."""

from pathlib import Path

import numpy as np
import pytest

from bench_pde.report.grouping import group_by_suite
from bench_pde.report.ranking import standings
from bench_pde.results.directory import Results
from bench_pde.results.versions import UNCLEAR_DATA
from support import made_up, write

BOTH = ("a-1", "b-1")


def ranks(records):
    (suite,) = group_by_suite(records)
    return {one.rows[0].label: one.rank for one in standings(suite, "learned")}


def flaws():
    (suite,) = group_by_suite(Results(Path("runs")).read_all()[0])
    return {row.model: row.flaw for row in suite.rows}


def write_suite(slope=0.3, test_samples=8):
    write(
        "tilt.py",
        f"""\
        import numpy as np
        from bench_pde import Problem
        class Tilt(Problem):
            standard_p = (2,)
            def coefficient(self, y, cells):
                x = np.linspace(0, 1, cells + 1)
                return np.exp({slope} * np.add.outer(y[0] * x, y[1] * x))
        """,
    )
    write(
        "own.toml",
        f"""\
        cells = 10
        reference_cells = 20
        cases = ["tilt.py"]
        samples = {{ train = 16, validation = 4, test = {test_samples} }}
        options.other.model = "mean"
        options.third.model = "mean"
        """,
    )


@pytest.mark.parametrize("change", [{"slope": 1.25}, {"test_samples": 12}])
def test_the_latest_data_counts_against_a_majority_and_after_a_change_back(cli, change):
    write_suite()
    cli("run --suite own.toml --model mean --model other --model third")
    write_suite(**change)
    cli("run --suite own.toml --model mean")
    assert flaws() == {"mean": None, "other": "other data", "third": "other data"}
    write_suite()
    assert "0 to run" in cli("run --suite own.toml --model other").out
    assert flaws() == {"mean": "other data", "other": None, "third": None}


def test_nothing_is_ranked_if_the_records_do_not_say_which_data_is_the_latest():
    records = [made_up("a", 0.1), made_up("b", 0.2), made_up("c", 0.3, problem="f" * 16)]
    (suite,) = group_by_suite(records)
    assert {row.flaw for row in suite.rows} == {UNCLEAR_DATA}
    assert not any(ranks(records).values()) and not suite.floors


def test_other_options_on_another_case_make_two_models_and_neither_is_ranked():
    def model(name, *epochs):
        return [
            made_up(name, 0.1, case, cases=BOTH, options={"epochs": count, "width": 4})
            for case, count in zip(BOTH, epochs, strict=True)
        ]

    assert ranks([*model("mixed", 1, 50), *model("whole", 5, 5)]) == {
        "whole": "1",
        "mixed (epochs=1)": "",
        "mixed (epochs=50)": "",
    }


def trained(name, *errors, case="a-1", cases=("a-1",)):
    return [
        made_up(name, error, case, cases=cases, seed=seed, stochastic=True)
        for seed, error in enumerate(errors)
    ]


@pytest.mark.parametrize(("error", "expected"), [(0.2, ["1=", "1="]), (0.3, ["1", "2"])])
def test_a_model_with_one_seed_varies_by_30_percent_however_steady_others_are(error, expected):
    """Two such models are apart at 95 % from a factor of exp(1.96 * 0.3 * sqrt(2)) = 2.3."""
    pair = [*trained("a", 0.1), *trained("b", error)]
    for others in ([], trained("steady", 0.9, 0.9001, 0.9002)):
        found = ranks([*pair, *others])
        assert [found["a"], found["b"]] == expected


def test_a_model_with_one_seed_varies_as_much_as_the_least_steady_model():
    found = ranks([*trained("a", 0.1), *trained("b", 0.3), *trained("wild", 10, 50, 200)])
    assert found["a"] == found["b"] == "1="


def test_a_models_seeds_on_another_case_give_its_spread():
    records = [*trained("a", 0.1), *trained("b", 0.12)]
    for name in "ab":
        records += trained(name, 0.5, 0.501, 0.502, case="z-1")
    assert ranks(records) == {"a": "1", "b": "2"}


@pytest.mark.parametrize(("seeds", "case_count"), [(1, 1), (1, 6), (3, 6)])
def test_copies_of_one_model_are_separated_no_more_often_than_is_claimed(seeds, case_count):
    """A seed has the same luck on every case. At 5 %, over 11 of 100 has a chance of 0.4 %."""
    random, separated = np.random.default_rng(0), 0
    cases = [f"case-{number}" for number in range(case_count)]
    for _ in range(100):
        records = trained("steady", 9, 9.001, 9.002, case=cases[0], cases=cases)
        for name in "ab":
            errors = 0.5 * random.lognormal(sigma=0.3, size=seeds)
            for case in cases:
                records += trained(name, *errors, case=case, cases=cases)
        found = ranks(records)
        separated += found["a"].rstrip("=") != found["b"].rstrip("=")
    assert separated <= 11
