"""Describe the rows of an answer: their times, and the samples that each is made of.

A period includes its end and not its start. Times are whole seconds, so its first time is `start + 1`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from jma_ingest.query.quantities import Quantity
from jma_ingest.query.sources import Readings, Source, read_each, read_whole
from jma_ingest.stores.reading.consistent import Flags
from jma_ingest.stores.reading.values import Times
from jma_ingest.zarr_io.regions import Indices

Result = TypeVar("Result")


class Samples(NamedTuple):
    """A sample is the total over the window from its start to its end, or the value at its end."""

    starts: Times
    ends: Times
    source_numbers: Indices
    """A value comes from the source with this number. A total finds its own sources."""

    @classmethod
    def of_windows(cls, starts: Times, ends: Times) -> "Samples":
        return cls(starts, ends, np.zeros(ends.size, np.intp))

    @classmethod
    def of_values(cls, times: Times, source_numbers: Indices) -> "Samples":
        return cls(times - 1, times, source_numbers)  # Such a window holds no time but its end.

    def take(self, which: Indices | slice) -> "Samples":
        return Samples(self.starts[which], self.ends[which], self.source_numbers[which])

    def between(self, first: int, last: int) -> "Samples":
        """Return the samples that end from `first` to `last`. They are copies, which keep no others alive."""
        return self.take(np.arange(self.ends.searchsorted(first), self.ends.searchsorted(last, "right")))


class Schedule(NamedTuple):
    """A schedule says which samples of a quantity each row has.

    A peak has many. Any other row has one, or none if it is there only for the sake of another quantity.
    """

    samples: Samples
    counts: Indices
    """Each row has this many of the samples, which are in the order of the rows."""
    expected: Indices
    """Each row would have this many if the stores had no beginning and no end."""
    starts: Times
    """Each row is about the period from its start to its own time."""
    is_cut_off: Flags
    """A row is flagged if it reaches past the beginning or the end of the stores."""

    def take(self, rows: Indices) -> "Schedule":
        stops = self.counts.cumsum()[rows]
        samples = self.samples.take(ranges(stops - self.counts[rows], stops))
        return Schedule(
            samples, self.counts[rows], self.expected[rows], self.starts[rows], self.is_cut_off[rows]
        )

    def by_row(self) -> list[Samples]:
        """Return the samples of each row."""
        stops = self.counts.cumsum()
        return [self.samples.take(slice(*pair)) for pair in zip(stops - self.counts, stops, strict=True)]

    def firsts(self, times: Times) -> Times:
        """Return the earliest time that each row depends on, given the rows' own times."""
        firsts, used = times.copy(), self.counts > 0
        firsts[used] = self.samples.starts[(self.counts.cumsum() - self.counts)[used]] + 1
        return firsts


@dataclass(frozen=True)
class Rows:
    """These rows are all read from the same sources, and so belong to at most one run of each."""

    sources: tuple[Source, ...]
    times: Times
    schedules: Mapping[Quantity, Schedule]

    @property
    def run(self) -> int | None:
        """Return the run of the first source that has one."""
        return next((source.run for source in self.sources if source.run is not None), None)

    def take(self, rows: Indices) -> "Rows":
        """Return the rows with these numbers, which must be in order."""
        if rows.size == self.times.size and (rows == np.arange(rows.size)).all():
            return self
        # Many quantities share a schedule, which need be cut only once.
        distinct = {id(schedule): schedule for schedule in self.schedules.values()}
        taken = {key: schedule.take(rows) for key, schedule in distinct.items()}
        schedules = {quantity: taken[id(schedule)] for quantity, schedule in self.schedules.items()}
        return Rows(self.sources, self.times[rows], schedules)

    def only(self, quantity: Quantity) -> "Rows":
        """Return the same rows for one of their quantities."""
        return Rows(self.sources, self.times, {quantity: self.schedules[quantity]})

    def firsts(self) -> Times:
        """Return the earliest time that each row depends on."""
        distinct = {id(schedule): schedule for schedule in self.schedules.values()}
        return np.asarray(np.min([schedule.firsts(self.times) for schedule in distinct.values()], axis=0))

    def frame_count(self) -> int:
        """Return about how many frames of each quantity the rows need."""
        if self.sources[0].run is not None:
            return max(self.times.size, *(schedule.samples.ends.size for schedule in self.schedules.values()))
        return int(self.times[-1] - self.firsts().min()) // self.sources[0].layout.time.step + 1

    def read_each(self, read: Callable[[Readings, Indices], None]) -> None:
        """Have `read` take the rows by their numbers, and take again those that changed meanwhile."""
        read_each(self.sources, self.firsts(), self.times, read)

    def read_whole(self, read: Callable[[Readings], Result]) -> Result:
        """Return what `read` gives, calling it again until none of the rows changes meanwhile."""
        return read_whole(self.sources, int(self.firsts().min()), int(self.times.max()), read)


def ranges(firsts: Indices, stops: Indices) -> Indices:
    """Return the numbers from each first up to its stop, all in one array."""
    sizes = stops - firsts
    return np.asarray(np.arange(sizes.sum()) + np.repeat(stops - sizes.cumsum(), sizes))
