"""The result of one check of an adapter, a problem or a suite."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field
from bench_pde.system.plugins.loading import describe_failure
from bench_pde.system.repeatable import relative_gap


@dataclass(frozen=True)
class Finding:
    """The name of a check, and the problem that it found, which is None if the check passed."""

    check: str
    problem: str | None = None
    is_warning: bool = False
    """Whether the problem is only a warning, because the author may have intended it."""

    def __str__(self) -> str:
        if not self.problem:
            return f"ok      {self.check}"
        return f"{'warning' if self.is_warning else 'FAILED '} {self.check}: {self.problem}"


def attempt(check: str, test: Callable[[], object], path: Path) -> Finding:
    """Run a test, and return its finding. An exception is described by its line in `path`."""
    try:
        test()
    except (Exception, SystemExit) as error:
        return Finding(check, describe_failure(error, path))
    return Finding(check)


def require_close(first: Field, second: Field, tolerance: float, advice: str) -> None:
    """Raise UsageError with the advice if two arrays differ by more than a relative tolerance."""
    if (difference := relative_gap(first, second)) > tolerance:
        raise UsageError(
            f"the two results differ by {difference:.1e} of the largest value. {advice}"
        )
