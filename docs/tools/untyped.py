"""Keep napoleon from reading the text before a colon as a type.

Napoleon expects "type: description" in the first line of an attribute's docstring. Our types are in
the annotations, so that line is prose. It therefore gets an empty type, and any colon of its own
stays in the sentence.
"""

from typing import Any


def _add_empty_type(
    app: Any, what: str, name: str, member: Any, options: Any, lines: list[str]
) -> None:
    if what in ("attribute", "data", "property") and lines and lines[0]:
        lines[0] = f": {lines[0]}"


def setup(app: Any) -> None:
    app.setup_extension("sphinx.ext.napoleon")
    # Our docstrings have numpy's style. A second pass, for Google's, would split the line again.
    app.config.napoleon_google_docstring = False
    app.connect("autodoc-process-docstring", _add_empty_type, priority=100)
