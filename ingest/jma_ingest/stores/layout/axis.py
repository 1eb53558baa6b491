"""The regular time axis of a store."""

from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from jma_config.values import format_duration
from jma_ingest import times
from jma_ingest.errors import MisfitError

Numbers = TypeVar("Numbers", int, NDArray[np.int64])


class TimeAxis(NamedTuple):
    start: int
    step: int
    length: int

    @property
    def last(self) -> int:
        return self.time_at(self.length - 1)

    def time_at(self, position: Numbers) -> Numbers:
        return self.start + position * self.step

    def position(self, time: Numbers) -> Numbers:
        """Of that time, or of the last before it. Like the next two, it runs on past both ends."""
        return (time - self.start) // self.step

    def position_from(self, time: Numbers) -> Numbers:
        """Of that time, or of the first after it."""
        return -((self.start - time) // self.step)

    def floor(self, time: Numbers) -> Numbers:
        return self.time_at(self.position(time))

    def positions(self, first: int, last: int) -> range:
        """Of the times from `first` to `last` that are on the axis."""
        start = min(max(self.position_from(first), 0), self.length)
        return range(start, min(max(self.position(last) + 1, start), self.length))

    def has(self, time: int) -> bool:
        return self.start <= time <= self.last and (time - self.start) % self.step == 0


def covering(axis: TimeAxis, moments: Iterable[int]) -> TimeAxis:
    """The axis, lengthened at either end to reach these times."""
    positions = [axis.position(time) for time in moments]
    first, last = min([0, *positions]), max([axis.length - 1, *positions])
    return TimeAxis(axis.time_at(first), axis.step, last - first + 1)


def check_on_axis(store: str, axis: TimeAxis, time: int) -> None:
    if (time - axis.start) % axis.step:
        raise MisfitError(
            f"{times.iso(time)} falls between the times of {store}, which are {format_duration(axis.step)} "
            f"apart; a new store with a finer `step` in its product entry could hold it"
        )
