"""Parses a table of measurements.

Anything that could change their meaning is honoured or refused.
"""

import csv
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bench_pde.errors import UsageError, choose
from bench_pde.fem.grid import Field

REQUIRED = ("x1", "x2", "u")
COLUMNS = (*REQUIRED, "noise")
OTHER_NAMES = {"x": "x1", "y": "x2", "value": "u", "sigma": "noise"}
SEPARATORS = (";", "\t", ",", "|", " ")
# Columns with these names are only labels. Any other extra column may hold weights, flags or units,
# so the user must decide about it.
LABELS = re.compile(
    r"(well|site|station|point|sensor|borehole|sample|row)?(name|id|no|nr|number|index|label)?"
    r"|(note|comment|remark|description)s?"
)
NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
SUMMARIES = re.compile(r"(grand |sub)?totals?|sum|mean|average|median|min(imum)?|max(imum)?")
# A heading is a name, and perhaps a unit: "u (m)", "u [m]", "u / m", "u, m" or "noise %".
HEADING = re.compile(r"([^(\[{/,%‰]*)(.*)", re.DOTALL)


@dataclass(frozen=True)
class _Heading:
    """The heading of a column, which consists of a name and perhaps a unit."""

    text: str

    @property
    def _parts(self) -> list[str]:
        return HEADING.split(unicodedata.normalize("NFKC", self.text))[1:3]

    @property
    def name(self) -> str:
        name = re.sub(r"[\W_]", "", self._parts[0]).casefold()
        return OTHER_NAMES.get(name, name)

    @property
    def unit(self) -> str:
        return self._parts[1].strip("()[]{}/, ")


def _cells(line: str, separator: str) -> list[str]:
    """Split one line into its cells.

    Lines are parsed one by one, so that a stray quote cannot swallow later rows.
    """
    text = " ".join(line.split()) if separator == " " else line
    row = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    return [cell.strip().replace("\N{MINUS SIGN}", "-") for cell in row]


def _holds_numbers(cells: list[str]) -> bool:
    """Return whether a row has enough numbers to be a measurement, even behind a "#"."""
    return sum(bool(NUMBER.fullmatch(cell.lstrip("# "))) for cell in cells) >= len(REQUIRED)


def _header(lines: dict[int, str], path: Path) -> tuple[int, str, list[_Heading]]:
    """Find the header, and return its line number, the separator and the headings.

    The line number is 0 for a file that has only numbers, and no header.
    """
    for number, line in lines.items():
        for separator in SEPARATORS:
            # NumPy writes "# " before the first heading.
            headings = [*map(_Heading, _cells(re.sub(r"^\s*# +(?=\w)", "", line), separator))]
            if set(REQUIRED) <= {heading.name for heading in headings}:
                return number, separator, headings
    # A header may be missing only if the file has nothing except numbers, because any text might
    # state another order of the columns.
    for separator in SEPARATORS:
        rows = (_cells(line, separator) for line in lines.values())
        if all(len(row) == len(REQUIRED) and all(map(NUMBER.fullmatch, row)) for row in rows):
            return 0, separator, [*map(_Heading, REQUIRED)]
    raise UsageError(f"{path} needs a header that names the columns x1, x2 and u")


def _used_columns(headings: list[_Heading], ignored: set[str], path: Path) -> dict[str, int]:
    """Return the position of each of COLUMNS that the table has, after checking their units."""
    used: dict[str, int] = {}
    for position, heading in enumerate(headings):
        if heading.name in COLUMNS and heading.text not in ignored:
            if heading.name in used:
                raise UsageError(f"{path} has the column {heading.name} twice")
            used[heading.name] = position
    if missing := [name for name in REQUIRED if name not in used]:
        raise UsageError(f"the column {missing[0]} of {path} is needed, and cannot be ignored")
    for name, partner in (("x1", "x2"), ("noise", "u")):
        if name in used and headings[used[name]].unit != headings[used[partner]].unit:
            first, second = (headings[used[key]].text for key in (name, partner))
            raise UsageError(
                f"{path}: the columns {first!r} and {second!r} do not state the same unit. Convert "
                "them to one unit, and write it in both headings or in neither."
            )
    return used


