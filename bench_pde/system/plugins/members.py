"""Members of a user's class that were meant for bench_pde, and that nothing would ever read."""

import difflib
import inspect
from collections.abc import Iterable

from bench_pde.errors import UsageError
from bench_pde.system.plugins.classes import Meaning


def unused_members(subclass: type, words: Iterable[str]) -> dict[str, str]:
    """Those that look like one of `words`, each with that word. A helper that it uses is free."""
    own = [base for base in subclass.__mro__ if base.__module__ == subclass.__module__]
    spelt = {word.lower(): word for word in words}
    found = {
        name: spelt[near]
        for name in sorted({name for base in own for name in vars(base)})
        if name[0] != "_" and not name.isupper()
        for near in difflib.get_close_matches(name.lower(), spelt, n=1, cutoff=0.85)
    }
    used = Meaning(subclass).attributes if found else ()
    return {name: word for name, word in found.items() if name not in used}


def takes(method: object, count: int, keywords: Iterable[str] = ()) -> bool:
    """Whether it can be called with so many arguments, and these by name."""
    try:
        inspect.signature(method).bind(*[None] * count, **dict.fromkeys(keywords))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return False
    return True


def require_spelt_rightly(subclass: type, optional: Iterable[str] = ()) -> None:
    """Refuse a member that looks like one which the class leaves at bench_pde's default."""
    ours = [base for base in subclass.__mro__ if base.__module__.startswith("bench_pde.")]
    known = {name for base in ours for name in vars(base) if name[0] != "_"} | set(optional)
    unset = known - {name for base in subclass.__mro__ if base not in ours for name in vars(base)}
    for name, word in unused_members(subclass, unset).items():
        if name not in known:
            raise UsageError(
                f"{subclass.__name__}.{name} is not used by bench_pde. Did you mean '{word}'? If "
                "not, rename it."
            )
