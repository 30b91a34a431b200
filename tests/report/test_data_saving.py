import pytest

from bench_pde.report.findings import finding
from bench_pde.report.grouping import group_by_suite
from bench_pde.report.pages import render_pages
from bench_pde.studies.data_saving.page import TITLE, tables
from support import made_up


def network(name, error, spent, decay, adapter="a" * 16, **fields):
    cost = {"full_solve_equivalents": 232, "full_solves_spent": spent}
    record = made_up(name, error, cost=cost, options={"decay": decay}, **fields)
    return record.model_copy(
        update={"hashes": record.hashes.model_copy(update={"adapter": adapter})}
    )


def test_a_network_meets_only_itself_at_the_cost_that_was_spent():
    found = [
        network("decaying", 0.01, 309.4, True),
        network("control", 0.03, 309, False),
        network("nominal", 0.2, 232, False),
        network("another", 1e-4, 309, False, adapter="b" * 16),
        network("hasty", 1e-4, 309, False, shortened=True),
    ]
    (table,) = tables(*group_by_suite(found))
    (line,) = table.lines
    assert table.title == (
        "decaying on multilevel data, against the control control on fine samples alone"
    )
    assert (line.cells["Ratio"], line.cells["Multilevel training is"]) == ("0.33", "better")
    assert TITLE in render_pages(found, with_pictures=False)["suite-toy.md"]
    assert TITLE not in render_pages(found[1:], with_pictures=False)["suite-toy.md"]


@pytest.mark.parametrize(
    ("errors", "stochastic", "answer"),
    [
        ((0.05, 0.05), False, "2 of 2. "),
        ((0.05, 0.2), False, "1 of 2. "),
        ((0.1, 0.2), False, "0 of 2. "),
        ((0.07, 0.07), True, "0 of 2. "),
        ((), False, "No network has a control"),
    ],
)
def test_the_finding_counts_the_clear_gains_of_one_named_network(errors, stochastic, answer):
    cases = ("a-1", "b-1")
    declared = {"finding": "levels", "cases": cases}
    found = [network("control", 0.1, 10, False, case=case, **declared) for case in cases]
    found += [
        network("decaying", error, 10, True, case=case, stochastic=stochastic, **declared)
        for error, case in zip(errors, cases, strict=False)
    ]
    (fact,) = finding(*group_by_suite(found))
    assert fact.text.startswith(answer)
    assert not errors or ("decaying" in fact.label and "At 20 cells" in fact.text)
