"""A store's time axis is regular, so times and positions convert into each other by arithmetic."""

from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from jma_config.values import format_duration
from jma_ingest import times
from jma_ingest.errors import MisfitError

Numbers = TypeVar("Numbers", int, NDArray[np.int64])


class TimeAxis(NamedTuple):
    """An axis has `length` times that are `step` seconds apart. `start` is in seconds since 1970.

    `time_at`, `position`, `position_from` and `floor` treat the axis as continuing past both of its ends.
    They take either one number or an array.
    """

    start: int
    step: int
    length: int

    @property
    def last(self) -> int:
        return self.time_at(self.length - 1)

    def time_at(self, position: Numbers) -> Numbers:
        return self.start + position * self.step

    def position(self, time: Numbers) -> Numbers:
        """Return the position of a time. If it falls between two positions, return the earlier."""
        return (time - self.start) // self.step

    def position_from(self, time: Numbers) -> Numbers:
        """Return the position of a time. If it falls between two positions, return the later."""
        return -((self.start - time) // self.step)

    def floor(self, time: Numbers) -> Numbers:
        """Round a time down to one of the axis."""
        return self.time_at(self.position(time))

    def positions(self, first: int, last: int) -> range:
        """Return the positions within the axis whose times lie from `first` to `last`, inclusive."""
        start = min(max(self.position_from(first), 0), self.length)
        stop = min(max(self.position(last) + 1, start), self.length)
        return range(start, stop)

    def has(self, time: int) -> bool:
        """Say whether a time is exactly one of the axis' own."""
        return self.start <= time <= self.last and (time - self.start) % self.step == 0


def covering(axis: TimeAxis, moments: Iterable[int]) -> TimeAxis:
    """Return the axis, lengthened at either end to reach these times."""
    positions = [axis.position(time) for time in moments]
    first = min([0, *positions])
    last = max([axis.length - 1, *positions])
    return TimeAxis(axis.time_at(first), axis.step, last - first + 1)


def check_on_axis(store: str, axis: TimeAxis, time: int) -> None:
    """Raise MisfitError if a time falls between the steps of an axis. It may lie beyond either end."""
    if (time - axis.start) % axis.step:
        raise MisfitError(
            f"{times.iso(time)} falls between the times of {store}, which are {format_duration(axis.step)} "
            f"apart; a new store with a finer `step` in its product entry could hold it"
        )
