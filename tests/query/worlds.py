"""Seeded sets of small stores that have every awkward trait, and the places at which they are sampled.

A world lies around a *turn*, which is the midnight in UTC at which a month ends. Its stores are:

| store | has |
|---|---|
| `radar_1km`, `radar_1km_5min` | Rates. The second starts before the first ends, or some time after. |
| `rain_analysis` | The past hour's rain, every 30 minutes. |
| `slow` | The rain of each 3 hours, for more than a whole month. |
| `model`, `model_latest` | Rain and temperature, in steps of 1 hour and then of 3 hours. |
| `ensemble`, `ensemble_latest` | Five members, of which some are absent, and two levels. |
| `coarse`, `coarse_latest` | A forecast on another grid. |
"""

import shutil
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from unittest.mock import patch

import numpy as np
import shapely

from jma_ingest.synthetic.grib2 import Field, Grid, Surface
from jma_ingest.synthetic.packing import RunLength, Simple
from tests.deliveries import RAIN, TEMPERATURE, deliver
from tests.polygons import geojson
from tests.processes import call
from tests.stores import load

TURNS = datetime(2024, 1, 1, tzinfo=UTC), datetime(2024, 4, 1, tzinfo=UTC)
"""The first turn ends a year. The second comes a day after summer time starts in Berlin."""
FINE, COARSE = Grid(24, 36, 40, 34.25, 135, 143.75), Grid(8, 11, 40.5, 33.5, 134.5, 144.5)
TILE = 12
MEMBERS, LEVELS = (-2, -1, 0, 1, 2), (850, 500)
PLACES = {"north": (39.9, 135.2), "middle": (37.3, 139.4), "beside": (37.3, 139.7), "south": (34.6, 143.1)}
AREAS = {
    "in one cell": (38.95, 39.05, 136.2, 136.3),
    "in one tile": (35.0, 35.8, 141.1, 142.2),
    "over four tiles": (36.7, 37.6, 137.3, 138.45),
}
"""Each area is a rectangle, given by its south, north, west and east."""

_HOUR = timedelta(hours=1)
_HUNDREDTHS = (0, 10, 35, 100, 270, 1230, 8050)
"""Few of these amounts are exact in binary, so a careless running sum would drift. They often tie."""
_FINE = "grid = { rows = 24, columns = 36, north = 40, south = 34.25, west = 135, east = 143.75 }"
_SETTINGS = f"""
[products.radar_1km]
{_FINE}
[products.radar_1km_5min]
{_FINE}
[products.rain_analysis]
{_FINE}
[products.slow]
files = ["SLOW.bin"]
kind = "observation"
step = "3h"
[products.model]
files = ["MODEL.bin"]
kind = "forecast"
step = "6h"
rain = "running total"
leads = ["0h..6h by 1h", "9h..24h by 3h"]
[products.ensemble]
files = ["ENSEMBLE.bin"]
kind = "forecast"
step = "12h"
rain = "running total"
leads = ["0h..36h by 6h"]
members = {list(MEMBERS)}
levels = {list(LEVELS)}
[products.coarse]
files = ["COARSE.bin"]
kind = "forecast"
step = "6h"
leads = ["0h..18h by 1h"]
"""


@dataclass(frozen=True)
class World:
    """A world has its stores twice: in `plain` by themselves, and in `with_series` beside their series."""

    plain: Path
    with_series: Path
    places_file: Path
    shapes_file: Path


def make_world(folder, seed):
    random = np.random.default_rng(seed)
    turn, inbox = TURNS[seed % 2], folder / "inbox"
    _deliver_observations(inbox, random, turn, radars_overlap=seed % 4 in (0, 3))
    _deliver_forecasts(inbox, random, turn)
    world = World(folder / "plain", folder / "series", folder / "places.csv", folder / "areas.geojson")
    (folder / "settings.toml").write_text(_SETTINGS)
    with patch.multiple(
        "jma_ingest.plan.geometry", _RADAR_TILE=(TILE, TILE), _MODEL_CHUNK_VALUES=len(MEMBERS) * TILE**2
    ):
        load(inbox, world.plain, folder / "settings.toml")
    shutil.copytree(world.plain, world.with_series)
    call("series", "--stores", world.with_series, "--config", folder / "settings.toml")
    rows = [f"{name},{latitude},{longitude}\n" for name, (latitude, longitude) in PLACES.items()]
    world.places_file.write_text("name,lat,lon\n" + "".join(rows))
    boxes = {
        name: shapely.box(west, south, east, north) for name, (south, north, west, east) in AREAS.items()
    }
    geojson(world.shapes_file, boxes.items())
    return world


