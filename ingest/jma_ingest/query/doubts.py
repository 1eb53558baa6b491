"""Collect what a user should know about an answer, and warn of it once the answer has been read."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from jma_ingest.query.planning import Plan
from jma_ingest.query.quantities import Quantity
from jma_ingest.query.rows import Rows
from jma_ingest.query.sources import Source
from jma_ingest.stores.layout.arrays import PRESENT
from jma_ingest.stores.observations.layout import ObservationsLayout
from jma_ingest.stores.reading.consistent import NO_SPAN, Flags, read_consistently
from jma_ingest.stores.reading.reader import GriddedReader
from jma_ingest.text import counted
from jma_ingest.times import DAY

log = logging.getLogger(__name__)

_NEARBY = 2 * DAY
"""In a `_latest` view, a time is compared with those that lie within this many seconds of the answer."""


class RowFlags(NamedTuple):
    """These are the two arrays of flags that `Evaluated` describes, for one quantity."""

    has_gap: Flags
    has_value: Flags

    @classmethod
    def none(cls, plan: Plan, rows: Rows) -> "RowFlags":
        members = len(plan.question.members) or 1
        return cls(np.zeros(rows.times.size, np.bool_), np.zeros((rows.times.size, members), np.bool_))


class _Shortfall(NamedTuple):
    """At this time, a statistic rests on fewer members than are usual."""

    members: int
    usual: int
    time: int


class Doubts:
    """Doubts are the reasons to warn of an answer: totals left empty, and statistics of few members."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._query = plan.question.query
        self._rows: dict[Quantity, int] = defaultdict(int)
        self._emptied: dict[Quantity, list[int]] = defaultdict(list)
        """Gaps have left a quantity empty at these times."""
        self._cut_off: dict[Quantity, int] = defaultdict(int)
        """This many rows are empty because they reach past an end of the stores."""
        self._shortfalls: dict[tuple[int | None, int], _Shortfall] = {}
        self._with_values: set[Quantity] = set()

    @property
    def without_values(self) -> list[Quantity]:
        """Return the quantities that have had no value at all."""
        return [one for one in self._plan.question.quantities if one not in self._with_values]

    def note(self, rows: Rows, flags: dict[Quantity, RowFlags]) -> None:
        """Take note of some rows that have been read."""
        usual = self._usual_members(rows) if self._plan.question.statistics else 0
        for quantity, (has_gap, has_value) in flags.items():
            schedule = rows.schedules[quantity]
            self._rows[quantity] += int(np.count_nonzero(schedule.counts))
            if has_value.any():
                self._with_values.add(quantity)
            self._cut_off[quantity] += int(np.count_nonzero(has_gap & schedule.is_cut_off))
            self._emptied[quantity] += rows.times[has_gap & ~schedule.is_cut_off].tolist()
            members = has_value.sum(axis=1)
            for row in np.flatnonzero((members > 0) & (members < usual)):
                shortfall = _Shortfall(int(members[row]), usual, int(rows.times[row]))
                key = rows.run, shortfall.time
                self._shortfalls[key] = min(shortfall, self._shortfalls.get(key, shortfall))

    def warnings(self) -> list[str]:
        return [*self._about_gaps(), *self._about_members()]

    def warn(self) -> bool:
        """Log the warnings, and say whether there were any."""
        warnings = self.warnings()
        for warning in warnings:
            log.warning("%s", warning)
        return bool(warnings)

    def _about_gaps(self) -> Iterator[str]:
        noun = "peak" if self._query.peak else "total"
        # A forecast's steps may be longer than a total, or than the time from one total to the next.
        fits = all(isinstance(layout, ObservationsLayout) for layout in self._plan.question.layouts)
        cause = "gaps in the data" if fits or not self._query.periods else "gaps, or steps that are too long,"
        for quantity, rows in self._rows.items():
            emptied = self._emptied[quantity]
            if self._query.allow_missing is not None:
                if quantity not in self._with_values and (emptied or self._cut_off[quantity]):
                    yield f"every {noun} of {quantity.name} lacks more than is allowed, as its cover shows"
            elif emptied:
                yield (
                    f"{cause} leave {counted(len(emptied), noun)} of {quantity.name} empty, "
                    f"in some or all places; the first ends at {self._query.time_text(min(emptied))}. "
                    f"With --allow-missing 5%, a {noun} may lack that much of its period"
                )
            elif rows and self._cut_off[quantity] == rows:
                yield (
                    f"every {noun} of {quantity.name} is empty, since it reaches past the times that the "
                    f"store has; --allow-missing 100% gives the {noun} of what is there"
                )

    def _about_members(self) -> Iterator[str]:
        if self._shortfalls:
            members, usual, time = min(self._shortfalls.values())
            others = len(self._shortfalls) - 1
            yield (
                f"the statistics for {self._query.time_text(time)} rest on {counted(members, 'member')}, "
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
