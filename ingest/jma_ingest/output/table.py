"""Write the table of the `point` and `area` commands.

The table has a row for each time and place, and a column for each output. In an ensemble each output has a
column for each member, unless a statistic combines them.
"""

from collections.abc import Sequence
from datetime import tzinfo
from itertools import groupby
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from jma_ingest.output.csv_text import Column, number_cells, text_cells, time_cells, write_rows
from jma_ingest.query.progress import Advance
from jma_ingest.query.quantities import Output
from jma_ingest.query.tables import Piece, Table

_CELLS_AT_ONCE = 2**18


def write_table(table: Table, out: TextIO, advance: Advance) -> None:
    """Write the header and then the rows. If no place has a name, the table has no column for the place."""
    question = table.plan.question
    header = ["time"]
    if question.query.every_run:
        header.append("run")
    if any(table.names):
        header.append("place")
    if table.plan.source_names:
        header.append("source")
    for output in question.outputs:
        header += _headings(output, question.members)
    out.write(",".join(header) + "\n")

    places = text_cells(table.names)
    times_at_once = max(_CELLS_AT_ONCE // (len(table.names) * len(header)), 1)
    for piece in table.read(advance):
        # The text of a piece takes far more memory than its values do.
        for first in range(0, piece.rows.times.size, times_at_once):
            write_rows(out, _columns(table, places, piece, slice(first, first + times_at_once)))


def _headings(output: Output, members: Sequence[int]) -> list[str]:
    return (
        [f"{output.heading}_member_{member}" for member in members] if output.by_member else [output.heading]
    )


def _columns(table: Table, places: Column, piece: Piece, some: slice) -> list[Column]:
    """Return the cells for some of a piece's times, each of which is repeated for every place."""
    query = table.plan.question.query
    columns = [time_cells(piece.rows.times[some], query.zone).repeat(places.size)]
    count = columns[0].size
    if query.every_run:
        columns.append(time_cells(np.array([piece.rows.run]), query.zone).repeat(count))
    if any(table.names):
        columns.append(np.resize(places, count))
    if table.plan.source_names:
        columns.append(text_cells(table.plan.source_labels)[piece.source_numbers[some]].repeat(places.size))
    for are_times, outputs in groupby(piece.arrays, lambda output: output.role == "time"):
        values = np.concatenate([piece.arrays[output][some] for output in outputs], axis=1)
        values = values.transpose(0, 2, 1).reshape(count, -1)
        columns.append(_peak_time_cells(values, query.zone) if are_times else number_cells(values))
    return columns


def _peak_time_cells(seconds: NDArray[Any], zone: tzinfo) -> Column:
    cells = np.full(seconds.shape, "", object)
    is_known = ~np.isnan(seconds)
    if is_known.any():
        cells[is_known] = time_cells(seconds[is_known].astype(np.int64), zone)
    return cells
