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

Case = Annotated[
    str,
    Option(
        metavar="NAME|FILE.py",
        help="Use this case. Give a name such as uniform-100, or a problem file that has one case.",
    ),
]
Cells = Annotated[
    int | None,
    Option(
        metavar="N",
        help="Solve on a grid of N by N cells. The default is the grid of --model, or 320 without "
        "a model.",
    ),
]
Model = Annotated[
    str | None,
    Option(
        metavar="NAME|FILE.py",
        help="Use this trained model as a surrogate, to save solves. The solver corrects the "
        "model, so the model's errors do not bias the result. By default, only the solver is used.",
    ),
]
Suite = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="Use the model that was trained in this suite. This is needed only if the model has "
        "records in several suites.",
    ),
]
ModelSeed = Annotated[
    int | None,
    Option(
        metavar="N",
        help="Use the model that was trained with this seed. This is needed only if the model has "
        "records for several seeds.",
    ),
]
Seed = Annotated[int, Option(metavar="N", help="Seed the random sampling with this number.")]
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
    quantity: Annotated[
        str,
        Option(
            metavar="NAME",
            help="Estimate the mean of this quantity. Every case has 'integral', the integral of "
            "u, and a problem may define more.",
        ),
    ] = "integral",
    cells: Cells = None,
    tolerance: Annotated[
        float,
        Option(
            metavar="X",
            help="Stop when the standard error is at most X times the absolute value of the mean.",
        ),
    ] = 1e-3,
    absolute_tolerance: Annotated[
        float | None,
        Option(
            metavar="X",
            help="Also stop when the standard error is at most X. Use this if the mean may be "
            "close to zero.",
        ),
    ] = None,
    method: Annotated[
        str | None,
        Option(
            metavar="mc|qmc|mlmc",
            help="Sample by Monte Carlo (mc), quasi-Monte Carlo (qmc) or multilevel Monte Carlo "
            "(mlmc). The default is mlmc, or mc if --model is given.",
        ),
    ] = None,
    model: Model = None,
    out: options.TrainedIn = Path("runs"),
    suite: Suite = None,
    model_seed: ModelSeed = None,
    seed: Seed = 0,
    workers: options.Workers = None,
    device: options.Device = "cpu",
    problem: options.Problems = None,
    data_dir: options.DataDir = None,
    trust: options.Trust = False,
) -> None:
    """Estimate the mean of a quantity over the random parameters.

    Sampling goes on until the standard error meets the tolerance. The command prints the mean, its
    standard error and the cost.
    """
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
