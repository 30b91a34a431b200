"""For autodoc: which members users need, and a warning for each thing that has no description."""

import inspect
import re
from typing import Any

from sphinx.util.logging import getLogger

# Users never call these, nor a member that has no docstring.
INTERNAL = ("reloaded", "located", "stored_name", "stored_splits")


def _is_skipped(app: Any, what: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    is_of_a_network = what == "class" and ".networks." in str(getattr(member, "__module__", ""))
    return skip or name in INTERNAL or is_of_a_network


def _signature(app: Any, what: str, name: str, member: Any, *_: Any) -> tuple[str, None] | None:
    """A class lists its attributes in place of its arguments, unless it is a network."""
    return ("", None) if what == "class" and not hasattr(member, "forward") else None


def _check(app: Any, what: str, name: str, member: Any, options: Any, lines: list[str]) -> None:
    text, is_called = "\n".join(lines), what in ("function", "method") or hasattr(member, "forward")
    described = set(re.findall(r"(?m)^:param [\\*]*(\w+): +\S", text))
    arguments = set(inspect.signature(member).parameters) - {"self"} if is_called else set()
    for lack in sorted(arguments - described) if text.strip() else ["itself"]:
        getLogger(__name__).warning(f"{name} has no description of {lack}")


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", _is_skipped)
    app.connect("autodoc-process-signature", _signature)
    app.connect("autodoc-process-docstring", _check, priority=900)
