"""Present any store that has a grid along valid time.

A `Timeline` checks what the user asks for against what the store has: variables, levels, members and times.
It then reads those times consistently, even while the store is being written.
"""

import logging
import math
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from copy import copy
from datetime import UTC, datetime, tzinfo
from typing import Any, Final, Literal, TypeVar

import numpy as np

from jma_config.values import SettingsError, format_duration
from jma_ingest import times
from jma_ingest.errors import StoreError
from jma_ingest.query.complete_runs import newest_complete_run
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
from jma_ingest.stores.reading.values import Times, ValueReader
from jma_ingest.stores.runs.layout import RunsLayout
from jma_ingest.stores.runs.reading import valid_times_of_run
from jma_ingest.stores.series.reading import built_blocks, open_series
from jma_ingest.stores.series.sizing import block_axis, block_steps
from jma_ingest.zarr_io.array import Attributes
from jma_kernels.types import Floats

Result = TypeVar("Result")

NEWEST_COMPLETE: Final = "complete"
"""This stands in the place of a run's time, to ask for the newest run that is complete."""
ChosenRun = int | Literal["complete"] | None

log = logging.getLogger(__name__)

_MOST_FRAMES = 2**16
_SAMPLED_TIMES = 500
"""At most this many times are looked at to learn a store's steps and periods."""


