"""Marking the files that bench_pde reads for itself, so that no watcher counts them as inputs."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_thread = threading.local()


def is_unwatched() -> bool:
    """Return whether the calling thread is within a block of `unwatched`."""
    return getattr(_thread, "is_unwatched", False)


@contextmanager
def unwatched() -> Iterator[None]:
    """Hide from all watchers the files that the calling thread opens within this block."""
    was_unwatched, _thread.is_unwatched = is_unwatched(), True
    try:
        yield
    finally:
        _thread.is_unwatched = was_unwatched
