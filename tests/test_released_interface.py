"""The names, arguments and flags of each release still work. The lists are never regenerated."""

import importlib
import inspect
import json

import pytest
import typer.main

from bench_pde import Baseline
from bench_pde.cli.app import app
from bench_pde.files import builtin_suites
from bench_pde.plugins.built_in import builtin_files
from bench_pde.plugins.loading import load
from bench_pde.plugins.plugin import Plugin
from support import FIXTURES

RELEASES = {path.stem: json.loads(path.read_text()) for path in FIXTURES.glob("interface-*.json")}
pytestmark = pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)


def arguments(function):
    """For each: its name, its kind, and its default if that is a plain value."""
    return [
        [
            p.name,
            p.kind.name,
            "required" if p.default is p.empty else repr(p.default).partition(" at 0x")[0],
        ]
        for p in inspect.signature(function).parameters.values()
    ]


def test_python_names_take_the_arguments_that_they_took(release):
    for name, old in release["python"].items():
        module, _, path = name.partition(":")
        value = importlib.import_module(module)
        for part in path.split("."):
            value = getattr(value, part)
        if old is not None:
            new = arguments(value)
            assert [one for one in new if one in old] == old, name
            assert all(one[2] != "required" for one in new if one not in old), name
            positional = [one for one in old if one[1] == "POSITIONAL_OR_KEYWORD"]
            assert new[: len(positional)] == positional, name


def test_commands_take_the_flags_that_they_took(release):
    commands = typer.main.get_command(app).commands
    for name, old in release["commands"].items():
        new = {p.opts[0]: p for p in commands[name].params}
        assert {flag: str(new[flag].default) for flag in old} == old
        assert not any(p.required for flag, p in new.items() if flag not in old)


def test_built_ins_keep_their_names_and_options(release):
    assert set(release["suites"]) <= set(builtin_suites())
    for name, options in release["models"].items():
        fields = load(Plugin.at(builtin_files("baselines")[name]), Baseline).Options.model_fields
        assert {option: fields[option].default for option in options} == options
