"""`estimate`."""

import math
import signal
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import bench_pde
from bench_pde.cli import options


def estimate(
    case: Annotated[str, Option(metavar="NAME|FILE.py", help="A case, or a file that has one.")],
    quantity: Annotated[str, Option(metavar="NAME", help="One of the case's.")] = "integral",
    cells: Annotated[int | None, Option(metavar="N", help="Default: the model's, or 320.")] = None,
    tolerance: Annotated[
        float, Option(metavar="X", help="The standard error, relative to the mean.")
    ] = 1e-3,
    absolute_tolerance: Annotated[
        float | None, Option(metavar="X", help="A standard error that is enough in any case.")
    ] = None,
    method: Annotated[
        str | None, Option(metavar="mc|qmc|mlmc", help="Default: mlmc, and mc with a model.")
    ] = None,
    model: Annotated[
        str | None,
        Option(metavar="NAME|FILE.py", help="A trained model in --out, as a control variate."),
    ] = None,
    out: options.Out = Path("runs"),
    suite: Annotated[
        str | None, Option(metavar="NAME", help="The model's, if it has records in several.")
    ] = None,
    model_seed: Annotated[
        int | None, Option(metavar="N", help="The model's, if it has several.")
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="Of the samples.")] = 0,
    workers: options.Workers = None,
    device: options.Device = "cpu",
    problem: options.Problems = None,
    data_dir: options.DataDir = None,
    trust: options.Trust = False,
) -> None:
    """Estimate the mean of a quantity to a stated accuracy, and say what that cost."""
    from bench_pde.report.formats import seconds

    where = {"problems": problem or [], "device": device, "data_dir": data_dir, "trust": trust}
    loaded = model and bench_pde.load_model(out, model, case, suite=suite, seed=model_seed, **where)  # type: ignore[arg-type]
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    result = bench_pde.estimate(
        case,
        quantity,
        cells=cells,
        tolerance=tolerance,
        absolute_tolerance=absolute_tolerance,
        method=method,
        model=loaded or None,
        seed=seed,
        workers=workers,
        problems=problem or [],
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
