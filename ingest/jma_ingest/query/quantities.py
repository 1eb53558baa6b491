"""Read a variable, or a total of rain, along valid time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jma_config.values import format_duration
from jma_ingest.query.derived import in_familiar_units, wind, wind_components
from jma_ingest.stores.reading.values import Times, ValueReader
from jma_ingest.times import HOUR
from jma_ingest.zarr_io.regions import Region, as_slice
from jma_kernels.types import Floats

RATE = "precipitation_rate"
VALUES_AT_ONCE = 2**24


@dataclass(frozen=True)
class Quantity:
    """A quantity is a variable on one level, or its total over a period."""

    variable: str
    level: float | None = None
    total: int | None = None
    """A total covers a period of this many seconds. None stands for the variable itself."""
    familiar: bool = False
    """If this is true, values that are stored in K or Pa are given in degrees Celsius or hPa."""

    @property
    def name(self) -> str:
        if self.total:
            hours, rest = divmod(self.total, HOUR)
            period = format_duration(self.total) if rest else f"{hours}h"
            return f"precipitation_sum_{period}"
        if self.level is None:
            return self.variable
        return f"{self.variable}_{self.level:g}hPa"


class Reading(NamedTuple):
    """A reading is one look at a store by valid time. In a store of runs, it looks at one run."""

    values: ValueReader

    def read(self, quantity: Quantity, times: Times, region: Region) -> Floats:
        """Return a quantity at some valid times, indexed by time, then by member, and then like the region.

        A total is missing wherever any part of it is.
        """
        times = self._as_stored(times)
        if quantity.total is not None:
            return self._sum(quantity.variable, quantity.total, times, region)
        levels = self.values.reader.layout.geometry.levels
        level = 0 if quantity.level is None else levels.index(quantity.level)
        return self._read(quantity, level, times, region)

    def periods(self, quantity: Quantity, times: Times) -> Times:
        """Return the length of the interval that each time's value covers, or 0 where there is none."""
        if quantity.total:
            return np.full(times.size, quantity.total)
        components = wind_components(quantity.variable, self.values.reader.layout.variables)
        variable = components[0] if components else quantity.variable
        return self.values.periods(variable, self._as_stored(times))

    def _as_stored(self, times: Times) -> Times:
        """Turn valid times into leads in a store of runs. In other stores they stay as they are."""
        return times - (self.values.run or 0)

    def _sum(self, variable: str, total: int, times: Times, region: Region) -> Floats:
        """Return the millimetres of rain in the `total` seconds that end at each time."""
        ends, periods = self._steps(variable, times, total)
        sums = np.full((times.size, self.values.reader.layout.geometry.depth, *region.shape), np.nan)
        sums[periods.any(axis=0)] = 0
        along_time = (-1,) + (1,) * (sums.ndim - 1)
        steps_at_once = max(VALUES_AT_ONCE // max(sums.size, 1), 1)
        for first in range(0, len(ends), steps_at_once):
            some = slice(first, first + steps_at_once)
            needed = np.unique(ends[some][periods[some] > 0])
            values = self.values.read(variable, 0, needed, region)
            for end, period in zip(ends[some], periods[some], strict=True):
                (with_step,) = np.nonzero(period > 0)
                if with_step.size:
                    # A rate is in millimetres an hour, so it is weighted by the hours that it lasts.
                    weights = period[with_step] / HOUR if variable == RATE else np.ones(with_step.size)
                    step = values[needed.searchsorted(end[with_step])]
                    sums[as_slice(with_step)] += step * weights.reshape(along_time)
        return sums.astype(np.float32)

    def _read(self, quantity: Quantity, level: int, times: Times, region: Region) -> Floats:
        """Read a stored variable, or work out the wind from its components."""
        name, stored = quantity.variable, self.values.reader.layout.variables
        if components := wind_components(name, stored):
            values = wind(name, *(self.values.read(part, level, times, region) for part in components))
            values[~self.values.from_one_run(components, times)] = np.nan
            return values
        values = self.values.read(name, level, times, region)
        if quantity.familiar:
            return in_familiar_units(name, stored[name].attributes.get("units"), values)
        return values

    def _steps(self, variable: str, times: Times, total: int) -> tuple[Times, Times]:
        """Return the ends and the lengths of the intervals that exactly tile the period before each time.

        Both arrays are indexed by step and then by time. The search walks back from each time, one stored
        interval after another, so frames that overlap those intervals are left out. If it does not land
        exactly on the start of the period, all the lengths for that time are 0.
        """
        ends, lengths = [], []
        starts = times - total
        end = times
        going = np.ones(times.size, np.bool_)
        while going.any():
            length = np.zeros(times.size, np.int64)
            length[going] = self.values.periods(variable, end[going])
            ends.append(end)
            lengths.append(length)
            end = end - length
            going = (length > 0) & (end > starts)
        return np.array(ends), np.where(end == starts, np.array(lengths), 0)
