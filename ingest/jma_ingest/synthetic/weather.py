"""Make up plausible model fields from a climate, travelling waves and cell-to-cell roughness.

All runs forecast the same waves, with an error in phase that is their own and grows with the lead.
The roughness is what makes the fields cost as many bits as real ones.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jma_ingest.synthetic.delivery import random
from jma_ingest.synthetic.grib2 import Codes, Surface
from jma_ingest.synthetic.grid import Grid
from jma_ingest.synthetic.octets import Floats

TEMPERATURE, TEMPERATURE_ANOMALY = (0, 0, 0), (0, 0, 9)
HUMIDITY, RAIN, DAILY_RAIN = (0, 1, 1), (0, 1, 8), (0, 1, 210)
WIND_U, WIND_V, ASCENT = (0, 2, 2), (0, 2, 3), (0, 2, 8)
PRESSURE, SEA_PRESSURE, PRESSURE_ANOMALY = (0, 3, 0), (0, 3, 1), (0, 3, 8)
HEIGHT, HEIGHT_ANOMALY = (0, 3, 5), (0, 3, 9)
RADIATION = (0, 4, 7)
GUIDANCE_RAIN, THUNDER = (0, 1, 52), (0, 19, 2)
CLOUD, LOW_CLOUD, MEDIUM_CLOUD, HIGH_CLOUD = (0, 6, 1), (0, 6, 3), (0, 6, 4), (0, 6, 5)
WAVE_HEIGHT, WAVE_DIRECTION, WAVE_PERIOD = (10, 0, 3), (10, 0, 10), (10, 0, 11)

SPREAD, PROBABILITY = 4, 5  # Code table 4.7 numbers the ways to derive a field from an ensemble.

_DAY = timedelta(days=1)
_WAVE_NUMBERS = np.array([2, 3, 5, 7, 9, 12, 16, 22, 31, 45])
# Together the waves have a variance of one.
_AMPLITUDES = _WAVE_NUMBERS**-0.6 / np.sqrt((_WAVE_NUMBERS**-1.2).sum() / 2)


class _Waves(NamedTuple):
    """Each array has an entry for each of the wave numbers."""

    phases: Floats
    tilts: Floats
    """A tilt is the wave number along a meridian."""
    speeds: Floats
    """The speeds are in radians a day."""


@dataclass(frozen=True)
class _Climate:
    """A climate says around what mean a parameter varies, and by how much."""

    mean: Callable[[float, Floats], Floats | float]
    """`mean` takes the altitude in km and sin(latitude)**2, which is 0 at the equator and 1 at the poles."""
    deviation: float
    roughness: float
    """The roughness is a fraction of the deviation."""
    limits: tuple[float, float] | None = None


_CLIMATES = {
    TEMPERATURE: _Climate(lambda km, polar: 301 - 6 * min(km, 13) - (42 - 2 * min(km, 16)) * polar, 3, 0.1),
    HUMIDITY: _Climate(lambda km, _: 72 - 3 * km, 14, 0.15, (1, 100)),
    WIND_U: _Climate(lambda km, polar: (3 + 3 * min(km, 11)) * (4 * polar * (1 - polar) - 0.3), 5, 0.1),
    WIND_V: _Climate(lambda *_: 0, 5, 0.1),
    ASCENT: _Climate(lambda *_: 0, 0.3, 0.3),
    PRESSURE: _Climate(lambda _, polar: 100900 - 900 * polar, 800, 0.1),
    SEA_PRESSURE: _Climate(lambda _, polar: 101600 - 900 * polar, 700, 0.03),
    HEIGHT: _Climate(lambda km, polar: km * (1040 - 120 * polar), 50, 0.04),
    TEMPERATURE_ANOMALY: _Climate(lambda *_: 0, 2, 0.05),
    PRESSURE_ANOMALY: _Climate(lambda *_: 0, 400, 0.03),
    HEIGHT_ANOMALY: _Climate(lambda *_: 0, 40, 0.03),
    DAILY_RAIN: _Climate(lambda _, polar: 4 - 3 * polar, 3, 0.2, (0, 500)),
    RADIATION: _Climate(lambda *_: 650, 170, 0.2, (50, 1050)),  # The sun is taken to be overhead.
    **dict.fromkeys((CLOUD, LOW_CLOUD, MEDIUM_CLOUD, HIGH_CLOUD), _Climate(lambda *_: 55, 28, 0.2, (0, 100))),
    THUNDER: _Climate(lambda *_: 0, 10, 0.2, (0, 100)),
    WAVE_HEIGHT: _Climate(lambda _, polar: 2.2 + 2 * polar, 0.7, 0.05, (0.1, 20)),
    WAVE_DIRECTION: _Climate(lambda *_: 180, 60, 0.05, (0, 360)),
    WAVE_PERIOD: _Climate(lambda *_: 9, 1.8, 0.05, (2, 20)),
}
_PROBABILITY_CLIMATE = _Climate(lambda *_: 0.5, 0.2, 0.05, (0, 1))

# Continents and plateaus are ellipses, each given by its latitude, longitude and two half axes in degrees.
_LAND = [
    *[(52, 75, 24, 62), (26, 100, 14, 20), (24, 45, 12, 16), (17, 12, 17, 28), (-10, 26, 24, 14)],
    *[(52, 258, 22, 38), (28, 258, 12, 12), (-10, 302, 19, 20), (-35, 293, 19, 8), (72, 320, 11, 16)],
    *[(-25, 134, 11, 20), (-76, 80, 10, 110)],
]
_PLATEAUS = [(33, 88, 7, 17), (40, 250, 8, 7), (-20, 292, 12, 3), (73, 320, 7, 10), (-90, 90, 20, 400)]


@dataclass(frozen=True)
class Forecast:
    """A forecast is one variable at one level, as one member of one run sees it."""

    source: str
    time: datetime
    grid: Grid
    codes: Codes
    surface: Surface
    member: int | None = None
    seed: int = 0
    roughness: float = 1
    derived: int | None = None
    masked: bool = False
    """A masked field has no values on land if it is of waves, and none on high ground if it is of the air."""
    bounded: bool = False
    """A bounded field is that of a regional model, which does not reach its grid's north-west corner."""

    def values(self, lead: timedelta, period: timedelta | None = None) -> Floats:
        """Return the field at a lead, or for the period that ends at that lead."""
        values = self._values(lead, period)
        if self.bounded:
            side = self.grid.rows // 5
            for row in range(side):
                values[row, : side - row] = np.nan
        return values

    def _values(self, lead: timedelta, period: timedelta | None) -> Floats:
        if self.codes in (RAIN, GUIDANCE_RAIN):
            start = lead - period if period else timedelta(0)
            return self._rain(start, lead)
        climate = _PROBABILITY_CLIMATE if self.derived == PROBABILITY else _CLIMATES[self.codes]
        values = self._waves(self.time + lead, error=0.06 + lead / _DAY / 5)
        values += self._noise(lead, period) * (climate.roughness * self.roughness)
        if self.derived == SPREAD:
            values = np.exp(values / 3) * (climate.deviation / 2)
        else:
            polar = np.sin(np.radians(self.grid.latitude))[:, None] ** 2
            values *= climate.deviation
            values += np.asarray(climate.mean(self._altitude, polar), np.float32)
            if climate.limits:
                values.clip(*climate.limits, out=values)
        if self.codes == RADIATION:
            values *= _sunlight(self.grid, self.time + lead - (period or timedelta(0)) / 2)
        if self.masked:
            values[_mask(self.grid, ocean=self.codes[0] == 10)] = np.nan
        return values

    @property
    def _altitude(self) -> float:
        """Return the rough altitude of a pressure level in km, and 0 for any other surface."""
        if self.surface.type != 100 or self.surface.value is None:
            return 0
        return float(np.interp(np.log(1013 / self.surface.value), [0, 0.71, 1.62, 4.62], [0, 5.6, 11.8, 31]))

    def _random(self, *labels: object) -> np.random.Generator:
        run = self.source, self.time.timestamp(), self.member, self.seed
        return random(*run, self.codes, self.surface, self.derived, *labels)

    def _waves(self, time: datetime, error: float, kind: str = "") -> Floats:
        """Return the sum of the waves at a time, with their phases off by about `error` radians."""
        phases, tilts, speeds = _true_waves(self.codes, self.derived, kind)
        phases = phases - speeds * (time.timestamp() / 86400) + self._altitude / 8
        phases += error * self._random(kind).standard_normal(phases.size)
        y = np.radians(self.grid.latitude)[:, None] * tilts + phases
        x = np.radians(self.grid.longitude) * _WAVE_NUMBERS[:, None]
        # cos(x + y) splits into rows and columns. Unlike `@`, einsum starts no threads.
        rows = np.hstack([np.cos(y) * _AMPLITUDES, -np.sin(y) * _AMPLITUDES]).astype(np.float32)
        columns = np.vstack([np.cos(x), np.sin(x)]).astype(np.float32)
        return np.asarray(np.einsum("rk,kc->rc", rows, columns))

    def _noise(self, *labels: object) -> Floats:
        """Return noise of which a part stays in place, as terrain does. That keeps a series fairly smooth."""
        pool = _noise_pool()
        shape = self.grid.rows, self.grid.columns
        size = self.grid.rows * self.grid.columns
        fixed = int(random(self.codes).integers(pool.size - size))
        fresh = int(self._random(*labels).integers(pool.size - size))
        return (pool[fixed : fixed + size] * 0.8 + pool[fresh : fresh + size] * 0.6).reshape(shape)

    def _rain(self, start: timedelta, end: timedelta) -> Floats:
        """Return the rain that falls between two leads.

        Each cell has a shower of its own size every other day, so any total has a closed form.
        """
        size = np.maximum(self._waves(self.time, 0.5, "size") + 1.2, 0)
        size *= np.exp(self._noise() * (0.15 * self.roughness)) * 8
        onset = self._waves(self.time, 0.25, "onset") / 2

        def showers(lead: timedelta) -> Floats:
            whole, part = np.divmod(onset + lead / _DAY / 2, 1)
            return np.asarray(whole + np.minimum(part * 2, 1))

        return np.asarray(size * (showers(end) - showers(start)))


