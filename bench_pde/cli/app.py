"""The command line's entry point, and how errors and signals become exit statuses."""

import io
import signal
import sys
import warnings
from collections.abc import Callable
from typing import Annotated, NoReturn

import typer

import bench_pde
from bench_pde.cli import board, examples, exchange, listing, running, studies
from bench_pde.errors import ConvergenceError, UsageError, is_full_disk

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
COMMANDS: dict[str, Callable[..., None]] = {
    "run": running.run,
    "build": running.build,
    "check": running.check,
    "export": exchange.export,
    "score": exchange.score,
    "estimate": studies.estimate,
    "infer": studies.infer,
    "import": exchange.import_data,
    "list": listing.list_builtins,
    "leaderboard": board.leaderboard,
    "verify": board.verify,
    "plot": board.plot,
}
for name, command in COMMANDS.items():
    # The list of commands would otherwise cut each summary off at the end of the line.
    summary = (command.__doc__ or "").partition("\n")[0]
    app.command(name, short_help=summary, epilog=examples.help_text(name))(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"bench_pde {bench_pde.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, help="Print the version of bench_pde, and exit."
        ),
    ] = False,
) -> None:
    """Benchmark solvers and surrogate models of parametric Darcy problems.

    For a first run, try `bench-pde run --suite smoke`. For the options and examples of a command,
    use `bench-pde COMMAND --help`.
    """


def _leave(status: int, message: str) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(status)


def _stop(number: int, frame: object) -> None:
    _leave(128 + number, "Stopped. Finished work is kept, and the same command resumes the run.")


def main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace", line_buffering=True)
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    try:
        app(prog_name="bench-pde")
    except (UsageError, ConvergenceError) as error:
        _leave(2, f"Error: {error}")
    except MemoryError as error:
        _leave(2, f"Error: too little memory ({error}). Use fewer --workers, or a coarser grid.")
    except OSError as error:
        if is_full_disk(error):
            advice = "Free some space and repeat the command; what is finished is kept."
            _leave(2, f"Error: the disk is full ({error}). {advice}")
        _leave(2, f"Error: {error}")
