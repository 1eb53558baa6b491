"""Measure how the cost of a frame depends on the size of the store and on the order of arrival."""

import os
from datetime import timedelta

import zarr

from benchmarks import data
from benchmarks.measure import header, race, row, seconds
from jma_config.settings import load_settings
from jma_ingest.pipeline.load import load_files
from jma_ingest.pipeline.session import open_session
from tests.deliveries import RUN, retimed

TEN_YEARS = 525_600


def frames(steps):
    folder = data.scratch()
    return [str(retimed(data.radar_frame(), RUN + timedelta(minutes=10 * step), folder)) for step in steps]


def one_by_one(stores, files):
    """Commit the files one at a time, as a daemon would, and yield after each."""
    with open_session(load_settings(stores=str(stores))) as session, session.pipeline() as pipeline:
        for file in files:
            assert load_files(session, pipeline, [file]).stored
            yield


def filled_store(length):
    """Return a folder with a radar store that has a shard in every slot. Most are links to a few copies."""
    for _ in one_by_one(stores := data.scratch(), frames([-length, -1])):
        pass
    shards = stores / "radar_1km.zarr/precipitation_rate"
    for step in range(1, length - 1):
        if step % 50_000 == 1:
            (original := shards / f"c.{step}.0.0").write_bytes((shards / "c.0.0.0").read_bytes())
        else:
            os.link(original, shards / f"c.{step}.0.0")
    zarr.open_array(stores / "radar_1km.zarr/present")[:] = True
    return stores


def run():
    header("growth", "first", "second", "ratio")
    appends = [one_by_one(filled_store(length), frames(range(61))) for length in (10, TEN_YEARS)]
    os.sync()
    young, old = race(*(append.__next__ for append in appends), rounds=60)
    row(
        "appending to ten frames, and to ten years",
        f"{1000 * young:.1f} ms",
        f"{1000 * old:.1f} ms",
        f"{old / young:.2f} x",
    )
    for append in appends:
        append.close()
    files = frames(range(1000))
    forward, backward = (
        seconds(lambda o=order: list(one_by_one(data.scratch(), o))) for order in (files, files[::-1])
    )
    row(
        "1,000 frames one by one, oldest and newest first",
        f"{forward:.1f} s",
        f"{backward:.1f} s",
        f"{backward / forward:.2f} x",
    )
