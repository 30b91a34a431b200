"""Keep napoleon from reading the text before a colon as a type.

Napoleon expects "type: description" in the first line of an attribute's docstring, and in the first
line of a Returns or Yields section. Our types are in the annotations, so those lines are prose.
Each of them therefore gets an empty type, and any colon of its own stays in the sentence.
"""

from typing import Any

ATTRIBUTES = ("attribute", "data", "property")
SECTIONS = ("return:", "returns:", "yield:", "yields:")


def _add_empty_types(
    app: Any, what: str, name: str, member: Any, options: Any, lines: list[str]
) -> None:
    expects_type = what in ATTRIBUTES
    for number, line in enumerate(lines):
        if text := line.strip():
            if expects_type:
                lines[number] = line.replace(text, f": {text}", 1)
            expects_type = text.lower() in SECTIONS


def setup(app: Any) -> None:
    app.setup_extension("sphinx.ext.napoleon")
    # A second pass, for numpy's style, would read the same lines again.
    app.config.napoleon_numpy_docstring = False
    app.connect("autodoc-process-docstring", _add_empty_types, priority=100)