def _deliver_observations(inbox, random, turn, radars_overlap):
    def moment(hours):
        """Return a time of the 10-minute radar that is up to an hour after so many hours from the turn."""
        return turn + hours * _HOUR + timedelta(minutes=10 * int(random.integers(6)))

    def observe(tail, codes, first, last, step, period):
        times = [first + timedelta(minutes=n) for n in range(0, (last - first) // (_HOUR / 60) + 1, step)]
        lone, *burst = random.integers(1, len(times) - 4, 2)
        lost = {lone, *range(burst[0], burst[0] + 3)}
        labels = {
            "period": timedelta(minutes=period),
            "packing": RunLength(_HUNDREDTHS, 2),
            "template": 50008,
        }
        for number, (time, values) in enumerate(zip(times, _weather(random), strict=False)):
            if number not in lost:
                deliver(inbox, [Field(codes, FINE, values, **labels)], tail, time)

    rate, amount = (0, 1, 201), (0, 1, 200)
    observe("RDR_JMAGPV_Ggis1km_Prr10lv_ANAL_grib2.bin", rate, moment(-26), moment(1), 10, 10)
    first = moment(-3 if radars_overlap else 2) + timedelta(minutes=5)
    observe("RDR_JMAGPV_Ggis1km_Prr05lv_ANAL_grib2.bin", rate, first, first + 7 * _HOUR, 5, 5)
    observe("SRF_GPV_Ggis1km_Prr60lv_ANAL_grib2.bin", amount, turn - 30.5 * _HOUR, turn + 4 * _HOUR, 30, 60)
    observe("SLOW.bin", amount, turn - 33 * 24 * _HOUR, turn + 30 * _HOUR, 180, 180)


def _weather(random):
    """Yield frames in which each tile is dry, missing, constant, showery or patchy for a spell."""
    amounts = np.array(_HUNDREDTHS) / 100
    corners = [(row, column) for row in range(0, FINE.rows, TILE) for column in range(0, FINE.columns, TILE)]
    spells = {}
    while True:
        frame = np.zeros((FINE.rows, FINE.columns), np.float32)
        for row, column in corners:
            if (row, column) not in spells or random.random() < 0.15:
                kinds, chances = (
                    ["dry", "missing", "constant", "showery", "patchy"],
                    [0.3, 0.04, 0.15, 0.4, 0.11],
                )
                spells[row, column] = random.choice(kinds, p=chances), random.choice(amounts[1:])
            kind, constant = spells[row, column]
            tile = frame[row : row + TILE, column : column + TILE]
            if kind in ("missing", "constant"):
                tile[:] = np.nan if kind == "missing" else constant
            elif kind != "dry":
                tile[:] = random.choice(amounts, tile.shape) * (random.random(tile.shape) < 0.6)
            if kind == "patchy":
                tile[random.random(tile.shape) < 0.05] = np.nan
        yield frame


def _deliver_forecasts(inbox, random, turn):
    def forecast(tail, grid, hour, leads, members=(None,), levels=(), is_running_total=True):
        fields = [
            field
            for member in members
            # One member of an ensemble stops early.
            for field in _member_fields(
                random, grid, leads[:-2] if member == 1 else leads, member, levels, is_running_total
            )
        ]
        deliver(inbox, fields, tail, turn + hour * _HOUR)

    leads = [*range(7), *range(9, 25, 3)]
    for hour, count in (-24, 13), (-12, 10), (0, 13):
        forecast("MODEL.bin", FINE, hour, leads[:count])
    for hour, members in (-24, MEMBERS), (-12, (-2, 0, 1, 2)):
        forecast("ENSEMBLE.bin", FINE, hour, range(0, 37, 6), members, LEVELS)
    lost = random.integers(8, 17)
    for hour in -12, -6:
        forecast("COARSE.bin", COARSE, hour, [n for n in range(19) if n != lost], is_running_total=False)


def _member_fields(random, grid, leads, member, levels, is_running_total):
    """Yield one member's temperature and rain, in quarters of a unit, so that members and times often tie."""
    shape, total = (grid.rows, grid.columns), 0
    for lead in leads:
        labels = {"lead": lead * _HOUR, "member": member, "packing": Simple(16)}
        for surface in Surface.height(2), *map(Surface.pressure, levels):
            values = 272 + random.integers(0, 12, shape) / 4
            values[random.random(shape) < 0.01] = np.nan
            yield Field(TEMPERATURE, grid, values, surface=surface, **labels)
        if lead:
            rain = random.integers(0, 12, shape) / 4 * (random.random(shape) < 0.6) * (random.random() < 0.8)
            total = total + rain
            if is_running_total:
                yield Field(RAIN, grid, total, period=lead * _HOUR, **labels)
            else:
                yield Field(RAIN, grid, rain, period=_HOUR, **labels)
