"""Collecting a record's origin, which has versions and hardware, but no user's name or paths."""

import functools
import importlib.metadata
import json
import platform
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import bench_pde
from bench_pde.errors import UsageError
from bench_pde.results.origin import Environment
from bench_pde.results.record import Record
from bench_pde.system.devices import device_name, has_tf32, uses_tf32
from bench_pde.system.files import source_hash
from bench_pde.system.plugins.plugin import Plugin
from bench_pde.system.plugins.python_files import imported_names, parse

LIBRARIES = ("numpy", "scipy", "numba", "torch", "neuraloperator", "xarray", "zarr")
# The folders of bench_pde, and the modules of libraries, on which any model's scores may depend.
COMPUTING_FOLDERS = ("data", "fem", "models", "nn", "scoring")
COMPUTING_MODULES = {"neuralop": "neuraloperator"} | {name: name for name in LIBRARIES[:4]}
SOURCE_FOLDERS = ("bench_pde", "baselines", "datasets", "suites")


@functools.cache
def commit() -> str | None:
    """Return the git commit of the installed bench_pde, or None if it is not known.

    For a checkout with uncommitted changes, the result ends in "+changes".
    """
    checkout = Path(bench_pde.__file__).parent.parent

    def git(*arguments: str) -> str:
        command = ["git", "--no-optional-locks", "-C", str(checkout), *arguments]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()

    with suppress(OSError, subprocess.CalledProcessError):
        if (checkout / ".git").exists():
            changed = git("status", "--porcelain", "--", *SOURCE_FOLDERS)
            return git("rev-parse", "HEAD") + ("+changes" if changed else "")
    if (packed := checkout / "packed-commit.json").exists():  # `gpu-node --pack` writes this.
        return str(json.loads(packed.read_bytes())["commit"])
    with suppress(importlib.metadata.PackageNotFoundError, KeyError):
        origin = importlib.metadata.distribution("bench_pde").read_text("direct_url.json")
        return str(json.loads(origin or "{}")["vcs_info"]["commit_id"])
    return None


def processor() -> str:
    """Return the name of this machine's CPU."""
    with suppress(OSError, KeyError):
        info = dict(re.findall(r"(?m)^(.+?)\s*: (.*)$", Path("/proc/cpuinfo").read_text()))
        # Virtual machines often give a bare brand, which family and model pin down.
        return f"{info['model name']} (family {info['cpu family']}, model {info['model']})"
    if platform.system() == "Darwin":
        with suppress(OSError, subprocess.CalledProcessError):
            return subprocess.check_output(
                ["sysctl", "-n", "machdep.cpu.brand_string"], text=True
            ).strip()
    return platform.processor() or platform.machine()


def hardware(device: str, threads: int) -> str:
    """Return the text that names this machine's CPU, the thread count and any GPU.

    Times are compared only between records in which this text is the same.
    """
    description = f"{processor()}, {threads} thread{'s' if threads > 1 else ''}"
    return description if device == "cpu" else f"{description}, {device_name(device)}"


def environment(**facts: object) -> Environment:
    """Return the installed versions of bench_pde and its libraries, with further `facts` added."""
    installed = {name: version for name in LIBRARIES if (version := _version_of(name)) != "none"}
    libraries = {"python": platform.python_version()} | installed
    versions = {"bench_pde": bench_pde.__version__, "commit": commit(), "libraries": libraries}
    return Environment.model_validate(versions | facts)


@functools.cache
def _version_of(part: str) -> str:
    """Return a library's version, or the hash of a folder such as "bench_pde.nn", or "none"."""
    if part.startswith("bench_pde."):
        return source_hash(part.partition(".")[2])
    with suppress(importlib.metadata.PackageNotFoundError, ValueError):
        return importlib.metadata.version(part)
    return "none"


def computed_by(adapter: Plugin) -> dict[str, str]:
    """Return the version of each part of bench_pde and each library that a job has used.

    This must run in the job's own process, since it looks at the imported modules.
    """
    parts = {f"bench_pde.{name}" for name in COMPUTING_FOLDERS} & sys.modules.keys()
    parts |= {library for module, library in COMPUTING_MODULES.items() if module in sys.modules}
    if not adapter.is_builtin:
        imported = set(adapter.code.libraries)
        for path in adapter.modules_read:
            with suppress(UsageError):  # The file is gone, or is not valid Python.
                imported |= imported_names(parse(path)[1])
        imported -= {*sys.stdlib_module_names, *COMPUTING_MODULES, "bench_pde"}
        # Searching the installed libraries is slow, and most adapters need none.
        providers = importlib.metadata.packages_distributions() if imported else {}
        parts |= {library for module in imported for library in providers.get(module, ())}
    return {part: _version_of(part) for part in sorted(parts)}


def machine(device: str, threads: int, *, trained_in_tf32: bool = False) -> dict[str, Any]:
    """Return the fields of `Environment` that say where the model in this process has run."""
    return {
        "hardware": hardware(device, threads),
        "device": device,
        "threads": threads,
        "tf32": uses_tf32(device) or (trained_in_tf32 and has_tf32(device)),
    }


def other_version(record: Record) -> str | None:
    """Return a phrase that names the record's code and libraries that differ from today's.

    Return None if nothing differs.
    """
    used, release = record.environment.computed_by, record.environment.bench_pde
    if not used:
        return f"bench_pde {release}, whose records do not say what they depend on"
    differing = [part for part, version in used.items() if version != _version_of(part)]
    names = (
        f"other code of bench_pde {release}"
        if part.startswith("bench_pde.")
        else f"{part} {used[part]}"
        for part in differing
    )
    return ", ".join(dict.fromkeys(names)) or None
