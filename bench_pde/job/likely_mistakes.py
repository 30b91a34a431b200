"""Signs that predictions were not handed over as meant. They are scored as given all the same."""

import numpy as np

from bench_pde.fem.grid import Field

SKETCH_NODES = 24
# Another reading "would score far better" below this ratio of errors.
FAR_BETTER = 0.5
# Predictions with a larger relative error that still follow the truth are in other units.
UNITS_ERROR = 0.25
# So many are looked at, as matching every sample with every other takes quadratic memory.
MATCHED_SAMPLES = 2048
ORIENTATION = "a[i, j] must be the value at (x1, x2) = (i/n, j/n), flattened with j fastest."


def sketch(fields: Field) -> Field:
    """The values at a few nodes, which lie symmetrically: (batch, n+1, n+1) -> (batch, m, m)."""
    cells = fields.shape[-1] - 1
    half = np.linspace(0, cells // 2, SKETCH_NODES // 2).astype(int)
    nodes = np.unique([half, cells - half])
    return fields[:, nodes[:, None], nodes].astype(np.float64)


def _correlation(a: Field, b: Field) -> float:
    return float(np.vdot(a, b) / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-300))


def _is_shuffled(predicted: Field, truth: Field) -> bool:
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    distances = cdist(*(x.reshape(len(x), -1) for x in (predicted, truth)), "sqeuclidean")
    best = distances[linear_sum_assignment(distances)].sum()
    return bool(best < FAR_BETTER**2 * distances.trace())


def likely_mistakes(predicted: Field, truth: Field) -> list[str]:
    """What to tell the author of some predictions, from their sketches and the truth's."""
    error = float(np.linalg.norm(predicted - truth))
    found = []
    empty = np.flatnonzero(~predicted.any((1, 2)))
    if 0 < len(empty) < len(truth):
        found.append(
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
    if np.linalg.norm(readings[name] - truth) < FAR_BETTER * error:
        return [*found, f"the {name} would score far better. {ORIENTATION}"]
    overall = _correlation(predicted - predicted.mean(), truth - truth.mean())
    by_node = _correlation(
        *(
            (x - x.mean(0)) / (x.std(0) + 1e-9 * np.abs(x).max() + 1e-300)
            for x in (predicted, truth)
        )
    )
    is_far = error > UNITS_ERROR * np.linalg.norm(truth)
    if not found and is_far and (abs(overall) > 0.99 or (len(truth) > 4 and abs(by_node) > 0.9)):
        return [
            "the predictions follow the solutions, but with another scale or offset. They may "
            "still be in normalised units."
        ]
    if _is_shuffled(predicted, truth):
        found.append(
            "the predictions would score far better in another order. They may be shuffled, or "
            "sorted as text (10 before 2); sample i must be test sample i."
        )
    return found
