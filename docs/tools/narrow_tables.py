"""Prepare tables of sentences for a narrow screen, where manual.css stacks the cells of a row.

Each stacked cell shows the heading of its column. Tables of numbers keep their columns, and scroll.
"""

import html
from typing import Any

from docutils import nodes

# A table holds sentences if one of its cells has more characters than this.
SENTENCE_LENGTH = 60


def _label_cells(table: nodes.table) -> None:
    heading_row, *rows = table.findall(nodes.row)
    for row in rows:
        for heading, cell in zip(heading_row.children, row.findall(nodes.entry), strict=True):
            if not cell.astext().strip():
                cell["classes"].append("empty")
            elif text := heading.astext().strip():
                # An attribute holds the heading, so that the search does not index it.
                label = f'<span class="column-heading" data-text="{html.escape(text)}"></span>'
                cell.insert(0, nodes.raw("", label, format="html"))


def _prepare_tables(app: Any, document: nodes.document, page: str) -> None:
    for table in document.findall(nodes.table):
        if any(len(cell.astext()) > SENTENCE_LENGTH for cell in table.findall(nodes.entry)):
            table["classes"].append("sentences")
            _label_cells(table)


def setup(app: Any) -> None:
    app.connect("doctree-resolved", _prepare_tables)
