"""Finding the members of a user's class that were meant for bench_pde, but are misspelt."""

import difflib
import inspect
from collections.abc import Iterable

from bench_pde.errors import UsageError


def unused_members(subclass: type, words: Iterable[str]) -> dict[str, str]:
    """Return the class's unused members whose names are close to one of `words`, with that word.

    A member counts as used if the class's own code looks its name up.
    """
    own = [base for base in subclass.__mro__ if base.__module__ == subclass.__module__]
    spelt = {word.lower(): word for word in words}
    near_words = {
        name: spelt[near]
        for name in sorted({name for base in own for name in vars(base)})
        if name[0] != "_" and not name.isupper()
        for near in difflib.get_close_matches(name.lower(), spelt, n=1, cutoff=0.85)
    }
    if not near_words:
        return {}
    from bench_pde.system.plugins.classes import Meaning

    used = Meaning(subclass).attributes
    return {name: word for name, word in near_words.items() if name not in used}


def takes(method: object, count: int, keywords: Iterable[str] = ()) -> bool:
    """Return whether a function accepts `count` positional arguments and these keywords."""
    try:
        inspect.signature(method).bind(*[None] * count, **dict.fromkeys(keywords))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return False
    return True


def require_spelt_rightly(subclass: type, optional: Iterable[str] = ()) -> None:
    """Raise UsageError for an unused member whose name is close to one that bench_pde reads.

    Only names that the class leaves at their defaults count. `optional` lists further names that
    bench_pde reads, but that its base classes do not define.
    """
    our_bases = [base for base in subclass.__mro__ if base.__module__.startswith("bench_pde.")]
    known = {name for base in our_bases for name in vars(base) if name[0] != "_"} | set(optional)
    unset = known - {
        name for base in subclass.__mro__ if base not in our_bases for name in vars(base)
    }
    for name, word in unused_members(subclass, unset).items():
        if name not in known:
            raise UsageError(
                f"{subclass.__name__}.{name} is not used by bench_pde. Did you mean '{word}'? If "
                "not, rename it."
            )
