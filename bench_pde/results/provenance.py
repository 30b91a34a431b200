"""What a record says about its origin: versions and hardware, but nobody's name or paths."""

import importlib.metadata
import json
import platform
import re
import subprocess
from contextlib import suppress
from pathlib import Path

import bench_pde
from bench_pde.results.record import Environment

LIBRARIES = ("numpy", "scipy", "numba", "torch", "neuraloperator", "xarray", "zarr")
SOURCE_FOLDERS = ("bench_pde", "baselines", "datasets", "suites")


def commit() -> str | None:
    """The commit of a checkout, with "+changes" if it has any, or of an installation from git."""
    checkout = Path(bench_pde.__file__).parent.parent

    def git(*arguments: str) -> str:
        command = ["git", "--no-optional-locks", "-C", str(checkout), *arguments]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()

    with suppress(OSError, subprocess.CalledProcessError):
        if (checkout / ".git").exists():
            changed = git("status", "--porcelain", "--", *SOURCE_FOLDERS)
            return git("rev-parse", "HEAD") + ("+changes" if changed else "")
    with suppress(importlib.metadata.PackageNotFoundError, KeyError):
        origin = importlib.metadata.distribution("bench_pde").read_text("direct_url.json")
        return str(json.loads(origin or "{}")["vcs_info"]["commit_id"])
    return None


def processor() -> str:
    with suppress(OSError, KeyError):
        info = dict(re.findall(r"(?m)^(.+?)\s*: (.*)$", Path("/proc/cpuinfo").read_text()))
        # Virtual machines often give a bare brand, which family and model pin down.
        return f"{info['model name']} (family {info['cpu family']}, model {info['model']})"
    return platform.processor() or platform.machine()


def hardware(device: str, threads: int) -> str:
    """Times are compared only between records in which this text is the same."""
    description = f"{processor()}, {threads} thread{'s' * (threads > 1)}"
    if device.startswith("cuda"):
        import torch

        description += f", {torch.cuda.get_device_name(device)}"
    return description


def environment(**machine: object) -> Environment:
    libraries = {"python": platform.python_version()}
    for name in LIBRARIES:
        with suppress(importlib.metadata.PackageNotFoundError):
            libraries[name] = importlib.metadata.version(name)
    versions = {"bench_pde": bench_pde.__version__, "commit": commit(), "libraries": libraries}
    return Environment.model_validate(versions | machine)


def without_paths(text: str) -> str:
    """Cut absolute paths down to their last component."""
    text = text.replace(str(Path.home()) + "/", "/")
    return re.sub(r"(?<![\w.)\]])(?:[A-Za-z]:)?(?:[/\\][^\s/\\'\"]+)*[/\\](?=[\w.])", "", text)


def scrubbed(value: object) -> object:
    """A JSON value in which every string is free of absolute paths."""
    if isinstance(value, dict):
        return {key: scrubbed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [scrubbed(item) for item in value]
    return without_paths(value) if isinstance(value, str) else value
