"""Describe what an export holds, and read it from the store a piece at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from jma_ingest import times
from jma_ingest.output.emptiness import warn_of_no_values
from jma_ingest.query.cut import Cut
from jma_ingest.query.quantities import Quantity, Reading
from jma_ingest.query.timeline import Timeline
from jma_ingest.stores.layout.base import NEWEST_COMPLETE_RUN, TOTAL
from jma_ingest.stores.reading.values import Times
from jma_ingest.zarr_io.array import Attributes
from jma_kernels.types import Floats

_VALUES_AT_ONCE = 2**23

Write = Callable[[Quantity, slice, slice, Floats], None]
"""A writer takes some steps and rows of a quantity, in the shape (time, member, row, column).

It is given the same steps and rows again if the store changed while they were being read.
"""
Periods = dict[Quantity, Times]
"""Each quantity maps to the seconds that each of its steps covers, with 0 where that is not known.

A quantity whose values hold at an instant has no entry.
"""


@dataclass(frozen=True)
class Export:
    """An export is the choice of quantities, members, times and cells that go into one file."""

    timeline: Timeline
    quantities: Sequence[Quantity]
    members: Sequence[int]
    """Members are given by position on the member axis. `member_labels` gives their own numbers."""
    moments: Times
    cut: Cut

    @property
    def member_labels(self) -> list[int]:
        held = self.timeline.geometry.members
        return [held[member] for member in self.members] if held else []

    @property
    def levels(self) -> list[float]:
        """Return the levels as asked for if they rise, or else falling, since CF allows no other order."""
        asked = list(dict.fromkeys(q.level for q in self.quantities if q.level is not None))
        return asked if asked == sorted(asked) else sorted(asked, reverse=True)

    @property
    def rows_at_once(self) -> int:
        fitting = _VALUES_AT_ONCE // (self.timeline.geometry.depth * self.cut.columns.size)
        return min(max(fitting, 1), self.cut.rows.size)

    @property
    def attributes(self) -> Attributes:
        """Return the attributes of the file as a whole."""
        attributes = self.timeline.layout.root_attributes()
        del attributes["format_version"]
        attributes.pop(NEWEST_COMPLETE_RUN, None)
        if self.timeline.run is not None:
            attributes["forecast_reference_time"] = times.iso(self.timeline.run)
        return attributes

    def is_running_total(self, quantity: Quantity) -> bool:
        """Return whether a quantity is the rain that has fallen since the start of a run."""
        return quantity.variable == TOTAL and self.timeline.run is not None and not self._has_period(quantity)

    def is_instant(self, quantity: Quantity) -> bool:
        return not (self._has_period(quantity) or self.is_running_total(quantity))

    def _has_period(self, quantity: Quantity) -> bool:
        varies = self.timeline.variables[quantity.variable].has_period
        return varies or bool(self.timeline.attributes(quantity).get("period_seconds"))

    def copy(self, write: Write, height: int, advance: Callable[[int], None]) -> Periods:
        """Pass every value to `write`, `height` rows at once, and return the periods read along with them."""
        timeline, cut = self.timeline, self.cut
        periods = {q: np.zeros_like(self.moments) for q in self.quantities if not self.is_instant(q)}
        with_values: set[str] = set()

        def copy_group(group: Times, reading: Reading) -> None:
            first = int(self.moments.searchsorted(group[0]))
            steps = slice(first, first + group.size)
            for quantity in self.quantities:
                if self.is_running_total(quantity):
                    periods[quantity][steps] = group - (timeline.run or 0)
                elif quantity in periods:
                    periods[quantity][steps] = reading.periods(quantity, group)
                for rows, band in cut.bands(height):
                    values = reading.read(quantity, group, band)[:, self.members]
                    if quantity.name not in with_values and not np.isnan(values).all():
                        with_values.add(quantity.name)
                    write(quantity, steps, rows, values)

        values_per_time = timeline.geometry.depth * cut.rows.size * cut.columns.size
        for group in timeline.groups(self.moments, self.quantities, values_per_time):
            timeline.consistently(group, self.quantities, partial(copy_group, group))
            advance(group.size)
        warn_of_no_values([quantity for quantity in self.quantities if quantity.name not in with_values])
        return periods
