"""Descriptions of models and problems, which are read from their docstrings without running them.

Such a docstring is called a card.
"""

import functools

from bench_pde.data.suites import builtin_suite
from bench_pde.models.options import variant_card
from bench_pde.report.formats import shortened
from bench_pde.report.rows import MeasuredRow, Row
from bench_pde.report.study_page import study_pages
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.system.files import one_line
from bench_pde.system.plugins.built_in import builtin_files, declarations, revision_hash

SUMMARY_LENGTH = 120
# The built-in suites give a solver this tolerance, which its first iteration meets.
ONCE = 1e9
# Every case has these quantities.
QUANTITIES = {
    "integral": "the integral of u over the domain.",
    "energy": "the integral of κ|∇u|² over the domain.",
}


@functools.cache
def _builtin_cards(folder: str) -> dict[str, str]:
    """Return the card of each built-in in the folder "baselines" or "datasets", by its name."""
    return {name: str(declarations(path)["card"]) for name, path in builtin_files(folder).items()}


@functools.cache
def _model_cards(name: str) -> dict[str, str]:
    """Return the cards of the built-in models, and of the variants in the built-in suite `name`."""
    cards = dict(_builtin_cards("baselines"))
    if suite := builtin_suite(name):
        for model, table in suite.options.items():
            if base := table.get("model"):
                changes = suite.options_for(model, builtin=True)
                cards[model] = variant_card(base, changes, cards[base])
    return cards


@functools.cache
def _builtin_adapters() -> dict[str | None, str]:
    """Return the name of each built-in model, by the hash of its current revision."""
    return {revision_hash(path): name for name, path in builtin_files("baselines").items()}


def base_model(suite: SuiteRows, row: Row) -> str:
    """Return the built-in model of which the row's model is a variant, or else its own name."""
    if row.is_public and suite.builtin:
        return str(suite.builtin.options.get(row.model, {}).get("model", row.model))
    adapter = row.records[0].hashes.adapter if isinstance(row, MeasuredRow) else None
    return _builtin_adapters().get(adapter, row.model) if adapter else row.model


def model_card(suite: SuiteRows, row: Row) -> str:
    """Return a row's full description, which for a built-in model is its current docstring."""
    today = _model_cards(suite.name if suite.builtin else "").get(row.model, "")
    return today if row.builtin and today else row.card


def summary(card: str) -> str:
    """Return the first paragraph of a card, shortened to fit into a table."""
    return shortened(one_line(card.partition("\n\n")[0]).replace("`", ""), SUMMARY_LENGTH)


def _solver_setting(suite: SuiteRows, row: Row) -> str:
    """Return a sentence on the grid or the tolerance of a solver's variant, or "" for neither."""
    options = row.options
    if row.is_public and suite.builtin:
        options = suite.builtin.options.get(row.model, {})
    if isinstance(halvings := options.get("halvings"), int):
        cells = suite.protocol.cells
        return f"Here that grid has {cells >> halvings} cells a side instead of {cells}."
    if not isinstance(tolerance := options.get("tolerance"), int | float):
        return ""
    if tolerance >= ONCE:
        return "Here it stops after a single iteration."
    return f"Here it stops at a tolerance of {tolerance:g}."


def what_it_is(suite: SuiteRows, row: Row) -> str:
    """Return one or two sentences that describe the row's model."""
    base = base_model(suite, row)
    if base == row.model or base not in _builtin_cards("baselines"):
        return summary(model_card(suite, row))
    if row.track == "solver" and (setting := _solver_setting(suite, row)):
        remark = setting
    elif base in suite.paper_networks and suite.has_reduced_training(row) and not row.cut_down:
        remark = "It has the full size, but not the paper's training."
    elif row.decays:
        remark = "Here it has fewer training samples on each finer level."
    else:
        notes = (page.variant_note(row) for page in study_pages(suite).values())
        remark = next(filter(None, notes), f"This is {base} with other options.")
    return f"{summary(_builtin_cards('baselines')[base])} {remark}"


def quantity_meaning(case: str, quantity: str) -> str:
    """Return a sentence that defines one of a case's quantities, such as its integral."""
    card = _builtin_cards("datasets").get(case.rpartition("-")[0], "")
    meaning = QUANTITIES.get(quantity) or card.partition(f"quantity `{quantity}` is ")[2]
    return one_line(f"The quantity {quantity} is {meaning or 'defined in the problem file.'}")


def problem_summaries(suite: SuiteRows) -> dict[str, str]:
    """Return a short description of each built-in problem that has been run, by its name."""
    names = dict.fromkeys(case.rpartition("-")[0] for case in suite.cases if case in suite.floors)
    cards = _builtin_cards("datasets")
    return {name: summary(cards[name]) for name in names if name in cards}
