"""`import_data`: from a user's arrays to stored samples with fixed splits, and their suite file."""

import itertools
import json
import math
import re
import shutil
import warnings
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock

from bench_pde.arguments import whole
from bench_pde.data.imported import FORMAT_VERSION, Manifest, folder_of
from bench_pde.data.room import format_bytes, free_bytes
from bench_pde.data.suites import ImportedData, is_python_file, load_suite
from bench_pde.errors import UsageError
from bench_pde.exchange import import_copy
from bench_pde.exchange.import_findings import Contents, duplicates, findings
from bench_pde.exchange.import_inputs import Input
from bench_pde.limits import MAX_CELLS, MAX_PARAMETERS, MAX_SAMPLES
from bench_pde.system.bars import Bar, open_bars
from bench_pde.system.files import (
    builtin_suites,
    check_name,
    data_directory,
    digest,
    path_name,
    private_temporary_folder,
    write_text,
)

# By default, validation and test each get this share of a file, up to so many samples.
HELD_OUT_SHARE, HELD_OUT = 0.1, 1024
LOG_SECONDS = 2
SUITE = """\
format_version = 2
name = {name}
description = "Imported data"
cells = {cells}
cases = [{name}]
models = ["mean", "fno", "unet", "unetseq-compact"]

# Lower a count to use only the first samples of that split.
[samples]
train = {train}
validation = {validation}
test = {test}

[training]
epochs = 20
{training}
# This names the stored data. Leave it as it is.
[imported]
case = {name}
hash = "{hash}"
turn = {turn}
"""
NO_LOGARITHM = "# kappa is not positive, so it has no logarithm.\nlog_kappa = false\n"


def _contents(one: Input) -> Contents:
    with one.arrays() as arrays:
        stacks = one.stacks(arrays)
    used = [stack.array.name for stack in stacks.values()]
    return Contents(
        one.title,
        len(stacks["u"]),
        {role: f"{s.array}, {s.array.parts[0].dtype}" for role, s in stacks.items()},
        [array.name for array in arrays if array.name not in used],
        {role: stack.shape for role, stack in stacks.items()},
        frozenset(role for role, stack in stacks.items() if stack.is_narrow),
        any(stacks["u"].axes),
    )


