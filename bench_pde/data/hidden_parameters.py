"""Finding out whether a solution changes with a part of y that the input fields do not show.

A model that reads only the fields cannot predict such a solution, and its error would say nothing
about the model. The search looks for two values of y that have the same fields, and then compares
their solutions on a small grid.
"""

import functools
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from bench_pde.data.cases import Case
from bench_pde.data.own_solver import allowed_difference
from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field

# The fields are compared on the job's grid, or on a level of it that has about this many cells.
FIELD_CELLS = 80
# Each parameter is set to each pair of these values. A mirrored pair finds a hidden sign.
PAIRS = ((0.7, -0.7), (0.7, 0.2))
# Each parameter is also set to both ends of its range, which are this far from 0.
ENDS = {"uniform": 0.999, "normal": 3.0}
# The step of the finite differences, and the most parameters for which a Jacobian is formed.
STEP, MOST_PARAMETERS = 1e-3, 256
# A change of u counts if it is this share of the change that a typical step of that length makes.
NOTICEABLE = 0.02
# A change of the fields does not count if its share is this much smaller than that of u.
FAR_SMALLER = 0.01

# A function from one y to one flat array.
Response = Callable[[Field], Field]


def _scaled_fields(case: Case, cells: int) -> Response:
    """Return a function from y to all fields as one vector, each field on a scale of its own."""

    def fields_at(y: Field) -> list[Field]:
        fields = (case.field(name, y, cells) for name in case.varying)
        return [np.nan_to_num(field, neginf=0).ravel() for field in fields]

    first, second = (fields_at(case.sample("train", index)) for index in range(2))
    scales = [np.linalg.norm(a - b) or 1.0 for a, b in zip(first, second, strict=True)]

    def scaled(y: Field) -> Field:
        parts = [field / scale for field, scale in zip(fields_at(y), scales, strict=True)]
        return np.concatenate([np.zeros(1), *parts])

    return scaled


def _distance(response: Response, y: Field, other_y: Field) -> float:
    return float(np.linalg.norm(response(y) - response(other_y)))


def _with_entry(y: Field, index: int, value: float) -> Field:
    return np.where(np.arange(len(y)) == index, value, y)


def _pair_with_equal_fields(fields: Response, y: Field, pair: tuple[float, float]) -> Field | None:
    """Return two rows of y with equal fields, which differ in all entries that can so differ.

    Each such entry has the first value of `pair` in one row, and the second in the other.
    """
    rows = np.array([y, y])
    # Of very many parameters, only the first and the last ones are tried.
    for index in sorted({*range(len(y))[:MOST_PARAMETERS], *range(len(y))[-MOST_PARAMETERS:]}):
        changed = np.array([_with_entry(rows[k], index, pair[k]) for k in range(2)])
        if _distance(fields, *changed) < 1e-12:
            rows = changed
    return None if np.array_equal(*rows) else rows


def _unseen_direction(fields: Response, y: Field) -> Field | None:
    """Return a unit vector along which the fields do not change at y, if there is one.

    Only the parameters on which the fields depend smoothly take part.
    """
    centre, slopes, smooth = fields(y), [], []
    for index in range(len(y)):
        above, below = (fields(_with_entry(y, index, y[index] + step)) for step in (STEP, -STEP))
        if np.linalg.norm(above - 2 * centre + below) < 0.1 * np.linalg.norm(above - below):
            slopes.append(above - below)
            smooth.append(index)
    if not smooth:
        return None
    squares, vectors = np.linalg.eigh(np.inner(slopes, slopes))
    unseen = vectors[:, squares < 1e-8 * squares[-1]]
    if not unseen.size:
        return None
    direction = np.zeros(len(y))
    direction[smooth] = unseen @ np.random.default_rng(0).standard_normal(unseen.shape[1])
    return np.asarray(direction / np.linalg.norm(direction))


@functools.lru_cache(maxsize=16)
def has_hidden_parameters(case: Case, cells: int) -> bool:
    """Return whether two values of y with the same fields on this grid can have different u."""
    if not (solver := case.own_solver):
        return False
    small = solver.small_cells
    while cells > FIELD_CELLS and cells % 2 == 0:
        cells //= 2
    fields, solution = _scaled_fields(case, cells), functools.partial(solver.solve, cells=small)
    y, other_y = (case.sample("train", index) for index in range(2))
    u = solver.trial_solution(0, small)
    typical_change = np.linalg.norm(u - solver.trial_solution(1, small))
    noise = 10 * allowed_difference(u) * len(u)

    def changes_only_u(pair: tuple[float, float]) -> bool:
        rows = _pair_with_equal_fields(fields, y, pair)
        return rows is not None and _distance(solution, *rows) > max(1e-3 * typical_change, noise)

    if any(map(changes_only_u, PAIRS)):
        return True
    for end in (ENDS[case.distribution], -ENDS[case.distribution]):
        with suppress(UsageError):  # The problem may fail for a y that no sample comes near.
            if changes_only_u((end, 0.2)):
                return True
    direction = _unseen_direction(fields, y) if case.p <= MOST_PARAMETERS else None
    if direction is None:
        return False
    # Both shares compare a step along the direction with one towards another sample.
    unseen_y = y + STEP * direction
    typical_y = y + STEP * (other_y - y) / np.linalg.norm(other_y - y)
    u_change, u_typical = (_distance(solution, y, to) for to in (unseen_y, typical_y))
    field_change, field_typical = (_distance(fields, y, to) for to in (unseen_y, typical_y))
    is_noticeable = u_change > max(NOTICEABLE * u_typical, noise / 10)
    return is_noticeable and field_change * u_typical < FAR_SMALLER * u_change * field_typical
