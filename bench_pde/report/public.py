"""The public leaderboard: which records belong on it, and the summary that the package carries.

A user's own leaderboard shows the summary's rows among the user's rows. The summary holds no
records, so its rows are never counted as finished jobs, and are never merged.
"""

import functools
import json
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from bench_pde.data.suites import Protocol, builtin_suites, load_suite
from bench_pde.report.cards import model_card, summary
from bench_pde.report.rows import MeasuredRow, PublicRow, Score
from bench_pde.report.seed_costs import SeedCosts
from bench_pde.report.suite_rows import SuiteRows
from bench_pde.results.costs import Cost, Timing
from bench_pde.results.directory import SUMMARY_FILE
from bench_pde.results.record import Record
from bench_pde.results.scores import METRICS
from bench_pde.system.files import bundled

FORMAT_VERSION = 4
# The suite smoke only shows that an installation works.
PRIVATE_SUITES = ("smoke",)
COSTS = (
    "predict_seconds_per_sample",
    "solve_seconds",
    "speedup",
    "train_seconds",
    "parameters",
    "train_samples",
    "validation_samples",
    "full_solve_equivalents",
    "full_solves_spent",
)


@functools.cache
def _public_protocols() -> dict[str, Protocol]:
    """Return the protocol of each built-in suite that the public leaderboard accepts, by name."""
    names = (name for name in builtin_suites() if name not in PRIVATE_SUITES)
    return {name: load_suite(name).protocol() for name in names}


def objection(record: Record) -> str | None:
    """Return the reason why a record may not stand on the public leaderboard, or None if it may."""
    if not (protocol := _public_protocols().get(record.suite)):
        return f"'{record.suite}' is no public suite; those are {', '.join(_public_protocols())}"
    if record.split != "test":
        return "it is a score on validation samples"
    if record.case not in protocol.cases:
        return f"{record.case} is no case of the suite '{record.suite}'"
    if record.protocol.data_hash("", "") != protocol.data_hash("", ""):
        return f"its grids or sample counts are not those of the suite '{record.suite}'"
    return None


def _short(value: Any) -> Any:
    """Return a value with every float in it, also in nested lists, rounded to six digits."""
    if isinstance(value, list | tuple):
        return [*map(_short, value)]
    return float(f"{value:.6g}") if isinstance(value, float) else value


def _line(row: MeasuredRow) -> list[Any]:
    """Return the row as the summary stores it, with the costs of the seed whose timing it shows."""
    seed = row.shown_costs or SeedCosts.of(row.records[0])
    scores = [[score.mean, *filter(None, [score.std])] for score in row.scores.values()]
    timing = seed.timing and [getattr(seed.timing, name) for name in Timing.model_fields]
    costs = [getattr(seed.cost, name) for name in COSTS]
    rival = [seed.rival, seed.is_matched_in_l2]
    options = {name: row.options[name] for name in ("epochs", "decay") if name in row.options}
    training = [row.seeds, row.is_stochastic, row.trials, row.cut_down, options]
    figures = _short([scores, costs, timing])
    return [row.model, row.track, row.self_reported, training, *figures, rival, seed.is_on_gpu]


def render_summary(suites: Sequence[SuiteRows]) -> str:
    """Return the JSON text of the summary of these suites' ranked rows.

    Each row has its own line, so that a new row is a small change in git.
    """
    lines, cards = [], {}
    for suite in suites:
        for row in (row for row in suite.measured if row.is_contender):
            lines.append([suite.name, row.case, row.records[0].hashes.data, *_line(row)])
            if not row.builtin:
                cards[row.model] = summary(model_card(suite, row))
    text = ",\n".join(json.dumps(line, separators=(",", ":")) for line in lines)
    return (
        f'{{"format_version":{FORMAT_VERSION},"cards":{json.dumps(cards)},"rows":[\n{text}\n]}}\n'
    )


@functools.cache
def _summary() -> dict[str, Any]:
    """Return the parsed summary that the package carries, or an empty summary if it has none."""
    path = bundled("leaderboard") / SUMMARY_FILE
    return dict(json.loads(path.read_bytes())) if path.exists() else {"cards": {}, "rows": []}


def public_solves(suite: str, model: str) -> tuple[float, float] | None:
    """Return what a model's training and one prediction cost on the public leaderboard, in solves.

    Both figures are medians over the cases of the suite. Return None if no row ran on a CPU.
    """
    rows = (
        _row(case, METRICS, line)
        for name, case, _, *line in _summary()["rows"]
        if (name, line[0]) == (suite, model)
    )
    costs = [seed.cost for row in rows for seed in row.seed_costs if not seed.is_on_gpu]
    solves = [
        ((cost.train_seconds or 0) / unit, (cost.predict_seconds_per_sample or 0) / unit)
        for cost in costs
        if (unit := cost.solve_seconds)
    ]
    if not solves:
        return None
    training, predicting = map(statistics.median, zip(*solves, strict=True))
    return training, predicting


def _row(case: str, metrics: Iterable[str], line: list[Any]) -> PublicRow:
    """Return the row that `_line` has stored. `metrics` names its scores in their order."""
    model, track, self_reported, training, scores, costs, timing, rival, is_on_gpu = line
    seeds, is_stochastic, trials, cut_down, options = training
    cost = Cost(**dict(zip(COSTS, costs, strict=True)))
    seed = SeedCosts(
        cost=cost,
        timing=timing and Timing(**dict(zip(Timing.model_fields, timing, strict=True))),
        is_on_gpu=is_on_gpu,
        rival=rival[0],
        is_matched_in_l2=rival[1],
        training_solve_seconds=cost.solve_seconds,
    )
    card = _summary()["cards"].get(model)
    return PublicRow(
        case=case,
        model=model,
        track=track,
        scores={metric: Score(*score) for metric, score in zip(metrics, scores, strict=True)},
        seeds=seeds,
        builtin=card is None,
        card=card or "",
        options=options,
        cut_down=cut_down,
        is_stochastic=is_stochastic,
        trials=trials,
        self_reported=self_reported,
        seed_costs=[seed],
        shown_costs=seed if cost.predict_seconds_per_sample else None,
    )


def with_public_rows(suite: SuiteRows) -> SuiteRows:
    """Return the suite, with the public rows that are on the same data as any of its own rows.

    A built-in model that the user has run on all those cases is not added a second time.
    """
    own = [row for row in suite.measured if not row.flaw]
    own_data = {(suite.name, row.case, row.records[0].hashes.data) for row in own}
    rows = [
        _row(case, suite.metrics, line)
        for name, case, data, *line in _summary()["rows"]
        if (name, case, data) in own_data
    ]
    run = {(row.case, row.model) for row in own if row.is_contender and row.builtin}
    wanted = {row.model for row in rows if (row.case, row.model) not in run}
    rows = [row for row in rows if row.model in wanted]
    return replace(suite, rows=[*suite.rows, *rows]) if rows else suite
