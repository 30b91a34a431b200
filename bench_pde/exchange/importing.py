"""`import_data`: from a user's arrays to stored samples with fixed splits, and their suite file."""

import itertools
import json
import math
import re
import shutil
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from bench_pde.arguments import several, whole
from bench_pde.data.arrays.roles import field_name
from bench_pde.data.imported import FORMAT_VERSION, VARIABLES, Manifest, checksums, folder_of
from bench_pde.data.room import format_bytes, free_bytes
from bench_pde.data.source import Indices
from bench_pde.data.suites import ImportedData, load_suite
from bench_pde.errors import UsageError
from bench_pde.exchange import import_copy
from bench_pde.exchange.import_findings import Contents, findings
from bench_pde.exchange.import_inputs import Input, unused_arrays
from bench_pde.exchange.import_splits import drawn, held_out
from bench_pde.limits import MAX_CELLS, MAX_PARAMETERS
from bench_pde.system.bars import Bar, open_bars
from bench_pde.system.files import (
    builtin_suites,
    check_name,
    data_directory,
    digest,
    file_lock,
    is_python_file,
    path_name,
    private_temporary_folder,
    write_text,
)
from bench_pde.upgrade.imported import last_samples

LOG_SECONDS = 2
# These name something else in a dataset, or in a call of a model.
RESERVED = (*VARIABLES, "fields", "self", "sample", "parameter", "x1", "x2")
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
# H1 alone would leave the mean relative L2 error a tenth higher.
extra_l2 = 300
{training}
# On a small grid, more modes only learn the training samples by heart.
[options.fno]
modes = {modes}
normalisation = "paper"
learning_rate = 1e-2

# This names the stored data. Leave it as it is.
[imported]
case = {name}
hash = "{hash}"
turn = {turn}
"""
NO_LOGARITHM = "# kappa is not positive, so it has no logarithm.\nlog_kappa = false\n"


def _contents(one: Input, inputs: Sequence[Input]) -> Contents:
    with one.arrays() as arrays:
        stacks, unused = one.stacks(arrays), unused_arrays(one, inputs, arrays)
    return Contents(
        one.title,
        len(stacks["u"]),
        {role: f"{s.array}, {s.array.parts[0].dtype}" for role, s in stacks.items()},
        unused,
        {role: stack.shape for role, stack in stacks.items()},
        frozenset(role for role, stack in stacks.items() if stack.is_narrow),
        any(stacks["u"].axes),
    )


def _layout(contents: Sequence[Contents], every: int) -> dict[str, tuple[tuple[int, ...], str]]:
    first = contents[0]
    for last in (one for one in contents if one.shapes != first.shapes):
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
    count, shapes = sum(one.count for one in contents), dict.fromkeys(first.shapes, (nodes,) * 2)
    return {
        role: ((count, *shape), "<f4" if all(role in one.narrow for one in contents) else "<f8")
        for role, shape in (shapes | {"y": (p,)}).items()
    }


def _manifests(
    facts: dict[str, Any], rows: dict[str, Indices], given: dict[str, int], counts: dict[str, int]
) -> list[Manifest]:
    """Today's, and then the one that format 1 made of the same samples."""
    ends = itertools.pairwise([0, *itertools.accumulate(map(len, rows.values()))])
    order = int(checksums(np.concatenate([*rows.values()])[None])[0])
    today = {"format_version": FORMAT_VERSION, "splits": dict(zip(rows, ends, strict=True))}
    last = last_samples(given["train"], given.get("test", 0), **counts)
    forms = (today | {"order": order}, {"format_version": 1, "splits": last})
    return [Manifest.model_validate(facts | form) for form in forms]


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
        "--replace. The earlier data is then kept, and its results are ranked separately."
    )


