"""Totals and peaks are read from a bucket tile by tile, as they are from a disk."""

import pickle

import pytest
import xarray as xr

import jma_ingest
from tests import small
from tests.backends.buckets import on_both_servers
from tests.stores import load


@on_both_servers
def test_a_rolling_peak_is_the_same_in_a_bucket(bucket, inbox, stores, small_config, monkeypatch):
    frames = [small.frame(inbox, step) for step in range(24) if step != 20]
    for place in (bucket, stores):
        load(frames, place, small_config)
    options = {"sum": "1h", "every": "10min", "peak": "all", "allow_missing": 0.2}
    expected = jma_ingest.grid(stores / "radar_1km.zarr", **options).load()
    assert expected.precipitation_sum_1h_peak[0, 0, 0].item() == pytest.approx((18 + 19 + 21 + 22 + 23) / 6)

    monkeypatch.setattr("jma_ingest.query.adding.MOST_VALUES_FOR_NUMPY", 0)
    monkeypatch.setattr("jma_ingest.query.adding._FEWEST_CELLS_FOR_TILES", 0)
    sent = pickle.dumps(jma_ingest.grid(f"{bucket}/radar_1km.zarr", **options))
    xr.testing.assert_identical(pickle.loads(sent).load(), expected)
