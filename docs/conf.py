"""The manual as a Sphinx site, which needs no network.

The pages are written for a code host, where `../` leads into the repository. On the site, such a
link leads to a copy of its target.
"""

import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

ROOT = Path(__file__).parents[1]
OUTSIDE = re.compile(r"\[([^\]]*)\]\(\.\./([^)#]*)[^)]*\)")
BOARD = "leaderboard/index.html"
CONTENTS = {
    "Begin": "first-run",
    "The benchmark": "running-full adding-a-model comparing-commits reading-the-board",
    "Your own work": "tuning python scoring your-data adding-a-problem statistics "
    "inverse-problems suites clusters",
    "Background": "glossary problems metrics models formats performance architecture",
    "Reference": "reference/commands reference/models reference/python reference/files",
}

project = html_title = "bench_pde"
extensions = ["myst_parser"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = html_show_copyright = html_copy_source = False
html_theme = "furo"
html_math_renderer = "mathml"


def _link_to_a_copy(site: Path, text: str, target: str) -> str:
    """The board's page has every suite. A browser shows any other text if it ends in .txt."""
    view = re.fullmatch(r"leaderboard/suite-(.*)\.md", target)
    target = BOARD if target.startswith("leaderboard/") else target
    copy = target + ".txt" * target.endswith((".py", ".toml", ".md"))
    (site / copy).parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(ROOT / target, site / copy)
    return f'<a href="{copy}{f"#suite={view[1]}" if view else ""}">{text}</a>'


def _prepare(app: Any, page: str, source: list[str]) -> None:
    source[0] = OUTSIDE.sub(lambda m: _link_to_a_copy(Path(app.outdir), m[1], m[2]), source[0])
    for caption, pages in CONTENTS.items() if page == "index" else ():
        lines = ["", "```{toctree}", ":hidden:", f":caption: {caption}", *pages.split(), "```"]
        source[0] += "\n".join(lines) + "\n"


def _formula(writer: Any, node: Any) -> None:
    is_block = isinstance(node, nodes.math_block)
    writer.body.append(convert(node.astext(), display="block" if is_block else "inline"))
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.connect("source-read", _prepare)
    app.add_html_math_renderer("mathml", (_formula, None), (_formula, None))
