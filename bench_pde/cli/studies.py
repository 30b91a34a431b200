"""`estimate` and `infer`."""

import math
import signal
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

import bench_pde
from bench_pde.cli import options
from bench_pde.errors import UsageError
from bench_pde.system.files import new_folder

Case = Annotated[str, Option(metavar="NAME|FILE.py", help="A case, or a file that has one.")]
Cells = Annotated[
    int | None, Option(metavar="N", help="A side of the grid. Default: the model's, or 320.")
]
Model = Annotated[
    str | None, Option(metavar="NAME|FILE.py", help="A trained model in --out, to save solves.")
]
Suite = Annotated[
    str | None, Option(metavar="NAME", help="The model's, if it has records in several.")
]
ModelSeed = Annotated[int | None, Option(metavar="N", help="The model's, if it has several.")]
Seed = Annotated[int, Option(metavar="N", help="Decides the random samples.")]
SHOWN_PARAMETERS = 20


def _shared(flags: dict[str, Any]) -> dict[str, Any]:
    """The arguments that both studies take, with the model loaded. Ctrl-C reaches them."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    problems, model = flags["problem"] or [], flags["model"] or None
    if model:
        where = {name: flags[name] for name in ("case", "suite", "device", "data_dir", "trust")}
        seed = flags["model_seed"]
        model = bench_pde.load_model(flags["out"], model, seed=seed, problems=problems, **where)
    same = {name: flags[name] for name in ("case", "cells", "seed", "workers")}
    return same | {"model": model, "problems": problems}


def estimate(
    case: Case,
    quantity: Annotated[str, Option(metavar="NAME", help="One of the case's.")] = "integral",
    cells: Cells = None,
    tolerance: Annotated[
        float, Option(metavar="X", help="The standard error, relative to the mean.")
    ] = 1e-3,
    absolute_tolerance: Annotated[
        float | None, Option(metavar="X", help="A standard error that is enough in any case.")
    ] = None,
    method: Annotated[
        str | None, Option(metavar="mc|qmc|mlmc", help="Default: mlmc, and mc with a model.")
    ] = None,
    model: Model = None,
    out: options.Out = Path("runs"),
    suite: Suite = None,
    model_seed: ModelSeed = None,
    seed: Seed = 0,
    workers: options.Workers = None,
    device: options.Device = "cpu",
    problem: options.Problems = None,
    data_dir: options.DataDir = None,
    trust: options.Trust = False,
) -> None:
    """Estimate the mean of a quantity to a stated accuracy, and say what that cost."""
    from bench_pde.report.formats import seconds

    result = bench_pde.estimate(
        quantity=quantity,
        tolerance=tolerance,
        absolute_tolerance=absolute_tolerance,
        method=method,
        **_shared(locals()),
    )
    # Two digits beyond the first that is uncertain.
    known = abs(result.mean) / result.standard_error
    digits = 3 + int(math.log10(max(known, 1)))
    print(f"The mean of {quantity} is {result.mean:#.{digits}g}", end=", ")
    print(f"with a standard error of {result.standard_error:.2g}.")
    if result.grid_error is not None:
        print(f"The grid adds an error of up to about {result.grid_error:.2g}.")
    print(f"The variance of {quantity} itself is {result.variance:.3g}.")
    print(f"That cost {result.solves:,.0f} solves, or {seconds(result.seconds)} of one core:")
    for term, count in result.samples.items():
        print(f"{count:>12,} samples with {term}")
    if result.is_interrupted:
        raise Exit(130)


def infer(
    case: Case,
    measurements: Annotated[
        Path, Option(metavar="FILE", help="A CSV table with the columns x1, x2 and u.")
    ],
    noise: Annotated[
        float | None,
        Option(metavar="SIZE", help="The standard deviation of an error. Default: a column noise."),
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
        int, Option(metavar="N", help="How many independent draws the result is to be worth.")
    ] = 1000,
    max_solves: Annotated[
        int, Option(metavar="N", help="Give up after the work of about N solves.")
    ] = 10**7,
    to: Annotated[
        Path | None,
        Option(metavar="DIR", help="For the draws and the picture. Default: new, in --out."),
    ] = None,
    model: Model = None,
    out: options.Out = Path("runs"),
    suite: Suite = None,
    model_seed: ModelSeed = None,
    seed: Seed = 0,
    workers: options.Workers = None,
    device: options.Device = "cpu",
    problem: options.Problems = None,
    data_dir: options.DataDir = None,
    trust: options.Trust = False,
) -> None:
    """Find the parameters that could have made some measurements, and picture their kappa."""
    shared = _shared(locals())
    from bench_pde.report.formats import seconds
    from bench_pde.studies.posteriors.measurements import read_measurements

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
    print(f"They miss the measurements by {result.misfit:.1f} times the noise: that is the misfit.")
    if result.grid_error is None:
        print("The grid's own error is unknown, since the case cannot be solved on a finer grid.")
    else:
        print(f"The grid's own error at the points is about {result.grid_error:.2g},", end=" ")
        print(f"or {result.grid_error_over_noise:.2g} times the noise.")
    print(f"That cost {result.solves:,.0f} solves, or {seconds(result.seconds)} of one core.")
    print(f"Wrote draws.nc and posterior.png into {folder}")
    if result.is_interrupted:
        raise Exit(130)
