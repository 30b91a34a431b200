"""The README's table and each of its findings are what the committed records give.

A function below checks one finding's claims in words, and returns its phrases that have figures,
with the figures computed from the records. The README must have these phrases and no other figure.
"""

import functools
import math
import re

import pytest

from bench_pde.report.costs import contest
from bench_pde.report.grouping import group_by_suite
from bench_pde.results.directory import Results
from support import ROOT

# Their outputs are weights of fixed modes, so they are not image networks.
MODELS_OF_MODES = ("mean", "polynomial-chaos", "pod-nn", "pca-net")


@functools.cache
def committed(name):
    (suite,) = group_by_suite(Results(ROOT / "leaderboard").test_records(name))
    return suite


def rows_of(suite, model):
    return {row.case: row for row in suite.rows if row.model == model and row.is_contender}


def best_published(suite, case):
    return min(row.mrh1 for row in suite.rows_of(case) if row.published)


def accurate_cases(suite, model):
    """Return the cases on which the model is within 5 % of the solver's error in both norms."""
    return [
        case
        for case, row in rows_of(suite, model).items()
        if all(row.scores[name].mean <= 1.05 * floor for name, floor in suite.floors[case].items())
    ]


def against_the_paper():
    full = committed("full")
    ours, polynomials = rows_of(full, "mlnet-compact"), rows_of(full, "polynomial-chaos")
    ratios = {case: row.mrh1 / best_published(full, case) for case, row in ours.items()}
    lower = [case for case, ratio in ratios.items() if ratio < 0.99]
    (tied,) = (case for case, ratio in ratios.items() if 0.99 <= ratio <= 1.01)
    smooth = [case for case in full.cases if not case.startswith("cookie")]
    assert all(polynomials[case].mrh1 < ours[case].mrh1 for case in smooth)
    records = [record for row in ours.values() for record in row.records]
    assert {(r.environment.threads, r.environment.device) for r in records} == {(1, "cpu")}
    minutes = 10 * math.ceil(max(record.cost.train_seconds for record in records) / 600)
    return [
        f"On {len(lower)} of the {len(full.cases)} cases, `mlnet-compact` has a lower MRH¹",
        f"after under {minutes} minutes of training",
        f"On `{tied}` it ties",
        f"On the {len(smooth)} smooth cases",
    ]


def networks_against_the_solver():
    full, hard = committed("full"), committed("hard")
    for suite in (full, hard):
        for row in suite.rows:
            if row.track == "learned" and row.model not in MODELS_OF_MODES:
                race = contest(suite, row)
                assert not race or race.is_lost
    learned = {row.model for row in hard.rows if row.track == "learned"}
    most = max(len(accurate_cases(hard, model)) for model in learned)
    return [
        f"`mlnet-compact` is as accurate as the solver on "
        f"{len(accurate_cases(full, 'mlnet-compact'))} of the paper's {len(full.cases)} cases",
        f"`fno-compact` on {len(accurate_cases(full, 'fno-compact'))}.",
        f"the solver on {most} of {len(hard.cases)}.",
    ]


def levels():
    decay = committed("decay")
    decaying, control = rows_of(decay, "mlnet-compact-lead"), rows_of(decay, "mlnet-compact-few")
    ratios = [decaying[case].mrh1 / control[case].mrh1 for case in decaying]
    (seeds,) = {row.seeds for row in (*decaying.values(), *control.values())}
    assert min(ratios) > 1
    return [
        f"the MRH¹ of our network is {min(ratios):.1f} to {max(ratios):.1f} times as large",
        f"on {len(ratios)} cases, with {seeds} seeds each",
    ]


def obstacles():
    suite = committed("obstacle")
    races = {row: race for row in suite.rows if (race := contest(suite, row)) and race.is_won}
    won = {row.case for row in races}
    gains = {row.case: races[row].speedup.value for row in races if row.model == "polynomial-chaos"}
    assert gains.keys() == won and all(case.startswith("obstacle-flat") for case in won)
    ours = rows_of(suite, "mlnet-compact")
    lower = [case for case, row in ours.items() if row.mrh1 < best_published(suite, case)]
    assert lower == list(ours)
    minutes = math.ceil(max(row.cost("train_seconds") for row in ours.values()) / 60)
    return [
        f"On {len(won)} of the {len(suite.cases)} obstacle cases",
        f"at least {math.floor(round(min(gains.values()), 1))} times as fast",
        f"On the other {len(suite.cases) - len(won)},",
        f"After at most {minutes} minutes of training",
        f"on all {len(lower)}.",
    ]


