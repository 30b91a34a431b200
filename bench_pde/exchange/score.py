"""Scores predictions that were made outside bench_pde."""

import sys
import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bench_pde.arguments import whole
from bench_pde.data.arrays.choice import Candidate, Expected, candidates, pick
from bench_pde.data.arrays.containers import arrays_of, naming_the_file
from bench_pde.data.build import ensure_built
from bench_pde.data.cases import Case
from bench_pde.data.catalogue import require_sound_on
from bench_pde.data.datasets import suite_split
from bench_pde.data.opening import suite_source
from bench_pde.data.source import Split
from bench_pde.data.suites import TRACKS, load_suite
from bench_pde.errors import UsageError, choose, sentence
from bench_pde.fem.grid import Field, offset_of
from bench_pde.fem.norms import squared_norm
from bench_pde.results import provenance
from bench_pde.results.directory import Results
from bench_pde.results.record import FORMAT_VERSION, Record
from bench_pde.results.turns import as_latest
from bench_pde.scoring.likely_mistakes import TRUTH, likely_mistakes, misplaced_samples
from bench_pde.scoring.scorer import Scorer
from bench_pde.system.files import check_name, digest
from bench_pde.system.parsing import validated

# Only the truth itself, or its rounding to float32, has an L2 error below this share of u's size.
PERFECT = 1e-7


@dataclass(frozen=True)
class _Scored:
    """The scores of some predictions, the array that held them, and their likely mistakes."""

    scorer: Scorer
    array: str
    had_choice: bool
    mistakes: dict[str, str]


def _add_predictions(scorer: Scorer, chosen: Candidate, expected: Expected) -> None:
    """Add all samples of the chosen array to the scorer.

    Raises UsageError if some samples look as if they were never written to the file.
    """
    blank: list[int] = []
    has_values = False
    for part, batch in chosen.read(expected):
        is_filled = batch.reshape(len(batch), -1).any(1)
        has_values |= bool(is_filled.any())
        if part.zeros_may_be_unwritten:
            blank += [scorer.count + int(k) for k in np.flatnonzero(~is_filled)]
        scorer.add(batch)
    if blank and has_values:
        raise UsageError(
            f"{len(blank)} samples of {chosen.name!r}, from number {blank[0]} on, are all zero, "
            "which is how this file reads where it was never written. If they are meant, save an "
            ".npz file."
        )


def _sketch_along(axis: int, chosen: Candidate, expected: Expected, test: Split) -> Field:
    """Return a sketch of the predictions, as they are if their samples lie along this axis."""
    return Scorer(test, (batch for _, batch in chosen.read(expected, axis))).sketches()[0]


def _is_perfect(mrl2: float, test: Split) -> bool:
    """Return whether an L2 error is no more than rounding, whatever the offset of u."""
    if mrl2 >= PERFECT:
        return False
    squared = partial(squared_norm, norm="l2", dimension=test.source.case.dimension)
    size = sum(squared(u) for u in test.u)
    size_without_offset = sum(squared(u - offset_of(u)) for u in test.u)
    return bool(mrl2**2 * size <= PERFECT**2 * size_without_offset)


