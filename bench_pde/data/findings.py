"""What a check finds."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field
from bench_pde.system.plugins.loading import describe_failure
from bench_pde.system.repeatable import relative_gap


@dataclass(frozen=True)
class Finding:
    check: str
    problem: str | None = None
    is_warning: bool = False
    """Whether it may be meant so."""

    def __str__(self) -> str:
        if not self.problem:
            return f"ok      {self.check}"
        return f"{'warning' if self.is_warning else 'FAILED '} {self.check}: {self.problem}"


def attempt(check: str, test: Callable[[], object], path: Path) -> Finding:
    try:
        test()
    except (Exception, SystemExit) as error:
        return Finding(check, describe_failure(error, path))
    return Finding(check)


def require_close(one: Field, other: Field, tolerance: float, advice: str) -> None:
    if (difference := relative_gap(one, other)) > tolerance:
        raise UsageError(
            f"the two results differ by {difference:.1e} of the largest value. {advice}"
        )
