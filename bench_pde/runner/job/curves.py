"""A model's learning curves, as a record stores them."""

import math
from typing import Any

Curve = list[tuple[int, float]]

# A record holds at most this many points of a curve.
STORED_POINTS = 200
# These are the attributes that hold the curves of a model or a record, with what each measures.
CURVES = {"history": "validation error", "loss_history": "training loss"}
# An entry that is no pair of numbers raises one of these errors.
MALFORMED = (TypeError, ValueError, OverflowError)


def finite_points(entries: Any) -> Curve:
    """Return the pairs of a step and a finite value, or raise an error of `MALFORMED`."""
    points = [(int(step), float(f"{float(value):.7g}")) for step, value in entries]
    return [(step, value) for step, value in points if 0 <= step < 2**63 and math.isfinite(value)]


def stored_curves(model: object) -> dict[str, Curve]:
    """Return the model's curves by their names in a record, thinned out but with their ends."""
    curves = {}
    for name, quantity in CURVES.items():
        try:
            points = finite_points(getattr(model, name))
        except MALFORMED:
            print(f"Warning: self.{name} is left out, as it is not a list of (step, {quantity}).")
            points = []
        if name == "history":
            points = [(step, float(f"{error:.5g}")) for step, error in points if error >= 0]
        stride = max(math.ceil(len(points) / STORED_POINTS), 1)
        curves[name] = points[::-stride][::-1]
    return curves