def _write_suite(path: Path, manifest: Manifest, data: ImportedData) -> None:
    """A file that is there may hold a user's edits, so it is set aside."""
    if path.exists():
        names = (path.with_name(f"{path.stem}.{k}.toml.bak") for k in itertools.count(1))
        aside = shutil.copy(path, next(one for one in names if not one.exists()))
        print(f"The earlier {path}, with any edits of yours, is now {aside}")
    text = SUITE.format(
        modes=min(max(manifest.nodes // 2, 2), 32),
        name=json.dumps(data.case, ensure_ascii=False),
        cells=manifest.nodes - 1,
        training=NO_LOGARITHM if manifest.ranges["kappa"][0] <= 0 else "",
        hash=data.hash,
        turn=data.turn,
        **{split: stop - start for split, (start, stop) in manifest.splits.items()},
    )
    write_text(path, text)


def _further(fields: Any) -> dict[str, Any]:
    """By the names that they get."""
    if not isinstance(fields, Mapping):
        names = [*map(str, several(fields))]
        if len(fields := {field_name(name): name for name in names}) < len({*names}):
            raise UsageError(
                f"two of the fields {', '.join(names)} would get the same name; rename one of "
                "their arrays"
            )
    for name in (name for name in fields if check_name(name).casefold() in RESERVED):
        raise UsageError(f"a further field cannot be called {name}; rename its array")
    return dict(fields)


def _inputs(data: Any, others: dict[str, Any], given: dict[str, Any], ignore: Any) -> list[Input]:
    arrays = {role: one for role, one in given.items() if not isinstance(one, str | None)}
    if (data is None) != bool(arrays):
        raise UsageError("give a file or a dictionary of arrays, or else kappa=... and u=... alone")
    names = {role: role if role in arrays else one for role, one in given.items()}
    ignored = several(ignore)
    first = Input(arrays or data, "train", names, ignored)
    more = (
        first.own_split(k) if one is None else Input(one, k, names, ignored)
        for k, one in others.items()
    )
    return [first, *filter(None, more)]


def import_data(
    data: Any = None,
    test: Any = None,
    *,
    name: str,
    validation: Any = None,
    kappa: Any = None,
    u: Any = None,
    y: Any = None,
    fields: Iterable[str] | Mapping[str, Any] = (),
    ignore: Iterable[str] = (),
    every: int = 1,
    validation_samples: int | None = None,
    test_samples: int | None = None,
    data_dir: str | Path | None = None,
    replace: bool = False,
) -> Path:
    """Import your own samples, and return the path of the new suite file NAME.toml.

    The function stores a copy of the samples, and prints what it found in them.

    Parameters
    ----------
    data
        The samples, as the path of a file or a folder, or as a dictionary of arrays.
    test
        The test samples, in the same form as `data`. By default, they are set aside from `data` by
        a fixed random permutation.
    name
        The name of the new suite and of its only case.
    validation
        The validation samples, in the same form as `data`. By default, they are set aside from
        `data` too.
    kappa
        The name of the array of coefficient fields, or the array itself if `data` is None. By
        default, the array is recognised by a common name.
    u
        The name of the array of solutions, or the array itself if `data` is None. By default, the
        array is recognised by a common name.
    y
        The name of the array of parameters, or the array itself if `data` is None. Parameters are
        optional.
    fields
        The names of further input fields, or a dictionary of their arrays if `data` is None. Arrays
        called source, boundary_values and obstacle are used without being named.
    ignore
        The names of arrays that differ between samples, but that are not inputs.
    every
        The step between the nodes that are kept along each axis. For example, 2 keeps every second
        node.
    validation_samples
        The number of validation samples. The default is all of `validation`, or else a tenth of
        `data`, up to 1,024 samples.
    test_samples
        The number of test samples. The default is all of `test`, or else a tenth of `data`, up to
        1,024 samples.
    data_dir
        The directory in which the samples are stored. The default is `$BENCH_PDE_DATA` if that is
        set, and otherwise the user's data directory.
    replace
        Whether to import the samples even if other data already has this name.
    """
    name, every = check_name(str(name)).lower(), whole(every, "--every")
    path, root = _suite_path(name), data_directory(data_dir)
    if path.exists() and not (_earlier(path) or replace):
        _refuse_to_replace(path)
    roles = {"kappa": kappa, "u": u, "y": y} | _further(fields)
    inputs = _inputs(data, {"validation": validation, "test": test}, roles, ignore)
    contents = [_contents(one, inputs) for one in inputs]
    given = {one.split: found.count for one, found in zip(inputs, contents, strict=True)}
    layout = _layout(contents, every)
    counts = held_out(given, {"validation": validation_samples, "test": test_samples})
    size = sum(math.prod(shape) * int(dtype[-1]) for shape, dtype in layout.values())
    if size > free_bytes(folder_of(root, "")):
        raise UsageError(
            f"too little disk space: the data needs {format_bytes(size)} in {root}. Choose "
            "another place with --data-dir, or coarsen the grid with --every."
        )
    bar, numbers = Bar(), sum(math.prod(shape) for shape, _ in layout.values())
    with import_copy.unfinished_folder(root) as folder, closing(open_bars(LOG_SECONDS)) as bars:

        def advance(count: int) -> None:
            bar.fraction += count / numbers
            bars.show({"Importing": bar})

        seen = import_copy.copy_samples(inputs, layout, every, folder, advance)
        facts = {"nodes": layout["u"][0][1], "p": layout["y"][0][1], "ranges": seen.ranges}
        facts["fields"] = seen.fields
        rows = drawn(np.delete(seen.checksums, VARIABLES.index("u"), axis=1), given, counts)
        by_hash = {
            import_copy.content_hash(one, seen): one
            for one in _manifests(facts, rows, given, counts)
        }
        # Another import may be about to write the same suite file.
        with file_lock(private_temporary_folder("locks") / digest(str(path.resolve()))):
            earlier = _earlier(path)
            # Data that a suite file names keeps the splits that its records were made with.
            found = earlier.hash if earlier and earlier.hash in by_hash else next(iter(by_hash))
            manifest, order = by_hash[found], np.concatenate([*rows.values()])
            is_known = bool(earlier and earlier.hash == found)
            if path.exists() and not (is_known or replace):
                _refuse_to_replace(path)
            import_copy.keep(folder, manifest, seen, order, folder_of(root, found))
            if not is_known:
                turn = earlier.turn + 1 if earlier else 0
                _write_suite(path, manifest, ImportedData(case=name, hash=found, turn=turn))
    print("\n".join(findings(contents, manifest, seen, every)))
    print(f"Stored {format_bytes(size)} in {folder_of(root, found)}")
    return path.absolute()
