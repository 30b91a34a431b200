"""What the site needs beyond the pages, which are written for a code host.

The site is built from the repository's root, so the changelog and the board's pages are in it.
"""

import re
import shutil
from pathlib import Path
from typing import Any

from pygments.lexers import TextLexer

BOARD = "leaderboard/index.html"
CONTENTS = {
    "Tutorials": "first-run adding-a-model tuning",
    "How-to guides": "running-full adapters own-training python using-a-model scoring your-data "
    "adding-a-problem own-solver suites statistics inverse-problems three-dimensions clusters "
    "sharing-results comparing-commits",
    "Explanations": "paper reading-the-board problems models metrics reruns failures performance",
    "Reference": "glossary reference/commands reference/models reference/python reference/files "
    "formats /genindex",
    "The project": "/leaderboard/README /CHANGELOG /CONTRIBUTING architecture",
}


def _contents(caption: str, pages: str) -> str:
    options = [":hidden:", ":glob:", *([f":caption: {caption}"] if caption else [])]
    return "\n".join(["", "```{toctree}", *options, *pages.split(), "```", ""])


def _prepare(app: Any, page: str, source: list[str]) -> None:
    text = re.sub(r"\]\(reference/python\.md#", "](#", source[0])
    text = re.sub(r"\[([^]]*)\]\(([./a-z]*index\.html)\)", r'<a href="\2">\1</a>', text)
    if page == "docs/index":
        text += "".join(_contents(*pair) for pair in CONTENTS.items())
    elif page == "leaderboard/README":
        text += _contents("", "suite-*")
    elif page.startswith("leaderboard/"):
        text = f"---\nno-search: true\n---\n{text}"
    source[0] = text


def _finish(app: Any, error: Exception | None) -> None:
    """Add the board's own page, its plots and its CSV file, and an entrance at the top."""
    root, site = Path(app.srcdir), Path(app.outdir)
    shutil.copytree(root / "leaderboard/plots", site / "leaderboard/plots", dirs_exist_ok=True)
    shutil.copy(root / "leaderboard/all-rows.csv", site / "leaderboard")
    board = re.sub(r'(<a href="[./\w]+)\.md"', r'\1.html"', (root / BOARD).read_text("utf-8"))
    (site / BOARD).write_text(board, "utf-8")
    (site / "index.html").write_text('<meta http-equiv="refresh" content="0; docs/index.html">')


def setup(app: Any) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", _prepare)
    app.connect("build-finished", _finish)
