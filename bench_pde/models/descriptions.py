"""Remembering what an adapter said of itself, since asking it takes an import of its libraries.

An answer stands while the adapter, the files that it read, the question, the environment and the
installed libraries are as they were. It is kept in a folder that only this user can read.
"""

import json
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import xxhash

from bench_pde.system.files import digest, private_temporary_folder, replacing, source_hash
from bench_pde.system.plugins.plugin import Plugin
from bench_pde.system.processes import environment
from bench_pde.system.watching.footprint import Footprint
from bench_pde.system.watching.ownership import is_library

Answer = tuple[list[dict[str, Any]], Footprint]
KEPT_ANSWERS = 4096


def _key(plugin: Plugin, question: object) -> str:
    libraries = [path for path in map(Path, sys.path) if is_library(path) and path.exists()]
    installed = [path.stat().st_mtime_ns for path in libraries]
    code = [plugin.code.contents, *map(source_hash, ("models", "nn"))]
    surroundings = [plugin.footprint.cwd, sys.path, sorted(environment().items()), installed]
    return digest([repr([code, surroundings]), xxhash.xxh3_128_hexdigest(pickle.dumps(question))])


def remembered(
    plugin: Plugin, question: object, data_dir: Path, ask: Callable[[], Answer]
) -> Answer:
    """Return the answer that `ask` gave to this question about the adapter, or else ask it."""
    try:
        key = _key(plugin, question)
        path = private_temporary_folder("adapters") / f"{int(key, 16) % KEPT_ANSWERS}.json"
    except (OSError, pickle.PickleError, TypeError, AttributeError):
        return ask()
    with suppress(OSError, ValueError):
        known, entries, read = json.loads(path.read_bytes())
        if known == key and not (footprint := Footprint.from_json(read)).changed(data_dir):
            return entries, footprint
    entries, footprint = ask()
    # What is missing may be installed at any time, and anywhere.
    if not any(entry["unavailable"] for entry in entries):
        with suppress(OSError), replacing(path, durable=False) as scratch:
            scratch.write_text(json.dumps([key, entries, footprint.as_json()]))
    return entries, footprint
