"""Build national radar stores from a real frame whose rain moves, for a week or for longer."""

from datetime import timedelta

import numpy as np

import jma_ingest
from benchmarks import data
from benchmarks.long_stores import RADAR, START, WEEK, repeat
from jma_ingest.backends import open_storage
from jma_ingest.stores.reading.reader import open_reader
from jma_ingest.synthetic.grib2 import Field, Grid, message
from jma_ingest.synthetic.packing import RunLength
from tests.deliveries import named, write

_RADIUS = 60  # The rain moves round a circle of this many cells.
_STEPS_IN_A_TURN = 211  # This is prime, so that a frame is not the same as the one a day before it.


def write_week(folder):
    """Write a week of frames, from 00:10 on. Each has the real frame's coverage and its rain, shifted.

    With one frame repeated, a rolling total would never change, and that would flatter us.
    """
    real = jma_ingest.read_grib(data.radar_frame())[0].values
    rain, is_missing = np.nan_to_num(real), np.isnan(real)
    packing = RunLength(tuple(np.rint(100 * np.unique(rain)).astype(int).tolist()), decimal=2)
    grid = Grid.of_cells(*real.shape, 48, 20, 118, 150)
    for step in range(1, WEEK + 1):
        angle = 2 * np.pi * step / _STEPS_IN_A_TURN
        shift = round(_RADIUS * np.sin(angle)), round(_RADIUS * (np.cos(angle) - 1))
        values = np.where(is_missing, np.nan, np.roll(rain, shift, (0, 1)))
        field = Field(
            (0, 1, 201), grid, values, period=timedelta(minutes=10), packing=packing, template=50008
        )
        time = START + timedelta(minutes=10 * step)
        write(folder / named(time, RADAR), message(time, [field]))


def weeks(count):
    """Return the path of a store of that many weeks, each a copy of the first. It has no series."""

    def make(stores):
        assert jma_ingest.load(data.kept("national_frames", write_week), stores).stored == WEEK
        if count > 1:
            first = open_reader(open_storage(str(stores)), "radar_1km")
            length = first.layout.time.length + (count - 1) * WEEK
            repeat(stores, "radar_1km", WEEK, length, copies=True, unbuilt=count + 2)

    return data.kept(f"national_{count}w", make) / "radar_1km.zarr"
