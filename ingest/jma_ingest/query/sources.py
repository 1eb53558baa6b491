"""Read the stores of a query by valid time, and consistently, even while they are being written."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jma_ingest.backends import Storage
from jma_ingest.query.derived import in_familiar_units, wind, wind_components
from jma_ingest.query.quantities import Quantity, rain_variable
from jma_ingest.stores.layout.by_run import leads_of
from jma_ingest.stores.layout.gridded import GriddedLayout
from jma_ingest.stores.reading.consistent import Flags, gather_consistently
from jma_ingest.stores.reading.locate import locate
from jma_ingest.stores.reading.reader import GriddedReader, StoreReader
from jma_ingest.stores.reading.values import Times, ValueReader
from jma_ingest.zarr_io.regions import Indices, Part, Region
from jma_kernels.types import Floats

Result = TypeVar("Result")

NO_SOURCE = -1
"""This stands for the number of a source where no store has data."""

_locate = lru_cache(maxsize=32)(locate)


@dataclass(frozen=True)
class Source:
    """A source is a store with a grid, or one run of a store of runs. It can be sent to another process."""

    reader: GriddedReader
    run: int | None

    def __reduce__(self) -> tuple[Any, ...]:
        return _opened, (self.reader.storage.address_of(self.reader.folder), self.layout, self.run)

    @property
    def layout(self) -> GriddedLayout:
        return self.reader.layout

    def through(self, storage: Storage) -> "Source":
        """Return the same source as it is reached through another storage."""
        return Source(StoreReader(storage, self.reader.folder, self.layout, self.reader.arrays), self.run)


def _opened(location: str, layout: GriddedLayout, run: int | None) -> Source:
    return Source(StoreReader(*_locate(location), layout), run)


class Reading(NamedTuple):
    """A reading is one look at a source. All its times are valid times."""

    values: ValueReader

    @property
    def layout(self) -> GriddedLayout:
        return self.values.reader.layout

    def read(self, quantity: Quantity, times: Times, region: Region) -> Floats:
        """Return a stored variable or a derived wind, by time, then by member, and then like the region."""
        name, stored = quantity.variable, self.layout.variables
        times, level = self._as_stored(times), self._level_of(quantity)
        if components := wind_components(name, stored):
            values = wind(name, *(self.values.read(part, level, times, region) for part in components))
            values[~self.values.from_one_run(components, times)] = np.nan
            return values
        values = self.values.read(name, level, times, region)
        if quantity.familiar:
            return in_familiar_units(name, stored[name].attributes.get("units"), values)
        return values

    def chunks(self, quantity: Quantity, time: int, parts: Sequence[Part]) -> list[bytes | None]:
        """Return a stored variable's compressed chunk for each part, or None where that is all NaN."""
        stored_time = time - (self.values.run or 0)
        return self.values.chunks(quantity.variable, self._level_of(quantity), stored_time, parts)

    def has(self, variable: str, times: Times) -> Flags:
        """Say of each time whether the variable was delivered for it."""
        return self.values.has(self._stored_name(variable), self._as_stored(times))

    def periods(self, variable: str, times: Times) -> Times:
        """Return the length of the interval that each time's value covers, or 0 where there is none."""
        return self.values.periods(self._stored_name(variable), self._as_stored(times))

    def times_between(self, first: int, last: int) -> Times:
        """Return the times from `first` to `last` for which the source has a place."""
        if self.values.run is None:
            positions = self.layout.time.positions(first, last)
            return self.layout.time.time_at(np.arange(positions.start, positions.stop))
        times = self.values.run + np.array(leads_of(self.layout), np.int64)
        return times[(first <= times) & (times <= last)]

    def stored_variables(self, quantity: Quantity) -> Sequence[str]:
        """Return the names of the variables that this source must be read for, to give a quantity."""
        stored = self.layout.variables
        name = quantity.variable if quantity.total is None else rain_variable(stored)
        assert name
        return wind_components(name, stored) or [name]

    def _stored_name(self, variable: str) -> str:
        components = wind_components(variable, self.layout.variables)
        return components[0] if components else variable

    def _level_of(self, quantity: Quantity) -> int:
        return 0 if quantity.level is None else self.layout.geometry.levels.index(quantity.level)

    def _as_stored(self, times: Times) -> Times:
        """Turn valid times into leads in a store of runs. In other stores they stay as they are."""
        return times - (self.values.run or 0)


Readings = Sequence[Reading]
"""A query has one reading for each of its stores, in the order in which they were listed."""


def read_each(
    sources: Sequence[Source], firsts: Times, lasts: Times, read: Callable[[Readings, Indices], None]
) -> None:
    """Have `read` take many results, and take again those whose times changed in any store meanwhile.

    Result `n` depends on the times from `firsts[n]` to `lasts[n]`. `read` is given the numbers of some
    results, and must replace whatever it kept of them before.
    """
    _read_within((), sources, firsts, lasts, read, np.arange(firsts.size))


def _read_within(
    opened: Readings,
    sources: Sequence[Source],
    firsts: Times,
    lasts: Times,
    read: Callable[[Readings, Indices], None],
    numbers: Indices,
) -> bool:
    """Take a consistent look at the next source within those that are open, and `read` within the last.

    As a closure this would refer to itself, and so keep the arrays of `read` until the collector ran.
    """
    if len(opened) == len(sources):
        read(opened, numbers)
        return True
    source = sources[len(opened)]

    def with_source(reader: GriddedReader, some: Indices) -> bool:
        readings = [*opened, Reading(ValueReader(reader, source.run))]
        return _read_within(readings, sources, firsts, lasts, read, numbers[some])

    runs = np.full(numbers.size, source.run or 0)
    its_firsts, its_lasts = (firsts[numbers], lasts[numbers]) if source.run is None else (runs, runs)
    gather_consistently(source.reader, its_firsts, its_lasts, with_source, np.empty(numbers.size, np.bool_))
    return True


def read_whole(
    sources: Sequence[Source], first: int, last: int, read: Callable[[Readings], Result]
) -> Result:
    """Return what `read` gives, calling it again until no time from `first` to `last` changes meanwhile."""
    results: list[Result] = []
    read_each(
        sources, np.array([first]), np.array([last]), lambda readings, _: results.append(read(readings))
    )
    return results[-1]
