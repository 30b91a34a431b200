"""Implements `import_data`, which stores a user's arrays with fixed splits and a suite file."""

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
from bench_pde.fem.grid import as_dimension
from bench_pde.limits import MAX_PARAMETERS, max_cells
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
# A further field cannot have these names, because a dataset or the call of a model uses them.
RESERVED = (*VARIABLES, "fields", "self", "sample", "parameter", "x1", "x2")
SUITE = """\
format_version = 2
name = {name}
description = "Imported data"
cells = {cells}
cases = [{name}]
models = {models}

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
# For each dimension, the models of a new suite file, and the most modes that its fno gets.
MODELS = {2: ["mean", "fno", "unet", "unetseq-compact"], 3: ["mean", "fno", "unet"]}
MOST_MODES = {2: 32, 3: 12}
NO_LOGARITHM = "# kappa is not positive, so it has no logarithm.\nlog_kappa = false\n"


def _contents(source: Input, inputs: Sequence[Input]) -> Contents:
    """Check the arrays of `source`, which is one of `inputs`, and describe them."""
    with source.arrays() as arrays:
        stacks, unused = source.stacks(arrays), unused_arrays(source, inputs, arrays)
    return Contents(
        source.title,
        len(stacks["u"]),
        {role: f"{stack.array}, {stack.array.parts[0].dtype}" for role, stack in stacks.items()},
        unused,
        {role: stack.shape for role, stack in stacks.items()},
        frozenset(role for role, stack in stacks.items() if stack.is_narrow),
        any(stacks["u"].axes),
    )


def _layout(contents: Sequence[Contents], every: int) -> dict[str, tuple[tuple[int, ...], str]]:
    """Return the shape and the dtype in which each variable will be stored.

    Raises UsageError if the inputs disagree in their shapes, or exceed a limit.
    """
    first = contents[0]
    for other in contents:
        if other.shapes != first.shapes:
            raise UsageError(f"{_shapes_of(first)}, but {_shapes_of(other)}; they must agree")
    nodes = len(range(0, first.shapes["u"][0], every))
    (p,) = first.shapes.get("y", (0,))
    dimension = len(first.shapes["u"])
    most = 1 + max_cells(dimension)
    if not 3 <= nodes <= most:
        raise UsageError(f"the grid would have {nodes} nodes a side; it needs 3 to {most}")
    if p > MAX_PARAMETERS:
        raise UsageError(f"y has {p:,} parameters; the limit is {MAX_PARAMETERS:,}")
    count = sum(part.count for part in contents)
    shapes = dict.fromkeys(first.shapes, (nodes,) * dimension)
    return {
        role: ((count, *shape), "<f4" if all(role in part.narrow for part in contents) else "<f8")
        for role, shape in (shapes | {"y": (p,)}).items()
    }


def _shapes_of(contents: Contents) -> str:
    """Say in words which shape each variable of one sample has."""
    shapes = ", ".join(f"{role} {shape}" for role, shape in contents.shapes.items())
    return f"sample 0 of {contents.title} has {shapes}"


def _manifests(
    facts: dict[str, Any],
    rows: dict[str, Indices],
    supplied: dict[str, int],
    counts: dict[str, int],
) -> list[Manifest]:
    """Return the manifest of these samples in the current format, and then in format 1.

    Format 1 chose the splits differently, so the same samples have another hash in it.
    """
    ends = itertools.pairwise([0, *itertools.accumulate(map(len, rows.values()))])
    order = int(checksums(np.concatenate([*rows.values()])[None])[0])
    current = {"format_version": FORMAT_VERSION, "splits": dict(zip(rows, ends, strict=True))}
    old_splits = last_samples(supplied["train"], supplied.get("test", 0), **counts)
    forms = (current | {"order": order}, {"format_version": 1, "splits": old_splits})
    return [Manifest.model_validate(facts | form) for form in forms]


def _suite_path(name: str) -> Path:
    """Return the path of the suite file for imported data with this name."""
    if name in builtin_suites() or is_python_file(name):
        raise UsageError(f"'{name}' would be taken for a built-in suite or a file; choose another")
    is_plain = re.fullmatch(r"\w[\w .+-]*", name) and not re.fullmatch(r"[a-z0-9.-]+", name)
    # A file's name may have 255 bytes.
    return Path(f"{name if is_plain and len(name.encode()) < 230 else path_name(name)}.toml")


def _imported_by(path: Path) -> ImportedData | None:
    """Return the imported data that the suite file at `path` names, or None if there is none."""
    with suppress(UsageError):
        return load_suite(path).imported
    return None


def _refuse_to_replace(path: Path) -> None:
    raise UsageError(
        f"{path} exists, and is not the suite of this data. Choose another --name, or pass "
        "--replace. The earlier data is then kept, and its results are ranked separately."
    )


def _write_suite(path: Path, manifest: Manifest, data: ImportedData) -> None:
    """Write the suite file of imported data.

    An existing file may hold the user's edits, so a backup of it is made first.
    """
    if path.exists():
        backups = (path.with_name(f"{path.stem}.{k}.toml.bak") for k in itertools.count(1))
        aside = shutil.copy(path, next(backup for backup in backups if not backup.exists()))
        print(f"The earlier {path}, with any edits of yours, is now {aside}")
    text = SUITE.format(
        modes=min(max(manifest.nodes // 2, 2), MOST_MODES[manifest.dimension]),
        models=json.dumps(MODELS[manifest.dimension]),
        name=json.dumps(data.case, ensure_ascii=False),
        cells=manifest.nodes - 1,
        training=NO_LOGARITHM if manifest.ranges["kappa"][0] <= 0 else "",
        hash=data.hash,
        turn=data.turn,
        **{split: stop - start for split, (start, stop) in manifest.splits.items()},
    )
    write_text(path, text)


def _further_fields(fields: Any, dimension: int | None) -> dict[str, Any]:
    """Return the user's `fields` as a dictionary from each field's name to its array or
    its name.
    """
    if not isinstance(fields, Mapping):
        names = [*map(str, several(fields))]
        fields = {field_name(name): name for name in names}
        if len(fields) < len(set(names)):
            raise UsageError(
                f"two of the fields {', '.join(names)} would get the same name; rename one of "
                "their arrays"
            )
    reserved = (*RESERVED, "x3") if dimension == 3 else RESERVED
    for name in fields:
        if check_name(name).casefold() in reserved:
            raise UsageError(f"a further field cannot be called {name}; rename its array")
    return dict(fields)


def _inputs(
    data: Any,
    held_out_data: dict[str, Any],
    roles: dict[str, Any],
    ignore: Any,
    dimension: int | None,
) -> list[Input]:
    """Return the input of the training samples, and of each other split that has its own data.

    `held_out_data` holds the user's validation and test data, or None for each. `roles` holds an
    array, an array's name or None for kappa, u, y and each further field.
    """
    arrays = {role: value for role, value in roles.items() if not isinstance(value, str | None)}
    if (data is None) != bool(arrays):
        raise UsageError("give a file or a dictionary of arrays, or else kappa=... and u=... alone")
    names = {role: role if role in arrays else value for role, value in roles.items()}
    ignored = several(ignore)
    training = Input(arrays or data, "train", names, ignored, dimension)
    others = (
        training.own_split(split)
        if value is None
        else Input(value, split, names, ignored, dimension)
        for split, value in held_out_data.items()
    )
    return [training, *filter(None, others)]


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
    dimension: int | None = None,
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
    dimension
        The number of axes of a field, which is 2 for squares and 3 for cubes. It is never guessed
        from a shape, so cubes need `dimension=3`.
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
    dimension = None if dimension is None else as_dimension(dimension)
    path, root = _suite_path(name), data_directory(data_dir)
    if path.exists() and not (_imported_by(path) or replace):
        _refuse_to_replace(path)
    roles = {"kappa": kappa, "u": u, "y": y} | _further_fields(fields, dimension)
    inputs = _inputs(data, {"validation": validation, "test": test}, roles, ignore, dimension)
    contents = [_contents(source, inputs) for source in inputs]
    supplied = {source.split: part.count for source, part in zip(inputs, contents, strict=True)}
    layout = _layout(contents, every)
    counts = held_out(supplied, {"validation": validation_samples, "test": test_samples})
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
        facts |= {"fields": seen.fields, "dimension": inputs[0].dimension}
        rows = drawn(np.delete(seen.checksums, VARIABLES.index("u"), axis=1), supplied, counts)
        by_hash = {
            import_copy.content_hash(manifest, seen): manifest
            for manifest in _manifests(facts, rows, supplied, counts)
        }
        # Another import may be about to write the same suite file.
        with file_lock(private_temporary_folder("locks") / digest(str(path.resolve()))):
            earlier = _imported_by(path)
            # If the suite file already names this data, the data keeps the splits with which its
            # records were made.
            data_hash = earlier.hash if earlier and earlier.hash in by_hash else next(iter(by_hash))
            manifest, order = by_hash[data_hash], np.concatenate([*rows.values()])
            is_known = bool(earlier and earlier.hash == data_hash)
            if path.exists() and not (is_known or replace):
                _refuse_to_replace(path)
            import_copy.keep(folder, manifest, seen, order, folder_of(root, data_hash))
            if not is_known:
                turn = earlier.turn + 1 if earlier else 0
                _write_suite(path, manifest, ImportedData(case=name, hash=data_hash, turn=turn))
    print("\n".join(findings(contents, manifest, seen, every)))
    print(f"Stored {format_bytes(size)} in {folder_of(root, data_hash)}")
    return path.absolute()
