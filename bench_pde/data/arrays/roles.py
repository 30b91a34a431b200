"""Decides which arrays of a dataset are kappa, u, y and the further fields.

An array gets a role by its name, if its shape allows that. If two arrays could have the same role,
neither gets it.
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
# These letters also name coordinates, so they count only for a stack of fields.
LETTERS = {"kappa": "[akx]", "u": "[pyh]"}
SPLIT_WORDS = {
    "train": "train|training",
    "validation": "val|valid|validation",
    "test": "test|testing",
}
# A message lists at most this number of arrays.
LISTED = 20
# The files of the FNO paper also hold a smoothed kappa and its slopes, which add no information.
DERIVED = ("Kcoeff", "Kcoeff_x", "Kcoeff_y")


def _words(name: str) -> list[str]:
    """Split a name into lower-case words, at capitals and at anything but letters."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _split_in(name: str) -> str | None:
    """Return the split that a word in this name stands for, or None."""
    words = _words(name)
    for split, pattern in SPLIT_WORDS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return split
    return None


def split_of(array: Candidate) -> str | None:
    """Return the split that an array's name mentions, as in x_train or test/kappa, or None."""
    return _split_in(array.name)


def _without_split(name: str) -> tuple[list[str], list[str]]:
    """Return the words and the numbers of a name, without any word that names a split."""
    splits = "|".join(SPLIT_WORDS.values())
    return [w for w in _words(name) if not re.fullmatch(splits, w)], re.findall(r"\d+", name)


def name_in_split(arrays: Sequence[Candidate], name: str, split: str) -> str | None:
    """Return the name of the counterpart of the array `name` in a split, or None.

    For example, the counterpart of "rain" in the test split may be "rain_test".
    """
    names = [array.name for array in arrays] + [
        part.name for array in arrays for part in array.parts
    ]
    wanted = _without_split(name)
    return next(
        (other for other in names if _without_split(other) == wanted and _split_in(other) == split),
        None,
    )


def is_among(array: Candidate, names: Sequence[str]) -> bool:
    """Return whether one of `names` refers to this array.

    A name that mentions no split refers to the arrays of that name in all splits.
    """
    own_names = {array.name, array.name.strip("/#_-"), field_name(array.name)}
    if own_names & {*names} or {part.name for part in array.parts} <= {*names}:
        return True
    plain = [_without_split(name) for name in names if not _split_in(name)]
    return bool(split_of(array)) and any(_without_split(name) in plain for name in own_names)


def _plain_name(array: Candidate) -> str:
    """Return the words of an array's name, without numbers, splits and outer groups.

    They come from the innermost part of the name that says more than a number or a split.
    """
    splits = "|".join(SPLIT_WORDS.values())
    for key in reversed(array.name.split("/")):
        if words := [word for word in _words(key) if not re.fullmatch(splits, word)]:
            return " ".join(words)
    return ""


def field_name(array: str) -> str:
    """Return the name of the further field that comes from the array with this name."""
    return array.strip("/#_-").rpartition("/")[2]


def further_role(array: Candidate) -> str | None:
    """Return the input field that an array is named after, such as "source", or None.

    `export` writes arrays with such names, so the user need not name them.
    """
    return name if (name := _plain_name(array).replace(" ", "_")) in METHODS else None


def _axis_count(array: Candidate) -> int:
    """Count an array's axes that are longer than 1. Numbered parts count as one more axis."""
    count = sum(length > 1 for length in array.parts[0].shape)
    return count + 1 if len(array.parts) > 1 else count


def could_be_fields(array: Candidate) -> bool:
    return _axis_count(array) > 1


def is_stack(array: Candidate, dimension: int) -> bool:
    """Return whether an array has enough axes to hold a field for each of several samples."""
    return _axis_count(array) > dimension


