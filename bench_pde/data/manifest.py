"""What is known of imported data without reading its samples."""

from dataclasses import dataclass, field
from typing import Literal

from bench_pde.fem.grid import Grid
from bench_pde.system.parsing import Strict


class Manifest(Strict):
    """The file that describes a folder of imported data."""

    format_version: Literal[1, 2, 3, 4]
    nodes: int
    """The number of nodes along each side."""
    dimension: Literal[2, 3] = 2
    """The number of axes of a field. Formats before 4 do not state it, and hold only squares."""
    p: int
    splits: dict[Literal["train", "validation", "test"], tuple[int, int]]
    """For each split, its first position in the order of the rows, and the first after it."""
    order: int | None = None
    """The checksum of the order in which the splits take the rows. None means the stored order."""
    ranges: dict[str, tuple[float, float]]
    """The lowest and the highest value of each variable."""
    fields: tuple[str, ...] = ()
    """The names of the input fields other than kappa."""

    @property
    def grid(self) -> Grid:
        return Grid(self.nodes - 1, self.dimension)


@dataclass(frozen=True)
class Origin:
    """The imported data that a case stands for, in place of a problem."""

    content_hash: str
    turn: int = 0
    """How often other data has been imported under the same name before."""
    manifest: Manifest | None = field(default=None, compare=False)
    """The manifest of the data. It is None until the data's folder has been opened."""

    def range_of(self, variable: str) -> tuple[float, float]:
        """Return the lowest and the highest value of a variable. The folder must be open."""
        assert self.manifest
        return self.manifest.ranges[variable]
