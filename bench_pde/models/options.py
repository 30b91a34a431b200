"""Options that a command sets: reading their values, and one entry for each combination."""

import itertools
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from bench_pde.errors import UsageError
from bench_pde.limits import MAX_COMBINATIONS, MAX_NESTING

# Each option's name, and the values to try.
Grid = Mapping[str, Sequence[Any]]

_WORDS = {"true": True, "false": False, "none": None, "null": None}
_TOKEN = re.compile(r""" "(?:\\.|[^"\\])*" | '[^']*' | . """, re.VERBOSE | re.DOTALL)
_DEPTHS = {**dict.fromkeys("[({", 1), **dict.fromkeys("])}", -1)}


def _pieces(text: str) -> list[str]:
    """Cut at the commas that are in no brackets or quotes."""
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


def _value(text: str) -> Any:
    """As a person types it: a number, a truth value, a list, or else a word."""
    if text[0] + text[-1] in ("[]", "()"):
        return [_value(piece) for piece in _pieces(text[1:-1]) if piece]
    for read in (int, float, json.loads, lambda word: _WORDS[word.lower()]):
        try:
            return read(text)
        except (ValueError, KeyError):
            continue
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] == "'" else text


def parse_options(texts: Iterable[str]) -> dict[str, list[Any]]:
    """NAME=A,B,C. A name that comes twice has the values of both."""
    grid: dict[str, list[Any]] = {}
    for text in texts:
        name, _, listed = text.partition("=")
        try:
            if not (values := [_value(piece) for piece in _pieces(listed) if piece]):
                raise UsageError("write NAME=VALUE, or NAME=A,B,C to try several")
        except UsageError as error:
            raise UsageError(f"--option {text[:100]}: {error}") from None
        grid.setdefault(name.strip(), []).extend(values)
    return grid


def as_grid(options: object) -> Grid:
    """A list, or anything like one, holds values to try. Anything else is one value."""
    if not isinstance(options, Mapping) or not all(isinstance(name, str) for name in options):
        raise UsageError(f"options must map names to values, not {options!r:.80}")

    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else value

    grid = {}
    for name, value in options.items():
        given = plain(value)
        is_many = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
        values = itertools.islice(given, MAX_COMBINATIONS + 1) if is_many else [given]
        grid[name] = [*map(plain, values)]
        if not grid[name]:
            raise UsageError(f"the option {name} has no value to try")
    if math.prod(map(len, grid.values())) > MAX_COMBINATIONS:
        raise UsageError(
            f"the options have more than the limit of {MAX_COMBINATIONS:,} combinations"
        )
    return grid


def combinations(grid: Grid) -> list[dict[str, Any]]:
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def value_text(value: Any) -> str:
    """As `parse_options` reads it back."""
    if isinstance(value, str) and re.fullmatch(r"[\w./-]+", value) and _value(value) == value:
        return value
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False, default=str)


def written(options: Mapping[str, Any], names: Iterable[str]) -> list[str]:
    return [f"{name}={value_text(options.get(name))}" for name in names]


def label_order(label: str) -> list[Any]:
    """Sorts labels as text, but the numbers among their options by value."""
    pieces = re.split(r"(?<=[=\[,])(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)", label.casefold())
    return [float(piece) if k % 2 else piece for k, piece in enumerate(pieces)]


def variant_card(base: str, changes: Mapping[str, Any], card: str) -> str:
    """The card of a model that a suite has given other options, and another name."""
    texts = {k: f"{v:g}" if isinstance(v, float) else value_text(v) for k, v in changes.items()}
    settings = ", ".join(f"{name} = {text}" for name, text in texts.items())
    return f"{base} with {settings or 'the same options'}.\n\n{card}".strip()
