"""The commands `import`, `export` and `score`, which exchange data with other programs."""

import shlex
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import bench_pde
from bench_pde.cli import options


def _self_reported(metavar: str, fact: str) -> Any:
    """Return an option of `score` with which the user states a fact about their model."""
    return Option(
        metavar=metavar, help=f"State {fact}. The leaderboard marks this as self-reported."
    )


def _case(name: str, problems: list[str] | None) -> "str | bench_pde.Case":
    """Return the named case from the user's problem files, or just its name without any files."""
    return bench_pde.get_case(name, problems) if problems else name


def _array(role: str, meaning: str) -> Any:
    """Return an option of `import` that names the array with this role, such as kappa."""
    return Option(
        f"--{role}",
        metavar="NAME",
        help=f"Read the {meaning} from the array of this name. By default, the array is "
        f"recognised by a common name, such as '{role}'.",
    )


def import_data(
    file: Annotated[
        Path,
        Argument(
            help="Read the samples from this .npz, .pt, HDF5, NetCDF or .mat file, or from this "
            "Zarr store or folder."
        ),
    ],
    name: Annotated[
        str,
        Option(
            "--name", metavar="NAME", help="Give this name to the new suite and to its only case."
        ),
    ],
    test: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Read the test samples from this file. By default, they are set aside from the "
            "main file.",
        ),
    ] = None,
    validation: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Read the validation samples from this file. By default, they are set aside from "
            "the main file.",
        ),
    ] = None,
    kappa: Annotated[str | None, _array("kappa", "coefficient fields")] = None,
    u: Annotated[str | None, _array("u", "solutions")] = None,
    y: Annotated[str | None, _array("y", "parameters")] = None,
    field: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="Use this array as a further input field of the models, besides kappa. Repeat "
            "the option for several arrays.",
        ),
    ] = None,
    ignore: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="Leave out this array. An array that differs between samples must be either used "
            "or ignored. Repeat the option for several arrays.",
        ),
    ] = None,
    dimension: Annotated[
        int | None,
        Option(
            metavar="2|3",
            help="Read the fields as squares (2) or as cubes (3). This is never guessed from a "
            "shape, so cubes need --dimension 3.",
        ),
    ] = None,
    every: Annotated[
        int, Option(metavar="N", help="Coarsen the grid by keeping every Nth node along each axis.")
    ] = 1,
    validation_samples: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Use N samples for validation. The default is all samples of --validation, or "
            "else a tenth of the main file, up to 1,024 samples.",
        ),
    ] = None,
    test_samples: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Use N samples for the test. The default is all samples of --test, or else a "
            "tenth of the main file, up to 1,024 samples.",
        ),
    ] = None,
    data_dir: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="Store the imported samples in this directory. The default is $BENCH_PDE_DATA if "
            "that is set, and otherwise your user's data directory.",
        ),
    ] = None,
    replace: Annotated[
        bool,
        Option(
            "--replace",
            help="Import the samples even if other data already has this name. The earlier data "
            "and a copy of its suite file are kept.",
        ),
    ] = False,
) -> None:
    """Import your own samples, so that models can be trained on them.

    The command stores a copy of the samples, and writes the suite file NAME.toml for `run`.
    """
    passed_on = options.others(locals(), "file", "field", "ignore")
    path = bench_pde.import_data(file, fields=field or (), ignore=ignore or (), **passed_on)
    words = ["--suite", path.name, *(["--data-dir", str(data_dir)] if data_dir else [])]
    print(f"Wrote {path.name}, which lists the models to train. Run them with:")
    print(f"python -m bench_pde run {shlex.join(words)}")


def export(
    suite: options.Suite,
    case: options.OneCase,
    to: Annotated[
        Path,
        Option(
            metavar="FILE",
            help="Write the samples to this file. Its suffix chooses the format: .npz, .nc "
            "(NetCDF) or .mat (MATLAB).",
        ),
    ],
    split: Annotated[
        str, Option(metavar="train|validation|test", help="Export the samples of this split.")
    ] = "test",
    problem: options.Problems = None,
    trust: options.Trust = False,
    data_dir: options.DataDir = None,
    replace: Annotated[bool, Option("--replace", help="Overwrite the file if it exists.")] = False,
) -> None:
    """Write the inputs and solutions of one split to a file, for use in other programs."""
    chosen_case = _case(case, problem)
    path = bench_pde.export(
        to, suite=suite, case=chosen_case, split=split, data_dir=data_dir, replace=replace
    )
    print(f"Wrote the inputs and u to {path}")


def score(
    file: Annotated[
        Path,
        Argument(
            help="Read the predictions for the test samples from this .npy, .npz, .pt, HDF5, "
            "NetCDF or .mat file, or from this folder."
        ),
    ],
    suite: options.Suite,
    case: options.OneCase,
    name: Annotated[
        str,
        Option("--name", metavar="NAME", help="Show the model under this name on the leaderboard."),
    ],
    out: Annotated[
        Path,
        Option(
            metavar="DIR", help="Write the record and the leaderboard into this results directory."
        ),
    ] = Path("runs"),
    array: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Score the array of this name. This is needed only if several arrays in the file "
            "could be the predictions.",
        ),
    ] = None,
    track: Annotated[
        str,
        Option(
            metavar="learned|hybrid|solver",
            help="State what the model uses: 'learned' for data alone, 'solver' for the equation "
            "alone, or 'hybrid' for both.",
        ),
    ] = "learned",
    seed: Annotated[
        int,
        Option(
            metavar="N",
            help="State the seed of the training that made these predictions. The leaderboard "
            "averages over a model's seeds.",
        ),
    ] = 0,
    train_seconds: Annotated[
        float | None, _self_reported("S", "how many seconds the training took")
    ] = None,
    predict_seconds_per_sample: Annotated[
        float | None, _self_reported("S", "how many seconds one prediction takes")
    ] = None,
    parameters: Annotated[
        int | None, _self_reported("N", "how many trained parameters the model has")
    ] = None,
    train_samples: Annotated[
        int | None, _self_reported("N", "how many samples the model was trained on")
    ] = None,
    hardware: Annotated[
        str | None, _self_reported("TEXT", "the hardware on which the times were measured")
    ] = None,
    note: Annotated[
        str,
        Option(
            metavar="TEXT",
            help="Show this text with the model's row on the leaderboard, such as a link to its "
            "code.",
        ),
    ] = "",
    problem: options.Problems = None,
    trust: options.Trust = False,
    data_dir: options.DataDir = None,
    replace: Annotated[
        bool,
        Option(
            "--replace",
            help="Replace an existing record of this model, case and seed. The old record moves "
            "to superseded/.",
        ),
    ] = False,
) -> None:
    """Score predictions that another program made, and add them to a leaderboard."""
    passed_on = options.others(locals(), "file", "case", "problem", "trust")
    record = bench_pde.score(file, case=_case(case, problem), **passed_on)
    print(f"Scored {record.array}")
    for metric, value in record.scores.items():
        print(f"{metric:<8} {value:.6e}")
    print(f"Leaderboard: {out / 'README.md'}")
