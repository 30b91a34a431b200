"""`estimate`."""

import signal
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import bench_pde
from bench_pde.cli import options


def estimate(
    case: options.OneCase,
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
) -> None:
    """Estimate the mean of a quantity to a stated accuracy, and say what that cost."""
    where = {"problems": problem or [], "device": device, "data_dir": data_dir}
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
    print(f"mean            {result.mean:.10g}")
    print(f"standard error  {result.standard_error:.2g}")
    print(f"variance        {result.variance:.4g}")
    print(f"cost            {result.solves:,.0f} solves, or {result.seconds:.1f} s of one core")
    for term, count in result.samples.items():
        print(f"{count:>14,}  samples of {term}")
    if result.is_interrupted:
        raise Exit(130)
