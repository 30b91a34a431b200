"""The manual's extensions and style, tried on a small site that uses its configuration."""

import subprocess
import sys

import pytest
from playwright.sync_api import sync_playwright

from support import ROOT

CONFIGURATION = """
import runpy, sys
globals().update(runpy.run_path({configuration!r}))
sys.path.insert(0, {folder!r})
extensions.remove("repository")
root_doc, include_patterns, html_static_path = "index", ["index.md"], [{style!r}]
"""
MODULE = '''
class Result:
    """A result."""

    error: float = 0.0
    """The error of the grid: half of the difference."""

    @property
    def size(self):
        """The size of the result: its number of samples."""

    def mean(self, weights):
        """Compute the mean.

        Parameters
        ----------
        weights
            One number for each sample: its weight.
        """
'''
PAGE = """
# Page

| Option | Default | Meaning |
|---|---|---|
| `--max-train-seconds` | | Limit each training to this many seconds, and mark it as shortened. |
| `--out` | `runs` | Write the results here. |

```text
model      rank            mrh1     mrl2     mrh1_ref    mrl2_ref    cost in solves
```

```{eval-rst}
.. autoclass:: example.Result
   :members:
```
"""


def build(folder, text):
    configuration = CONFIGURATION.format(
        configuration=str(ROOT / "docs/conf.py"),
        folder=str(folder),
        style=str(ROOT / "docs/tools/manual.css"),
    )
    for name, content in {"conf.py": configuration, "example.py": MODULE, "index.md": text}.items():
        (folder / name).write_text(content, "utf-8")
    command = [sys.executable, "-m", "sphinx", "--fail-on-warning", "--quiet", ".", "site"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    result = build(folder, PAGE)
    assert result.returncode == 0, result.stderr
    return folder / "site/index.html"


def test_a_colon_in_a_docstring_stays_in_its_sentence(site):
    html = site.read_text("utf-8")
    assert "<p>The error of the grid: half of the difference.</p>" in html
    assert "<p>The size of the result: its number of samples.</p>" in html
    assert "One number for each sample: its weight.</p>" in html


def test_a_broken_link_fails_the_build(tmp_path):
    result = build(tmp_path, "# Page\n\n[Another page](missing.md)\n")
    assert result.returncode != 0
    assert "missing" in result.stderr


def test_a_phone_shows_labelled_cells_and_unbroken_code(site, chromium):
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=quiet)
        page = browser.new_page(viewport={"width": 390, "height": 800})
        page.goto(site.as_uri())
        labels = page.locator(".column-heading:visible").evaluate_all(
            "labels => labels.map(label => getComputedStyle(label, '::before').content)"
        )
        assert labels == ['"Option"', '"Meaning"', '"Option"', '"Default"', '"Meaning"']
        assert page.locator("pre").evaluate("block => block.scrollWidth > block.clientWidth")
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
