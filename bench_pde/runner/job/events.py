"""Writing a model's learning curves as TensorBoard events while it trains."""

import importlib.util
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from bench_pde.errors import UsageError
from bench_pde.runner.job.curves import CURVES, MALFORMED, finite_points

# New points are written for TensorBoard at intervals of this many seconds.
WRITING_SECONDS = 1.0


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
            with suppress(*MALFORMED):
                entries = list(getattr(owner, name))[written_counts[name] :]
                written_counts[name] += len(entries)
                for step, value in finite_points(entries):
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