def _scored(predictions: Any, array: str | None, test: Split, track: str = "learned") -> _Scored:
    """Find the predictions in a file or in memory, score them, and warn of likely mistakes."""
    cells, case, scorer = test.source.cells, test.source.case, Scorer(test)
    expected = Expected(len(test), cells, test.y.shape[1], case.boundary, dimension=case.dimension)
    with ExitStack() as stack:
        with naming_the_file(predictions):
            arrays = arrays_of(predictions, stack, "predictions")
            offered = candidates([array for array in arrays if not array.is_metadata], expected)
            chosen = pick(offered, array, expected)
        # Generating the solutions may take long, so it waits until the shape is known to fit.
        ensure_built(test.shards)
        with naming_the_file(predictions):
            _add_predictions(scorer, chosen, expected)
            along_axis = {
                axis: _sketch_along(axis, chosen, expected, test)
                for axis in chosen.other_sample_axes(expected)
            }
    predicted, truth = scorer.sketches()
    mistakes = misplaced_samples(predicted, truth, along_axis) or likely_mistakes(predicted, truth)
    if mistakes == TRUTH or _is_perfect(scorer.metrics().mrl2, test):
        if (
            array is None
            and chosen.role != "prediction"
            and any(other.size >= chosen.size // 4 for other in offered if other is not chosen)
        ):
            raise UsageError(
                f"{chosen.name!r} equals the test solutions, so it may be the truth itself. Name "
                "the array to score with --array."
            )
        # A model that uses the equation may come this close, but only the truth has no error at
        # all.
        is_truth = track == "learned" or not scorer.metrics().mrl2
        mistakes = TRUTH if is_truth else {}
    for mistake in mistakes.values():
        warnings.warn(mistake, stacklevel=3)
    return _Scored(scorer, str(chosen), len(offered) > 1, mistakes)


def evaluate(
    predictions: Any,
    *,
    suite: str | Path,
    case: str | Case,
    array: str | None = None,
    data_dir: str | Path | None = None,
) -> dict[str, float]:
    """Return the errors of predictions for the test samples, without storing a record.

    The result is a dictionary with the keys "mrh1", "mrl2", "mrh1_ref" and "mrl2_ref". Imported
    data has no reference solutions, so it gives "relative_l2" in place of the last two.

    Parameters
    ----------
    predictions
        The predictions for the test samples, in their order, as arrays or as the path of a file or
        a folder.
    suite
        The suite that sets the grid and the sample counts, as a built-in suite's name or as the
        path of a suite file.
    case
        The case, as a name such as "uniform-100" or as a `Case`.
    array
        The name of the array to score. It is needed only if several arrays could be the
        predictions.
    data_dir
        The directory that holds the samples. The default is `$BENCH_PDE_DATA` if that is set, and
        otherwise the user's cache directory.
    """
    scored = _scored(predictions, array, suite_split(suite, case, "test", data_dir))
    if scored.had_choice:
        print(f"Scored {scored.array}", file=sys.stderr)
    return scored.scorer.metrics().known() | scored.scorer.relative_l2()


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
    """Score predictions for the test samples, add them to a leaderboard, and return the record.

    The leaderboard marks the costs and the hardware that you state as self-reported.

    Parameters
    ----------
    predictions
        The predictions for the test samples, in their order, as arrays or as the path of a file or
        a folder.
    suite
        The suite that sets the grid and the sample counts, as a built-in suite's name or as the
        path of a suite file.
    case
        The case, as a name such as "uniform-100" or as a `Case`.
    name
        The name under which the model appears on the leaderboard.
    out
        The results directory, into which the records and the leaderboard are written.
    array
        The name of the array to score. It is needed only if several arrays could be the
        predictions.
    track
        The model's track, which is "learned" if it uses data alone, "solver" if it uses the
        equation alone, and "hybrid" if it uses both.
    seed
        The seed of the training that made these predictions.
    train_seconds
        The time that the training took, in seconds.
    predict_seconds_per_sample
        The time that one prediction takes, in seconds.
    parameters
        The number of trained parameters of the model.
    train_samples
        The number of samples on which the model was trained.
    hardware
        A description of the hardware on which the times were measured.
    note
        A text that is shown with the model's row, such as a link to its code.
    data_dir
        The directory that holds the samples. The default is `$BENCH_PDE_DATA` if that is set, and
        otherwise the user's cache directory.
    replace
        Whether to replace an existing record of this model, case and seed.
    """
    from bench_pde.report.pages import require_board_directory, write_pages

    definition, seed = load_suite(suite), whole(seed, "seed", 0)
    resolved = definition.find_case(case)
    require_sound_on(resolved, definition.cells)
    results = Results(Path(out).expanduser())
    require_board_directory(results.root)
    recorded = results.generations(definition.name, resolved, definition.cells)
    data = suite_source(definition, resolved, data_dir, recorded=recorded)
    (data,) = as_latest(results, definition, [data])
    data_hash = definition.data_hash(resolved.stored_name, resolved.digest, data.generation.name)
    fields = {
        "format_version": FORMAT_VERSION,
        "suite": definition.name,
        "case": resolved.name,
        "stored_case": resolved.former_name,
        "dimension": data.case.dimension,
        "model": check_name(name),
        "track": choose("track", track, TRACKS),
        "seed": seed,
        "own_solver": resolved.has_own_solver,
        "stochastic": track.strip().lower() != "solver",
        "trials_stated": definition.trials_of(name, builtin=False),
        "finding": definition.finding,
        "source": "predictions",
        "cost": {
            "train_seconds": train_seconds,
            "predict_seconds_per_sample": predict_seconds_per_sample,
            "parameters": parameters,
            "train_samples": train_samples,
        },
        "note": note,
        "protocol": definition.protocol(),
        "generation": data.generation,
        "hashes": {
            "data": data_hash,
            "problem": resolved.digest,
            "job": digest([name, seed]),
        },
        "environment": provenance.environment(hardware=hardware),
    }
    # The record is validated once without scores, so that a bad argument is refused early.
    validated(Record, fields | {"status": "failed"}, "score")
    scored = _scored(predictions, array, data.split("test"), str(fields["track"]))
    notes = " ".join(filter(None, [note, *map(sentence, scored.mistakes.values())]))
    outcome = {
        "status": "ok",
        "array": scored.array[:2000],
        "note": notes[:2000],
        "disqualified": next(iter(scored.mistakes), None),
    }
    record = Record.model_validate(fields | outcome | scored.scorer.record_fields())
    results.add([record], replace=replace)
    write_pages(results)
    return record
