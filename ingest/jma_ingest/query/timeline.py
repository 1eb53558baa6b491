"""A store along valid time, whatever its kind: what can be asked of it, and for which times."""

import math
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from copy import copy
from datetime import UTC, datetime, tzinfo
from typing import Any, TypeVar

import numpy as np

from jma_config.values import SettingsError, format_duration
from jma_ingest import times
from jma_ingest.errors import StoreError
from jma_ingest.query.derived import familiar_units, with_wind
from jma_ingest.query.quantities import RATE, VALUES_AT_ONCE, Quantity, Reading
from jma_ingest.stores.latest.layout import LatestLayout
from jma_ingest.stores.latest.reading import supplied_times
from jma_ingest.stores.layout.base import RAIN
from jma_ingest.stores.layout.gridded import GriddedLayout
from jma_ingest.stores.reading.consistent import (
    NO_SPAN,
    gather_consistently,
    open_consistently,
    read_consistently,
)
from jma_ingest.stores.reading.reader import GriddedReader
from jma_ingest.stores.reading.values import Times, Values
from jma_ingest.stores.runs.layout import RunsLayout
from jma_ingest.stores.runs.reading import valid_times_of_run
from jma_ingest.stores.series.reading import built_blocks, open_series
from jma_ingest.stores.series.sizing import block_axis, block_steps
from jma_ingest.zarr_io.array import Attributes
from jma_kernels.types import Floats

Result = TypeVar("Result")

_MOST_FRAMES = 2**16


