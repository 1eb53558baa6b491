"""Write the table of the `point` and `area` commands.

The table has a row for each time and place, and a column for each output. In an ensemble each output has a
column for each member, unless a statistic combines them.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import tzinfo
from itertools import groupby
from typing import Any, NamedTuple, TextIO

import numpy as np
from numpy.typing import NDArray

from jma_ingest.output.csv_text import Column, number_cells, text_cells, time_cells, write_rows
from jma_ingest.query.progress import Advance
from jma_ingest.query.quantities import Output
from jma_ingest.query.tables import Piece, Table
from jma_ingest.stores.reading.values import Times
from jma_kernels.types import Floats

_CELLS_AT_ONCE = 2**18


class CellFormat(NamedTuple):
    """A format, such as CSV, has its own way to write each kind of cell."""

    texts: Callable[[Iterable[str]], Column]
    numbers: Callable[[Floats], Column]
    times: Callable[[Times, tzinfo], Column]
    missing: str


_CSV_CELLS = CellFormat(text_cells, number_cells, time_cells, "")


def write_table(table: Table, out: TextIO, advance: Advance) -> None:
    """Write the header and then the rows, as CSV."""
    out.write(",".join(header_of(table)) + "\n")
    for columns in columns_of(table, _CSV_CELLS, advance):
        write_rows(out, columns)


def header_of(table: Table) -> list[str]:
    """Return the names of the columns. If no place has a name, the table has no column for the place."""
    question = table.plan.question
    header = ["time"]
    if question.query.every_run:
        header.append("run")
    if any(table.names):
        header.append("place")
    if table.plan.source_names:
        header.append("source")
    for output in question.outputs:
        header += headings_of(output, question.members)
    return header


def headings_of(output: Output, members: Sequence[int]) -> list[str]:
    return (
        [f"{output.heading}_member_{member}" for member in members] if output.by_member else [output.heading]
    )


def columns_of(table: Table, cells: CellFormat, advance: Advance) -> Iterator[list[Column]]:
    """Read a table, and yield its columns for some rows at a time."""
    places = cells.texts(table.names)
    times_at_once = max(_CELLS_AT_ONCE // (len(table.names) * len(header_of(table))), 1)
    for piece in table.read(advance):
        # The text of a piece takes far more memory than its values do.
        for first in range(0, piece.rows.times.size, times_at_once):
            yield _columns(table, cells, places, piece, slice(first, first + times_at_once))


def _columns(table: Table, cells: CellFormat, places: Column, piece: Piece, some: slice) -> list[Column]:
    """Return the cells for some of a piece's times, each of which is repeated for every place."""
    query = table.plan.question.query
    columns = [cells.times(piece.rows.times[some], query.zone).repeat(places.size)]
    count = columns[0].size
    if query.every_run:
        columns.append(cells.times(np.array([piece.rows.run]), query.zone).repeat(count))
    if any(table.names):
        columns.append(np.resize(places, count))
    if table.plan.source_names:
        columns.append(cells.texts(table.plan.source_labels)[piece.source_numbers[some]].repeat(places.size))
    for are_times, outputs in groupby(piece.arrays, lambda output: output.role == "time"):
        values = np.concatenate([piece.arrays[output][some] for output in outputs], axis=1)
        values = values.transpose(0, 2, 1).reshape(count, -1)
        columns.append(_peak_time_cells(cells, values, query.zone) if are_times else cells.numbers(values))
    return columns


def _peak_time_cells(cells: CellFormat, seconds: NDArray[Any], zone: tzinfo) -> Column:
    column = np.full(seconds.shape, cells.missing, object)
    is_known = ~np.isnan(seconds)
    if is_known.any():
        column[is_known] = cells.times(seconds[is_known].astype(np.int64), zone)
    return column
