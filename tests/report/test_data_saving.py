import numpy as np

from bench_pde.report.data_saving import TITLE, saving_tables
from bench_pde.report.pages import render_pages
from bench_pde.report.rows import group_by_suite
from support import made_up


def network(name, error, data, decay, **fields):
    cost = {"full_solve_equivalents": data}
    options = {"epochs": 1} | ({"decay": True} if decay else {})
    return made_up(name, error, cost=cost, options=options, **fields)


def test_the_winner_is_named_among_networks_of_equal_data_cost():
    found = [
        network("decaying", 0.01, 232.4, True),
        network("control", 0.03, 232, False),
        network("single", 0.2, 232, False),
        network("decaying-tenth", 0.1, 22.8, True),
        network("control-tenth", 0.05, 23, False),
        network("rich", 1e-4, 1000, False),
        network("hasty", 1e-4, 232, False, shortened=True),
        made_up("no-network", 1e-4, cost={"full_solve_equivalents": 232}),
    ]
    whole, tenth = saving_tables(*group_by_suite(found))
    assert [line.model for line in whole.lines] == ["decaying", "control", "single"]
    assert whole.note.startswith("decaying wins, with decaying counts. The MRH¹ of control,")
    assert tenth.note.startswith("control-tenth wins, with every sample on all levels.")
    assert "3.0 times" in whole.note and "2.0 times" in tenth.note and "23 solves" in tenth.title
    assert TITLE in render_pages(found, with_pictures=False)["suite-toy.md"]
    assert TITLE not in render_pages(found[1:3], with_pictures=False)["suite-toy.md"]


def test_a_difference_within_the_noise_of_the_test_samples_is_a_tie():
    errors = np.geomspace(0.01, 1, 16)
    found = [network("a", errors, 10, True), network("b", 1.01 * errors[::-1], 10, False)]
    (table,) = saving_tables(*group_by_suite(found))
    assert "ties with b" in table.note and all(line.bold for line in table.lines)
