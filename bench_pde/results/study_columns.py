"""The columns that studies add to the tables of results."""

from bench_pde.results.record import Record
from bench_pde.study_list import studies_of_record


def study_columns(record: Record) -> dict[str, float | None]:
    """Return the figures that the record's studies add to a table, by the name of their column."""
    columns: dict[str, float | None] = {}
    for study in studies_of_record(record):
        if study.has_columns:
            columns |= study.module("stored").columns(record)
    return columns
