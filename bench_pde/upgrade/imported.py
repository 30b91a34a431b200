"""Imported data of format 1: it lay in the cache, and held out the last samples of a file."""

import shutil
import uuid
from contextlib import suppress
from pathlib import Path


def move_out_of_the_cache(old: Path, new: Path) -> None:
    """Each dataset appears whole in its new place before it leaves the old one."""
    for folder in old.glob("[0-9a-f]*") if old != new else ():
        scratch, target = new / f".{uuid.uuid4().hex}", new / folder.name
        with suppress(OSError):  # Another process is moving it, or nothing can be written.
            if not target.exists():
                shutil.copytree(folder, scratch).rename(target)
            shutil.rmtree(folder)
        shutil.rmtree(scratch, ignore_errors=True)


def last_samples(own: int, others: int, validation: int, test: int) -> dict[str, tuple[int, int]]:
    """Return the rows of each split, for a file of `own` samples and a test file of `others`."""
    end = own if others else own - test
    edges = (0, end - validation, end, end + test)
    return {
        name: (edges[k], edges[k + 1]) for k, name in enumerate(("train", "validation", "test"))
    }
