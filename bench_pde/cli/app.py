"""The command line's entry point, and how errors and signals become exit statuses."""

import io
import pkgutil
import signal
import sys
import warnings
from collections.abc import Callable
from typing import Annotated, NoReturn

import typer

import bench_pde
from bench_pde.cli import examples
from bench_pde.errors import ConvergenceError, UsageError, is_full_disk
from bench_pde.study_list import STUDIES

# For each command, the module of this folder and the function in it that carry the command out.
COMMANDS = {
    "run": "running:run",
    "build": "running:build",
    "check": "running:check",
    "export": "exchange:export",
    "score": "exchange:score",
    "import": "exchange:import_data",
    "list": "listing:list_builtins",
    "leaderboard": "board:leaderboard",
    "verify": "board:verify",
    "plot": "board:plot",
}


def _print_version(wanted: bool) -> None:
    """Print the version and exit, if `--version` was given."""
    if wanted:
        print(f"bench_pde {bench_pde.__version__}")
        raise typer.Exit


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


def _load_command(name: str) -> Callable[..., None]:
    """Import the function of a command, which may be a study's command."""
    study = next((study for study in STUDIES if name in study.commands), None)
    command: Callable[..., None] = (
        getattr(study.module("commands"), name)
        if study
        else pkgutil.resolve_name(f"bench_pde.cli.{COMMANDS[name]}")
    )
    return command


def create_app(wanted: str | None = None) -> typer.Typer:
    """Return the application that parses the command line.

    If `wanted` names a command, the other commands are left out, so that their code is not loaded.
    """
    app = typer.Typer(
        callback=_options,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    names = [*COMMANDS, *(name for study in STUDIES for name in study.commands)]
    for name in [wanted] if wanted in names else names:
        command = _load_command(name)
        # The list of commands would otherwise cut each summary off at the end of the line.
        summary = (command.__doc__ or "").partition("\n")[0]
        app.command(name, short_help=summary, epilog=examples.help_text(name))(command)
    return app


def _leave(status: int, message: str) -> NoReturn:
    """Print the message to standard error, and exit with this status."""
    print(message, file=sys.stderr)
    sys.exit(status)


def _stop(number: int, frame: object) -> None:
    """Exit with a note on resuming. This handles Ctrl-C and SIGTERM."""
    _leave(128 + number, "Stopped. Finished work is kept, and the same command resumes the run.")


def main() -> None:
    """Run the command in `sys.argv`. An expected error gives a message and the exit status 2."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace", line_buffering=True)
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    try:
        create_app(next(iter(sys.argv[1:]), None))(prog_name="bench-pde")
    except (UsageError, ConvergenceError) as error:
        _leave(2, f"Error: {error}")
    except MemoryError as error:
        _leave(2, f"Error: too little memory ({error}). Use fewer --workers, or a coarser grid.")
    except OSError as error:
        if is_full_disk(error):
            advice = "Free some space and repeat the command; what is finished is kept."
            _leave(2, f"Error: the disk is full ({error}). {advice}")
        _leave(2, f"Error: {error}")
