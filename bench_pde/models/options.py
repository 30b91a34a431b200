"""Reads and writes the values of the options that a command sets, and combines those values."""

import itertools
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pydantic

from bench_pde.errors import UsageError
from bench_pde.limits import MAX_COMBINATIONS, MAX_NESTING

# A grid maps the name of each option to the values to try.
Grid = Mapping[str, Sequence[Any]]

_WORDS = {"true": True, "false": False, "none": None, "null": None}
_TOKEN = re.compile(r""" "(?:\\.|[^"\\])*" | '[^']*' | . """, re.VERBOSE | re.DOTALL)
_DEPTHS = {**dict.fromkeys("[({", 1), **dict.fromkeys("])}", -1)}


def _split_at_commas(text: str) -> list[str]:
    """Split text at the commas that are outside all brackets and quotes."""
    pieces, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += _DEPTHS.get(token, 0)
        if not 0 <= depth <= MAX_NESTING:
            break
        if token == "," and not depth:
            pieces.append("")
        else:
            pieces[-1] += token
    if depth:
        raise UsageError(f"its brackets do not match, or nest over {MAX_NESTING} deep")
    return [piece.strip() for piece in pieces]


def _parse_value(text: str) -> Any:
    """Return typed text as the number, truth value, None or list that it means, or as a word."""
    if text[0] + text[-1] in ("[]", "()"):
        return [_parse_value(piece) for piece in _split_at_commas(text[1:-1]) if piece]
    for read in (int, float, json.loads, lambda word: _WORDS[word.lower()]):
        try:
            return read(text)
        except (ValueError, KeyError):
            continue
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] == "'" else text


def parse_options(texts: Iterable[str]) -> dict[str, list[Any]]:
    """Return the grid that texts of the form NAME=A,B,C give. A repeated name adds its values."""
    grid: dict[str, list[Any]] = {}
    for text in texts:
        name, _, listed = text.partition("=")
        try:
            values = [_parse_value(piece) for piece in _split_at_commas(listed) if piece]
            if not values:
                raise UsageError("write NAME=VALUE, or NAME=A,B,C to try several")
        except UsageError as error:
            raise UsageError(f"--option {text[:100]}: {error}") from None
        grid.setdefault(name.strip(), []).extend(values)
    return grid


def as_grid(options: object) -> Grid:
    """Return a grid from a mapping of option names to a value, or to several values to try.

    A list, or any other iterable but text and mappings, holds several values.
    """
    if not isinstance(options, Mapping) or not all(isinstance(name, str) for name in options):
        raise UsageError(f"options must map names to values, not {options!r:.80}")

    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else value

    grid = {}
    for name, value in zip(options, map(plain, options.values()), strict=True):
        is_many = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
        values = itertools.islice(value, MAX_COMBINATIONS + 1) if is_many else [value]
        grid[name] = [*map(plain, values)]
        if not grid[name]:
            raise UsageError(f"the option {name} has no value to try")
    if math.prod(map(len, grid.values())) > MAX_COMBINATIONS:
        raise UsageError(
            f"the options have more than the limit of {MAX_COMBINATIONS:,} combinations"
        )
    return grid


def _accepts(declaration: type[pydantic.BaseModel], name: str, value: object) -> bool:
    """Return whether a model's `Options` class takes this value for the option of this name."""
    try:
        declaration.model_validate({name: value})
    except pydantic.ValidationError as error:
        return not any(detail["loc"][:1] == (name,) for detail in error.errors())
    return True


def as_declared(grid: Grid, declaration: type[pydantic.BaseModel]) -> Grid:
    """Return the grid with each tuple in it read as one value, where `declaration` calls for that.

    A tuple holds values to try if the option accepts each of its items. It is one value if the
    option accepts it only as a whole, or accepts none of its items.
    """
    wrapped = {}
    for name, values in grid.items():
        if isinstance(values, tuple):
            accepted = [_accepts(declaration, name, item) for item in values]
            if not any(accepted) or (not all(accepted) and _accepts(declaration, name, values)):
                wrapped[name] = [values]
    return as_grid({**grid, **wrapped})


def combinations(grid: Grid) -> list[dict[str, Any]]:
    """Return every way of choosing one value for each option of the grid."""
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def value_text(value: Any) -> str:
    """Return an option's value as text that `parse_options` reads back."""
    if isinstance(value, str) and re.fullmatch(r"[\w./-]+", value) and _parse_value(value) == value:
        return value
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False, default=str)


def written(options: Mapping[str, Any], names: Iterable[str]) -> list[str]:
    """Return the text NAME=VALUE for each of the named options."""
    return [f"{name}={value_text(options.get(name))}" for name in names]


def label_order(label: str) -> list[Any]:
    """Return a key that sorts models' labels as text, but the numbers in their options by value."""
    pieces = re.split(r"(?<=[=\[,])(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)", label.casefold())
    return [float(piece) if k % 2 else piece for k, piece in enumerate(pieces)]


def variant_card(base: str, changes: Mapping[str, Any], card: str) -> str:
    """Return the description of a variant of the model `base`, whose own description is `card`."""
    texts = {k: f"{v:g}" if isinstance(v, float) else value_text(v) for k, v in changes.items()}
    settings = ", ".join(f"{name} = {text}" for name, text in texts.items())
    return f"{base} with {settings or 'the same options'}.\n\n{card}".strip()
