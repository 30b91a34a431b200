"""A model's learning curves: as a record stores them, and as TensorBoard events while it trains."""

import importlib.util
import math
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from bench_pde.errors import UsageError

Curve = list[tuple[int, float]]

# A record holds at most this many points of a curve.
STORED_POINTS = 200
# New points are written for TensorBoard at intervals of this many seconds.
WRITING_SECONDS = 1.0
# These are the attributes that hold the curves of a model or a record, with what each measures.
CURVES = {"history": "validation error", "loss_history": "training loss"}
# An entry that is no pair of numbers raises one of these errors.
_MALFORMED = (TypeError, ValueError, OverflowError)


def _finite_points(entries: Any) -> Curve:
    """Return the pairs of a step and a finite value, or raise an error of `_MALFORMED`."""
    points = [(int(step), float(f"{float(value):.7g}")) for step, value in entries]
    return [(step, value) for step, value in points if 0 <= step < 2**63 and math.isfinite(value)]


def stored_curves(model: object) -> dict[str, Curve]:
    """Return the model's curves by their names in a record, thinned out but with their ends."""
    curves = {}
    for name, quantity in CURVES.items():
        try:
            points = _finite_points(getattr(model, name))
        except _MALFORMED:
            print(f"Warning: self.{name} is left out, as it is not a list of (step, {quantity}).")
            points = []
        if name == "history":
            points = [(step, float(f"{error:.5g}")) for step, error in points if error >= 0]
        stride = max(math.ceil(len(points) / STORED_POINTS), 1)
        curves[name] = points[::-stride][::-1]
    return curves


def require_tensorboard() -> None:
    """Raise UsageError, with the remedy, if the package tensorboard is not installed."""
    if importlib.util.find_spec("tensorboard") is None:
        raise UsageError(
            "--tensorboard needs the package tensorboard, which is not installed. Install it with: "
            "python -m pip install tensorboard"
        )


@contextmanager
def written_for_tensorboard(owner: object, folder: Path) -> Iterator[None]:
    """During this block, write the growing curves of a model or a record as TensorBoard events."""
    from tensorboard.summary import Writer

    written_counts, has_ended = dict.fromkeys(CURVES, 0), threading.Event()

    def write_new_points() -> None:
        for name, quantity in CURVES.items():
            # `stored_curves` warns of a curve that is no list of pairs.
            with suppress(*_MALFORMED):
                entries = list(getattr(owner, name))[written_counts[name] :]
                written_counts[name] += len(entries)
                for step, value in _finite_points(entries):
                    writer.add_scalar(quantity.replace(" ", "_"), value, step)
        writer.flush()

    def keep_writing() -> None:
        while not has_ended.wait(WRITING_SECONDS):
            write_new_points()

    with closing(Writer(str(folder))) as writer:
        thread = threading.Thread(target=keep_writing, daemon=True)
        thread.start()
        try:
            yield
        finally:
            has_ended.set()
            thread.join()
            write_new_points()
