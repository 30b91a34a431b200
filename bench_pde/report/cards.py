"""What models and problems say of themselves. No code is run for it."""

import functools

from bench_pde.data.suites import builtin_suites, load_suite
from bench_pde.report.rows import Row, SuiteRows
from bench_pde.system.files import one_line
from bench_pde.system.plugins.built_in import builtin_files, declarations, variant_card

SUMMARY_LENGTH = 120


@functools.cache
def _builtin_cards(folder: str) -> dict[str, str]:
    cards = {name: str(declarations(path)["card"]) for name, path in builtin_files(folder).items()}
    tables = [load_suite(suite).options for suite in builtin_suites() if folder == "baselines"]
    bases = {name: one["model"] for t in tables for name, one in t.items() if "model" in one}
    return cards | {name: variant_card(base, cards.get(base, "")) for name, base in bases.items()}


def model_card(row: Row) -> str:
    """A built-in's is that of today, since its docstring may improve while its rows stay."""
    stored = row.records[0] if row.records else None
    if not stored or stored.builtin:
        return _builtin_cards("baselines").get(row.model) or (stored.card if stored else "")
    return stored.card


def summary(card: str) -> str:
    """The first paragraph, cut to fit a table."""
    text = one_line(card.partition("\n\n")[0]).replace("`", "")
    return text if len(text) <= SUMMARY_LENGTH else f"{text[: SUMMARY_LENGTH - 1]}…"


def problem_summaries(suite: SuiteRows) -> dict[str, str]:
    """Of the built-in problems that the suite's cases belong to."""
    names = dict.fromkeys(case.rpartition("-")[0] for case in suite.cases)
    cards = _builtin_cards("datasets")
    return {name: summary(cards[name]) for name in names if name in cards and suite.floors}
