"""Checks parsed files against pydantic models, with messages that name the key and the remedy."""

import copy
import re
import typing
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import pydantic
from pydantic_core import core_schema, to_jsonable_python

from bench_pde.errors import UsageError, unknown_name
from bench_pde.limits import MAX_NESTING
from bench_pde.system.files import read_text

Model = TypeVar("Model", bound=pydantic.BaseModel)


class Strict(pydantic.BaseModel):
    """An immutable pydantic model that refuses unknown keys."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True)


@dataclass(frozen=True)
class Deferred:
    """An annotation for a field whose type is imported only when a file gives the field a value."""

    load_type: Callable[[], Any]
    empty: object
    """The field's default, which is accepted without loading the type."""

    @cached_property
    def _adapter(self) -> pydantic.TypeAdapter[Any]:
        return pydantic.TypeAdapter(self.load_type())

    def _validate(self, value: object) -> object:
        if value in (self.empty, to_jsonable_python(self.empty)):
            return copy.copy(self.empty)
        return self._adapter.validate_python(value)

    def __get_pydantic_core_schema__(self, *_: object) -> core_schema.CoreSchema:
        return core_schema.no_info_plain_validator_function(self._validate)


def model_within(annotation: Any) -> Any:
    """Return the first pydantic model in a type such as `dict[str, Model] | None`, if any."""
    if hasattr(annotation, "model_fields") and not typing.get_args(annotation):
        return annotation
    return next(filter(None, map(model_within, typing.get_args(annotation))), None)


def _keys_at(model: Any, location: tuple[int | str, ...]) -> list[str]:
    """Return the keys that are allowed in the table to which `location` leads inside `model`."""
    for key in location:
        if field := model.model_fields.get(key):
            deferred = (note.load_type() for note in field.metadata if isinstance(note, Deferred))
            model = model_within(next(deferred, field.annotation))
    return [field.alias or name for name, field in model.model_fields.items()]


def validated(model: type[Model], values: object, where: object) -> Model:
    """Build a pydantic model from `values`, or raise a UsageError that starts with `where`."""
    try:
        return model.model_validate(values)
    except pydantic.ValidationError as failure:
        # A misspelt key is reported both as unknown and as missing. The first is the more useful
        # message.
        error = min(failure.errors(), key=lambda e: e["type"] != "extra_forbidden")
    location = error["loc"]
    if error["type"] == "extra_forbidden":
        problem = unknown_name("key", str(location[-1]), _keys_at(model, location[:-1]))
        location = location[:-1]
    elif error["type"] == "missing":
        problem = "this key is required"
    elif not location and isinstance(error["input"], dict):
        problem = error["msg"].removeprefix("Value error, ")
    else:
        problem = f"{error['msg'].removeprefix('Value error, ')} (got {error['input']!r:.80})"
    key = ".".join(map(str, location))
    raise UsageError(f"{where}: {key + ': ' if key else ''}{problem}")


def _nested_too_deeply(value: object) -> bool:
    """Return whether dictionaries and lists are nested more than MAX_NESTING levels deep."""
    level: list[Any] = [value]
    for _ in range(MAX_NESTING + 1):
        tables = [
            node.values() if type(node) is dict else node
            for node in level
            if type(node) in (dict, list)
        ]
        level = [item for table in tables for item in table]
    return bool(tables)


def read_table(path: Path, parse: Callable[[str], Any], version: int) -> dict[str, Any]:
    """Parse a TOML or JSON file whose format is at most `version`."""
    text = read_text(path)
    too_deep = UsageError(f"{path} is nested deeper than the limit of {MAX_NESTING} levels")
    # TOML's dotted keys nest too, and parsing them takes quadratic time.
    if re.search(rf"(?m)^[ \t\[]*(?:[\w\"' -]++\.){{{4 * MAX_NESTING}}}", text):
        raise too_deep
    try:
        # The added line ending makes an error on the last line report its line number.
        table = parse(text + "\n")
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise UsageError(f"{path} cannot be parsed: {error}") from None
    if _nested_too_deeply(table):
        raise too_deep
    if not isinstance(table, dict):
        raise UsageError(f"{path} must hold a table of keys and values")
    stated_version = table.get("format_version")
    if isinstance(stated_version, int) and stated_version > version:
        raise UsageError(
            f"{path} has format version {stated_version}, and this release reads up to {version}; "
            "upgrade bench_pde"
        )
    return table
