"""The command `infer`."""

import math
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import bench_pde
from bench_pde.cli import options
from bench_pde.errors import UsageError
from bench_pde.study_tools.options import (
    Case,
    Cells,
    Model,
    ModelSeed,
    Seed,
    Suite,
    shared_arguments,
)
from bench_pde.system.files import new_folder

SHOWN_PARAMETERS = 20
# What each example does, and the arguments that follow the command's name.
EXAMPLES = {
    "infer": [
        (
            "Infer four parameters from the measurements in wells.csv",
            "--case flow-cell-4 --measurements wells.csv --noise 0.02 --cells 20",
        )
    ],
}


def infer(
    case: Case,
    measurements: Annotated[
        Path,
        Option(
            metavar="FILE",
            help="Read the measurements from this CSV table. The columns x1 and x2 give each "
            "point, and the column u gives the value that was measured there.",
        ),
    ],
    noise: Annotated[
        float | None,
        Option(
            metavar="SIZE",
            help="Assume that each measurement's error has this standard deviation. Leave this "
            "option out if the table has a column 'noise'.",
        ),
    ] = None,
    ignore: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Leave out this column of the table. Repeat it for several."),
    ] = None,
    allow_misfit: Annotated[
        bool,
        Option("--allow-misfit", help="Write the draws even if no field fits the measurements."),
    ] = False,
    cells: Cells = None,
    effective_samples: Annotated[
        int,
        Option(
            metavar="N",
            help="Sample until every parameter has an effective sample size of N, so that the "
            "draws are worth N independent draws.",
        ),
    ] = 1000,
    max_solves: Annotated[
        int,
        Option(
            metavar="N",
            help="Stop with an error if the sampling needs more work than about N solves.",
        ),
    ] = 10**7,
    to: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="Write the draws and the picture into this directory, which must be new or "
            "empty. The default is a new folder below posteriors/ in the results directory.",
        ),
    ] = None,
    model: Model = None,
    out: Annotated[
        Path,
        Option(
            metavar="DIR",
            help="Look for trained models in this results directory. Without --to, the output "
            "goes there too.",
        ),
    ] = Path("runs"),
    suite: Suite = None,
    model_seed: ModelSeed = None,
    seed: Seed = 0,
    workers: options.Workers = None,
    device: options.Device = "cpu",
    problem: options.Problems = None,
    data_dir: options.DataDir = None,
    trust: options.Trust = False,
) -> None:
    """Infer the parameters y from noisy measurements of u.

    The command samples the Bayesian posterior with Markov chains. It writes the draws to draws.nc,
    and a picture of the inferred fields to posterior.png.
    """
    shared = shared_arguments(locals())
    from bench_pde.report.formats import seconds
    from bench_pde.studies.posteriors.measurements import read_measurements
    from bench_pde.study_tools.subject import chosen_case, require_square

    shared["case"] = require_square(chosen_case(case, shared["problems"], shared["model"]), "infer")
    columns = read_measurements(measurements, ignore or ())
    if (noise is None) != ("noise" in columns):
        raise UsageError(f"give either --noise SIZE, or a column noise in {measurements}, not both")
    if to and to.exists() and any(to.iterdir()):
        raise UsageError(f"{to} is not empty; name a new folder with --to")
    (to or out / "posteriors").mkdir(parents=True, exist_ok=True)
    result = bench_pde.infer(
        points=[*zip(columns["x1"], columns["x2"], strict=True)],
        values=columns["u"],
        noise=columns.get("noise", noise or 0),
        effective_samples=effective_samples,
        max_solves=max_solves,
        allow_misfit=allow_misfit,
        **shared,
    )
    folder = to or new_folder(out / "posteriors", measurements.stem)
    # xarray opens the file's root, and ArviZ looks for the group "posterior".
    draws = result.to_xarray()
    draws.to_netcdf(folder / "draws.nc", engine="h5netcdf")
    draws.to_netcdf(folder / "draws.nc", mode="a", group="posterior", engine="h5netcdf")
    result.plot().savefig(folder / "posterior.png", dpi=150)
    print(f"The posterior of {result.case.name} at {result.cells} cells:")
    print("parameter       mean  standard deviation")
    for k, mean in enumerate(result.mean[:SHOWN_PARAMETERS]):
        print(f"{f'y[{k}]':>9} {mean:10.4f} {math.sqrt(result.variance[k]):19.4f}")
    print(f"{len(result.y):,} draws of {result.case.p:,} parameters are worth", end=" ")
    print(f"{result.effective_samples:,.0f} independent ones, with R-hat {result.r_hat:.3f}.")
    print("Misfit: the draws' solutions differ from the measurements", end=" ")
    print(f"by {result.misfit:.1f} times the noise.")
    if result.grid_error is None:
        print("The grid's own error is unknown, since the case cannot be solved on a finer grid.")
    else:
        print(f"The grid's own error at the points is about {result.grid_error:.2g},", end=" ")
        print(f"or {result.grid_error_over_noise:.2g} times the noise.")
    print(f"That cost {result.solves:,.0f} solves, or {seconds(result.seconds)} of one core.")
    print(f"Wrote draws.nc and posterior.png into {folder}")
    if result.is_interrupted:
        raise Exit(130)
