"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from bench_pde.system.plugins.trust import trusting

Suite = Annotated[str, Option(metavar="NAME|FILE", help="A built-in suite, or a TOML file.")]
OneCase = Annotated[str, Option("--case", metavar="NAME|FILE.py", help="Such as uniform-100.")]
Cases = Annotated[
    list[str] | None,
    Option("--case", metavar="NAME|FILE.py", help="Repeatable. Default: the suite's cases."),
]
Models = Annotated[
    list[str] | None,
    Option("--model", metavar="NAME|FILE.py", help="Repeatable, or 'all'. Default: the suite's."),
]
Problems = Annotated[
    list[str] | None,
    Option("--problem", metavar="FILE.py", help="A problem file whose cases --case may name."),
]
DataDir = Annotated[
    Path | None, Option(metavar="DIR", help="Default: $BENCH_PDE_DATA, else the user's cache.")
]
Out = Annotated[Path, Option(metavar="DIR", help="The results directory.")]
Directory = Annotated[Path, Argument(metavar="DIR", help="A results directory.")]
Workers = Annotated[int | None, Option(metavar="N", help="Cores to use here. Default: all.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Do the work on this Dask scheduler's workers.")
]
Solver = Annotated[str, Option(metavar="multigrid|fenics", help="What solves the data.")]
Replace = Annotated[bool, Option("--replace", help="Replace what is already there.")]
DryRun = Annotated[bool, Option("--dry-run", help="Print the plan, and stop.")]
DEVICES = "cpu|cuda|cuda:N|mps"
Device = Annotated[str, Option(metavar=DEVICES, help="Where models run.")]


def _trust_during_command(context: Context, trust: bool) -> bool:
    context.with_resource(trusting(trust))
    return trust


Trust = Annotated[
    bool,
    Option(
        "--trust",
        callback=_trust_during_command,
        help="Let the code run that a results directory carries in own-code/.",
    ),
]


def others(flags: dict[str, Any], *names: str) -> dict[str, Any]:
    """All but these of a command's flags, for a function whose arguments have the same names."""
    return {name: value for name, value in flags.items() if name not in names}
