"""The public board: what belongs on it, and the summary of it that the package carries.

A user's own board shows the summary's rows among theirs. They are no records, so nothing counts
them as finished jobs or merges them.
"""

import functools
import json
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from bench_pde.data.suites import Protocol, builtin_suites, load_suite
from bench_pde.report.cards import model_card, summary
from bench_pde.report.costs import timed_record
from bench_pde.report.rows import Row, Score, SuiteRows
from bench_pde.results.directory import SUMMARY_FILE
from bench_pde.results.record import Cost, Environment, Metrics, Record, Timing
from bench_pde.system.files import bundled

FORMAT_VERSION = 3
# It only shows that an installation works.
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
    names = (name for name in builtin_suites() if name not in PRIVATE_SUITES)
    return {name: load_suite(name).protocol() for name in names}


def objection(record: Record) -> str | None:
    """Why a record may not stand on the public board."""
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
    if isinstance(value, list | tuple):
        return [*map(_short, value)]
    return float(f"{value:.6g}") if isinstance(value, float) else value


def _line(row: Row) -> list[Any]:
    """Return the scores over all seeds, and the costs of the seed whose timing the row shows."""
    first = timed_record(row) or row.records[0]
    timing = first.timing
    scores = [[score.mean, *filter(None, [score.std])] for score in row.scores.values()]
    timed = timing and [getattr(timing, name) for name in Timing.model_fields]
    costs = [getattr(first.cost, name) for name in COSTS]
    curve = [[], []] if timing else [first.solver_curve, first.solver_curve_l2]
    rival = [*curve, bool(first.solver_curve_l2)]
    gpu = [row.hardware] if first.is_timed_on_gpu else []
    options = {name: first.options[name] for name in ("epochs", "decay") if name in first.options}
    made = [row.seeds, first.stochastic, row.trials, row.cut_down, options]
    facts = [row.model, row.track, first.source, made]
    return [*facts, *_short([scores, costs, timed, rival]), *gpu]


def render_summary(suites: Sequence[SuiteRows]) -> str:
    """One row to a line, so that a new row is a small change."""
    rows = [(suite, row) for suite in suites for row in suite.rows if row.is_contender]
    lines = [[s.name, r.case, r.records[0].hashes.data, *_line(r)] for s, r in rows]
    cards = {r.model: summary(model_card(s, r)) for s, r in rows if not r.records[0].builtin}
    text = ",\n".join(json.dumps(line, separators=(",", ":")) for line in lines)
    return (
        f'{{"format_version":{FORMAT_VERSION},"cards":{json.dumps(cards)},"rows":[\n{text}\n]}}\n'
    )


@functools.cache
def _summary() -> dict[str, Any]:
    path = bundled("leaderboard") / SUMMARY_FILE
    return dict(json.loads(path.read_bytes())) if path.exists() else {"cards": {}, "rows": []}


def public_solves(suite: str, model: str) -> tuple[float, float] | None:
    """The median solves of a training and of a prediction in the model's public rows."""
    lines = (line for name, _, _, *line in _summary()["rows"] if (name, line[0]) == (suite, model))
    costs = [Cost(**dict(zip(COSTS, line[5], strict=True))) for line in lines if not line[8:]]
    solves = [
        ((cost.train_seconds or 0) / unit, (cost.predict_seconds_per_sample or 0) / unit)
        for cost in costs
        if (unit := cost.solve_seconds)
    ]
    if not solves:
        return None
    training, predicting = map(statistics.median, zip(*solves, strict=True))
    return training, predicting


def _row(like: Record, metrics: Iterable[str], line: list[Any]) -> Row:
    model, track, source, made, scores, costs, timed, rival, *gpu = line
    seeds, stochastic, trials, cut_down, options = made
    found = {metric: Score(*score) for metric, score in zip(metrics, scores, strict=True)}
    card = _summary()["cards"].get(model)
    stand_in = Record.model_construct(
        **{name: getattr(like, name) for name in ("suite", "case", "protocol", "hashes")},
        **{"model": model, "track": track, "seed": 0, "status": "ok"},
        builtin=card is None,
        card=card or "",
        source=source,
        options=options,
        stochastic=stochastic,
        trials_stated=trials,
        cost=Cost(**dict(zip(COSTS, costs, strict=True))),
        timing=timed and Timing(**dict(zip(Timing.model_fields, timed, strict=True))),
        solver_curve=rival[0],
        solver_curve_l2=rival[1] or [0.0] * rival[2],
        metrics=Metrics(**{name: score.mean for name, score in found.items()}),
        environment=Environment(
            bench_pde="", hardware=next(iter(gpu), None), device="cuda" if gpu else "cpu"
        ),
    )
    return Row(like.case, model, track, found, [stand_in], public_seeds=seeds, cut_down=cut_down)


def with_public_rows(suite: SuiteRows) -> SuiteRows:
    """Add the public rows that are on the very same data as some of the suite's own rows.

    A built-in model that the user has run on all those cases is not added a second time.
    """
    own = [row for row in suite.rows if row.records and not row.flaw]
    alike = {(suite.name, row.case, row.records[0].hashes.data): row.records[0] for row in own}
    rows = [
        _row(alike[name, case, data], suite.metrics, line)
        for name, case, data, *line in _summary()["rows"]
        if (name, case, data) in alike
    ]
    run = {(row.case, row.model) for row in own if row.is_contender and row.records[0].builtin}
    wanted = {row.model for row in rows if (row.case, row.model) not in run}
    rows = [row for row in rows if row.model in wanted]
    return replace(suite, rows=suite.rows + rows) if rows else suite