def _rows(
    lines: dict[int, str], separator: str, headings: list[_Heading], path: Path
) -> tuple[dict[int, list[str]], list[int]]:
    """Return the rows by their line numbers, and the numbers of the lines that are comments."""
    rows: dict[int, list[str]] = {}
    comments: list[int] = []
    for number, line in lines.items():
        cells = _cells(line, separator)
        # A spreadsheet's errors, such as #N/A and #REF!, are cells and not comments.
        if line.lstrip().startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]|#N/A|##+", cells[0]):
            if _holds_numbers(cells) and headings[0].name not in COLUMNS:
                raise UsageError(
                    f"{path}, line {number}: {cells[0]!r:.80} could be a name, or the start of a "
                    "comment. Put the name in quotes or drop its #, or else delete the line."
                )
            follows_columns = separator != " " and len(cells) == len(headings)
            if follows_columns and not rows and not _holds_numbers(cells):
                raise UsageError(
                    f"{path}, line {number}: this comment looks like a row of units. Write the "
                    "units in the headings, as in u (m), and delete the line."
                )
            comments.append(number)
        elif any(cells[len(headings) :]):
            raise UsageError(
                f"{path}, line {number}: {len(cells)} cells, but {len(headings)} columns"
            )
        elif SUMMARIES.fullmatch(cells[0].casefold().rstrip(":")):
            raise UsageError(
                f"{path}, line {number}: the row {cells[0]!r} looks like a summary of the others. "
                "Delete it, or rename it if it is a measurement."
            )
        elif any(cells):
            rows[number] = cells + [""] * (len(headings) - len(cells))
    if not rows:
        raise UsageError(f"{path} has no measurements")
    return rows, comments


def _numbers(rows: dict[int, list[str]], used: dict[str, int], path: Path) -> dict[str, Field]:
    """Convert the used columns to arrays, and refuse any number whose format is ambiguous."""
    columns: dict[str, list[float]] = {name: [] for name in used}
    decimal_marks: set[str] = set()
    for number, row in rows.items():
        for name, position in used.items():
            cell = row[position]
            if not NUMBER.fullmatch(cell):
                raise UsageError(
                    f"{path}, line {number}: {name} must be a number, not {cell!r:.80}"
                )
            decimal_marks |= {".", ","} & set(cell)
            if len(decimal_marks) > 1:
                raise UsageError(f"{path}, line {number}: {cell!r} has another decimal mark")
            columns[name].append(float(cell.replace(",", ".")))
    marked = [row[k] for row in rows.values() for k in used.values() if {".", ","} & set(row[k])]
    if marked and all(map(THOUSANDS.fullmatch, marked)):
        raise UsageError(
            f"{path}: the mark in {marked[0]!r} could separate thousands or decimals. Write the "
            "numbers without thousands separators, or add a further decimal place."
        )
    return {name: np.array(column) for name, column in columns.items()}


def _require_labels(
    rows: dict[int, list[str]], further: dict[int, _Heading], ignored: set[str], path: Path
) -> None:
    """Raise UsageError if a further column is neither a label, nor empty, nor ignored."""
    for position, heading in further.items():
        # A first column without a heading is the index that pandas and R write.
        is_label = LABELS.fullmatch(heading.name) and (heading.name or position == 0)
        if not (is_label or heading.text in ignored) and any(
            row[position] for row in rows.values()
        ):
            raise UsageError(
                f"{path} has a column {heading.text!r:.80}, which infer cannot use. Apply it to "
                "the columns u and noise yourself if it holds weights, units or flags. To leave it "
                f"out, pass --ignore {heading.text!r:.80}."
            )


def parse_table(text: str, path: Path, ignore: Iterable[str]) -> tuple[dict[str, Field], str]:
    """Return the columns of a table, and sentences that say what was read and what was left out.

    `path` names the table in messages, and `ignore` names the columns to leave out.
    """
    lines = {number: line for number, line in enumerate(text.split("\n"), 1) if line.strip()}
    try:
        header, separator, headings = _header(lines, path)
        for number, line in lines.items():
            is_title = number < header and not line.lstrip().startswith("#")
            if is_title and _holds_numbers(_cells(line, separator)):
                raise UsageError(f"{path}, line {number}: a row of numbers stands above the header")
        body = {number: line for number, line in lines.items() if number > header}
        rows, comments = _rows(body, separator, headings, path)
    except csv.Error as error:
        raise UsageError(f"{path} is not a table: {error}") from None
    ignored = {choose("column", name, [heading.text for heading in headings]) for name in ignore}
    used = _used_columns(headings, ignored, path)
    columns = _numbers(rows, used, path)
    further = {k: heading for k, heading in enumerate(headings) if k not in used.values()}
    _require_labels(rows, further, ignored, path)

    summary = f"Measurements read from {path}: {len(rows):,}."
    if not header:
        summary += " It has no header, so its columns are taken as x1, x2 and u."
    if left_out := [repr(heading.text) for heading in further.values() if heading.text]:
        summary += f" Left out: {', '.join(left_out)}."
    if comments:
        summary += f" Skipped as comments: {', '.join(f'line {n}' for n in comments)}."
    distinct = np.unique(np.column_stack([*columns.values()]), axis=0)
    if repeats := len(rows) - len(distinct):
        summary += f" Rows that repeat another, and count as further measurements: {repeats:,}."
    return columns, summary
