"""The exceptions that users see, and the messages for unknown names."""

import difflib
import errno
import re
from collections.abc import Iterable


class UsageError(ValueError):
    """Raised for a mistake in the user's input. The message names the cause and the remedy."""


class NotApplicable(UsageError):
    """Raised by a model that needs something which the data does not have.

    The model's row then says "not applicable", and does not count as a failure.
    """


class ConvergenceError(RuntimeError):
    """Raised when a solver or a sampler stops before it has reached its tolerance."""


class Crashed(Exception):
    """Raised when a process has ended without a result."""


class Terminated(Crashed):
    """Raised when a process was asked to end, for example by a batch system at its time limit."""


def is_full_disk(error: BaseException) -> bool:
    """Return whether an error means that the disk, a quota or a file size limit is exhausted."""
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def sentence(text: object) -> str:
    """Capitalise a message that starts with "the" or "it".

    Any other first word may be the name of a method, so it keeps its spelling.
    """
    return re.sub(r"^(the|it)\b", lambda word: word[0].capitalize(), str(text))


def unknown_name(kind: str, name: str, valid: Iterable[str]) -> str:
    """Return a message that `name` is not a valid `kind`, with the nearest and all valid names."""
    names = list(valid)
    nearest = difflib.get_close_matches(name[:200].lower(), names, n=1, cutoff=0.3)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    return f"unknown {kind} {name[:200]!r}.{hint} Valid: {', '.join(names)}."


def choose(kind: str, name: str, valid: Iterable[str]) -> str:
    """Return the valid name that equals `name` in any letter case, or raise UsageError."""
    names = list(valid)
    if not isinstance(name, str):
        raise UsageError(
            f"{kind} must be one of the names {', '.join(names)}, not of type {type(name).__name__}"
        )
    if type(name) is str and name in names:
        return name
    for candidate in names:
        if candidate.casefold() == name.strip().casefold():
            return candidate
    raise UsageError(unknown_name(kind, name, names))
