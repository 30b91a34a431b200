"""Python runs this file as it starts, in the processes that a user's adapter starts."""

import importlib
import json
import os
import sys
from contextlib import suppress
from pathlib import Path


def _start() -> None:
    sys.path[:] = [entry for entry in sys.path if Path(entry) != Path(__file__).parent]
    # The installation may have a file of this name too.
    this_module = sys.modules.pop(__name__)
    with suppress(ImportError):
        importlib.import_module(__name__)
    sys.modules.setdefault(__name__, this_module)
    scope = json.loads(os.environ.get("BENCH_PDE_SCOPE", "{}"))
    if Path(scope.get("interpreter", "")).parent == Path(sys.executable).parent:
        # The adapter's folder joins the path last, so that it hides nothing of ours.
        sys.path.append(str(Path(__file__).parents[4]))
        join = importlib.import_module("bench_pde.system.plugins.takeover").join
        sys.path[:] = dict.fromkeys([*scope["path"], *sys.path])
        join(scope)


_start()
