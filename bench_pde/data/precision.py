"""Whether float32 holds a case's solutions, or would round away what differs between samples."""

import numpy as np

from bench_pde.fem.grid import Field

# Within these sizes of u, float32 has room for rare samples and for the reference's small terms.
SMALLEST, LARGEST = 1e-18, 1e18
# The size of u may be this many times its range, which costs four of float32's 24 bits.
OFFSET = 16
# The size of u may be this many times the largest difference between samples.
WEAK_VARIATION = 1000


def fits_float32(low: float, high: float) -> bool:
    """Return whether values in this range are of moderate size, and near enough to zero."""
    size = max(abs(low), abs(high))
    return SMALLEST <= size <= LARGEST and size <= OFFSET * (high - low)


def float32_spoils(u: Field) -> bool:
    """Return whether float32 would spoil solutions like those of this batch."""
    is_weak = np.abs(u).max() > WEAK_VARIATION * np.ptp(u, axis=0).max()
    return bool(is_weak) or not fits_float32(float(u.min()), float(u.max()))
