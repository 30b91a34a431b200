"""The one check of trust. Code that came with a results directory runs only if the user agrees.

Every file of code becomes a `Plugin` before it runs, and `Plugin.at` makes this check. The user's
consent is an environment variable, so that it also reaches the processes that a command starts.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bench_pde.errors import UsageError

# The folder in which a results directory carries copies of its author's code.
CARRIED_FOLDER = "own-code"
TRUST_VARIABLE = "BENCH_PDE_TRUST"


def _is_carried(path: Path) -> bool:
    """Return whether a path leads through a results directory's `own-code/`, even by a link."""
    return any(
        folder.name.casefold() == CARRIED_FOLDER and folder.with_name("results").is_dir()
        for folder in (*path.parents, *path.resolve().parents)
    )


def require_trusted(path: Path) -> None:
    """Refuse a file that a results directory carries, unless the user has said that it may run."""
    if _is_carried(path) and os.environ.get(TRUST_VARIABLE) != "1":
        raise UsageError(
            f"{path} came with a results directory, so it runs only if you trust it. Read it, and "
            "then pass --trust, or trust=True in Python. Where neither exists, set the "
            f"environment variable {TRUST_VARIABLE}=1."
        )


def require_trusted_to_name(file: Path, suites: Iterable[Path]) -> None:
    """Refuse an outside file of code if one of the `suites` that name it came with results.

    The user's trust in those suite files lifts the refusal.
    """
    if not _is_carried(file.resolve()):
        for suite in suites:
            require_trusted(suite)


@contextmanager
def trusting(trust: bool) -> Iterator[None]:
    """Let code that came with a results directory run within this block, if `trust` is True."""
    if trust is not True:
        yield
        return
    earlier_value = os.environ.get(TRUST_VARIABLE)
    os.environ[TRUST_VARIABLE] = "1"
    try:
        yield
    finally:
        if earlier_value is None:
            del os.environ[TRUST_VARIABLE]
        else:
            os.environ[TRUST_VARIABLE] = earlier_value
