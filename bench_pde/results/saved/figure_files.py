"""Saves the figures of the command `plot`, without losing a figure that a user has edited."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from bench_pde.errors import UsageError
from bench_pde.system.files import digest, keep_edited, replacing, write_text

# Each figure has this text in its metadata, which shows that `plot` drew it.
MARK = "Drawn by bench_pde"
# For each figure in its folder, this file holds a checksum and a hash of what the figure shows.
INDEX_FILE = ".bench-pde-figures.json"


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _unedited_figures(folder: Path) -> dict[str, list[str]]:
    """Return the entries of a folder's index whose files are still as `plot` wrote them."""
    # Without a readable index, every figure counts as edited, and is kept.
    with suppress(OSError, ValueError, TypeError, AttributeError):
        index = json.loads((folder / INDEX_FILE).read_bytes())
        return {
            name: [checksum, subject]
            for name, (checksum, subject) in index.items()
            if (folder / name).is_file() and _checksum(folder / name) == checksum
        }
    return {}


def save_figures(
    folder: Path, figures: Mapping[str, Figure], *, subject: object, related: Iterable[str]
) -> None:
    """Save figures by their file names, or none if one would replace a file of the user's own.

    `subject` is any JSON value that says what the figures show. The unedited figures among the file
    names `related` are removed if they were drawn for another subject.
    """
    for path in (folder / name for name in figures):
        if path.exists() and MARK.encode() not in path.read_bytes():
            raise UsageError(
                f"{path} exists, and is not marked as a picture that bench_pde drew. Move it "
                "away, or choose another folder with --to."
            )
    index, subject_hash = _unedited_figures(folder), digest(subject)
    for name, figure in figures.items():
        path = folder / name
        # Publishers refuse matplotlib's default Type 3 fonts.
        with replacing(path) as scratch, rc_context({"pdf.fonttype": 42}):
            dpi = 110 if path.suffix == ".png" else 300
            figure.savefig(scratch, format=path.suffix[1:], dpi=dpi, metadata={"Creator": MARK})
            if path.exists() and name not in index:
                keep_edited(path)
        index[name] = [_checksum(path), subject_hash]
        write_text(folder / INDEX_FILE, json.dumps(index))
    for name in related:
        if name in index and index[name][1] != subject_hash:
            (folder / name).unlink()
            print(f"Removed {folder / name}, which showed other models or other data.")
