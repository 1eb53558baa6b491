"""Products shrunk to a few cells, for tests that need many deliveries. The pipeline is the same."""

import time
from datetime import timedelta
from pathlib import Path

import numpy as np

from jma_ingest.synthetic.grib2 import Field, Grid, Surface, message
from jma_ingest.synthetic.packing import Complex, RunLength, Simple
from tests.deliveries import JAPAN_SURFACE, RAIN, RUN, TEMPERATURE, deliver, named, tar_of, write

GRID, COARSE = Grid(6, 8, 40, 35, 135, 142), Grid(3, 4, 40, 36, 135, 141)
RADAR = "RDR_JMAGPV_Ggis1km_Prr10lv_ANAL_grib2.bin"
ECHO_TOP = "RDR_JMAGPV_Gll2p5km_Phhlv_ANAL_grib2.bin"
NOW = int((time.time() - RUN.timestamp()) // 600)
"""This is the step of the frame that is being observed as the tests start."""
_GRID = "grid = { rows = 6, columns = 8, north = 40, south = 35, west = 135, east = 142 }"
SETTINGS = f"""
[products.radar_1km]
{_GRID}
[products.radar_echo_top]
{_GRID}
[products.rain_analysis]
{_GRID}
[products.gsm_global]
{_GRID}
[products.gsm_global_upper]
grid = {{ rows = 3, columns = 4, north = 40, south = 36, west = 135, east = 141 }}
[products.epsg_japan_surface]
{_GRID}
members = "-2..2"
leads = ["0h..24h by 3h"]
"""


def frame_time(step):
    return RUN + timedelta(minutes=10 * step)


def frame_values(step):
    return ((np.arange(48).reshape(6, 8) + step) % 200).astype(np.float32)


def frame_bytes(step, codes=(0, 1, 201), values=None, minutes=10):
    values = frame_values(step) if values is None else values
    period, packing = timedelta(minutes=minutes), RunLength(tuple(range(200)))
    return message(
        frame_time(step), [Field(codes, GRID, values, period=period, packing=packing, template=50008)]
    )


def frame(folder, step, modified=None, **options):
    return write(Path(folder, named(frame_time(step), RADAR)), frame_bytes(step, **options), modified)


def tar_bytes(step):
    when = frame_time(step)
    return tar_of(
        {named(when, RADAR): frame_bytes(step), named(when, ECHO_TOP): frame_bytes(step, (0, 15, 192))}
    )


def tar(folder, step):
    return write(Path(folder, named(frame_time(step), "RDR_JMAGPV__grib2.tar")), tar_bytes(step))


def temperature(run, lead, member, version=0):
    """Return whole numbers that identify the field and survive packing. `run` and `lead` are in hours."""
    return (
        np.arange(48).reshape(6, 8) + 100_000 * (run + 50) + 1000 * lead + 100 * member + 50 * version
    ).astype(np.float32)


def total_rain(run, lead, member, version=0):
    return np.full((6, 8), lead * (member + 3 + version) + run % 5, np.float32)


def ensemble_fields(run, leads, members, version=0):
    for lead in leads:
        for member in members:
            labels = {"lead": timedelta(hours=lead), "member": member, "packing": Complex()}
            yield Field(
                TEMPERATURE,
                GRID,
                temperature(run, lead, member, version),
                surface=Surface.height(2),
                **labels,
            )
            if lead:
                yield Field(
                    RAIN, GRID, total_rain(run, lead, member, version), period=labels["lead"], **labels
                )


def ensemble(folder, run, leads, members=(-1, 0, 1), version=0):
    """Write a part of an ensemble's run. A higher version has other values and was modified later."""
    tail = JAPAN_SURFACE.replace("FD0000-0512", f"FD00{leads[0]:02}-00{leads[-1]:02}")
    folder = Path(folder, f"v{version}m{'_'.join(map(str, members))}")
    fields = ensemble_fields(run, leads, members, version)
    return deliver(folder, fields, tail, RUN + timedelta(hours=run), modified=1_700_000_000 + version)


def two_grids(folder, run):
    """Write one file that feeds two stores, because its two levels have different grids."""
    fields = [
        Field(
            TEMPERATURE,
            grid,
            np.full((grid.rows, grid.columns), run + level),
            surface=Surface.pressure(level),
            packing=Simple(0),
        )
        for grid, level in ((GRID, 500), (COARSE, 50))
    ]
    return deliver(folder, fields, "GSM_GPV_Rgl_FD0000_grib2.bin", RUN + timedelta(hours=run))


def backlog(inbox, frames):
    """Write that many radar tars, two runs of an ensemble, and a correction to the first run."""
    for step in range(frames):
        tar(inbox, step)
    for run_hour in (0, 12):
        ensemble(inbox, run_hour, [0, 3, 12, 15])
    ensemble(inbox, 0, [3], [0, 2], version=1)
