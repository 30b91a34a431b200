"""`--help` says what each option does, and shows examples that the commands accept."""

import re
import shlex

import pytest
import typer.main

from bench_pde.cli.app import create_app

COMMANDS = typer.main.get_command(create_app()).commands


def says_what_it_does(help_text):
    """Tell whether the text opens with a sentence, and not with a default or a fragment."""
    first_sentence = re.split(r"(?<=\.) ", help_text)[0]
    return (
        help_text[:1].isupper()
        and help_text.endswith(".")
        and len(first_sentence.split()) >= 3
        and not re.search(r"(?i)default|^(A|An|The|Of|For|Only|Which|Repeat\w*)\b", first_sentence)
    )


@pytest.mark.parametrize(
    "help_text",
    [
        "",
        "Default: all working CUDA GPUs, else the CPU.",
        "By default, all cores are used.",
        "Repeatable. Default: all.",
        "For data and checkpoints. Default: 20.",
    ],
)
def test_a_default_or_a_fragment_is_no_description(help_text):
    assert not says_what_it_does(help_text)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_says_what_it_does_before_its_default(name):
    options = COMMANDS[name].params
    assert [option.name for option in options if not says_what_it_does(option.help or "")] == []


@pytest.mark.parametrize("name", COMMANDS)
def test_help_shows_examples_that_the_command_accepts(cli, name):
    _, _, examples = cli(f"{name} --help").out.partition("Examples:")
    lines = re.findall(rf"(?m)^ +bench-pde {name}\b(.*)$", examples)
    assert lines
    for arguments in lines:
        with COMMANDS[name].make_context(name, shlex.split(arguments)) as context:
            assert not context.args


def test_the_disk_limit_says_that_it_deletes_data():
    (option,) = (option for option in COMMANDS["run"].params if option.name == "disk_gb")
    assert "deletes the generated data" in option.help
