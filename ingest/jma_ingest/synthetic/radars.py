"""Generate the radar network's run-length products, which the table `RADARS` describes."""

import gzip
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from itertools import product
from typing import BinaryIO

import numpy as np

from jma_ingest.synthetic import echoes
from jma_ingest.synthetic.delivery import File, Request, file_name, hours, minutes, write_tar
from jma_ingest.synthetic.grib2 import GROUND, MINUTE, Codes, Field, Process, Surface, message
from jma_ingest.synthetic.grid import Grid
from jma_ingest.synthetic.octets import Floats, unsigned
from jma_ingest.synthetic.packing import RunLength

_MESH_1KM = Grid.of_cells(3360, 2560, 48, 20, 118, 150)
_MESH_2P5KM = Grid.of_cells(1120, 1024, 48, 20, 118, 150)


def _steps(*stretches: tuple[int, int, int]) -> tuple[int, ...]:
    """Return a table of levels that has 0 for no echo, and then each stretch of (first, last, step)."""
    levels = [0]
    for first, last, step in stretches:
        levels.extend(range(first, last + 1, step))
    return tuple(levels)


_DRIZZLE = (10, 10, 1), (25, 195, 10)
_RATES = RunLength(
    _steps(
        *_DRIZZLE, (213, 488, 25), (525, 975, 50), (1050, 17950, 100), (18100, 25500, 200), (26000, 26000, 1)
    ),
    2,
)
_RATES_250M = RunLength(_steps(*_DRIZZLE, (225, 475, 50), (600, 1000, 200), (1300, 19700, 400)), 2)
_AMOUNTS = RunLength(_steps((4, 4, 1), (10, 770, 10), (800, 1300, 50), (1400, 2000, 100), (2550, 2550, 1)), 1)
_LIQUID = RunLength(_steps((25, 4975, 50), (5050, 9950, 100), (10100, 30100, 200)), 2)
_TOPS = RunLength(_steps((10, 150, 20)), 1)
_TOPS_1KM = RunLength(_steps((5, 150, 5)), 1)

# The status word has two bits for each of 22 sites. All report an echo except Sendai, the fourth, which
# reports none.
_ALL_ONES = int("01" * 22, 2)
_STATUS = unsigned(_ALL_ONES + (1 << 6), 8) + unsigned(None, 16)
_CALIBRATED = _STATUS[:8] + unsigned(_ALL_ONES, 8) + unsigned(None, 8)
_NO_BLEND = bytes(3)  # Template 4.50009 goes on to list the regions where a model is blended in.


def _echo_top(rate: Floats) -> Floats:
    wet = rate > 0
    rate[wet] = 3.5 * rate[wet] ** 0.3
    return rate


def classes(lowest: int, *bounds: float, outside: float = np.nan) -> Callable[[Floats], Floats]:
    """Return a function that turns rain rates into classes, in place.

    The classes start from `lowest` and go up by one at each bound. Cells out of range become `outside`.
    """

    def classify(rate: Floats) -> Floats:
        wet, missing = rate > 0, np.isnan(rate)
        rate[wet] = np.digitize(rate[wet], bounds)
        rate += lowest
        rate[missing] = outside
        return rate

    return classify


def _tile(row: int, column: int, cells: int) -> Grid:
    """Return a tile of half a degree by a third, with `cells` cells on each side."""
    north, west = 48 - row / 3, 118 + column / 2
    return Grid.of_cells(cells, cells, north, north - 1 / 3, west, west + 0.5)


def _tiles(full: bool) -> list[Grid]:
    """Return the tiles of the 250 m products, with cells of 250 m near a site and of 1 km further out."""
    if not full:
        # The tiles lie around Tokyo. The first is covered again by a later, coarse one, which must not win.
        coarse = [_tile(row, column, 40) for row, column in product((35, 36, 37), (42, 43, 44))]
        return [_tile(36, 43, 160), *coarse, _tile(38, 42, 160), _tile(38, 43, 160)]
    tiles = []
    for row, column in product(range(84), range(64)):
        north, east = 48 - (row + 0.5) / 3, 118 + (column + 0.5) / 2
        km = 111 * min(np.hypot(north - y, (east - x) * 0.82) for y, x in echoes.SITES)
        if km < 385:
            tiles.append(_tile(row, column, 160 if km < 120 else 40))
    return tiles


def _coarse_tiles(full: bool) -> list[Grid]:
    """Return one tile with cells of 1 km for each place that `_tiles` covers."""
    corners = ((round((48 - tile.north) * 3), round((tile.west - 118) * 2)) for tile in _tiles(full))
    return [_tile(row, column, 40) for row, column in dict.fromkeys(corners)]


