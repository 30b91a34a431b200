from dataclasses import replace

import pytest

from bench_pde.report.advice import headline
from bench_pde.report.data_saving import TITLE, saving_tables
from bench_pde.report.pages import render_pages
from bench_pde.report.rows import group_by_suite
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
    (table,) = saving_tables(*group_by_suite(found))
    assert [(line.model, bool(line.bold)) for line in table.lines] == [
        ("decaying", True),
        ("control", False),
    ]
    assert "0.333 times that of the control on a-1 (clear at 95 %)" in table.note
    assert TITLE in render_pages(found, with_pictures=False)["suite-toy.md"]
    assert TITLE not in render_pages(found[1:], with_pictures=False)["suite-toy.md"]


@pytest.mark.parametrize(
    ("errors", "stochastic", "answer"),
    [
        ((0.05, 0.05), False, "Yes:"),
        ((0.05, 0.2), False, "On some cases:"),
        ((0.1, 0.2), False, "No:"),
        ((0.1, 0.1), False, "No saving shows:"),
        ((0.07, 0.07), True, "No saving shows:"),
        ((), False, "Not known:"),
    ],
)
def test_the_answer_comes_first(errors, stochastic, answer):
    cases = ("a-1", "b-1")
    found = [network("control", 0.1, 10, False, case=case) for case in cases]
    found += [
        network("decaying", error, 10, True, case=case, stochastic=stochastic)
        for error, case in zip(errors, cases, strict=False)
    ]
    (suite,) = group_by_suite(found)
    text = headline(replace(suite, question="Do levels save data on a small grid?"))
    assert text.startswith(answer)
    assert not errors or f"at {suite.protocol.cells} cells" in text
