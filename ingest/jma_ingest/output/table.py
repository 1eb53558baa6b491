"""The table that `point` and `area` write: a row for each time and place, a column for each quantity."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TextIO

import numpy as np

from jma_ingest.output.csv_text import number_cells, text_cells, time_cells, write_rows
from jma_ingest.query.ensemble import Statistic
from jma_ingest.query.quantities import Quantity, Reading
from jma_ingest.query.timeline import Timeline
from jma_ingest.stores.reading.values import Times
from jma_ingest.zarr_io.regions import Cells
from jma_kernels.types import Floats

_CELLS_AT_ONCE = 2**18


class Sampler(Protocol):
    """Places or areas: the cells that they need, and how those give each its value."""

    @property
    def names(self) -> Sequence[str]: ...

    @property
    def cells(self) -> Cells: ...

    def reduce(self, values: Floats, is_direction: bool) -> Floats:
        """From (time, member, cell) to (time, member, name)."""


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
        """A place without a name gets no column."""
        names, headings = self.sampler.names, self._headings(spans[0][0])
        places = [text_cells(names)] * any(names)
        out.write(",".join(["time", *["run"] * self.shows_run, *["place"] * len(places), *headings]) + "\n")
        rows = max(_CELLS_AT_ONCE // (len(names) * len(headings)), 1)
        for timeline, moments in spans:
            run = [time_cells(np.array([timeline.run]), timeline.zone)] if self.shows_run else []
            per_time = max(self.sampler.cells.rows.size * timeline.geometry.depth, len(names) * len(headings))
            for group in timeline.groups(moments, self.quantities, per_time):
                read = partial(self._read, timeline)
                values = timeline.gather(group, self.quantities, read, (len(names), len(headings)))
                for first in range(0, group.size, rows):
                    times = time_cells(group[first : first + rows], timeline.zone).repeat(len(names))
                    labels = [np.resize(cells, times.size) for cells in (*run, *places)]
                    write_rows(
                        out,
                        [times, *labels, number_cells(values[first : first + rows].reshape(times.size, -1))],
                    )
                advance(group.size)

    def _headings(self, timeline: Timeline) -> list[str]:
        members = timeline.geometry.members
        suffixes = [f"_member_{members[member]}" for member in self.members] if members else [""]
        if members and self.statistic:
            suffixes = [f"_{self.statistic.name}"]
        return [quantity.name + suffix for quantity in self.quantities for suffix in suffixes]

    def _read(self, timeline: Timeline, reading: Reading, times: Times) -> Floats:
        """(time, place, column)"""
        columns = []
        for quantity in self.quantities:
            is_direction, values = (
                timeline.is_direction(quantity),
                reading.read(quantity, times, self.sampler.cells),
            )
            if len(self.members) < values.shape[1]:
                values = values[:, self.members]
            values = self.sampler.reduce(values, is_direction)
            columns.append(self.statistic.of(values, 1, is_direction)[:, None] if self.statistic else values)
        return np.concatenate(columns, axis=1).transpose(0, 2, 1)
