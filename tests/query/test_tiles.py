"""Tiles that repeat from frame to frame are passed over, and still count for the time that they last."""

import numpy as np
import pytest
import xarray as xr

import jma_ingest
from tests import small
from tests.stores import load

DRY = np.where(np.arange(48).reshape(6, 8) < 10, np.nan, 0).astype(np.float32)
"""This frame has no rain, and its first cells are out of the radars' range."""
WET = small.frame_values(1)


@pytest.mark.parametrize(
    "options",
    [
        {"sum": "1h"},
        {"sum": "all"},
        {"sum": "1h", "every": "10min"},
        {"sum": "30min", "peak": "all"},
        {"sum": "1h", "every": "10min", "peak": "all"},
        {"peak": "all"},
    ],
)
def test_repeated_chunks_give_what_numpy_gives(inbox, stores, small_config, monkeypatch, options):
    frames = [*[DRY] * 9, *[WET] * 8, *[DRY] * 5, WET, *[np.full_like(DRY, np.nan)] * 3, *[DRY] * 5]
    load(
        [small.frame(inbox, step, values=values) for step, values in enumerate(frames)], stores, small_config
    )
    store = stores / "radar_1km.zarr"
    expected = jma_ingest.grid(store, allow_missing=0.8, **options).load()
    values, *_, covers = expected.values()
    assert (values > 0).any()
    assert ((covers > 0) & (covers < 1)).any()

    monkeypatch.setattr("jma_ingest.query.adding.MOST_VALUES_FOR_NUMPY", 0)
    monkeypatch.setattr("jma_ingest.query.adding._FEWEST_CELLS_FOR_TILES", 0)
    xr.testing.assert_identical(jma_ingest.grid(store, allow_missing=0.8, **options).load(), expected)