def posteriors():
    suite, gains = committed("inverse"), {}
    for case in suite.cases:
        costs = {
            (row.model, price.method): price.solves + price.outlay
            for row in suite.rows_of(case)
            for price in row.records[0].posteriors.prices
            if price.solves and not price.is_projected
        }
        without = min(cost for (_, method), cost in costs.items() if method != "model")
        cheaper = {model: without / cost for (model, _), cost in costs.items() if cost < without}
        assert cheaper.keys() <= {"reduced-basis", *MODELS_OF_MODES}
        if cheaper:
            assert max(cheaper, key=cheaper.get) == "reduced-basis"
            gains[case] = cheaper["reduced-basis"]
    ((case, gain),) = gains.items()
    return [
        f"On `{case}`, a reduced basis model cuts the time by a factor of {gain:.1f}",
        f"On the other {len(suite.cases) - 1} cases that we tried, it is cheapest",
    ]


def means():
    suite, tolerances = committed("statistics"), set()
    for case in suite.cases:
        costs = [c for row in suite.rows_of(case) for c in row.records[0].statistics.estimates]
        for tolerance in {cost.tolerance for cost in costs}:
            totals = [(c.method, c.solves + c.outlay) for c in costs if c.tolerance == tolerance]
            classical = min(total for method, total in totals if method in ("qmc", "mlmc"))
            with_model = min(total for method, total in totals if method.startswith("model"))
            assert classical <= 1.1 * with_model
            tolerances.add(tolerance)
    return [f"down to a standard error of {100 * min(tolerances):g} %"]


FINDINGS = {
    "One CPU core matches or beats the paper's errors.": against_the_paper,
    "Image networks are often less accurate than the solver, and never faster.": (
        networks_against_the_solver
    ),
    "Training data from coarser grids did not help `mlnet-compact`.": levels,
    "With a flat, fixed obstacle, polynomials beat the solver.": obstacles,
    "A trained model can speed up Bayesian inversion.": posteriors,
    "Models hardly speed up Monte Carlo estimates.": means,
}


def readme_findings():
    """Return the text of each finding by its bold title, without the addresses of its links."""
    section = (ROOT / "README.md").read_text("utf-8").partition("## Findings")[2].partition("\n## ")
    texts = (
        re.sub(r"\[(.*?)\]\(.*?\)", r"\1", " ".join(b.split())) for b in section[0].split("\n- ")
    )
    return dict(re.fullmatch(r"\*\*(.*?)\*\* (.*)", text).groups() for text in list(texts)[1:])


def test_every_finding_in_the_readme_has_a_check():
    assert list(readme_findings()) == list(FINDINGS)


@pytest.mark.parametrize("title", FINDINGS)
def test_a_finding_in_the_readme_has_the_figures_of_the_committed_records(title):
    text = readme_findings()[title]
    for phrase in FINDINGS[title]():
        assert phrase in text
        text = text.replace(phrase, "")
    assert not re.search(r"[0-9]", text), "a figure is not checked"


def test_the_table_in_the_readme_has_the_errors_of_the_committed_records():
    section = (ROOT / "README.md").read_text("utf-8").partition("## Results")[2].partition("\n## ")
    lines = [line.replace("`", "") for line in section[0].splitlines() if line.startswith("| ")]
    (_, *headings), *table = (line.strip("| ").split(" | ") for line in lines)
    published_names = {"mlnet": "ML-Net (published)", "unetseq": "UNetSeq (published)"}
    assert table
    for case, *figures in table:
        errors = {
            published_names[row.model] if row.published else row.model: row.mrh1
            for row in committed("full").rows_of(case)
            if row.published or row.is_contender
        }
        expected = [float(f"{errors[heading]:.2e}") for heading in headings]
        assert [float(figure) for figure in figures] == expected
