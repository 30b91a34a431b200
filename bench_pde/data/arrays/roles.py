"""Which arrays of a dataset are kappa, u, y and further fields.

An array takes a role by its name, if its shape allows that. If two could, neither does.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from bench_pde.data.arrays.choice import Candidate, named, numbered_groups
from bench_pde.data.arrays.layouts import Stored, as_array
from bench_pde.errors import UsageError
from bench_pde.fem.inputs import METHODS

NAMES = {
    "kappa": r"kappas?|κ|coeff?s?|coefficients?|perm(eability)?|(conduct|diffus)ivity|nu|inputs?",
    "u": r"u|sol|solutions?|tensor|pressure|head|outputs?|targets?",
    "y": r"y|xi|theta|params?|parameters?",
}
# These name coordinates too, so they count only for a stack of fields.
LETTERS = {"kappa": "[akx]", "u": "[pyh]"}
SPLIT_WORDS = {
    "train": "train|training",
    "validation": "val|valid|validation",
    "test": "test|testing",
}
LISTED = 20
# The files of the FNO paper have a smoothed kappa and its slopes, which say nothing new.
DERIVED = ("Kcoeff", "Kcoeff_x", "Kcoeff_y")


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _split_in(name: str) -> str | None:
    words = _words(name)
    found = (
        k for k, pattern in SPLIT_WORDS.items() if any(re.fullmatch(pattern, w) for w in words)
    )
    return next(found, None)


def split_of(array: Candidate) -> str | None:
    """Return the split that an array's name speaks of, as in x_train or test/kappa."""
    return _split_in(array.name)


def _without_split(name: str) -> tuple[list[str], list[str]]:
    """Return the words and the numbers of a name, less any word for a split."""
    splits = "|".join(SPLIT_WORDS.values())
    return [w for w in _words(name) if not re.fullmatch(splits, w)], re.findall(r"\d+", name)


def name_in_split(arrays: Sequence[Candidate], name: str, split: str) -> str | None:
    """Return what the array `name` is called in a split, as rain_test is for rain."""
    names = [array.name for array in arrays] + [p.name for array in arrays for p in array.parts]
    wanted = _without_split(name)
    return next((x for x in names if _without_split(x) == wanted and _split_in(x) == split), None)


def is_among(array: Candidate, names: Sequence[str]) -> bool:
    """Return whether one of `names` means this array. A name without a split means all splits."""
    own = {array.name, array.name.strip("/#_-"), field_name(array.name)}
    if own & {*names} or {part.name for part in array.parts} <= {*names}:
        return True
    plain = [_without_split(name) for name in names if not _split_in(name)]
    return bool(split_of(array)) and any(_without_split(name) in plain for name in own)


def _plain_name(array: Candidate) -> str:
    """The innermost part of its name that says more than a number or a split."""
    splits = "|".join(SPLIT_WORDS.values())
    parts = (
        [w for w in _words(key) if not re.fullmatch(splits, w)] for key in array.name.split("/")
    )
    return " ".join(([words for words in parts if words] or [[]])[-1])


def field_name(array: str) -> str:
    """What a further field is called, by the name of its array."""
    return array.strip("/#_-").rpartition("/")[2]


def further_role(array: Candidate) -> str | None:
    """Those that `export` writes need no naming."""
    return name if (name := _plain_name(array).replace(" ", "_")) in METHODS else None


def _axes(array: Candidate) -> int:
    """Those longer than 1, with one for its numbered parts."""
    return sum(length > 1 for length in array.parts[0].shape) + (len(array.parts) > 1)


def could_be_fields(array: Candidate) -> bool:
    return _axes(array) > 1


def is_stack(array: Candidate) -> bool:
    """Return whether an array has enough axes to hold a field for each of several samples."""
    return _axes(array) > 2


def suits(array: Candidate, role: str) -> bool:
    """Return whether an array's name and shape suit the role kappa, u or y."""
    if array.is_metadata:  # It has a role only on request.
        return False
    name = _plain_name(array)
    if role == "y":
        # Each of several files may hold the parameters of a batch.
        return bool(re.fullmatch(NAMES[role], name)) and _axes(array) <= 2 + (len(array.parts) > 1)
    is_single = len(array.parts[0].shape) > 2 and array.parts[0].shape[0] == 1
    is_lettered = (is_stack(array) or is_single) and re.fullmatch(LETTERS[role], name)
    return bool(is_lettered or (re.fullmatch(NAMES[role], name) and could_be_fields(array)))


def _as_vector(scalar: Stored) -> Stored:
    return replace(scalar, shape=(1,), open=lambda: as_array(scalar.open()[()]).reshape(1))


def offered(arrays: Sequence[Stored]) -> list[Candidate]:
    """Numbered arrays are one, if each is one sample or all are called as a field is.

    A single number counts only as one of several, such as run7/rain.
    """
    found = []
    plain = [array for array in arrays if not array.is_metadata]
    metadata = [array for array in arrays if array.is_metadata]
    for group in numbered_groups(plain) + numbered_groups(metadata):
        are_samples = all(sum(n > 1 for n in part.shape) <= 2 for part in group.parts)
        are_alike = len({part.shape[1:] for part in group.parts}) == 1
        if len(group.parts) > 1 and (are_samples or (are_alike and "/" in group.name)):
            parts = (part if part.shape else _as_vector(part) for part in group.parts)
            found.append(replace(group, parts=tuple(parts)))
        else:
            found += [Candidate(part.name, (part,)) for part in group.parts if part.shape]
    return found


def listing(arrays: Sequence[Candidate]) -> str:
    lines = [f"  {array}, {array.parts[0].dtype}" for array in arrays[:LISTED]]
    return "\n".join(
        lines + ([f"  and {len(arrays) - LISTED} more"] if len(arrays) > LISTED else [])
    )


def with_roles(
    arrays: Sequence[Candidate], names: Mapping[str, str | None], split: str, ignored: Sequence[str]
) -> dict[str, Candidate]:
    """kappa and u, and y if there is one. `names` has those that the user has chosen.

    Where several fit, those whose names speak of another split give way.
    """
    found = {
        role: named(arrays, name, f"array for --{role if role in NAMES else 'field'}")
        for role, name in names.items()
        if name
    }
    plain = [one for one in arrays if not one.is_metadata]
    for role in (role for role in NAMES if role not in found):
        claims = [one for one in arrays if suits(one, role) and one not in found.values()]
        claims = [one for one in claims if not is_among(one, ignored)]
        in_no_split = [one for one in claims if not split_of(one)]
        claims = [one for one in claims if split_of(one) == split] or in_no_split or claims
        if len(claims) > 1 and role == "u":
            size = found["kappa"].size
            claims = [one for one in claims if one.size == size] or claims
        # A y beside an x is a coordinate.
        has_x = any(_plain_name(one) == "x" and one not in found.values() for one in plain)
        claims = [one for one in claims if role != "y" or _plain_name(one) != "y" or not has_x]
        if len(claims) == 1:
            found[role] = claims[0]
        elif claims or role != "y":
            names_of = " or ".join(repr(one.name) for one in claims[:LISTED])
            cause = (
                f"{role} could be {names_of}" if claims else f"no array is clearly named as {role}"
            )
            raise UsageError(
                f"{cause}. Name the arrays with --kappa NAME and --u NAME, and --y NAME if there "
                f"are parameters. These are the arrays:\n{listing(plain)}"
            )
    if len({array.name for array in found.values()}) < len(found):
        raise UsageError("--kappa, --u, --y and --field must name different arrays")
    return found
