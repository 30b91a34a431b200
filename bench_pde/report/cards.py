"""What models and problems say of themselves. No code is run for it."""

import functools

from bench_pde.data.suites import builtin_suite
from bench_pde.models.options import variant_card
from bench_pde.report import terms
from bench_pde.report.formats import shortened
from bench_pde.report.rows import Row, SuiteRows
from bench_pde.system.files import one_line
from bench_pde.system.plugins.built_in import builtin_files, declarations

SUMMARY_LENGTH = 120


@functools.cache
def _builtin_cards(folder: str) -> dict[str, str]:
    return {name: str(declarations(path)["card"]) for name, path in builtin_files(folder).items()}


@functools.cache
def _model_cards(name: str) -> dict[str, str]:
    """With the variants of the built-in suite of this name."""
    cards = dict(_builtin_cards("baselines"))
    if suite := builtin_suite(name):
        for model, table in suite.options.items():
            if base := table.get("model"):
                changes = suite.options_for(model, builtin=True)
                cards[model] = variant_card(base, changes, cards[base])
    return cards


def model_card(suite: SuiteRows, row: Row) -> str:
    """A built-in's is that of today, since its docstring may improve while its rows stay."""
    stored = row.records[0] if row.records else None
    today = _model_cards("" if suite.is_namesake else suite.name).get(row.model, "")
    return (today if not stored or stored.builtin else "") or (stored.card if stored else "")


def quantity_meaning(case: str, quantity: str) -> str:
    """A sentence, for one that every case has, or that a built-in problem's card defines."""
    card = _builtin_cards("datasets").get(case.rpartition("-")[0], "")
    meaning = terms.QUANTITIES.get(quantity) or card.partition(f"quantity `{quantity}` is ")[2]
    return one_line(f"Here, {quantity} is {meaning or 'as its problem file defines it.'}")


def summary(card: str) -> str:
    """The first paragraph, cut to fit a table."""
    return shortened(one_line(card.partition("\n\n")[0]).replace("`", ""), SUMMARY_LENGTH)


def problem_summaries(suite: SuiteRows) -> dict[str, str]:
    """Of the built-in problems that the suite's cases belong to."""
    names = dict.fromkeys(case.rpartition("-")[0] for case in suite.cases)
    cards = _builtin_cards("datasets")
    return {name: summary(cards[name]) for name in names if name in cards and suite.floors}
