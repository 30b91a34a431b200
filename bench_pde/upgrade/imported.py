"""Imported data of format 1, which lay in the cache and held out the last samples of a file."""

import filecmp
import re
import shutil
import sys
import uuid
from contextlib import suppress
from pathlib import Path


def _is_copied(folder: Path, target: Path) -> bool:
    """Return whether `target` holds an equal copy of every file below `folder`."""
    names = [str(path.relative_to(folder)) for path in folder.rglob("*") if not path.is_dir()]
    equal, _, _ = filecmp.cmpfiles(folder, target, names, shallow=False)
    return equal == names


def move_out_of_the_cache(old: Path, new: Path) -> None:
    """Move the datasets from `old` to `new`. A dataset is removed only if `new` has all of it."""
    if old == new:
        return
    for folder in [manifest.parent for manifest in old.glob("*/manifest.json")]:
        if not re.fullmatch(r"[0-9a-f]{16}", folder.name):
            continue
        scratch, target = new / f".{uuid.uuid4().hex}", new / folder.name
        with suppress(OSError):  # Another process is moving it, or nothing can be written.
            if not target.exists():
                shutil.copytree(folder, scratch).rename(target)
            if _is_copied(folder, target):
                shutil.rmtree(folder)
                print(f"Moved imported data from {folder} to {target}", file=sys.stderr)
        shutil.rmtree(scratch, ignore_errors=True)


def last_samples(own: int, others: int, validation: int, test: int) -> dict[str, tuple[int, int]]:
    """Return the first row of each split and the row after its last, as format 1 chose them.

    The main file has `own` samples, and a separate test file has `others`, or 0 if there is none.
    """
    end = own if others else own - test
    edges = (0, end - validation, end, end + test)
    return {
        name: (edges[k], edges[k + 1]) for k, name in enumerate(("train", "validation", "test"))
    }
