"""What the reference knows of stores, places and times. It reads the stores with plain xarray.

Times and durations are whole minutes, and times count from 1970 in UTC. Every field has the dimensions
`member, level, latitude, longitude`, with a length of 1 where the store has no such axis.
"""

import functools
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import xarray as xr

HOUR, DAY = 60, 1440
RAIN_NAMES = "precipitation", "precipitation_rate"
_ECCENTRICITY = 0.0818191910428  # This is GRS80's.


@dataclass(frozen=True, eq=False)
class Record:
    """A record is one course of time: an observation, a `_latest` view, or one run of a forecast."""

    store: str
    run: int | None
    times: list[int]
    present: set[int]
    periods: dict[int, int]
    """These are the lengths of the intervals of rain that the record has, by their ends."""
    fields: dict[str, dict[int, np.ndarray]]
    members: list[int]
    levels: list[int]
    latitudes: np.ndarray
    longitudes: np.ndarray

    def is_on_a_step(self, time):
        """Say whether a time would be one of the record's, if its first step went on both ways for ever."""
        return (time - self.times[0]) % (self.times[1] - self.times[0]) == 0

    def rain(self, end):
        """Return the millimetres of the interval that ends then."""
        if "precipitation" in self.fields:
            return self.fields["precipitation"][end]
        return self.fields["precipitation_rate"][end] * self.periods[end] / HOUR


@functools.lru_cache(maxsize=16)
def read_records(path):
    """Return a record for each run that the store has, oldest first, or else its only record."""
    store = xr.open_zarr(path, chunks=None, decode_timedelta=True).load()
    if "init_time" not in store.dims:
        return [_record(path.stem, None, store if "time" in store.dims else store.rename(valid_time="time"))]
    runs = [store.sel(init_time=run) for run in store.init_time]
    return [
        _record(
            path.stem, int(minutes(run.init_time)), run.rename(valid_time="time").swap_dims(lead_time="time")
        )
        for run in runs
        if run.present.any()
    ]


def _record(store, run, dataset):
    times = [int(time) for time in minutes(dataset.time)]
    is_present = dataset.present.values.reshape(len(times), -1).any(axis=1)
    present = {time for time, flag in zip(times, is_present, strict=True) if flag}
    if "precipitation_period" in dataset.variables:
        lengths = zip(times, minutes(dataset.precipitation_period), strict=True)
        periods = {time: int(length) for time, length in lengths if length > 0}
    else:
        periods = dict.fromkeys(present, dataset.precipitation_rate.period_seconds // 60)
    fields = {}
    for name, variable in dataset.data_vars.items():
        if "latitude" in variable.dims:
            whole = variable.expand_dims([axis for axis in ("member", "level") if axis not in variable.dims])
            values = whole.transpose("time", "member", "level", ...).values.astype(np.float64)
            fields[name] = dict(zip(times, values, strict=True))
    members, levels = ([int(n) for n in dataset.coords.get(axis, [])] for axis in ("member", "level"))
    grid = dataset.latitude.values, dataset.longitude.values
    times = [time for time in times if min(present) <= time <= max(present)]
    return Record(store, run, times, present, periods, fields, members, levels, *grid)


def minutes(values):
    """Return NumPy's times or durations as minutes, with NaN for NaT."""
    values = np.asarray(values)
    if values.dtype.kind == "M":
        values = values - np.datetime64("1970-01-01")
    return values / np.timedelta64(1, "m")


def duration(text):
    return int(pd.Timedelta(text).total_seconds()) // 60


def local(time, zone):
    """Return a time as the clock shows it in a zone, which is named as for `--tz`."""
    return datetime.fromtimestamp(60 * time, _tzinfo(zone))


def from_local(clock, zone):
    return int(clock.replace(tzinfo=clock.tzinfo or _tzinfo(zone)).timestamp()) // 60


def _tzinfo(zone):
    if zone.startswith(("+", "-")):
        return datetime.strptime(zone, "%z").tzinfo
    return ZoneInfo("Asia/Tokyo" if zone == "JST" else zone)


def calendar_periods(unit, zone):
    """Return the start and the end of every month or year around the worlds."""
    months = range(1, 13) if unit == "month" else [1]
    edges = [from_local(datetime(year, month, 1), zone) for year in range(2022, 2027) for month in months]
    return list(pairwise(edges))


class Cells:
    """This sampler keeps every cell whose centre is in a box."""

    def __init__(self, box=None):
        self._box = box or (-90, 90, 0, 360)

    def value(self, field, record):
        south, north, west, east = self._box
        rows = (south <= record.latitudes) & (record.latitudes <= north)
        columns = (west <= record.longitudes) & (record.longitudes <= east)
        return field[:, :, rows][:, :, :, columns]

    cover = value


class Points:
    """This sampler takes the cell that holds each place."""

    def __init__(self, places):
        self._places = places

    def value(self, field, record):
        rows = [np.abs(record.latitudes - latitude).argmin() for latitude, _ in self._places]
        columns = [np.abs(record.longitudes - longitude).argmin() for _, longitude in self._places]
        return field[:, :, rows, columns]

    cover = value


class Rectangles:
    """This sampler takes the mean or the maximum over each rectangle."""

    def __init__(self, rectangles, stat, min_cover):
        self._rectangles, self._stat, self._min_cover = rectangles, stat, min_cover
        self._weights_by_store = {}

    def value(self, field, record):
        weights, cells = self._weights(record), field[:, :, np.newaxis]
        counted = np.where(np.isnan(cells), 0, weights)
        share = counted.sum(axis=(3, 4))
        if self._stat == "max":
            values = np.where(counted > 0, cells, -np.inf).max(axis=(3, 4))
        else:
            values = np.nansum(cells * counted, axis=(3, 4)) / np.where(share > 0, share, 1)
        return np.where((share > 0) & (share >= self._min_cover - 1e-9), values, np.nan)

    def cover(self, field, record):
        return (field[:, :, np.newaxis] * self._weights(record)).sum(axis=(3, 4))

    def _weights(self, record):
        """Return the share of each rectangle that each cell has."""
        if record.store not in self._weights_by_store:
            half = abs(record.latitudes[1] - record.latitudes[0]) / 2
            areas = _area_south_of(record.latitudes + half) - _area_south_of(record.latitudes - half)
            weights = [
                np.outer(
                    _overlap(record.latitudes, south, north) * areas, _overlap(record.longitudes, west, east)
                )
                for south, north, west, east in self._rectangles
            ]
            self._weights_by_store[record.store] = np.array([cells / cells.sum() for cells in weights])
        return self._weights_by_store[record.store]


def _overlap(centres, low, high):
    half = abs(centres[1] - centres[0]) / 2
    return np.maximum(np.minimum(centres + half, high) - np.maximum(centres - half, low), 0)


def _area_south_of(latitudes):
    """Return the ellipsoid's area between the equator and each latitude, in an arbitrary unit."""
    sine = _ECCENTRICITY * np.sin(np.radians(latitudes))
    return sine / (1 - sine**2) + np.arctanh(sine)
