"""The errors that users see, and the wording of "no such name"."""

import difflib
import errno
from collections.abc import Iterable


class UsageError(ValueError):
    """A mistake in what the user gave us. The message names the cause and the remedy."""


class NotApplicable(UsageError):
    """A model needs something that its data does not have. Its row says so, and has not failed."""


class ConvergenceError(RuntimeError):
    """A solve stopped short of its tolerance."""


class Crashed(Exception):
    """A process ended without a result."""


class Terminated(Crashed):
    """Something outside asked it to end, as a batch system does when time is up."""


def is_full_disk(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def unknown_name(kind: str, name: str, valid: Iterable[str]) -> str:
    """Say that `name` is no valid `kind`, with the nearest match and the valid names."""
    names = list(valid)
    nearest = difflib.get_close_matches(name[:200].lower(), names, n=1, cutoff=0.3)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    return f"unknown {kind} {name[:200]!r}.{hint} Valid: {', '.join(names)}."


def choose(kind: str, name: str, valid: Iterable[str]) -> str:
    """Return the valid name that equals `name` in any letter case."""
    names = list(valid)
    for candidate in names:
        if candidate.casefold() == name.strip().casefold():
            return candidate
    raise UsageError(unknown_name(kind, name, names))


def misspelt_members(subclass: type, optional: Iterable[str] = ()) -> list[str]:
    """Its own members that look like one which it leaves at bench_pde's default."""
    ours = [base for base in subclass.__mro__ if base.__module__.startswith("bench_pde.")]
    own = {name for base in subclass.__mro__ if base not in ours for name in vars(base)}
    known = {name for base in ours for name in vars(base) if name[0] != "_"} | set(optional)
    unset = {name.lower(): name for name in sorted(known - own)}
    return [
        f"{subclass.__name__}.{name} means nothing to bench_pde. Did you mean '{unset[near]}'?"
        for name in sorted(name for name in own - known if name[0] != "_" and not name.isupper())
        for near in difflib.get_close_matches(name.lower(), unset, n=1, cutoff=0.85)
    ]
