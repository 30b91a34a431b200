"""The work of the command `leaderboard`: merging results, and writing pages or a table."""

from collections.abc import Sequence
from pathlib import Path

from bench_pde.errors import UsageError
from bench_pde.report.pages import (
    admitted,
    read_board,
    require_board_directory,
    stale_pages,
    write_pages,
)
from bench_pde.report.table_files import Choice, require_table_file, write_table
from bench_pde.results import own_code
from bench_pde.results.directory import Results
from bench_pde.results.record import Record


def _valid_records(directory: Path, *, required: bool = True) -> list[Record]:
    """Return all records of a results directory, or raise UsageError if any is invalid.

    With `required`, a directory without records is an error too.
    """
    if required:
        Results(directory).require_records()
    records, problems = read_board(Results(directory))
    _refuse(problems)
    return records


def _refuse(problems: list[str]) -> None:
    """Raise UsageError with the problems as its message, if there are any."""
    if problems:
        raise UsageError("\n".join([*problems[:20], "Fix or remove these; nothing was written."]))


def _incoming(directory: Path, add: Sequence[Path]) -> list[Record]:
    """Return the test records in the directories `add`, after checking that they may be merged."""
    offered = (record for other in add for record in _valid_records(other))
    problems: list[str] = []
    records = admitted(Results(directory), [r for r in offered if r.split == "test"], problems)
    _refuse(problems)
    return records


def update_board(
    directory: Path,
    *,
    add: Sequence[Path],
    to: Path | None,
    replace: bool,
    check: bool,
    choice: Choice | None = None,
) -> tuple[bool, list[str]]:
    """Carry out the command `leaderboard`. Return whether it succeeded, and the lines to print."""
    if choice and not to:
        raise UsageError("--suite, --case, --model and --metric choose the rows of --to FILE")
    records = _valid_records(directory, required=not add)
    if check:
        if add or to:
            raise UsageError(
                "--check writes nothing, so it cannot be combined with "
                f"{('--add' if add else '--to')}"
            )
        if stale := stale_pages(directory, records):
            return False, [
                f"Out of date: {', '.join(map(str, stale))}. Run 'leaderboard {directory}'."
            ]
        return True, [f"The pages match the {len(records)} records."]
    messages = []
    if to:
        require_table_file(to, replace=replace)
    if add or not to:
        require_board_directory(directory)
        if incoming := _incoming(directory, add):
            messages.append(f"Added {Results(directory).add(incoming, replace=replace)} records.")
        for other in add:
            own_code.take_over(other, directory)
        write_pages(Results(directory))
        messages.append(f"Leaderboard: {directory / 'README.md'} and {directory / 'index.html'}")
    if to:
        records = _valid_records(directory) if add else records
        write_table(to, records, choice or Choice(), replace=replace)
        messages.append(f"Wrote {to}")
    return True, messages
