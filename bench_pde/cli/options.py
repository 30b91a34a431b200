"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from bench_pde.system.plugins.trust import trusting

Suite = Annotated[
    str,
    Option(
        metavar="NAME|FILE",
        help="Use this suite, which sets the cases, the grid and the sample counts. Give a "
        "built-in suite's name, or a TOML file.",
    ),
]
OneCase = Annotated[
    str,
    Option(
        "--case",
        metavar="NAME|FILE.py",
        help="Use this case. Give a name such as uniform-100, or a problem file that has one case.",
    ),
]
Cases = Annotated[
    list[str] | None,
    Option(
        "--case",
        metavar="NAME|FILE.py",
        help="Use only this case. Give a name such as uniform-100, or a problem file. Repeat the "
        "option for several cases. By default, all cases of the suite are used.",
    ),
]
Models = Annotated[
    list[str] | None,
    Option(
        "--model",
        metavar="NAME|FILE.py",
        help="Run this model. Give a built-in model's name, an adapter file, or 'all' for every "
        "built-in model. Repeat the option for several models. By default, the models that the "
        "suite lists are run.",
    ),
]
Problems = Annotated[
    list[str] | None,
    Option(
        "--problem",
        metavar="FILE.py",
        help="Load this problem file, so that --case can name its cases. Repeat the option for "
        "several files.",
    ),
]
DataDir = Annotated[
    Path | None,
    Option(
        metavar="DIR",
        help="Keep the samples in this directory. The default is $BENCH_PDE_DATA if that is set, "
        "and otherwise your user's cache directory.",
    ),
]
Out = Annotated[
    Path,
    Option(
        metavar="DIR",
        help="Write the records, the checkpoints and the leaderboard into this results directory.",
    ),
]
TrainedIn = Annotated[
    Path, Option(metavar="DIR", help="Look for trained models in this results directory.")
]
Directory = Annotated[
    Path, Argument(metavar="DIR", help="Read the records of this results directory.")
]
Workers = Annotated[
    int | None,
    Option(
        metavar="N",
        help="Use at most N CPU cores of this machine in total. By default, all cores are used.",
    ),
]
Scheduler = Annotated[
    str | None,
    Option(
        metavar="ADDRESS",
        help="Send the work to the Dask cluster whose scheduler has this address. By default, the "
        "work is done on this machine.",
    ),
]
Solver = Annotated[
    str,
    Option(
        metavar="multigrid|fenics",
        help="Compute the solutions of the samples with this solver. 'multigrid' is built in, and "
        "'fenics' needs an installation of FEniCS.",
    ),
]
DryRun = Annotated[
    bool, Option("--dry-run", help="Print the plan of the work, and stop without doing it.")
]
DEVICES = "cpu|cuda|cuda:N|mps"
Device = Annotated[str, Option(metavar=DEVICES, help="Run the models on this device.")]


def _trust_during_command(context: Context, trust: bool) -> bool:
    """Apply `--trust` until the command ends, and return its value."""
    context.with_resource(trusting(trust))
    return trust


Trust = Annotated[
    bool,
    Option(
        "--trust",
        callback=_trust_during_command,
        help="Allow the Python files that came with a results directory, in its folder own-code/, "
        "to run. Read these files first, since they run with your permissions.",
    ),
]


def others(flags: dict[str, Any], *names: str) -> dict[str, Any]:
    """Return a command's arguments without those in `names`, to pass them on by keyword."""
    return {name: value for name, value in flags.items() if name not in names}
