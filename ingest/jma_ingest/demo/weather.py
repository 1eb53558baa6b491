"""Make the live demo's deliveries, the settings that take them in, and some areas to click."""

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path

from jma_ingest import times
from jma_ingest.demo.schedule import FRAME_STEP, HISTORY, LAG
from jma_ingest.synthetic import echoes, generate
from jma_ingest.synthetic.delivery import file_name, hours
from jma_ingest.synthetic.grib2 import MINUTE, Field, message
from jma_ingest.synthetic.grid import Grid
from jma_ingest.synthetic.radars import RADARS
from jma_ingest.synthetic.weather import RAIN, TEMPERATURE

_RADAR = RADARS["radar_1km"]
_RADAR_FILE = "DEMO_RADAR_grib2.bin"
_RADAR_GRID = Grid.of_cells(1120, 1024, 48, 20, 118, 150)
"""On this mesh of 2.5 km, a day of frames takes seconds to make."""
_RAIN_SPEED = 6
"""The rain moves this many times as fast as real rain, so that it is seen to move from minute to minute."""
_REACH_HOURS = 72
_MEMBER_PAIRS = 5

_AREAS = {
    "Example: Kanto": [(139.0, 35.3), (140.3, 35.2), (140.7, 36.0), (140.3, 36.8), (139.0, 36.6)],
    "Example: Kinki": [(134.8, 34.7), (135.2, 33.9), (136.2, 34.1), (136.3, 35.3), (135.1, 35.4)],
    "Example: Kyushu": [(130.2, 33.4), (130.4, 31.5), (131.3, 31.6), (131.8, 32.9), (130.9, 33.8)],
}
"""Each area has the longitudes and latitudes of its corners."""


def settings_text(now: int) -> str:
    """Return the settings for a demo that starts now. They bound what it keeps on the disk."""
    return f"""\
# `jma-ingest demo --live` wrote these settings. Its next run replaces them.
after = "delete"

[products.demo_radar]
title = "Made-up radar, 2.5 km, every minute"
files = ["{_RADAR_FILE}"]
kind = "observation"
grid = "mesh_2500m"
step = "{FRAME_STEP}s"
due = "{2 * LAG // 60}min"
start = {times.iso(now - now % FRAME_STEP - LAG - HISTORY)}
retain = "{HISTORY // times.HOUR + 1}h"
variables = ["precipitation_rate"]

[products.epsg_japan_surface]
members = "-{_MEMBER_PAIRS}..{_MEMBER_PAIRS}"
leads = ["0h..{_REACH_HOURS}h by 3h"]
reach = "{_REACH_HOURS}h"
variables = ["temperature_2m", "total_precipitation"]
retain = "2d"

[select]
products = ["demo_radar", "epsg_japan_surface"]
"""


def areas_text() -> str:
    """Return the example areas as GeoJSON."""
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": {"type": "Polygon", "coordinates": [[*corners, corners[0]]]},
        }
        for name, corners in _AREAS.items()
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


def deliver_frame(time: int, inbox: Path) -> Path:
    moment = datetime.fromtimestamp(time, UTC)
    rate = echoes.rain_rate(_RADAR_GRID, datetime.fromtimestamp(time * _RAIN_SPEED, UTC))
    period = timedelta(seconds=FRAME_STEP)
    field = Field(_RADAR.codes, _RADAR_GRID, rate, period=period, packing=_RADAR.packing, time_unit=MINUTE)
    name = file_name(moment, _RADAR_FILE)
    unfinished = inbox / f".{name}.part"
    unfinished.write_bytes(message(moment, [field]))
    return unfinished.replace(inbox / name)


def deliver_run(time: int, inbox: Path) -> Path:
    (path,) = generate(
        "epsg_japan_surface",
        datetime.fromtimestamp(time, UTC),
        inbox,
        leads=hours(0, _REACH_HOURS, 3),
        members=range(-_MEMBER_PAIRS, _MEMBER_PAIRS + 1),
        codes=[TEMPERATURE, RAIN],
    )
    return path
