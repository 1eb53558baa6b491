"""Collect what a user should know about an answer, and warn of it once the answer has been read."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from jma_ingest.query.moments import local
from jma_ingest.query.planning import Plan
from jma_ingest.query.quantities import Quantity
from jma_ingest.query.rows import Rows
from jma_ingest.query.sources import Source
from jma_ingest.stores.layout.arrays import PRESENT
from jma_ingest.stores.reading.consistent import NO_SPAN, Flags, read_consistently
from jma_ingest.stores.reading.reader import GriddedReader
from jma_ingest.text import counted
from jma_ingest.times import DAY

log = logging.getLogger(__name__)

_NEARBY = 2 * DAY
"""In a `_latest` view, a time is compared with those that lie within this many seconds of the answer."""


class Remarks(NamedTuple):
    """The remarks on one quantity have the two arrays of flags that `Evaluated` describes."""

    has_gap: Flags
    has_value: Flags

    @classmethod
    def none(cls, plan: Plan, rows: Rows) -> "Remarks":
        members = len(plan.question.members) or 1
        return cls(np.zeros(rows.times.size, np.bool_), np.zeros((rows.times.size, members), np.bool_))


class _Shortfall(NamedTuple):
    """At this time, a statistic rests on fewer members than are usual."""

    members: int
    usual: int
    time: int


class Doubts:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._query = plan.question.query
        self._rain_spans = dict(zip((rows.run for rows in plan.records), plan.rain_spans, strict=False))
        self._rows: dict[Quantity, int] = defaultdict(int)
        self._emptied: dict[Quantity, list[int]] = defaultdict(list)
        """Gaps have left a quantity empty at these times."""
        self._outside: dict[Quantity, int] = defaultdict(int)
        """This many totals are empty because they reach past an end of the record."""
        self._shortfalls: dict[tuple[int | None, int], _Shortfall] = {}
        self._with_values: set[Quantity] = set()

    @property
    def without_values(self) -> list[Quantity]:
        """Return the quantities that have had no value at all."""
        return [one for one in self._plan.question.quantities if one not in self._with_values]

    def note(self, rows: Rows, remarks: dict[Quantity, Remarks]) -> None:
        """Take note of some rows that have been read."""
        usual = self._usual_members(rows) if self._plan.question.statistics else 0
        for quantity, (has_gap, has_value) in remarks.items():
            schedule = rows.schedules[quantity]
            self._rows[quantity] += int(np.count_nonzero(schedule.counts))
            if has_value.any():
                self._with_values.add(quantity)
            if quantity.total and not self._query.peak:
                first, last = self._rain_spans[rows.run]
                is_outside = (schedule.starts < first) | (rows.times > last)
                self._outside[quantity] += int(np.count_nonzero(has_gap & is_outside))
                has_gap = has_gap & ~is_outside
            self._emptied[quantity] += rows.times[has_gap].tolist()
            members = has_value.sum(axis=1)
            for row in np.flatnonzero((members > 0) & (members < usual)):
                shortfall = _Shortfall(int(members[row]), usual, int(rows.times[row]))
                key = rows.run, shortfall.time
                self._shortfalls[key] = min(shortfall, self._shortfalls.get(key, shortfall))

    def warn(self) -> bool:
        """Log the warnings, and say whether there were any."""
        warnings = [*self._about_gaps(), *self._about_members()]
        for warning in warnings:
            log.warning("%s", warning)
        return bool(warnings)

    def _about_gaps(self) -> Iterator[str]:
        if self._query.allow_missing is not None:
            return  # The covers tell the rest.
        noun = "peak" if self._query.peak else "total"
        for quantity, rows in self._rows.items():
            if emptied := self._emptied[quantity]:
                yield (
                    f"gaps in the data leave {counted(len(emptied), noun)} of {quantity.name} empty, "
                    f"in some or all places; the first ends at {self._text(min(emptied))}. "
                    f"With --allow-missing 5%, a {noun} may lack that much of its period"
                )
            elif rows and self._outside[quantity] == rows:
                yield (
                    f"{quantity.name} is empty, since its period reaches past the times that the store has; "
                    "--allow-missing 100% gives the sum of what is there"
                )

    def _about_members(self) -> Iterator[str]:
        if self._shortfalls:
            members, usual, time = min(self._shortfalls.values())
            others = len(self._shortfalls) - 1
            yield (
                f"the statistics for {self._text(time)} rest on {counted(members, 'member')}, "
                f"where other times have {usual}"
                + (f"; members are also lacking at {counted(others, 'other time')}" if others else "")
            )

    def _usual_members(self, rows: Rows) -> int:
        """Return the most of the chosen members that any time of the run has, or any time near the rows."""
        source = next(source for source in rows.sources if source.layout.geometry.members)
        return read_consistently(source.reader, NO_SPAN, partial(self._most_members, source, rows))

    def _most_members(self, source: Source, rows: Rows, reader: GriddedReader) -> int:
        if source.run is None:
            positions = reader.layout.time.positions(rows.times[0] - _NEARBY, rows.times[-1] + _NEARBY)
        else:
            positions = reader.layout.time.positions(source.run, source.run)
        held = reader.layout.geometry.members
        present = reader.table(PRESENT).read(positions.start, positions.stop).reshape(-1, len(held))
        return int(present[:, np.isin(held, self._plan.question.members)].sum(axis=1).max(initial=0))

    def _text(self, time: int) -> str:
        return local(time, self._query.zone).isoformat()
