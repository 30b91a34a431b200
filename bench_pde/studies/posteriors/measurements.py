"""Noisy values of u at some points: their checks, and reading them from a table."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from bench_pde.errors import UsageError
from bench_pde.fem.grid import Field
from bench_pde.fem.points import Points
from bench_pde.limits import MAX_POINTS
from bench_pde.system.files import read_text

COLUMNS = ("x1", "x2", "u", "noise")
OTHER_NAMES = {"x": "x1", "y": "x2", "value": "u", "sigma": "noise"}
# A spreadsheet's errors, such as #N/A, are no comments.
COMMENT = re.compile(r"#(\s|[-+.\d]|$)")
# Solves are accurate to about this share of u.
LEAST_NOISE = 1e-8
# No value may be so many times the range of u beyond that range.
IMPLAUSIBLE = 10


def _finite(given: ArrayLike, name: str) -> Field:
    try:
        numbers = np.ma.filled(np.ma.asarray(given).astype(np.float64, casting="same_kind"), np.nan)
    except (TypeError, ValueError):
        raise UsageError(f"{name} must be an array of real numbers, not {given!r:.80}") from None
    for index in np.argwhere(~np.isfinite(np.atleast_1d(numbers)))[:1, 0]:
        raise UsageError(f"{name} must be finite, but entry {index} is {numbers[..., None][index]}")
    return np.asarray(numbers)


@dataclass(frozen=True, eq=False)
class Measurements:
    points: Points
    values: Field
    noise: Field

    @classmethod
    def checked(cls, points: ArrayLike, values: ArrayLike, noise: ArrayLike) -> Self:
        x = np.atleast_2d(_finite(points, "points"))
        d, sizes = (np.ravel(_finite(*pair)) for pair in ((values, "values"), (noise, "noise")))
        if x.shape[1:] != (2,) or not len(x):
            raise UsageError(f"points must be pairs (x1, x2), not an array of shape {x.shape}")
        if len(x) > MAX_POINTS:
            raise UsageError(f"there are {len(x):,} points; the limit is {MAX_POINTS:,}")
        for x1, x2 in x[(np.abs(x - 0.5) > 0.5 + 1e-12).any(1)]:
            raise UsageError(
                f"the point ({x1:g}, {x2:g}) lies outside the unit square; scale to it"
            )
        if len(d) != len(x):
            raise UsageError(f"there are {len(x)} points, but {len(d)} values")
        if len(sizes) not in (1, len(x)):
            raise UsageError(f"there are {len(x)} points, but noise has {len(sizes)} sizes")
        if not sizes.min() > LEAST_NOISE * np.abs(d).max():
            raise UsageError(
                f"noise must be positive, and above {LEAST_NOISE:g} of the largest value, not "
                f"{sizes.min():g}"
            )
        return cls(Points(x.clip(0, 1)), d, sizes)

    def require_plausible(self, residuals: Field) -> None:
        """Refuse a value that no chain would get to, by the residuals of draws from the prior."""
        low, high = np.quantile(self.values + self.noise * residuals, [0, 1])
        gaps = np.abs(self.values - self.values.clip(low, high))
        if gaps.max() > IMPLAUSIBLE * (high - low + self.noise.max()):
            (x1, x2), value = self.points.x[gaps.argmax()], self.values[gaps.argmax()]
            raise UsageError(
                f"the value at ({x1:g}, {x2:g}) is {value:g}, but u of this case is about "
                f"{low:.3g} to {high:.3g} at these points. Check the units, and the level of zero."
            )


def _name(cell: str) -> str:
    """Without its unit, its subscript and its spaces."""
    name = re.sub(r"[(\[].*|[\W_]", "", cell.replace("₁", "1").replace("₂", "2")).casefold()
    return OTHER_NAMES.get(name, name)


def _rows(lines: list[str], path: Path) -> tuple[list[str], dict[int, list[str]]]:
    """The columns' names, and the rows below them by their line. Titles may stand above."""
    spaced = [" ".join(line.split()) for line in lines]
    for separator, text in (*((one, lines) for one in ";\t,|"), (" ", spaced)):
        reader = csv.reader(text, delimiter=separator, skipinitialspace=True)
        rows = {line: row for line, row in enumerate(reader, 1) if "".join(row).strip()}
        data = {k: row for k, row in rows.items() if not COMMENT.match(row[0])}
        for line, row in rows.items():
            if set(COLUMNS[:3]) <= set(names := [_name(cell) for cell in row if cell != "#"]):
                return names, {k: row for k, row in data.items() if k > line}
        if data and all(len(row) == 3 and not row[0][:1].isalpha() for row in data.values()):
            return [*COLUMNS[:3]], data
    raise UsageError(f"{path} needs a header that names the columns x1, x2 and u")


def read_measurements(path: Path) -> dict[str, Field]:
    """The columns x1, x2, u and perhaps noise, of a table with decimal points or decimal commas."""
    try:
        names, rows = _rows(read_text(path).split("\n"), path)
    except csv.Error as error:
        raise UsageError(f"{path} is no table: {error}") from None
    if not rows or any(names.count(name) > 1 for name in COLUMNS):
        raise UsageError(f"{path} has {'a column twice' if rows else 'no measurements'}")
    columns: dict[str, list[float]] = {name: [] for name in COLUMNS if name in names}
    marks = set[str]()
    for line, row in rows.items():
        if "".join(row[len(names) :]).strip():
            raise UsageError(f"{path}, line {line}: {len(row)} cells, but {len(names)} columns")
        for name, column in columns.items():
            cell = dict(zip(names, row, strict=False)).get(name, "").strip()
            text = cell.replace("\N{MINUS SIGN}", "-").replace(",", ".")
            if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text):
                raise UsageError(f"{path}, line {line}: {name} must be a number, not {cell!r:.80}")
            if len(marks := marks | {".", ","} & {*cell}) > 1:
                raise UsageError(f"{path}, line {line}: {cell!r} has another decimal mark")
            column.append(float(text))
    return {name: np.array(column) for name, column in columns.items()}
