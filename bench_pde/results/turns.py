"""Marking the data of a new run as the latest in its results directory.

A user may change a problem, or the sizes of a suite, and run only some of the models again. Each
such change raises `generation.turn` in the new records, and the leaderboard ranks only the rows on
the data of the highest turn.
"""

from collections.abc import Sequence
from dataclasses import replace

from bench_pde.data.source import CaseData
from bench_pde.data.suites import Suite
from bench_pde.results.directory import Results
from bench_pde.results.record import Record


def _last_turn(records: Sequence[Record]) -> tuple[int, list[Record]]:
    """Return the highest turn among the records, and the records that have it."""
    turn = max((record.generation.turn for record in records), default=0)
    return turn, [record for record in records if record.generation.turn == turn]


def as_latest(results: Results, suite: Suite, sources: Sequence[CaseData]) -> list[CaseData]:
    """Return the data of each case, with a `generation.turn` that marks it as the latest."""
    records = results.test_records(suite.name)
    suite_turn, latest = _last_turn(records)
    sizes = suite.data_hash("", "")
    has_same_sizes = all(record.protocol.data_hash("", "") == sizes for record in latest)
    marked = []
    for data in sources:
        case = data.case
        data_hash = suite.data_hash(case.stored_name, case.digest, data.generation.name)
        turn, latest = _last_turn([record for record in records if record.case == case.name])
        if not has_same_sizes or any(record.hashes.data != data_hash for record in latest):
            turn = suite_turn + 1
        generation = data.generation.model_copy(update={"turn": turn})
        marked.append(replace(data, generation=generation))
    return marked
