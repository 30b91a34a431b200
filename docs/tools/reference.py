"""Writes the reference's tables from the code: flags, options and the keys of files.

The pages are committed, so that a code host shows them too. A test holds them current.
"""

import ast
import inspect
import itertools
import json
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import typer.main
from pydantic import BaseModel
from pydantic.fields import FieldInfo

import bench_pde
from bench_pde.cli.app import create_app
from bench_pde.cli.examples import command_lines
from bench_pde.data.suites import TRACKS, Suite
from bench_pde.results.costs import Cost
from bench_pde.results.record import Record
from bench_pde.study_list import STUDIES, Key, Study
from bench_pde.system.parsing import Deferred, model_within
from bench_pde.system.plugins.built_in import builtin_files, declarations
from bench_pde.system.plugins.loading import load
from bench_pde.system.plugins.plugin import Plugin

FOLDER = Path(__file__).parents[1] / "reference"
MARK = "<!-- Generated from the code by docs/tools/reference.py. Edits are overwritten. -->"


def prose(text: str | None) -> str:
    """A docstring is no Markdown, but for its `code`."""
    parts = re.split(r"(`[^`]*`)", inspect.cleandoc(text or ""))
    return "".join(
        x if k % 2 else re.sub(r"([*\[$])", r"\\\1", x).replace("<", "&lt;")
        for k, x in enumerate(parts)
    )


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [[" ".join(cell.split()).replace("|", "&#124;") for cell in row] for row in rows]
    if blank := [line[0] for line in lines if not line[-1]]:
        raise ValueError(f"no description of {', '.join(blank)}")
    text = "\n".join(f"| {' | '.join(x)} |" for x in [head, ["---"] * len(head), *lines])
    return text if lines else ""


def descriptions(source: str) -> dict[str, str]:
    """Return the description of each class attribute in some source, which is the string below."""
    return {
        ast.unparse(attribute.target): prose(ast.literal_eval(below.value))
        for node in ast.walk(ast.parse(textwrap.dedent(source)))
        if isinstance(node, ast.ClassDef)
        for attribute, below in itertools.pairwise(node.body)
        if isinstance(attribute, ast.AnnAssign) and isinstance(below, ast.Expr)
    }


def field_table(
    cls: type[BaseModel], first: str, known: type[BaseModel] | None = None, adapter: str = ""
) -> str:
    """Return a table of the fields of `cls`, without those that `known` has with the same default.

    `adapter` is the source of the adapter file that defines the class, if one does.
    """
    texts: dict[str, str] = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("bench_pde.") and not base.__name__.startswith("Study"):
            texts |= descriptions(inspect.getsource(base))
    texts |= descriptions(adapter)
    rows = []
    for name, field in cls.model_fields.items():
        if any(isinstance(note, Deferred) for note in field.metadata):
            continue  # The section on studies lists this key.
        default = None if field.is_required() else field.get_default(call_default_factory=True)
        if known and name in known.model_fields and known.model_fields[name].default == default:
            continue
        is_required = field.is_required() and "By default" not in texts.get(name, "")
        is_plain = default not in (None, "", [], {}, ()) and not isinstance(default, BaseModel)
        shown = f"`{json.dumps(default)}`" if is_plain else "required" * is_required
        rows.append([f"`{field.alias or name}`", shown, texts.get(name, "")])
    return table([first, "Default", "Meaning"], rows)


def commands() -> Iterator[str]:
    yield "# Commands"
    yield (
        "`python -m bench_pde`, the installed `bench-pde`, and `./bench-pde` in a clone are the "
        "same program. `bench-pde COMMAND --help` prints the examples and options that this page "
        "lists. The [glossary](../glossary.md) defines suite, case, job and record."
    )
    group: Any = typer.main.get_command(create_app())
    for name, command in group.commands.items():
        rows = []
        for one in command.params:
            flag = one.opts[0] if one.opts[0].startswith("-") else ""
            value = "" if getattr(one, "is_flag", False) else one.metavar or one.name.upper()
            is_stated = one.default is not None and one.default is not False and one.default != ""
            default = "required" if one.required else f"`{one.default}`" * is_stated
            words = [f"`{flag}`" * bool(flag), value]
            rows.append([" ".join(words), default, prose(one.help)])
        yield from (f"## {name}", prose(command.help))
        for purpose, line in command_lines(name).items():
            yield from (f"{purpose}:", f"```console\n{line}\n```")
        yield table(["Option", "Default", "Meaning"], rows)
    yield "## Exit status"
    yield table(
        ["Status", "Meaning"],
        [
            ["0", "The command succeeded."],
            [
                "1",
                "A model, a check or a verification failed. A run still finishes its other jobs.",
            ],
            ["2", "The input had a mistake, the disk was full, or memory ran out."],
            ["130, 143", "Ctrl-C or SIGTERM stopped the command. Repeat it to resume a run."],
        ],
    )


def models() -> Iterator[str]:
    plain, torch = bench_pde.Baseline.Options, bench_pde.TorchBaseline.Options
    yield "# Built-in models and their options"
    yield (
        "This page lists each model's options (its hyperparameters) with their defaults. Set an "
        "option with `--option NAME=VALUE` or in a suite file. A built-in suite may change the "
        "defaults, as its file in `suites/` shows."
    )
    yield from ("## Options of all models", field_table(plain, "Option"))
    yield from ("## Options of PyTorch models", field_table(torch, "Option", plain))
    files = builtin_files("baselines")
    classes = {name: load(Plugin.at(path), bench_pde.Baseline) for name, path in files.items()}
    for track in TRACKS:
        yield f"## {track.capitalize()} track"
        for name, cls in ((k, cls) for k, cls in classes.items() if cls.track == track):
            is_torch = issubclass(cls, bench_pde.TorchBaseline)
            yield from (f"### {name}", prose(str(declarations(files[name])["card"])))
            if is_torch:
                yield "It also has the [options of PyTorch models](#options-of-pytorch-models)."
            source = files[name].read_text("utf-8")
            yield field_table(cls.Options, "Option", torch if is_torch else plain, source)


def _study_key(study: Study, key: Key, type_name: str) -> str:
    """Return a study's key in a file, with the description from its type in the module `stored`."""
    meaning = FieldInfo.from_annotation(getattr(study.module("stored"), type_name)).description
    return f"`{'.'.join(filter(None, [key.parent, key.name]))}`: {prose(meaning)}"


def _study(study: Study) -> Iterator[str]:
    """Yield the paragraphs that list a study's keys in suite files and in records."""
    yield f"## The study of {study.name.replace('_', ' ')}"
    yield prose(study.module("page").Page.__doc__)
    if study.finding:
        yield f'A suite file chooses this finding with `finding = "{study.finding}"`.'
    if study.table:
        yield f"A suite file may have the key {_study_key(study, study.table, 'Table')}"
        yield field_table(model_within(study.module("stored").Table), "Key")
    if study.section:
        yield f"A record has the key {_study_key(study, study.section, 'Section')}"


def files() -> Iterator[str]:
    yield "# Keys of suite files and records"
    kinds: dict[str, type[BaseModel]] = {
        "A suite file": Suite,
        "A record": Record,
        "A record's cost": Cost,
    }
    for title, cls in kinds.items():
        yield from (f"## {title}", prose(cls.__doc__), field_table(cls, "Key"))
    for study in STUDIES:
        yield from _study(study)


def pages() -> dict[Path, str]:
    return {
        FOLDER / f"{page.__name__}.md": "\n\n".join(filter(None, [MARK, *page()])) + "\n"
        for page in (commands, models, files)
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
