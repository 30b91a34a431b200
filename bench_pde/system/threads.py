"""Runs work in threads, such that Ctrl-C stops it on any platform."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# On Windows, Ctrl-C does not reach a thread that waits without a time limit.
WAKE_SECONDS = 0.5


def map_in_threads(
    work: Callable[[Item, threading.Event], Result], items: Iterable[Item], threads: int
) -> list[Result]:
    """Call `work(item, cancelled)` for each item in a pool of threads, and return the results.

    The event `cancelled` is set when the work should stop, after an exception or an interrupt.
    """
    cancelled = threading.Event()
    with ThreadPoolExecutor(threads) as pool:
        try:
            futures = [pool.submit(work, item, cancelled) for item in items]
            waiting = set(futures)
            while waiting:
                done, waiting = wait(waiting, WAKE_SECONDS, FIRST_EXCEPTION)
                for future in done:
                    future.result()
            return [future.result() for future in futures]
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)
