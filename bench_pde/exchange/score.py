"""Scoring predictions that were made outside the harness."""

import errno
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from bench_pde.adapters.baseline import TRACKS
from bench_pde.data.cases import Case
from bench_pde.data.samples import stored
from bench_pde.data.store import Split
from bench_pde.errors import UsageError, choose
from bench_pde.exchange.containers import Stored, list_arrays
from bench_pde.exchange.layouts import batches, pick
from bench_pde.fem.grid import Field
from bench_pde.fem.norms import squared_norm
from bench_pde.files import check_name, digest
from bench_pde.job.scoring import Scorer
from bench_pde.parsing import validated
from bench_pde.protocol.splits import ensure_built, suite_split
from bench_pde.protocol.suites import builtin_model_names, load_suite
from bench_pde.results import provenance
from bench_pde.results.directory import Results
from bench_pde.results.record import FORMAT_VERSION, Record

# The transposed prediction scores "far better" below this ratio of errors.
TRANSPOSED_RATIO = 0.5


def _read(predictions: Any, array: str | None, test: Split) -> Iterator[Field]:
    """Batches from a file or an array. The data is built once their shape is known to fit."""
    is_file = isinstance(predictions, str | Path)
    with ExitStack() as stack:
        try:
            if is_file:
                arrays = list_arrays(Path(predictions).expanduser(), stack)
            else:
                held = predictions if hasattr(predictions, "shape") else np.asarray(predictions)
                kind = getattr(held.dtype, "name", str(held.dtype))
                arrays = [Stored("predictions", tuple(held.shape), kind, lambda: held)]
            yield from batches(*pick(arrays, array, test.count, test.cells), test.count, test.cells)
        except UsageError as error:
            named = not is_file or str(predictions) in str(error)
            raise UsageError(str(error) if named else f"{predictions}: {error}") from None
        except Exception as error:
            # Each format's library has its own ways to fail on a broken file.
            if not is_file or getattr(error, "errno", None) in (errno.EACCES, errno.ENOSPC):
                raise
            raise UsageError(f"{predictions} is cut short or damaged: {error}") from None


def _scored(predictions: Any, array: str | None, test: Split) -> Scorer:
    scorer = Scorer(test)
    for batch in _read(predictions, array, test):
        if scorer.count:
            scorer.add(batch)
            continue
        ensure_built([test])
        scorer.add(batch)
        truth = stored(test, "u")[: len(batch)]
        given, turned = (squared_norm(u - truth).sum() for u in (batch, batch.swapaxes(1, 2)))
        if turned < TRANSPOSED_RATIO**2 * given:
            warnings.warn(
                "the transposed predictions would score far better. They are scored as given; "
                "a[i, j] must be the value at (x1, x2) = (i/n, j/n), flattened with j fastest.",
                stacklevel=3,
            )
    return scorer


def evaluate(
    predictions: Any,
    *,
    suite: str | Path,
    case: str | Case,
    array: str | None = None,
    data_dir: str | Path | None = None,
) -> dict[str, float]:
    """mrh1, mrl2, mrh1_ref and mrl2_ref of test predictions, given as an array or a file."""
    definition = load_suite(suite)
    test = suite_split(definition, definition.find_case(case), "test", data_dir)
    return _scored(predictions, array, test).metrics().model_dump()


def score(
    predictions: Any,
    *,
    suite: str | Path,
    case: str | Case,
    name: str,
    out: str | Path = "runs",
    array: str | None = None,
    track: str = "learned",
    seed: int = 0,
    train_seconds: float | None = None,
    predict_seconds_per_sample: float | None = None,
    parameters: int | None = None,
    train_samples: int | None = None,
    hardware: str | None = None,
    note: str = "",
    data_dir: str | Path | None = None,
    replace: bool = False,
) -> Record:
    """`evaluate`, and put a record on the board in `out`. Its costs are self-reported."""
    from bench_pde.report.pages import require_board_directory, write_pages

    definition = load_suite(suite)
    found = definition.find_case(case)
    if check_name(name).lower() in builtin_model_names():
        raise UsageError(f"'{name}' is the name of a built-in model; choose another")
    results = Results(Path(out).expanduser())
    require_board_directory(results.root)
    data_hash = definition.data_hash(found.name, found.plugin.digest)
    fields = {
        "format_version": FORMAT_VERSION,
        "suite": definition.name,
        "case": found.name,
        "model": name,
        "track": choose("track", track, TRACKS),
        "seed": seed,
        "source": "predictions",
        "cost": {
            "train_seconds": train_seconds,
            "predict_seconds_per_sample": predict_seconds_per_sample,
            "parameters": parameters,
            "train_samples": train_samples,
        },
        "note": note,
        "protocol": definition.protocol(),
        "hashes": {"data": data_hash, "problem": found.plugin.digest, "job": digest([name, seed])},
        "environment": provenance.environment(hardware=hardware),
    }
    # Once without scores, so that a bad argument is refused before the long part.
    validated(Record, fields | {"status": "failed"}, "score")
    scorer = _scored(predictions, array, suite_split(definition, found, "test", data_dir))
    record = Record.model_validate(fields | {"status": "ok"} | scorer.record_fields())
    results.add([record], replace=replace)
    write_pages(results)
    return record
