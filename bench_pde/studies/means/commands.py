"""The command `estimate`."""

import math
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import bench_pde
from bench_pde.cli import options
from bench_pde.study_tools.options import (
    Case,
    Cells,
    Model,
    ModelSeed,
    Seed,
    Suite,
    shared_arguments,
)

# What each example does, and the arguments that follow the command's name.
EXAMPLES = {
    "estimate": [
        (
            "Estimate the mean flux with a standard error of 1 %",
            "--case flow-cell-4096 --quantity flux --cells 40 --tolerance 0.01",
        )
    ],
}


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
        **shared_arguments(locals()),
    )
    # The mean is printed with two digits beyond its first uncertain digit.
    signal_to_noise = abs(result.mean) / result.standard_error
    digits = 3 + int(math.log10(max(signal_to_noise, 1)))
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
