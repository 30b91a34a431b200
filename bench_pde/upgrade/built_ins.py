"""Where the earlier built-ins lie, which stored suites and records may still name."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

# These built-ins are in no list. They are the problems NAME-v1, and the networks with `design`.
PROBLEMS, ADAPTERS = (Path(__file__).with_name(name) for name in ("problems", "adapters"))


def adapter_file(builtin: Path, options: Mapping[str, Any]) -> Path:
    """Return the file of a built-in that takes these options.

    That is the file `builtin` itself, unless the options set `design`, which it no longer has.
    """
    earlier = ADAPTERS / builtin.name
    return earlier if "design" in options and earlier.exists() else builtin