@cache
def _true_waves(codes: Codes, derived: int | None, kind: str) -> _Waves:
    """Return the waves of a parameter, which every run and member tries to forecast."""
    numbers = random(codes, derived, kind)
    count = _WAVE_NUMBERS.size
    tilts = _WAVE_NUMBERS * numbers.uniform(0.6, 1.6, count) * (-1) ** np.arange(count)
    phases = numbers.uniform(0, 2 * np.pi, count)
    speeds = _WAVE_NUMBERS * numbers.uniform(0.08, 0.16, count)
    return _Waves(phases, tilts, speeds)


@cache
def _noise_pool() -> Floats:
    """Return noise to take slices of, which is far cheaper than drawing numbers for each field."""
    return random("noise").standard_normal(1 << 21, np.float32)


@lru_cache(4)
def _mask(grid: Grid, ocean: bool) -> NDArray[np.bool_]:
    """Return the cells that have no value: the land for a field of the ocean, or else the plateaus."""
    mask = np.zeros((grid.rows, grid.columns), bool)
    for latitude, longitude, height, width in _LAND if ocean else _PLATEAUS:
        east = (grid.longitude - longitude + 180) % 360 - 180
        mask |= np.hypot((grid.latitude[:, None] - latitude) / height, east / width) < 1
    return mask


def _sunlight(grid: Grid, time: datetime) -> Floats:
    """Return the sine of the sun's elevation at an equinox.

    A trace is left at night, so that no two hours are equal.
    """
    hour_angle = np.radians(grid.longitude + time.timestamp() % 86400 / 240 - 180)
    elevation: Floats = np.cos(np.radians(grid.latitude))[:, None] * np.cos(hour_angle)
    return elevation.clip(0.001, 1)