class Timeline:
    """Of a store of runs, one run: the newest, unless another is named."""

    def __init__(self, location: str, run: int | None = None, zone: tzinfo = UTC) -> None:
        self._location, self.zone, self.run = location, zone, run
        reader = open_consistently(location).of_kind(GriddedLayout)
        if reader is None:
            raise SettingsError(f"{location} is by region and has no grid; read it with xarray")
        self.reader = reader
        self.times = read_consistently(reader, NO_SPAN, lambda reader: self._find_times(reader, run))
        self.layout, self.geometry = self.reader.layout, self.reader.layout.geometry
        self.variables = with_wind(self.layout.variables)

    def at_run(self, run: int) -> "Timeline":
        """Return the timeline of another run of the same store, which must be a store of runs."""
        runs = self.reader.of_kind(RunsLayout)
        assert runs
        other = copy(self)
        other.run = run
        other.times = read_consistently(runs, NO_SPAN, lambda runs: valid_times_of_run(runs, run))
        return other

    def _find_times(self, reader: GriddedReader, run: int | None) -> Times:
        """Return the valid times that the timeline has, and settle which run it shows."""
        self.reader = reader
        arrived = reader.arrived()
        if latest := reader.of_kind(LatestLayout):
            arrived = np.union1d(arrived, supplied_times(latest))
        self.arrived = arrived
        if not arrived.size:
            raise SettingsError(f"{self._location} is empty")
        runs = reader.of_kind(RunsLayout)
        if runs is None:
            if run is not None:
                raise SettingsError(f"{self._location} has no runs to choose from")
            return np.arange(int(arrived[0]), int(arrived[-1]) + 1, reader.layout.time.step)
        self.run = run = int(arrived[-1]) if run is None else run
        if run not in arrived:
            asked, newest = (self.local(time).isoformat() for time in (run, arrived[-1]))
            raise SettingsError(f"no run of {asked}; the newest is {newest}")
        return valid_times_of_run(runs, run)

    def gather(
        self,
        moments: Times,
        quantities: Sequence[Quantity],
        read: Callable[[Reading, Times], Any],
        shape: Sequence[int],
    ) -> Floats:
        """What `read` gives for each time. It is called again for those that change meanwhile."""
        out = np.empty((moments.size, *shape), np.float32)
        firsts, lasts = self._spans(moments, quantities)
        gather_consistently(
            self.reader, firsts, lasts, lambda reader, some: read(self._reading(reader), moments[some]), out
        )
        return out

    def consistently(
        self, moments: Times, quantities: Sequence[Quantity], read: Callable[[Reading], Result]
    ) -> Result:
        """What `read` gives, once none of these times changes meanwhile."""
        firsts, lasts = self._spans(moments, quantities)
        return read_consistently(
            self.reader, (firsts.min(), lasts.max()), lambda reader: read(self._reading(reader))
        )

    def _reading(self, reader: GriddedReader) -> Reading:
        return Reading(Values(reader, self.run))

    def _spans(self, moments: Times, quantities: Sequence[Quantity]) -> tuple[Times, Times]:
        if self.run is not None:
            return (runs := np.full(moments.size, self.run)), runs
        return moments - max(quantity.total or 1 for quantity in quantities) + 1, moments

    def groups(self, moments: Times, quantities: Sequence[Quantity], values_per_time: int) -> list[Times]:
        """As many times together as memory allows, ending where the series' blocks do."""
        longest = max(quantity.total or self.layout.time.step for quantity in quantities)
        size = max(min(VALUES_AT_ONCE // values_per_time, _MOST_FRAMES * self.layout.time.step // longest), 1)
        if self.run is not None:
            return [moments[first : first + size] for first in range(0, moments.size, size)]
        blocks = block_axis(self.layout, block_steps(self.layout))
        if self.frames_to_read(moments, quantities) > _MOST_FRAMES // 2:  # slow, so show progress
            size = min(size, max(blocks.step // longest, 1))
        # The steps of a group's totals should fit in memory too, or each block is read many times over.
        size = min(size, max(VALUES_AT_ONCE // values_per_time * self.layout.time.step // longest, 1))
        span = blocks.step * max(size * longest // blocks.step, 1)
        wholes = np.split(moments, np.flatnonzero(np.diff((moments - blocks.start) // span)) + 1)
        return [whole[first : first + size] for whole in wholes for first in range(0, whole.size, size)]

    def frames_to_read(self, moments: Times, quantities: Sequence[Quantity]) -> int:
        """How many a read at one place would take one by one, for want of a series."""
        steps = sum(max((quantity.total or 0) // self.layout.time.step, 1) for quantity in quantities)
        with suppress(StoreError):
            if series := open_series(self.reader):
                blocks = series.layout.blocks
                with_data = blocks.floor(self.arrived)
                unbuilt = np.setdiff1d(with_data[np.diff(with_data, prepend=0) != 0], built_blocks(series))
                moments = moments[np.isin(blocks.floor(moments), unbuilt)]
        return steps * moments.size

    def quantities(
        self, variables: Sequence[str], levels: Sequence[float], total: int | None
    ) -> list[Quantity]:
        """By default, every variable on every level."""
        stored = self.variables
        if total is not None:
            return [self._total(variables, total)]
        if unknown := [name for name in variables if name not in stored]:
            raise SettingsError(_no_such_variable(unknown[0], stored))
        if unknown_levels := [level for level in levels if level not in self.geometry.levels]:
            held = ", ".join(f"{level:g}" for level in self.geometry.levels) or "none"
            raise SettingsError(f"no level {unknown_levels[0]:g} hPa; the store has {held}")
        return [
            Quantity(name, level)
            for name in dict.fromkeys(variables or sorted(self.layout.variables))
            for level in (dict.fromkeys(levels or self.geometry.levels) if stored[name].on_levels else [None])
        ]

    def one_quantity(self, variable: str | None, level: float | None, total: int | None) -> Quantity:
        """By default the store's only variable, or its rain."""
        names = (
            [variable] if variable else [name for name in (RAIN, RATE) if name in self.layout.variables][:1]
        )
        found = self.quantities(names, [] if level is None else [level], total)
        if len({quantity.variable for quantity in found}) > 1:
            raise SettingsError(f"choose a --var: {', '.join(sorted(self.variables))}")
        if len(found) > 1:
            raise SettingsError(
                f"choose a --level: {', '.join(f'{level:g}' for level in self.geometry.levels)}"
            )
        return found[0]

    def _total(self, variables: Sequence[str], total: int) -> Quantity:
        rain = next((name for name in (RAIN, RATE) if name in self.layout.variables), None)
        if rain is None or set(variables) - {rain}:
            raise SettingsError(
                f"--sum totals {RAIN} or {RATE}, and "
                + ("so cannot take another --var" if rain else "the store has neither")
            )
        step = Quantity(rain)
        found = self.gather(
            self.times[-500:], [step], lambda reading, times: reading.periods(step, times) // 60, ()
        )
        periods = {60 * int(minutes) for minutes in found if minutes}
        if not total or (periods and all(total % period for period in periods)):
            steps = " or ".join(map(format_duration, sorted(periods)))
            raise SettingsError(
                f"--sum must be a multiple of {steps or 'the step'}, the period that each value covers"
            )
        return Quantity(rain, total=total)

    def attributes(self, quantity: Quantity) -> Attributes:
        if quantity.total is None:
            attributes = self.variables[quantity.variable].attributes
            units = familiar_units(attributes.get("units")) if quantity.familiar else None
            return attributes | {"units": units} if units else attributes
        return {
            "long_name": f"Precipitation over {quantity.name.rpartition('_')[2]}",
            "standard_name": "lwe_thickness_of_precipitation_amount",
            "units": "mm",
            "cell_methods": "time: sum",
            "period_seconds": quantity.total,
        }

    def is_direction(self, quantity: Quantity) -> bool:
        return self.attributes(quantity).get("units") == "degree"

    def members(self, wanted: Sequence[int]) -> list[int]:
        """Positions along the member axis; by default all."""
        held = self.geometry.members
        if unknown := [member for member in wanted if member not in held]:
            raise SettingsError(
                f"no member {unknown[0]}; the store has " + (f"{held[0]} to {held[-1]}" if held else "none")
            )
        return sorted({held.index(member) for member in wanted}) or list(range(self.geometry.depth))

    def at(self, time: int | None) -> Times:
        """That one time; by default the newest."""
        if time is not None and time not in self.times:
            nearest = self.times[np.abs(self.times - time).argmin()]
            raise SettingsError(
                f"the store has no such time; the nearest is {self.local(nearest).isoformat()}"
            )
        return self.times[-1:] if time is None else np.array([time])

    def within(self, first: int | None, last: int | None, total: int | None = None) -> Times:
        """The time steps in a span. With `total`, the ends of periods of that length that do not overlap."""
        first = int(self.times[0] if first is None else max(first, self.times[0]))
        last = int(self.times[-1] if last is None else min(last, self.times[-1]))
        if total:
            return np.arange(self._first_end(first, total), last + 1, total)
        return self.times[(first <= self.times) & (self.times <= last)]

    def between(self, first: int | None, last: int | None, total: int | None = None) -> Times:
        """The same, where there must be some."""
        if not (chosen := self.within(first, last, total)).size:
            span = f"{self.local(self.times[0]).isoformat()} to {self.local(self.times[-1]).isoformat()}"
            if not total:
                raise SettingsError(f"no time lies in that span; the store runs from {span}")
            following = self.local(self._first_end(max(first or 0, int(self.times[0])), total)).isoformat()
            raise SettingsError(
                f"no period ends in that span; the next ends at {following}, and the store runs from {span}"
            )
        return chosen

    def _first_end(self, earliest: int, total: int) -> int:
        return earliest + (self._origin(earliest) - earliest) % total

    def _origin(self, near: int) -> int:
        """Periods count from local midnight; if the steps miss it, from the run or from midnight UTC."""
        midnight = int(self.local(near).replace(hour=0, minute=0, second=0).timestamp())
        step = math.gcd(*(self.times[:500] - self.times[0]).tolist()) or self.layout.time.step
        on_steps = (
            origin
            for origin in (midnight, self.run, 0)
            if origin is not None and (origin - self.times[0]) % step == 0
        )
        return next(on_steps, int(self.times[0]))

    def local(self, time: int) -> datetime:
        return times.to_datetime(time).astimezone(self.zone)


def _no_such_variable(name: str, stored: Collection[str]) -> str:
    message = f"no variable {name}; the store has {', '.join(sorted(stored))}"
    if "," in name:
        return f"{message}; for several, repeat --var"
    if name == RAIN and RATE in stored:
        return f"{message}; for millimetres, leave out --var and give --sum 1h"
    return message