class Timeline:
    """A timeline shows a store by valid time. Of a store of runs it shows one run, by default the newest."""

    def __init__(self, location: str, run: ChosenRun = None, zone: tzinfo = UTC) -> None:
        self._location = location
        self.zone = zone
        self.run: int | None = None
        reader = open_consistently(location).of_kind(GriddedLayout)
        if reader is None:
            raise SettingsError(f"{location} is by region and has no grid; read it with xarray")
        self.reader = reader
        self.times = read_consistently(reader, NO_SPAN, lambda reader: self._find_times(reader, run))
        self.layout = self.reader.layout
        self.geometry = self.layout.geometry
        self.variables = with_wind(self.layout.variables)

    def at_run(self, run: int) -> "Timeline":
        """Return the timeline of another run of the same store, which must be a store of runs."""
        runs = self.reader.of_kind(RunsLayout)
        assert runs
        other = copy(self)
        other.run = run
        other.times = read_consistently(runs, NO_SPAN, lambda runs: valid_times_of_run(runs, run))
        return other

    def warn_if_run_is_partial(self) -> None:
        """Warn if the timeline shows a run that is not complete, and name the newest one that is."""
        runs = self.reader.of_kind(RunsLayout)
        if runs is None or self.run is None:
            return
        try:
            complete = newest_complete_run(runs, self.arrived, reads_shards=False)
        except StoreError as error:  # The values that were asked for may be sound all the same.
            log.warning("cannot tell whether the newest run is complete: %s", error)
            return
        newest = f"the newest run, of {self.local(self.run).isoformat()},"
        if complete is None:
            log.warning("%s is not complete as far as is known; `jma-ingest status` says more", newest)
        elif complete != self.run:
            earlier = self.local(complete).isoformat()
            log.warning("%s is not complete; `--run complete` gives that of %s", newest, earlier)

    def _find_times(self, reader: GriddedReader, run: ChosenRun) -> Times:
        """Return the valid times that the timeline has, and decide which run it shows."""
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
        if run is None:
            run = int(arrived[-1])
        elif run == NEWEST_COMPLETE:
            run = newest_complete_run(runs, arrived)
            if run is None:
                raise SettingsError(
                    f"{self._location} has no complete run; `jma-ingest status` says what the newest lacks"
                )
        self.run = run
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
        """Return what `read` gives for each time, calling it again for the times that change meanwhile."""
        out = np.empty((moments.size, *shape), np.float32)
        firsts, lasts = self._spans(moments, quantities)
        gather_consistently(
            self.reader, firsts, lasts, lambda reader, some: read(self._reading(reader), moments[some]), out
        )
        return out

    def consistently(
        self, moments: Times, quantities: Sequence[Quantity], read: Callable[[Reading], Result]
    ) -> Result:
        """Return what `read` gives, calling it again until none of these times changes while it runs."""
        firsts, lasts = self._spans(moments, quantities)
        return read_consistently(
            self.reader, (firsts.min(), lasts.max()), lambda reader: read(self._reading(reader))
        )

    def _reading(self, reader: GriddedReader) -> Reading:
        return Reading(ValueReader(reader, self.run))

    def _spans(self, moments: Times, quantities: Sequence[Quantity]) -> tuple[Times, Times]:
        """Return the first and the last time on the store's axis on which each moment's values depend."""
        if self.run is not None:
            runs = np.full(moments.size, self.run)
            return runs, runs
        return moments - max(quantity.total or 1 for quantity in quantities) + 1, moments

    def groups(self, moments: Times, quantities: Sequence[Quantity], values_per_time: int) -> list[Times]:
        """Split times into groups that are as large as memory allows, and end where the series' blocks do."""
        step = self.layout.time.step
        longest = max(quantity.total or step for quantity in quantities)
        times_in_memory = VALUES_AT_ONCE // values_per_time
        size = max(min(times_in_memory, _MOST_FRAMES * step // longest), 1)
        if self.run is not None:
            return _in_groups(moments, size)
        blocks = block_axis(self.layout, block_steps(self.layout))
        if self.frames_to_read(moments, quantities) > _MOST_FRAMES // 2:
            # Such a read is slow, and smaller groups let it show progress.
            size = min(size, max(blocks.step // longest, 1))
        # The steps of a group's totals should fit in memory too, or each block is read many times over.
        size = min(size, max(times_in_memory * step // longest, 1))
        span = blocks.step * max(size * longest // blocks.step, 1)
        boundaries = np.flatnonzero(np.diff((moments - blocks.start) // span)) + 1
        return [group for part in np.split(moments, boundaries) for group in _in_groups(part, size)]

    def frames_to_read(self, moments: Times, quantities: Sequence[Quantity]) -> int:
        """Return how many frames a read at one place would take one by one, because no series has them."""
        steps = sum(max((quantity.total or 0) // self.layout.time.step, 1) for quantity in quantities)
        with suppress(StoreError):
            if series := open_series(self.reader):
                blocks = series.layout.blocks
                with_data = blocks.floor(self.arrived)
                distinct = with_data[np.diff(with_data, prepend=0) != 0]
                unbuilt = np.setdiff1d(distinct, built_blocks(series))
                moments = moments[np.isin(blocks.floor(moments), unbuilt)]
        return steps * moments.size

    def quantities(
        self, variables: Sequence[str], levels: Sequence[float], total: int | None
    ) -> list[Quantity]:
        """Return the quantities that were asked for, which by default are every variable on every level."""
        stored = self.variables
        if total is not None:
            return [self._total(variables, total)]
        if unknown := [name for name in variables if name not in stored]:
            raise SettingsError(_no_such_variable(unknown[0], stored))
        if unknown_levels := [level for level in levels if level not in self.geometry.levels]:
            held = ", ".join(f"{level:g}" for level in self.geometry.levels) or "none"
            raise SettingsError(f"no level {unknown_levels[0]:g} hPa; the store has {held}")
        chosen_levels = dict.fromkeys(levels or self.geometry.levels)
        quantities = []
        for name in dict.fromkeys(variables or sorted(self.layout.variables)):
            if stored[name].on_levels:
                quantities += [Quantity(name, level) for level in chosen_levels]
            else:
                quantities.append(Quantity(name))
        return quantities

    def one_quantity(self, variable: str | None, level: float | None, total: int | None) -> Quantity:
        """Return the one quantity that was asked for: by default the store's rain, or its only variable."""
        name = variable or self._rain_variable()
        found = self.quantities([name] if name else [], [] if level is None else [level], total)
        if len({quantity.variable for quantity in found}) > 1:
            raise SettingsError(f"choose a --var: {', '.join(sorted(self.variables))}")
        if len(found) > 1:
            raise SettingsError(
                f"choose a --level: {', '.join(f'{level:g}' for level in self.geometry.levels)}"
            )
        return found[0]

    def _rain_variable(self) -> str | None:
        """Return the name under which the store has its rain, preferring amounts to rates."""
        return next((name for name in (RAIN, RATE) if name in self.layout.variables), None)

    def _total(self, variables: Sequence[str], total: int) -> Quantity:
        """Return the total of rain over a period. Raise SettingsError if the store's steps cannot make it."""
        rain = self._rain_variable()
        if rain is None:
            raise SettingsError(f"--sum totals {RAIN} or {RATE}, and the store has neither")
        if set(variables) - {rain}:
            raise SettingsError(f"--sum totals {RAIN} or {RATE}, and so cannot take another --var")
        step = Quantity(rain)
        found = self.gather(
            self.times[-_SAMPLED_TIMES:],
            [step],
            lambda reading, times: reading.periods(step, times) // 60,
            (),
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
        """Return the positions of the wanted members along their axis, or of all if none is named."""
        held = self.geometry.members
        if unknown := [member for member in wanted if member not in held]:
            extent = f"{held[0]} to {held[-1]}" if held else "none"
            raise SettingsError(f"no member {unknown[0]}; the store has {extent}")
        if not wanted:
            return list(range(self.geometry.depth))
        return sorted({held.index(member) for member in wanted})

    def at(self, time: int | None) -> Times:
        """Return an array of one time, by default the newest. Raise SettingsError if the store lacks it."""
        if time is not None and time not in self.times:
            nearest = self.times[np.abs(self.times - time).argmin()]
            raise SettingsError(
                f"the store has no such time; the nearest is {self.local(nearest).isoformat()}"
            )
        return self.times[-1:] if time is None else np.array([time])

    def within(self, first: int | None, last: int | None, total: int | None = None) -> Times:
        """Return the time steps in a span, which may have none.

        With `total`, return instead the ends of periods of that length that do not overlap.
        """
        first = int(self.times[0] if first is None else max(first, self.times[0]))
        last = int(self.times[-1] if last is None else min(last, self.times[-1]))
        if total:
            return np.arange(self._first_end(first, total), last + 1, total)
        return self.times[(first <= self.times) & (self.times <= last)]

    def between(self, first: int | None, last: int | None, total: int | None = None) -> Times:
        """Return the time steps in a span as `within` does, and raise SettingsError if it has none."""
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
        """Return the first time, from `earliest` on, at which a period of length `total` ends."""
        return earliest + (self._origin(earliest) - earliest) % total

    def _origin(self, near: int) -> int:
        """Return the time from which periods are counted.

        It is the first of these that falls on the time steps: local midnight, the start of the run, midnight
        UTC, and the timeline's first time.
        """
        midnight = int(self.local(near).replace(hour=0, minute=0, second=0).timestamp())
        offsets = self.times[:_SAMPLED_TIMES] - self.times[0]
        step = math.gcd(*offsets.tolist()) or self.layout.time.step
        for origin in (midnight, self.run, 0):
            if origin is not None and (origin - self.times[0]) % step == 0:
                return origin
        return int(self.times[0])

    def local(self, time: int) -> datetime:
        return times.to_datetime(time).astimezone(self.zone)


def _in_groups(moments: Times, size: int) -> list[Times]:
    return [moments[first : first + size] for first in range(0, moments.size, size)]


def _no_such_variable(name: str, stored: Collection[str]) -> str:
    message = f"no variable {name}; the store has {', '.join(sorted(stored))}"
    if "," in name:
        return f"{message}; for several, repeat --var"
    if name == RAIN and RATE in stored:
        return f"{message}; for millimetres, leave out --var and give --sum 1h"
    return message
