"""The manual as a Sphinx site, which needs no network."""

import sys
from pathlib import Path

import bench_pde

sys.path.insert(0, str(Path(__file__).parent / "tools"))

project, release = "bench_pde", bench_pde.__version__
html_title = f"{project} {release}"
root_doc = "docs/index"
include_patterns = ["docs/**.md", "leaderboard/*.md", "CHANGELOG.md", "CONTRIBUTING.md"]
exclude_patterns = [".*", "runs", "site", "tests"]
extensions = ["myst_parser", "sphinx.ext.autodoc"]
extensions += ["described", "formulas", "narrow_tables", "repository", "untyped"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role, autodoc_typehints, autodoc_inherit_docstrings = "code", "none", False
autodoc_preserve_defaults = True
add_module_names = smartquotes = html_show_copyright = html_copy_source = False
toc_object_entries_show_parents = "hide"
html_theme, html_math_renderer = "furo", "drawings"
html_static_path, html_css_files = ["tools/manual.css"], ["manual.css"]
