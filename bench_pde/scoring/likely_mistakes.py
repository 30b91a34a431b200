"""Detects predictions that were handed over wrongly, for example transposed or shuffled.

Such predictions are scored, but get no rank.
"""

import itertools
from collections.abc import Mapping

import numpy as np

from bench_pde.fem.grid import Field

# Another reading of the predictions "would score far better" if it multiplies the error by less
# than this.
FAR_BETTER = 0.5
# Predictions that follow the truth, and yet have a larger relative error than this, are probably in
# other units.
UNITS_ERROR = 0.25
# Below this correlation with the truth, an order of the samples is no better than a random order.
UNRELATED = 0.3
# Scrambled samples fit no better than the right ones by luck, so a smaller gain is enough for them.
CLEARLY_BETTER = 0.8
TRUTH = {"the test solutions": "the score is perfect: these may be the test solutions."}
ORIENTATIONS = {
    2: "a[i, j] must be the value at (x1, x2) = (i/n, j/n), flattened with j fastest.",
    3: "a[i, j, k] must be the value at (x1, x2, x3) = (i/n, j/n, k/n), flattened with k fastest.",
}


def _is_rescaled(predicted: Field, truth: Field, axis: int | None, least: float) -> bool:
    """Return whether another scale and offset would fit the predictions to the truth far better.

    The fit must reach the correlation `least`. It uses one scale and offset for all values if
    `axis` is None, and one for each node if `axis` is 0.
    """
    a, b = (x - x.mean(axis, keepdims=True) for x in (predicted, truth))
    predicted_squares, true_squares = (a * a).sum(axis), (b * b).sum(axis)
    divisor = predicted_squares + 1e-18 * np.abs(predicted).max() ** 2 + 1e-300
    unexplained = true_squares.sum() - ((a * b).sum(axis) ** 2 / divisor).sum()
    squared_error = np.square(predicted - truth).sum()
    is_correlated = unexplained < (1 - least**2) * true_squares.sum()
    return bool(is_correlated and unexplained < FAR_BETTER**4 * squared_error)


def _is_shuffled(predicted: Field, truth: Field) -> bool:
    """Return whether the predictions fit other samples far better than their own.

    A weak model may fit other samples by luck. Luck is ruled out if each prediction is far nearer
    to some sample than the samples are to each other, or if many samples show that the given order
    is unrelated to the truth.
    """
    a, b = ((x - truth.mean(0)).reshape(len(x), -1) for x in (predicted, truth))
    distances, between_samples = (
        (x**2).sum(1)[:, None] + (b**2).sum(1) - 2 * x @ b.T for x in (a, b)
    )
    np.fill_diagonal(between_samples, np.inf)
    nearest = max(distances.min(axis).sum() for axis in (0, 1))
    correlation = np.vdot(a, b) / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-300)
    is_unrelated = correlation + 2 / np.sqrt(len(b)) < UNRELATED
    is_no_luck = is_unrelated or nearest < FAR_BETTER**2 * between_samples.min(0).sum()
    return bool(is_no_luck and nearest + 1e-9 * (b**2).sum() < FAR_BETTER**2 * distances.trace())


def _is_the_truth(predicted: Field, truth: Field) -> bool:
    """Return whether the predictions equal the solutions, exactly or rounded to float32."""
    limits = np.finfo(np.float32)
    if float(limits.tiny) < np.abs(truth).max() < float(limits.max):
        return np.array_equal(predicted, truth) or np.array_equal(
            predicted, truth.astype(np.float32)
        )
    return np.array_equal(predicted, truth)


def _other_readings(predicted: Field) -> dict[str, Field]:
    """Return a batch with its axes in each other order, and with each set of axes flipped."""
    axes, readings = tuple(range(1, predicted.ndim)), {}
    for order in [*itertools.permutations(axes)][1:]:
        name = f"predictions with their axes in the order {order}"
        name = "transposed predictions" if order == axes[::-1] else name
        readings[name] = predicted.transpose(0, *order)
    for count in axes:
        for flipped in itertools.combinations(axes, count):
            name = " and ".join(f"x{axis}" for axis in flipped)
            name = "both axes" if flipped == axes == (1, 2) else name
            readings[f"predictions flipped along {name}"] = np.flip(predicted, flipped)
    return readings


def _unexplained(predicted: Field, truth: Field) -> float:
    """Return the share of the truth's variance that the predictions leave unexplained.

    The predictions may have any scale, offset and orientation.
    """
    a, b = (x - x.mean() for x in (predicted, truth))
    covariance = max(0.0, *(np.vdot(reading, b) for reading in (a, *_other_readings(a).values())))
    return float(1 - (covariance / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-300)) ** 2)


def misplaced_samples(
    predicted: Field, truth: Field, along_axis: Mapping[int, Field]
) -> dict[str, str]:
    """Return a mistake as `likely_mistakes` does, if the samples seem to lie along another axis.

    `along_axis` holds the predictions as read along each other axis that has as many entries.
    """
    shares = {axis: _unexplained(reading, truth) for axis, reading in along_axis.items()}
    if not shares or min(shares.values()) + 1e-9 > CLEARLY_BETTER * _unexplained(predicted, truth):
        return {}
    axis = min(shares, key=shares.__getitem__)
    return {
        "samples on another axis": (
            f"the samples seem to lie along axis {axis} of the array, counted from 0. Its shape "
            "cannot show that, so they were read along an earlier axis of the same length. Save "
            f"the array with the samples first. In each sample, {ORIENTATIONS[truth.ndim - 1]}"
        )
    }


def likely_mistakes(predicted: Field, truth: Field) -> dict[str, str]:
    """Return the likely mistakes in predictions, as short labels with messages for the user.

    Both arguments may be sketches of the fields.
    """
    if _is_the_truth(predicted, truth):
        return dict(TRUTH)
    error = float(np.linalg.norm(predicted - truth))
    mistakes = {}
    empty = np.flatnonzero(~predicted.reshape(len(predicted), -1).any(1))
    if 0 < len(empty) < len(truth):
        mistakes["samples are missing"] = (
            f"{len(empty)} of the predictions are all zero, from test sample {empty[0]} on, as if "
            "they were never filled in. A loader may have dropped its last batch."
        )
    readings = _other_readings(predicted)
    name = min(readings, key=lambda name: float(np.linalg.norm(readings[name] - truth)))
    is_far = not mistakes and error > UNITS_ERROR * np.linalg.norm(truth)
    by_node = len(truth) > 4 and _is_rescaled(predicted, truth, 0, 0.9)
    if np.linalg.norm(readings[name] - truth) < FAR_BETTER * error:
        mistakes["looks transposed or flipped"] = (
            f"the {name} would score far better. {ORIENTATIONS[truth.ndim - 1]}"
        )
    elif is_far and (by_node or _is_rescaled(predicted, truth, None, 0.99)):
        mistakes["looks rescaled"] = (
            "the predictions follow the solutions, but with another scale or offset. They may "
            "still be in normalised units."
        )
    elif _is_shuffled(predicted, truth):
        mistakes["looks shuffled"] = (
            "the predictions would score far better in another order. They may be shuffled, or "
            "sorted as text (10 before 2); sample i must be test sample i."
        )
    return mistakes
