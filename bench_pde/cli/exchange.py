"""`import`, `export` and `score`."""

import shlex
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import bench_pde
from bench_pde.cli import options


def _self_reported(metavar: str) -> Any:
    return Option(metavar=metavar, help="Self-reported.")


def _case(name: str, problems: list[str] | None) -> "str | bench_pde.Case":
    return bench_pde.get_case(name, problems) if problems else name


def _array(role: str, meaning: str) -> Any:
    return Option(
        f"--{role}", metavar="NAME", help=f"The array of {meaning}, if that is not plain."
    )


def import_data(
    file: Annotated[
        Path, Argument(help="Samples: .npz, .pt, HDF5, NetCDF, .mat, Zarr, or a folder.")
    ],
    name: Annotated[str, Option("--name", metavar="NAME", help="Of the suite and its one case.")],
    test: Annotated[
        Path | None, Option(metavar="FILE", help="Test samples. Default: a tenth of FILE.")
    ] = None,
    validation: Annotated[
        Path | None, Option(metavar="FILE", help="Validation samples. Default: a tenth of FILE.")
    ] = None,
    kappa: Annotated[str | None, _array("kappa", "coefficient fields")] = None,
    u: Annotated[str | None, _array("u", "solutions")] = None,
    y: Annotated[str | None, _array("y", "parameters")] = None,
    field: Annotated[
        list[str] | None, Option(metavar="NAME", help="The array of a further input. Repeatable.")
    ] = None,
    ignore: Annotated[
        list[str] | None, Option(metavar="NAME", help="One that varies, but is no input.")
    ] = None,
    every: Annotated[int, Option(metavar="N", help="Keep every Nth node along each side.")] = 1,
    validation_samples: Annotated[int | None, Option(metavar="N", help="Default: a tenth.")] = None,
    test_samples: Annotated[int | None, Option(metavar="N", help="Default: see --test.")] = None,
    data_dir: options.DataDir = None,
    replace: options.Replace = False,
) -> None:
    """Store your own data, and write the suite file NAME.toml for it."""
    same = options.others(locals(), "file", "field", "ignore")
    path = bench_pde.import_data(file, fields=field or (), ignore=ignore or (), **same)
    words = ["--suite", path.name, *(["--data-dir", str(data_dir)] if data_dir else [])]
    print(f"Wrote {path.name}, which lists the models to train. Run them with:")
    print(f"python -m bench_pde run {shlex.join(words)}")


def export(
    suite: options.Suite,
    case: options.OneCase,
    to: Annotated[Path, Option(metavar="FILE", help="A .npz, .nc or .mat file.")],
    split: Annotated[str, Option(metavar="train|validation|test", help="Which samples.")] = "test",
    problem: options.Problems = None,
    trust: options.Trust = False,
    data_dir: options.DataDir = None,
    replace: options.Replace = False,
) -> None:
    """Write the inputs and u of one split, for other frameworks."""
    found = _case(case, problem)
    path = bench_pde.export(
        to, suite=suite, case=found, split=split, data_dir=data_dir, replace=replace
    )
    print(f"Wrote the inputs and u to {path}")


def score(
    file: Annotated[
        Path, Argument(help="Test predictions: .npy, .npz, .pt, HDF5, NetCDF, .mat, or a folder.")
    ],
    suite: options.Suite,
    case: options.OneCase,
    name: Annotated[str, Option("--name", metavar="NAME", help="The model's name on the board.")],
    out: options.Out = Path("runs"),
    array: Annotated[str | None, Option(metavar="NAME", help="If several arrays fit.")] = None,
    track: Annotated[str, Option(metavar="learned|hybrid|solver", help="Its track.")] = "learned",
    seed: Annotated[int, Option(metavar="N", help="Which of its trainings this is.")] = 0,
    train_seconds: Annotated[float | None, _self_reported("S")] = None,
    predict_seconds_per_sample: Annotated[float | None, _self_reported("S")] = None,
    parameters: Annotated[int | None, _self_reported("N")] = None,
    train_samples: Annotated[int | None, _self_reported("N")] = None,
    hardware: Annotated[str | None, _self_reported("TEXT")] = None,
    note: Annotated[str, Option(metavar="TEXT", help="Shown on the board.")] = "",
    problem: options.Problems = None,
    trust: options.Trust = False,
    data_dir: options.DataDir = None,
    replace: options.Replace = False,
) -> None:
    """Score predictions made elsewhere, and put them on the board."""
    same = options.others(locals(), "file", "case", "problem", "trust")
    record = bench_pde.score(file, case=_case(case, problem), **same)
    print(f"Scored {record.array}")
    for metric, value in record.scores.items():
        print(f"{metric:<8} {value:.6e}")
    print(f"The board: {out / 'README.md'}")