def suits(array: Candidate, role: str, dimension: int) -> bool:
    """Return whether an array's name and shape suit the role kappa, u or y."""
    if array.is_metadata:  # Metadata gets a role only if the user names it.
        return False
    name = _plain_name(array)
    if role == "y":
        # Each of several files may hold the parameters of a batch.
        most_axes = 3 if len(array.parts) > 1 else 2
        return bool(re.fullmatch(NAMES[role], name)) and _axis_count(array) <= most_axes
    is_single = len(array.parts[0].shape) > dimension and array.parts[0].shape[0] == 1
    is_lettered = (is_stack(array, dimension) or is_single) and re.fullmatch(LETTERS[role], name)
    return bool(is_lettered or (re.fullmatch(NAMES[role], name) and could_be_fields(array)))


def _as_vector(scalar: Stored) -> Stored:
    """Return a scalar as an array of shape (1,)."""
    return replace(scalar, shape=(1,), open=lambda: as_array(scalar.open()[()]).reshape(1))


def offered(arrays: Sequence[Stored], dimension: int) -> list[Candidate]:
    """Return the candidates for a role among these arrays.

    Numbered arrays form one candidate if each holds one sample, or if they are in numbered groups
    and their samples have one shape. A scalar counts only as one of several numbered arrays, such
    as run7/rain.
    """
    candidates = []
    plain = [array.upright(dimension) for array in arrays if not array.is_metadata]
    metadata = [array for array in arrays if array.is_metadata]
    for group in numbered_groups(plain) + numbered_groups(metadata):
        are_samples = all(sum(n > 1 for n in part.shape) <= dimension for part in group.parts)
        are_alike = len({part.shape[1:] for part in group.parts}) == 1
        if len(group.parts) > 1 and (are_samples or (are_alike and "/" in group.name)):
            parts = (part if part.shape else _as_vector(part) for part in group.parts)
            candidates.append(replace(group, parts=tuple(parts)))
        else:
            candidates += [Candidate(part.name, (part,)) for part in group.parts if part.shape]
    return candidates


def listing(arrays: Sequence[Candidate]) -> str:
    """List the first arrays with their shapes and types for a message, one on each line."""
    lines = [f"  {array}, {array.parts[0].dtype}" for array in arrays[:LISTED]]
    if len(arrays) > LISTED:
        lines.append(f"  and {len(arrays) - LISTED} more")
    return "\n".join(lines)


def with_roles(
    arrays: Sequence[Candidate],
    names: Mapping[str, str | None],
    split: str,
    ignored: Sequence[str],
    dimension: int,
) -> dict[str, Candidate]:
    """Return the array for each role: kappa, u, y if there is one, and the named further fields.

    `names` holds the array names that the user has chosen for some roles. If several arrays suit a
    role, those of `split` are preferred. Raises UsageError if that leaves a doubt.
    """
    by_role = {
        role: named(arrays, name, f"array for --{role if role in NAMES else 'field'}")
        for role, name in names.items()
        if name
    }
    plain = [array for array in arrays if not array.is_metadata]
    for role in (role for role in NAMES if role not in by_role):
        claims = [array for array in arrays if suits(array, role, dimension)]
        claims = [array for array in claims if array not in by_role.values()]
        claims = [array for array in claims if not is_among(array, ignored)]
        in_no_split = [array for array in claims if not split_of(array)]
        claims = [array for array in claims if split_of(array) == split] or in_no_split or claims
        if len(claims) > 1 and role == "u":
            size = by_role["kappa"].size
            claims = [array for array in claims if array.size == size] or claims
        # An array called y is a coordinate if there is an array called x beside it.
        has_x = any(_plain_name(array) == "x" and array not in by_role.values() for array in plain)
        claims = [
            array for array in claims if role != "y" or _plain_name(array) != "y" or not has_x
        ]
        if len(claims) == 1:
            by_role[role] = claims[0]
        elif claims or role != "y":
            alternatives = " or ".join(repr(array.name) for array in claims[:LISTED])
            cause = (
                f"{role} could be {alternatives}"
                if claims
                else f"no array is clearly named as {role}"
            )
            raise UsageError(
                f"{cause}. Name the arrays with --kappa NAME and --u NAME, and --y NAME if there "
                f"are parameters. These are the arrays:\n{listing(plain)}"
            )
    if len({array.name for array in by_role.values()}) < len(by_role):
        raise UsageError("--kappa, --u, --y and --field must name different arrays")
    return by_role
