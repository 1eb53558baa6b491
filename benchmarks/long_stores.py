"""Build stores that span years, by loading a week or so and repeating its shards under later times."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

import jma_ingest
from benchmarks import data
from jma_config.settings import load_settings
from jma_ingest.commit.transaction import Transaction
from jma_ingest.pipeline.session import open_session
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.reading.reader import open_reader
from jma_ingest.stores.series.writing import blocks_due, build_block
from jma_ingest.stores.writing.editor import Editor
from jma_ingest.synthetic import generate
from jma_ingest.synthetic.grib2 import Field, Grid, message
from jma_ingest.synthetic.packing import RunLength
from jma_ingest.zarr_io.shard import Staged
from tests.deliveries import hours, named, write

START = datetime(2015, 1, 1, tzinfo=UTC)  # A block of a series starts at this time.
WEEK = 1008
PLACE = 35.9, 139.1
RADAR = "RDR_JMAGPV_Ggis1km_Prr10lv_ANAL_grib2.bin"


def radar_week(folder, rows, columns, drifting=True):
    """Write a week of radar frames, and return the path of settings that select their box.

    Each frame is a cut of the sample frame's rainiest part. With `drifting` the cut moves steadily over that
    part, and otherwise each is taken from a random place.
    """
    frame = jma_ingest.read_grib(data.radar_frame())[0].values
    rainy = np.nan_to_num(frame[300:1300, 1300:2100])
    table, chance = tuple(np.rint(100 * np.unique(rainy)).astype(int).tolist()), np.random.default_rng(0)
    grid = Grid.of_cells(rows, columns, 36, 36 - rows / 120, 139, 139 + columns / 80)
    for step in range(WEEK):
        shift = (step * 3, step * 7) if drifting else chance.integers(0, 1000, 2)
        values = rainy.take(shift[0] + np.arange(rows), 0, mode="wrap").take(
            shift[1] + np.arange(columns), 1, mode="wrap"
        )
        field = Field(
            (0, 1, 201),
            grid,
            values,
            period=timedelta(minutes=10),
            packing=RunLength(table, decimal=2),
            template=50008,
        )
        time = START + timedelta(minutes=10 * step)
        write(folder / named(time, RADAR), message(time, [field]))
    box = f"south = {36 - rows / 120}, north = 36, west = 139, east = {139 + columns / 80}"
    return write(folder.with_suffix(".toml"), f"[select]\nbox = {{ {box} }}".encode())


def radar_years(years, rows, columns):
    def make(stores):
        settings = radar_week(stores / "week", rows, columns)
        assert jma_ingest.load(stores / "week", stores, config=settings).stored == WEEK
        repeat(stores, "radar_1km", WEEK, (round(years * 52.18) + 1) * WEEK - 1, copies=True)

    return data.kept(f"radar_{years}y_{rows}x{columns}", make)


def msm_year():
    """Return a folder of stores with a year of MSM, on one whole tile of the grid.

    The year ends at the 78th hour of a run that starts near the end of a block.
    """

    def make(stores):
        box = "south = 35, north = 47.6, west = 135, east = 150"
        settings = write(stores / "box.toml", f"[select]\nbox = {{ {box} }}".encode())
        for first in range(0, 246, 39):
            run = START + timedelta(hours=first)
            (file,) = generate("msm_surface", run, stores / "runs", leads=hours(*range(1, 40)))
            assert jma_ingest.load(file, stores, config=settings).stored
            file.unlink()
        repeat(stores, "msm_surface_latest", 273, 52 * 168 + 165 + 78, copies=False, unbuilt=2)

    return data.kept("msm_year", make)


def repeat(stores, name, loaded, length, copies, unbuilt=1):
    """Lengthen a store, and build its series but for the last blocks. Without `copies`, shards are linked."""
    with open_session(load_settings(stores=str(stores))) as session, ThreadPoolExecutor(2) as pool:
        workspace = session.workspace
        first = open_reader(workspace.storage, name)
        axis, offset = first.layout.time, first.layout.time.length - loaded
        slots = [
            Slot(variable, axis.start + row * axis.step)
            for variable in first.layout.variables
            for row in range(offset, axis.length)
        ]
        shards = {slot: first.shard_format(slot.variable).whole(first.key(slot)) for slot in slots}
        while (stored := open_reader(workspace.storage, name).layout).time.length < length:
            count = min(loaded, length - stored.time.length)
            shift = (stored.time.length - offset) * axis.step
            with workspace.locked([name]), Transaction(workspace) as transaction:
                longer = stored.time._replace(length=stored.time.length + count)
                editor = Editor(transaction, name, replace(stored, time=longer), stored)
                for slot, (trailer, chunks) in shards.items():
                    if longer.has((later := slot._replace(time=slot.time + shift)).time):
                        if copies:
                            staged = editor.stage_shard(
                                later, chunks, trailer.precedences, trailer.labels._replace(time=later.time)
                            )
                        else:
                            workspace.storage.link(
                                first.key(slot),
                                (staged := Staged(transaction.new_key(), trailer.trailer_crc)).key,
                            )
                        editor.put_shard(later, staged)
                for array in first.arrays.values():
                    if array.role == "table" and not array.hidden:
                        editor.table(array.name).write(
                            stored.time.length, first.table(array.name).read(offset)[:count]
                        )
                transaction.commit()
        for start in blocks_due(workspace, name)[:-unbuilt]:
            assert build_block(workspace, name, start, pool)
