"""The parts of a page, as plain text from which Markdown, HTML and LaTeX are all written."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

from bench_pde.report import formats, terms


@dataclass(frozen=True)
class Link:
    text: str
    address: str


@dataclass(frozen=True)
class Fact:
    """A labelled statement, such as "Best learned model: X"."""

    label: str | Link
    text: str
    details: Sequence["Fact"] = ()
    model: str = ""
    """The model that the fact describes. The interactive page hides the fact with that model."""


@dataclass(frozen=True)
class Line:
    """One row of a table, with its text by column."""

    cells: dict[str, str]
    model: str = ""
    group: str = ""
    """The heading that stands above consecutive lines of this group."""
    bold: tuple[str, ...] = ()
    """The columns whose cells are bold."""
    spreads: dict[str, str] = field(default_factory=dict)
    """The standard deviations that go with some of the cells."""
    sort_keys: dict[str, float | None] = field(default_factory=dict)
    """The numbers by which the interactive page sorts the line, by column."""
    facts: Sequence[Fact] = ()
    """What the interactive page shows when the reader opens the line."""


@dataclass(frozen=True)
class Column:
    """The model whose figures a column has, and whether they are published or measured."""

    model: str
    kind: str


@dataclass(frozen=True)
class Table:
    """A table, with a title and a note that both stand above it."""

    title: str
    lines: list[Line]
    note: str = ""
    order: tuple[str, ...] = ()
    """All headings in order, if some lines lack some. A heading may have several lines."""
    model_columns: dict[str, Column] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        """The headings of the columns that have at least one known value."""
        headings = self.order or dict.fromkeys(name for line in self.lines for name in line.cells)
        blank = (None, "", formats.UNKNOWN)
        return [
            name
            for name in headings
            if any(line.cells.get(name) not in blank for line in self.lines)
        ]

    @property
    def footnotes(self) -> list[str]:
        """The meanings of the marks that occur in the table."""
        cells = (text for line in self.lines for text in line.cells.values())
        text = "|".join([*self.columns, *cells])
        return [meaning for mark, meaning in terms.MARKS.items() if mark in text]

    @property
    def headed_lines(self) -> list[tuple[str, Line]]:
        """Each line, with the heading that stands above it if it starts a group."""
        above = ["", *(line.group for line in self.lines)]
        pairs = zip(self.lines, above, strict=False)
        return [("" if line.group == group else line.group, line) for line, group in pairs]


@dataclass(frozen=True)
class Paragraph:
    """A paragraph that is made of pieces of text and links."""

    parts: Sequence[str | Link]


@dataclass(frozen=True)
class Facts:
    """A bulleted list of facts."""

    facts: Sequence[Fact]

    @classmethod
    def of(cls, texts: Mapping[str, str]) -> Self:
        """Return a list of facts with these labels and texts."""
        return cls([Fact(label, text) for label, text in texts.items()])


@dataclass(frozen=True)
class Figure:
    """A plot, with the path of its SVG file below the results directory."""

    path: str
    description: str
    svg: str


# A string is a paragraph without links.
SectionPart = str | Paragraph | Facts | Table | Figure


@dataclass(frozen=True)
class Section:
    """A heading and the blocks below it. A section without blocks is not shown."""

    title: str
    blocks: Sequence[SectionPart]
