"""Signs that predictions were not handed over as meant. They are scored, but get no rank."""

import numpy as np

from bench_pde.fem.grid import Field

SKETCH_NODES = 24
# Another reading "would score far better" below this ratio of errors.
FAR_BETTER = 0.5
# Predictions with a larger relative error that still follow the truth are in other units.
UNITS_ERROR = 0.25
# So many are looked at, as matching every sample with every other takes quadratic memory.
MATCHED_SAMPLES = 2048
# Below this correlation with the truth, an order of the samples is as good as a random one.
UNRELATED = 0.3
TRUTH = {"the test solutions": "the score is perfect: these may be the test solutions."}
ORIENTATION = "a[i, j] must be the value at (x1, x2) = (i/n, j/n), flattened with j fastest."


def sketch(fields: Field) -> Field:
    """The values at a few nodes, which lie symmetrically: (batch, n+1, n+1) -> (batch, m, m)."""
    cells = fields.shape[-1] - 1
    half = np.linspace(0, cells // 2, SKETCH_NODES // 2).astype(int)
    nodes = np.unique([half, cells - half])
    return fields[:, nodes[:, None], nodes].astype(np.float64)


def _is_rescaled(predicted: Field, truth: Field, axis: int | None, least: float) -> bool:
    """Whether another scale and offset, overall or at each node, give a correlation of `least`."""
    a, b = (x - x.mean(axis, keepdims=True) for x in (predicted, truth))
    own, true, shared = ((x * y).sum(axis) for x, y in ((a, a), (b, b), (a, b)))
    left = true.sum() - (shared**2 / (own + 1e-18 * np.abs(predicted).max() ** 2 + 1e-300)).sum()
    error = np.square(predicted - truth).sum()
    return bool(left < (1 - least**2) * true.sum() and left < FAR_BETTER**4 * error)


def _is_shuffled(predicted: Field, truth: Field) -> bool:
    """Whether other samples fit far better, and not by the luck that a weak model has.

    It is no luck if each prediction is far nearer to a sample than the samples are to each other,
    or if many samples show that the given order has nothing to do with the truth.
    """
    a, b = ((x - truth.mean(0)).reshape(len(x), -1) for x in (predicted, truth))
    distances, apart = ((x**2).sum(1)[:, None] + (b**2).sum(1) - 2 * x @ b.T for x in (a, b))
    np.fill_diagonal(apart, np.inf)
    nearest = max(distances.min(axis).sum() for axis in (0, 1))
    correlation = np.vdot(a, b) / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-300)
    is_unrelated = correlation + 2 / np.sqrt(len(b)) < UNRELATED
    is_no_luck = is_unrelated or nearest < FAR_BETTER**2 * apart.min(0).sum()
    return bool(is_no_luck and nearest + 1e-9 * (b**2).sum() < FAR_BETTER**2 * distances.trace())


def _is_the_truth(predicted: Field, truth: Field) -> bool:
    """Tell whether these are the solutions, or their rounding where float32 can hold them."""
    limits = np.finfo(np.float32)
    if float(limits.tiny) < np.abs(truth).max() < float(limits.max):
        return np.array_equal(predicted, truth) or np.array_equal(
            predicted, truth.astype(np.float32)
        )
    return np.array_equal(predicted, truth)


def likely_mistakes(predicted: Field, truth: Field) -> dict[str, str]:
    """Each in a few words, and as told to the author. They show in sketches of the fields."""
    if _is_the_truth(predicted, truth):
        return dict(TRUTH)
    error = float(np.linalg.norm(predicted - truth))
    found = {}
    empty = np.flatnonzero(~predicted.any((1, 2)))
    if 0 < len(empty) < len(truth):
        found["samples are missing"] = (
            f"{len(empty)} of the predictions are all zero, from test sample {empty[0]} on, as if "
            "they were never filled in. A loader may have dropped its last batch."
        )
    readings = {
        "transposed predictions": predicted.swapaxes(1, 2),
        "predictions flipped along x1": predicted[:, ::-1],
        "predictions flipped along x2": predicted[:, :, ::-1],
        "predictions flipped along both axes": predicted[:, ::-1, ::-1],
    }
    name = min(readings, key=lambda name: float(np.linalg.norm(readings[name] - truth)))
    is_far = not found and error > UNITS_ERROR * np.linalg.norm(truth)
    by_node = len(truth) > 4 and _is_rescaled(predicted, truth, 0, 0.9)
    if np.linalg.norm(readings[name] - truth) < FAR_BETTER * error:
        found["looks transposed or flipped"] = f"the {name} would score far better. {ORIENTATION}"
    elif is_far and (by_node or _is_rescaled(predicted, truth, None, 0.99)):
        found["looks rescaled"] = (
            "the predictions follow the solutions, but with another scale or offset. They may "
            "still be in normalised units."
        )
    elif _is_shuffled(predicted, truth):
        found["looks shuffled"] = (
            "the predictions would score far better in another order. They may be shuffled, or "
            "sorted as text (10 before 2); sample i must be test sample i."
        )
    return found
