"""A variable, or a total of rain, along valid time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jma_config.values import format_duration
from jma_ingest.query.derived import in_familiar_units, wind, wind_components
from jma_ingest.stores.reading.values import Times, Values
from jma_ingest.times import HOUR
from jma_ingest.zarr_io.regions import Region, as_slice
from jma_kernels.types import Floats

RATE = "precipitation_rate"
VALUES_AT_ONCE = 2**24


@dataclass(frozen=True)
class Quantity:
    """A variable on one level, or its total over a period."""

    variable: str
    level: float | None = None
    total: int | None = None
    familiar: bool = False
    """In degrees Celsius or hPa, where it is stored in K or Pa."""

    @property
    def name(self) -> str:
        if self.total:
            hours, rest = divmod(self.total, HOUR)
            return f"precipitation_sum_{format_duration(self.total) if rest else f'{hours}h'}"
        return self.variable + ("" if self.level is None else f"_{self.level:g}hPa")


class Reading(NamedTuple):
    """One look at a store, by valid time. In a store of runs, at one run."""

    values: Values

    def read(self, quantity: Quantity, times: Times, region: Region) -> Floats:
        """(time, member, ...). A total is missing wherever any part of it is."""
        geometry, times = self.values.reader.layout.geometry, times - (self.values.run or 0)
        if quantity.total is None:
            level = 0 if quantity.level is None else geometry.levels.index(quantity.level)
            return self._read(quantity, level, times, region)
        ends, periods = self._steps(quantity.variable, times, quantity.total)
        sums = np.full((times.size, geometry.depth, *region.shape), np.nan)
        sums[periods.any(axis=0)] = 0
        steps_at_once = max(VALUES_AT_ONCE // max(sums.size, 1), 1)
        for first in range(0, len(ends), steps_at_once):
            some = slice(first, first + steps_at_once)
            needed = np.unique(ends[some][periods[some] > 0])
            values = self.values.read(quantity.variable, 0, needed, region)
            for end, period in zip(ends[some], periods[some], strict=True):
                (going,) = np.nonzero(period > 0)
                if going.size:
                    hours = period[going] / HOUR if quantity.variable == RATE else np.ones(going.size)
                    step = values[needed.searchsorted(end[going])]
                    sums[as_slice(going)] += step * hours.reshape(-1, *[1] * (sums.ndim - 1))
        return sums.astype(np.float32)

    def periods(self, quantity: Quantity, times: Times) -> Times:
        """0 where there is none."""
        if quantity.total:
            return np.full(times.size, quantity.total)
        components = wind_components(quantity.variable, self.values.reader.layout.variables)
        return self.values.periods(
            components[0] if components else quantity.variable, times - (self.values.run or 0)
        )

    def _read(self, quantity: Quantity, level: int, times: Times, region: Region) -> Floats:
        name, stored = quantity.variable, self.values.reader.layout.variables
        if components := wind_components(name, stored):
            values = wind(name, *(self.values.read(part, level, times, region) for part in components))
            values[~self.values.from_one_run(components, times)] = np.nan
            return values
        values = self.values.read(name, level, times, region)
        return (
            in_familiar_units(name, stored[name].attributes.get("units"), values)
            if quantity.familiar
            else values
        )

    def _steps(self, variable: str, times: Times, total: int) -> tuple[Times, Times]:
        """(ends, lengths) by step and time, of intervals that exactly tile each period; else lengths of 0.

        Frames that overlap those intervals are left out.
        """
        ends, lengths, end, starts = [], [], times, times - total
        going = np.ones(times.size, np.bool_)
        while going.any():
            length = np.zeros(times.size, np.int64)
            length[going] = self.values.periods(variable, end[going])
            ends.append(end)
            lengths.append(length)
            end = end - length
            going = (length > 0) & (end > starts)
        return np.array(ends), np.array(lengths) * (end == starts)
