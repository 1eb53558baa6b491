"""Write the table of the `point` and `area` commands.

The table has a row for each time and place, and a column for each quantity. In an ensemble each quantity has
a column for each member, unless a statistic combines them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from functools import partial
from typing import Protocol, TextIO

import numpy as np

from jma_ingest.output.csv_text import Column, number_cells, text_cells, time_cells, write_rows
from jma_ingest.query.ensemble import Statistic
from jma_ingest.query.quantities import Quantity, Reading
from jma_ingest.query.timeline import Timeline
from jma_ingest.stores.reading.values import Times
from jma_ingest.zarr_io.regions import Cells
from jma_kernels.types import Floats

_CELLS_AT_ONCE = 2**18


class Sampler(Protocol):
    """A sampler stands for places or areas. It says which cells to read, and turns those into its values."""

    @property
    def names(self) -> Sequence[str]: ...

    @property
    def cells(self) -> Cells: ...

    def reduce(self, values: Floats, is_direction: bool) -> Floats:
        """Turn values of shape (time, member, cell) into values of shape (time, member, name)."""


@dataclass
class Table:
    sampler: Sampler
    quantities: Sequence[Quantity]
    members: Sequence[int]
    statistic: Statistic | None
    shows_run: bool

    def write(
        self, spans: Sequence[tuple[Timeline, Times]], out: TextIO, advance: Callable[[int], None]
    ) -> None:
        """Write the header, and then the rows for the times of each timeline.

        `advance` is called with the number of times that have just been written. If no place has a name, the
        table has no column for the place.
        """
        first_timeline, _ = spans[0]
        headings = self._value_headings(first_timeline)
        header = ["time"]
        if self.shows_run:
            header.append("run")
        place_labels = []
        if any(self.sampler.names):
            header.append("place")
            place_labels.append(text_cells(self.sampler.names))
        out.write(",".join(header + headings) + "\n")

        shape = len(self.sampler.names), len(headings)
        for timeline, moments in spans:
            run_labels = [time_cells(np.array([timeline.run]), timeline.zone)] if self.shows_run else []
            values_per_time = max(self.sampler.cells.rows.size * timeline.geometry.depth, math.prod(shape))
            for group in timeline.groups(moments, self.quantities, values_per_time):
                values = timeline.gather(group, self.quantities, partial(self._read, timeline), shape)
                _write_group(out, group, timeline.zone, run_labels + place_labels, values)
                advance(group.size)

    def _value_headings(self, timeline: Timeline) -> list[str]:
        members = timeline.geometry.members
        if not members:
            suffixes = [""]
        elif self.statistic:
            suffixes = [f"_{self.statistic.name}"]
        else:
            suffixes = [f"_member_{members[member]}" for member in self.members]
        return [quantity.name + suffix for quantity in self.quantities for suffix in suffixes]

    def _read(self, timeline: Timeline, reading: Reading, times: Times) -> Floats:
        """Return the table's values at some times, in the shape (time, place, column)."""
        columns = []
        for quantity in self.quantities:
            is_direction = timeline.is_direction(quantity)
            values = reading.read(quantity, times, self.sampler.cells)
            if len(self.members) < values.shape[1]:
                values = values[:, self.members]
            values = self.sampler.reduce(values, is_direction)
            if self.statistic:
                values = self.statistic.of(values, 1, is_direction)[:, None]
            columns.append(values)
        return np.concatenate(columns, axis=1).transpose(0, 2, 1)


def _write_group(out: TextIO, moments: Times, zone: tzinfo, labels: Sequence[Column], values: Floats) -> None:
    """Write values of shape (time, place, column) in pieces, so that their text takes little memory.

    Each of `labels` stands between the time and the values, and is repeated to fill its column.
    """
    _, place_count, column_count = values.shape
    times_at_once = max(_CELLS_AT_ONCE // (place_count * column_count), 1)
    for first in range(0, moments.size, times_at_once):
        piece = slice(first, first + times_at_once)
        times = time_cells(moments[piece], zone).repeat(place_count)
        repeated_labels = [np.resize(cells, times.size) for cells in labels]
        write_rows(out, [times, *repeated_labels, number_cells(values[piece].reshape(times.size, -1))])
