"""The list of studies, which is all that the rest of the package knows of them.

A study is an optional experiment beside a suite's errors and ranks. Its code is in its own folder
under `studies/`, and is imported by name, only when a suite or a record uses the study.
docs/architecture.md describes the modules of such a folder.
"""

import importlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Annotated, Any, Literal

import pydantic

from bench_pde.system.parsing import Deferred, Strict


@dataclass(frozen=True)
class Key:
    """A key that a study adds to a suite file or to a record."""

    name: str
    empty: object = None
    """The key's value if the study is not used."""
    parent: str = ""
    """The key of the table that holds this key, unless it is at the top level of the file."""

    def value_in(self, suite_or_record: object) -> Any:
        """Return the value that a suite or a record has for this key."""
        holder = getattr(suite_or_record, self.parent) if self.parent else suite_or_record
        return self.empty if holder is None else getattr(holder, self.name)


@dataclass(frozen=True)
class Study:
    """The names under which one study appears in the package, in files and on the command line."""

    name: str
    """The name of its folder under `studies/`."""
    table: Key | None = None
    """The study's key in a suite file. A run does the study's work if the suite has this key."""
    section: Key | None = None
    """The study's key in a record."""
    option: str | None = None
    """A model's option that puts the model into the study if it is true."""
    finding: str | None = None
    """The value of `finding` with which a suite file chooses this study's finding."""
    commands: tuple[str, ...] = ()
    """The names of the commands that it adds to the command line."""
    has_columns: bool = False
    """Whether the study adds columns to the tables of results."""
    has_check: bool = False
    """Whether `verify` recomputes the study's section."""
    has_other_grids: bool = False
    """Whether the study scores a model on other grids, on which the loaded model then works too."""
    needs_equation: bool = False
    """Whether the study solves new samples, which is impossible for imported data."""

    def module(self, name: Literal["stored", "work", "check", "page", "commands"]) -> ModuleType:
        """Import and return one of the modules in the study's folder."""
        return importlib.import_module(f"bench_pde.studies.{self.name}.{name}")


# A suite's page shows the studies in this order.
STUDIES = (
    Study(
        "means",
        table=Key("estimates"),
        section=Key("estimates", empty=(), parent="statistics"),
        finding="means",
        commands=("estimate",),
        needs_equation=True,
    ),
    Study(
        "posteriors",
        table=Key("posteriors"),
        section=Key("posteriors"),
        finding="posteriors",
        commands=("infer",),
        needs_equation=True,
    ),
    Study("data_saving", option="decay", finding="levels"),
    Study(
        "transfers",
        table=Key("transfers", empty={}),
        section=Key("transfers", empty={}),
        has_columns=True,
        has_check=True,
        has_other_grids=True,
        needs_equation=True,
    ),
    Study(
        "scaling",
        table=Key("scaling"),
        section=Key("scaling"),
        finding="scaling",
        has_columns=True,
        has_check=True,
    ),
)


def studies_of_suite(suite: object) -> list[Study]:
    """Return the studies whose table the suite has."""
    return [study for study in STUDIES if study.table and study.table.value_in(suite)]


def studies_of_record(record: object) -> list[Study]:
    """Return the studies whose section the record has."""
    return [study for study in STUDIES if study.section and study.section.value_in(record)]


def other_scored_grids(record: object) -> set[int]:
    """Return the cell counts of the grids on which any study has scored the record's model."""
    studies = (study for study in studies_of_record(record) if study.has_other_grids)
    return {cells for study in studies for cells in study.module("stored").scored_grids(record)}


def _stored_type(study: Study, name: str) -> Any:
    return getattr(study.module("stored"), name)


def _model_with_keys(keys: Iterable[tuple[Study, Key]], type_name: str) -> type[Strict]:
    """Return a pydantic model whose field for each key has the type `stored.<type_name>`."""
    fields: dict[str, Any] = {}
    for study, key in keys:
        deferred = Deferred(partial(_stored_type, study, type_name), key.empty)
        fields[key.name] = (Annotated[Any, deferred], key.empty)
    return pydantic.create_model(f"Study{type_name}s", __base__=Strict, **fields)


def with_study_tables() -> type[Strict]:
    """Return a base class that gives a suite one field for each study's table."""
    return _model_with_keys(((study, study.table) for study in STUDIES if study.table), "Table")


def with_study_sections(parent: str = "") -> type[Strict]:
    """Return a base class that gives a record, or its table `parent`, the studies' sections."""
    keys = ((study, study.section) for study in STUDIES if study.section)
    return _model_with_keys(
        ((study, key) for study, key in keys if key.parent == parent), "Section"
    )