def _layout(contents: Sequence[Contents], every: int) -> dict[str, tuple[tuple[int, ...], str]]:
    first, last = contents[0], contents[-1]
    if first.shapes != last.shapes:
        ours, theirs = (
            f"sample 0 of {one.title} has {', '.join(f'{k} {v}' for k, v in one.shapes.items())}"
            for one in (first, last)
        )
        raise UsageError(f"{ours}, but {theirs}; they must agree")
    nodes, (p,) = -(-first.shapes["u"][0] // every), first.shapes.get("y", (0,))
    if not 3 <= nodes <= MAX_CELLS + 1:
        raise UsageError(f"the grid would have {nodes} nodes a side; it needs 3 to {MAX_CELLS + 1}")
    if p > MAX_PARAMETERS:
        raise UsageError(f"y has {p:,} parameters; the limit is {MAX_PARAMETERS:,}")
    count, shapes = sum(one.count for one in contents), {"kappa": (nodes,) * 2, "u": (nodes,) * 2}
    return {
        role: ((count, *shape), "<f4" if role in first.narrow & last.narrow else "<f8")
        for role, shape in (shapes | {"y": (p,)}).items()
    }


def _splits(contents: Sequence[Contents], validation: Any, test: Any) -> dict[str, tuple[int, int]]:
    """The last samples are held out, so that the first stay those that papers train on."""
    count, others = contents[0].count, sum(one.count for one in contents[1:])
    share = min(max(round(HELD_OUT_SHARE * count), 1), HELD_OUT)
    validation = share if validation is None else whole(validation, "--validation-samples")
    test = (others or share) if test is None else whole(test, "--test-samples", 1, others or count)
    end = count if others else count - test
    if end - validation < 1:
        raise UsageError(
            f"{contents[0].title} has {count} samples, which leaves none to train on beside "
            f"{validation} for validation{f' and {test} for the test' if not others else ''}"
        )
    if max(end - validation, validation, test) > MAX_SAMPLES:
        raise UsageError(f"a split may have at most {MAX_SAMPLES:,} samples")
    edges = (0, end - validation, end, end + test)
    return {name: edges[k : k + 2] for k, name in enumerate(("train", "validation", "test"))}  # type: ignore[misc]


def _suite_path(name: str) -> Path:
    if name in builtin_suites() or is_python_file(name):
        raise UsageError(f"'{name}' would be taken for a built-in suite or a file; choose another")
    is_plain = re.fullmatch(r"\w[\w .+-]*", name) and not re.fullmatch(r"[a-z0-9.-]+", name)
    # A file's name may have 255 bytes.
    return Path(f"{name if is_plain and len(name.encode()) < 230 else path_name(name)}.toml")


def _earlier(path: Path) -> ImportedData | None:
    with suppress(UsageError):
        return load_suite(path).imported
    return None


def _refuse_to_replace(path: Path) -> None:
    raise UsageError(
        f"{path} exists, and is not the suite of this data. Choose another --name, or pass "
        "--replace: earlier data stays, and its rows are set apart."
    )


def _write_suite(path: Path, manifest: Manifest, data: ImportedData) -> None:
    """A file that is there may hold a user's edits, so it is set aside."""
    if path.exists():
        names = (path.with_name(f"{path.stem}.{k}.toml.bak") for k in itertools.count(1))
        aside = shutil.copy(path, next(one for one in names if not one.exists()))
        print(f"The earlier {path}, with any edits of yours, is now {aside}")
    text = SUITE.format(
        name=json.dumps(data.case, ensure_ascii=False),
        cells=manifest.nodes - 1,
        training=NO_LOGARITHM if manifest.ranges["kappa"][0] <= 0 else "",
        hash=data.hash,
        turn=data.turn,
        **{split: stop - start for split, (start, stop) in manifest.splits.items()},
    )
    write_text(path, text)


def _inputs(data: Any, test: Any, given: dict[str, Any]) -> list[Input]:
    arrays = {role: one for role, one in given.items() if not isinstance(one, str | None)}
    if (data is None) != bool(arrays):
        raise UsageError("give a file or a dictionary of arrays, or else kappa=... and u=... alone")
    names = {role: role if role in arrays else one for role, one in given.items()}
    first = Input(arrays or data, "train", names)
    second = first.own_test_split() if test is None else Input(test, "test", names)
    return [first, *filter(None, [second])]


def import_data(
    data: Any = None,
    test: Any = None,
    *,
    name: str,
    kappa: Any = None,
    u: Any = None,
    y: Any = None,
    every: int = 1,
    validation_samples: int | None = None,
    test_samples: int | None = None,
    data_dir: str | Path | None = None,
    replace: bool = False,
) -> Path:
    """Store samples from elsewhere, say what was found, and return the suite file NAME.toml.

    Parameters
    ----------
    data
        A file, a folder, or a dictionary of arrays.
    test
        The same for test samples. Default: the last tenth of `data`.
    name
        Of the suite and its one case.
    kappa, u, y
        The names of these arrays, where that is not plain. Without `data`, the arrays.
    every
        Keep one node in so many along each side.
    validation_samples, test_samples
        How many to set aside. Default: a tenth each.
    data_dir
        The data directory. Default: $BENCH_PDE_DATA, else the user's cache.
    replace
        Whether other data may take a name that is in use.
    """
    name, every = check_name(str(name)).lower(), whole(every, "--every")
    path, root = _suite_path(name), data_directory(data_dir)
    if path.exists() and not (_earlier(path) or replace):
        _refuse_to_replace(path)
    inputs = _inputs(data, test, {"kappa": kappa, "u": u, "y": y})
    contents = [*map(_contents, inputs)]
    layout, splits = _layout(contents, every), _splits(contents, validation_samples, test_samples)
    size = sum(math.prod(shape) * int(dtype[-1]) for shape, dtype in layout.values())
    if size > free_bytes(root):
        raise UsageError(
            f"too little disk space: the data needs {format_bytes(size)} in {root}. Choose another "
            "place with --data-dir, or thin the grid with --every."
        )
    bar, numbers = Bar(), sum(math.prod(shape) for shape, _ in layout.values())
    with import_copy.unfinished_folder(root) as folder, closing(open_bars(LOG_SECONDS)) as bars:

        def advance(count: int) -> None:
            bar.fraction += count / numbers
            bars.show({"Importing": bar})

        seen = import_copy.copy_samples(inputs, layout, every, folder, advance)
        facts = {"nodes": layout["u"][0][1], "p": layout["y"][0][1], "ranges": seen.ranges}
        manifest = Manifest.model_validate(
            facts | {"format_version": FORMAT_VERSION, "splits": splits}
        )
        found = import_copy.content_hash(manifest, seen)
        # Another import may be about to write the same suite file.
        with FileLock(private_temporary_folder("locks") / digest(str(path.resolve()))):
            earlier = _earlier(path)
            is_known = bool(earlier and earlier.hash == found)
            if path.exists() and not (is_known or replace):
                _refuse_to_replace(path)
            import_copy.keep(folder, manifest, seen, folder_of(root, found))
            if not is_known:
                turn = earlier.turn + 1 if earlier else 0
                _write_suite(path, manifest, ImportedData(case=name, hash=found, turn=turn))
    print("\n".join(findings(contents, manifest, seen, every)))
    print(f"Stored {format_bytes(size)} in {folder_of(root, found)}")
    for warning in duplicates(contents, manifest, seen):
        warnings.warn(warning, stacklevel=2)
    return path.absolute()