@dataclass(frozen=True)
class Radar:
    """A radar product's values are worked out from the made-up rain rate by `from_rate`."""

    tail: str
    codes: Codes
    minutes: int
    """The period lasts this many minutes. With 0, the values hold at an instant."""
    packing: RunLength
    grids: Callable[[bool], Sequence[Grid]] = lambda full: [_MESH_1KM]
    """`grids` is told whether the request is `full`, and returns the product's grids."""
    from_rate: Callable[[Floats], Floats] = lambda rate: rate
    template: int = 50008
    statistic: int = 1
    process: Process = Process(0, 201, 5)  # noqa: RUF009 (frozen)
    status: bytes = _STATUS
    master_table: int = 2
    leads: tuple[timedelta, ...] = ()
    surface: Surface = GROUND
    companions: tuple["Radar", ...] = ()
    """The fields of these products follow in the same message."""

    def files(self, request: Request) -> Iterator[File]:
        if fields := self.fields(request):
            name = file_name(request.time, self.tail, {field.lead for field in fields})
            yield name, partial(self._write, request, fields)

    def fields(self, request: Request) -> list[Field]:
        leads = request.choose_leads(self.leads) if self.leads else [timedelta(0)]
        fields = []
        if request.wants(self.codes):
            for lead, grid in product(leads, self.grids(request.full)):
                fields.append(self._field(request, grid, lead))
        for companion in self.companions:
            fields += companion.fields(request)
        return request.ordered(fields)

    def _field(self, request: Request, grid: Grid, lead: timedelta) -> Field:
        return Field(
            codes=self.codes,
            grid=grid,
            values=partial(self._values, request, grid, lead),
            lead=lead,
            surface=self.surface,
            period=timedelta(minutes=self.minutes) if self.minutes else None,
            packing=self.packing,
            template=self.template,
            tail=self.status,
            statistic=self.statistic,
            time_unit=MINUTE,
            process=self.process,
        )

    def _values(self, request: Request, grid: Grid, lead: timedelta) -> Floats:
        return self.from_rate(echoes.rain_rate(grid, request.time + lead, (request.seed, lead.seconds)))

    def _write(self, request: Request, fields: list[Field], file: BinaryIO) -> None:
        content = message(request.time, fields, status=request.test, master_table=self.master_table)
        file.write(gzip.compress(content, 6, mtime=0) if self.tail.endswith(".gz") else content)


class Nowcast(Radar):
    """A nowcast has only tiles of 1 km after 30 minutes, and adds the error's class at the first lead."""

    def fields(self, request: Request) -> list[Field]:
        leads = request.choose_leads(self.leads)
        rain = Radar(**vars(self))
        coarse = replace(rain, grids=_coarse_tiles)
        error = replace(
            coarse, codes=(0, 1, 214), packing=RunLength((1, 2, 3, 4)), from_rate=classes(1, 0.1, 1, 5)
        )
        fields = []
        for lead in leads:
            part = rain if lead <= timedelta(minutes=30) else coarse
            fields += part.fields(replace(request, leads=[lead]))
        fields += error.fields(replace(request, leads=[leads[0]]))
        return request.ordered(fields)


@dataclass(frozen=True)
class RadarTar:
    """A radar tar holds the documents of several radar products."""

    members: tuple[Radar, ...]

    def files(self, request: Request) -> Iterator[File]:
        if members := request.ordered(file for radar in self.members for file in radar.files(request)):
            name = file_name(request.time, "RDR_JMAGPV__grib2.tar")
            yield name, partial(write_tar, time=request.time, members=members)


_five_minute = partial(
    Radar, minutes=5, template=50011, statistic=196, process=Process(0, 151, 5), master_table=10
)
_hourly = partial(Radar, codes=(0, 1, 200), minutes=60, packing=_AMOUNTS, process=Process(0, 150, 10))
_FORECAST = replace(
    _hourly("SRF_GPV_Ggis1km_Prr60lv_{hours}_grib2.bin"),
    template=50009,
    process=Process(2, 150, 10),
    status=_STATUS + _NO_BLEND,
    master_table=19,
    leads=hours(1, 6),
)

RADARS = {
    "radar_1km": Radar(
        "RDR_JMAGPV_Ggis1km_Prr10lv_ANAL_grib2.bin", (0, 1, 201), 10, _RATES, status=_CALIBRATED
    ),
    "radar_echo_top": Radar(
        "RDR_JMAGPV_Gll2p5km_Phhlv_ANAL_grib2.bin",
        (0, 15, 192),
        10,
        _TOPS,
        lambda full: [_MESH_2P5KM],
        _echo_top,
    ),
    "radar_vil": Radar(
        "RDR_JMAGPV_Ggis1km_Pvil_ANAL_grib2.bin", (0, 15, 3), 10, _LIQUID, from_rate=lambda rate: rate / 2
    ),
    "radar_1km_5min": Radar(
        "RDR_JMAGPV_Ggis1km_Prr05lv_ANAL_grib2.bin", (0, 1, 203), 5, _RATES, status=_CALIBRATED
    ),
    "radar_echo_top_1km": _five_minute(
        "RDR_GPV_Ggis1km_Phhlv_Aper5min_ANAL_grib2.bin.gz",
        (0, 15, 192),
        packing=_TOPS_1KM,
        from_rate=_echo_top,
    ),
    "radar_250m": _five_minute(
        "RDR_GPV_Ggis0p25km_Pri60lv_Aper5min_ANAL_grib2.bin.gz",
        (0, 1, 203),
        packing=_RATES_250M,
        grids=_tiles,
    ),
    "rain_analysis": _hourly("SRF_GPV_Ggis1km_Prr60lv_ANAL_grib2.bin"),
    "rain_analysis_10min": _hourly("SRF_GPV_Ggis1km_Prr60lv_Aper10min_ANAL_grib2.bin"),
    "rain_forecast": _FORECAST,
    "rain_forecast_10min": replace(_FORECAST, tail="SRF_GPV_Ggis1km_Prr60lv_Fper10min_{hours}_grib2.bin"),
    "rain_forecast_15h": replace(
        _FORECAST,
        tail="SRF_GPV_Gll5km_Prr60lv_{hours}_grib2.bin",
        grids=lambda full: [Grid.of_cells(560, 512, 48, 20, 118, 150)],
        template=50012,
        status=b"",
        leads=hours(7, 15),
    ),
    "nowcast_250m": Nowcast(
        "NOWC_GPV_Ggis0p25km_Pri60lv_Aper5min_FH0000-0030_grib2.bin.gz",
        (0, 1, 203),
        5,
        _RATES_250M,
        _tiles,
        template=50011,
        statistic=196,
        leads=minutes(0, 60, 5),
    ),
}
RADAR_TAR = RadarTar((RADARS["radar_1km"], RADARS["radar_echo_top"]))
