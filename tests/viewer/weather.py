"""Small stores whose values differ from cell to cell and from frame to frame, and their true values."""

from datetime import timedelta

import numpy as np

from jma_ingest.synthetic.grib2 import Field, Surface
from jma_ingest.synthetic.packing import Complex, Simple
from tests import small
from tests.deliveries import JAPAN_SURFACE, RAIN, RUN, TEMPERATURE, deliver, stamp
from tests.stores import open_store

RADAR, ENSEMBLE, MODEL = "radar_1km", "epsg_japan_surface", "gsm_global"
NEWEST_STEP, LOST_STEP, ARCHIVE_STEP = 619, 440, -200_000
NEWEST = small.frame_time(NEWEST_STEP)
SECOND_RUN = RUN + timedelta(hours=12)
HOSTILE = '<img src=x onerror="document.title=1">&amp;'
SETTINGS = small.SETTINGS.replace("radar_echo_top]", f"radar_echo_top]\ntitle = '{HOSTILE}'").replace(
    "epsg_japan_surface]",
    "epsg_japan_surface]\nreach = '24h'\nselect.variables = ['temperature_2m', 'precipitation']",
)

CAMERA = "37.5,138.5,6"
"""At this position of the map, the whole grid is in sight."""
CELLS = [(latitude, longitude) for latitude in range(40, 34, -1) for longitude in range(135, 143)]
TOKYO = (36, 140)
"""This is the cell that holds Tokyo Station."""
DRY, MISSING = "#ffffff", "#c6c6c6"
JMA_COLOURS = ["#dde6fa", "#a0d2ff", "#218cff", "#0041ff", "#faf500", "#ff9900", "#ff2800", "#b40068"]

_CELL_NUMBERS = np.arange(48, dtype=np.float32).reshape(6, 8)
_WIND_U, _WIND_V = (0, 2, 2), (0, 2, 3)


def rain_colour(value, bounds=(1, 5, 10, 20, 30, 50, 80)):
    if np.isnan(value):
        return MISSING
    return JMA_COLOURS[np.digitize(value, bounds)] if value else DRY


def ensemble(folder, run, leads=range(0, 25, 3), members=range(-2, 3), warming=0):
    """Write a part of the run that starts at this time."""
    fields = []
    for lead in leads:
        for member in members:
            labels = {"lead": timedelta(hours=lead), "member": member, "packing": Complex()}
            kelvins = 260 + _CELL_NUMBERS // 2 + lead + member * (1 + _CELL_NUMBERS % 3) + run.hour + warming
            fields.append(Field(TEMPERATURE, small.GRID, kelvins, surface=Surface.height(2), **labels))
            if lead:
                total = lead * (_CELL_NUMBERS // 8 + member + 2)
                fields.append(Field(RAIN, small.GRID, total, period=labels["lead"], **labels))
    tail = JAPAN_SURFACE.replace("FD0000-0512", f"FD00{leads[0]:02}-00{leads[-1]:02}")
    return deliver(folder / f"{len(members)}-{warming}", fields, tail, run)


def model(folder):
    """Write temperature and wind on two levels."""
    fields = [
        Field(codes, small.GRID, values, surface=Surface.pressure(level), packing=Simple())
        for level in (850, 500)
        for codes, values in [
            (TEMPERATURE, 200 + level // 10 + _CELL_NUMBERS // 2),
            (_WIND_U, _CELL_NUMBERS * 0 + 3),
            (_WIND_V, _CELL_NUMBERS * 0),
        ]
    ]
    return deliver(folder, fields, "GSM_GPV_Rgl_FD0000_grib2.bin", RUN)


def radar_at(stores, time):
    return open_store(stores, RADAR).precipitation_rate.sel(time=stamp(time))


def celsius_at(stores, run, lead):
    """Return the ensemble's temperature in every member."""
    kelvins = open_store(stores, ENSEMBLE).temperature_2m
    return kelvins.sel(init_time=stamp(run), lead_time=np.timedelta64(lead, "h")).astype(float) - 273.15


def at_cells(field, cells=CELLS):
    return [float(field.sel(latitude=north, longitude=east, method="nearest")) for north, east in cells]


def in_figures(value, units):
    return f"{round(float(value), 2):g} {units}"
