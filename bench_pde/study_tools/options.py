"""The options that the commands `estimate` and `infer` share."""

import signal
from typing import Annotated, Any

from typer import Option

import bench_pde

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
        help="Solve on a grid of N cells along each side. The default is the grid of --model. "
        "Without a model, it is 320. The command 'estimate' also works on a cube, and uses 40 "
        "there.",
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


def shared_arguments(flags: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments that `estimate` and `infer` both take, from a command's options.

    This loads the trained model, if one is named. It also makes Ctrl-C and SIGTERM raise
    KeyboardInterrupt, so that the sampling can stop and still report what it has.
    """
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    problems, model = flags["problem"] or [], flags["model"] or None
    if model:
        choice = {name: flags[name] for name in ("case", "suite", "device", "data_dir", "trust")}
        seed = flags["model_seed"]
        model = bench_pde.load_model(flags["out"], model, seed=seed, problems=problems, **choice)
    passed_on = {name: flags[name] for name in ("case", "cells", "seed", "workers")}
    return passed_on | {"model": model, "problems": problems}
