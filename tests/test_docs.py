"""The manual's examples run, and its links lead somewhere."""

import json
import re
import runpy
import shlex
from pathlib import Path

import pytest
import typer.main

import pins
from bench_pde.cli.app import create_app
from support import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])


def examples(page):
    return re.findall(r"(?ms)^```(python|toml|sh|csv)\n(.*?)^```", page.read_text("utf-8"))


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_examples_run(cli, page):
    for language, text in examples(page):
        if name := re.match(r"# (\S+\.(?:py|toml|csv))\n", text):
            Path(name[1]).write_text(text, "utf-8")
        elif language == "python":
            exec(compile(text, page.name, "exec"), {})
        else:
            for program, *arguments in map(shlex.split, text.splitlines()):
                assert program == "bench-pde"
                cli("", *arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        # Those of Python names come from autodoc, and the build of the site checks them.
        if anchor and not anchor.startswith("bench_pde."):
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_commands_that_are_too_long_to_run_have_flags_that_exist():
    blocks = (re.findall(r"(?ms)^ *```console\n(.*?)^ *```", p.read_text("utf-8")) for p in PAGES)
    lines = [shlex.split(x, comments=True) for one in blocks for x in "".join(one).splitlines()]
    ours = [words[1:] for words in lines if words[0].endswith("bench-pde")]
    assert len(ours) > 10
    for name, *arguments in ours:
        typer.main.get_command(create_app()).commands[name].make_context(name, arguments)


def test_the_reference_is_that_of_the_code():
    pages = runpy.run_path(str(ROOT / "docs/tools/reference.py"))["pages"]()
    # A new model needs no other edit until it is pinned for a release.
    pinned = json.loads(pins.FILE.read_text())
    new = "|".join(name for file, (name, _) in pins.BUILT_INS.items() if file not in pinned)

    def settled(text):
        return re.sub(rf"(?ms)^### (?:{new})\n.*?(?=^##|\Z)", "", text).strip()

    stale = [p.name for p, text in pages.items() if settled(p.read_text("utf-8")) != settled(text)]
    assert pages and not stale, "run ./build-manual"
