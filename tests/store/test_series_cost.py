"""Building a block of a series takes work in proportion to its data, and gives the same values."""

import random

import numpy as np
import pytest

from jma_ingest.backends.local import LocalStorage
from jma_ingest.zarr_io import tiling
from tests import small
from tests.deliveries import TEMPERATURE, deliver
from tests.processes import call
from tests.series import FIRST_STEP
from tests.stores import load, open_store, present_part

GRID = small.Grid(500, 700, 45, 30, 125, 150)
"""The grid has several tiles, of which the last row and column are only partly used."""
SETTINGS = """[products.sensor]
    files = ["SENSOR_*"]
    kind = "observation"
    step = "10min"
"""


def observation(inbox, step, values, packing):
    field = small.Field(TEMPERATURE, GRID, values.astype(np.float32), packing=packing)
    return deliver(inbox, [field], "SENSOR_field.bin", small.frame_time(FIRST_STEP + step))


def radar_levels():
    return small.RunLength(tuple(range(200)))


def random_field(chance):
    """Return one value or none everywhere, perhaps with a rectangle of another value and one of many."""
    values = np.full((GRID.rows, GRID.columns), chance.choice([np.nan, 0, 0, 7]), float)
    values[-1, -1] = 0 if np.isnan(values[-1, -1]) else values[-1, -1]
    for patch in chance.sample([np.nan, 3, np.arange(90) % 50], chance.randrange(3)):
        top, left = chance.randrange(400), chance.randrange(600)
        values[top : top + 70, left : left + 90] = patch
    return values


@pytest.mark.parametrize("version", [pytest.param(1, marks=pytest.mark.integration), 2])
@pytest.mark.parametrize("packing", [radar_levels(), small.Simple(0)], ids=["zstd", "blosc"])
def test_sparse_and_full_blocks_have_the_bits_of_their_frames(
    inbox, stores, config, monkeypatch, version, packing
):
    monkeypatch.setattr("jma_ingest.plan.planner.FORMAT_VERSION", version)
    monkeypatch.setattr("jma_ingest.stores.series.sizing._MOST_STEPS", 12)
    monkeypatch.setattr("jma_ingest.stores.series.sizing._SHARD_VALUES", 12 * 240 * 320 * version)
    chance = random.Random(version)
    for block, count in enumerate([1, 4, 12]):
        for step in chance.sample(range(12), count):
            is_noisy = count == 12 and step < 8
            noise = np.arange(GRID.columns) % 9 if is_noisy else 0
            observation(inbox, 12 * block + step, random_field(chance) + noise, packing)
    load(inbox, stores, config(SETTINGS))
    call("series", "--stores", stores)
    frames = open_store(stores, "sensor")
    (name,) = frames.data_vars
    series = open_store(stores, "sensor_series").sel(time=frames.time)
    assert series[name].values.tobytes() == frames[name].values.tobytes()


def test_one_frame_that_is_mostly_dry_takes_little_work(inbox, stores, config, monkeypatch):
    values = np.zeros((GRID.rows, GRID.columns))
    values[:, 400:] = np.nan
    values[3, 3] = 5
    load(observation(inbox, 0, values, radar_levels()), stores, config(SETTINGS))
    compressed, compress = [], tiling.compress_zstd_tiles
    monkeypatch.setattr(
        tiling, "compress_zstd_tiles", lambda chunks: compressed.append(1) or compress(chunks)
    )
    call("series", "--stores", stores)
    assert 0 < len(compressed) < 60  # Over 400 chunks have values.
    (series,) = present_part(open_store(stores, "sensor_series")).data_vars.values()
    np.testing.assert_array_equal(series[0, :40, 380:420], values[:40, 380:420])


def test_a_frame_has_its_index_read_once_for_many_shards(inbox, stores, config, monkeypatch):
    values = np.full((GRID.rows, GRID.columns), np.nan)
    values[0, 0] = 1
    load(observation(inbox, 0, values, radar_levels()), stores, config(SETTINGS))
    keys, read_tail = [], LocalStorage.read_tail
    monkeypatch.setattr(
        LocalStorage, "read_tail", lambda self, key, size: keys.append(key) or read_tail(self, key, size)
    )
    call("series", "--stores", stores)
    assert len([key for key in keys if key.startswith("sensor.zarr/")]) == 1
