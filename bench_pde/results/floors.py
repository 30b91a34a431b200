"""The rule by which a model reaches the floor, which is the solver's own discretisation error."""

from bench_pde.results.record import Record

# The data is solved to this tolerance, so smaller errors cannot be told apart.
SMALLEST_ERROR = 1e-10
# A model reaches the floor if its error against the reference is at most this multiple of it.
NEAR_FLOOR = 1.05
# Above this floor the solver's own solution is mostly error, so matching it shows nothing.
LARGEST_FLOOR = 0.5
# For each norm, the metric that measures the error against the reference.
REFERENCE_METRICS = {"h1": "mrh1_ref", "l2": "mrl2_ref"}


def times_the_floor(error: float, floor: float) -> float:
    """Return an error against the reference as a multiple of the floor in the same norm."""
    return max(error, SMALLEST_ERROR) / max(floor, SMALLEST_ERROR)


def is_as_accurate_as_solver(record: Record) -> bool:
    """Return whether the record reaches the H1 and the L2 floor, and neither is too large."""
    if not (record.metrics and record.floor):
        return False
    if max(record.floor.mrh1_ref, record.floor.mrl2_ref) > LARGEST_FLOOR:
        return False
    return all(
        times_the_floor(record.scores[metric], getattr(record.floor, metric)) <= NEAR_FLOOR
        for metric in REFERENCE_METRICS.values()
    )
