import pickle

import numpy as np

import jma_ingest
from jma_ingest.backends import open_storage
from tests import small
from tests.backends.buckets import on_both_servers
from tests.processes import call
from tests.servers import bucket_snapshot
from tests.stores import assert_same, load, snapshot


@on_both_servers
def test_a_series_is_built_cleared_moved_repaired_and_read(bucket, inbox, stores, small_config):
    for place in (bucket, stores):
        flags = "--stores", place, "--config", small_config
        load([small.frame(inbox, step) for step in range(0, 40, 8)], place, small_config)
        call("series", *flags)
        opened = pickle.dumps(jma_ingest.open_store(f"{place}/radar_1km.zarr"))
        load(small.frame(inbox / "b", 8, values=small.frame_values(99)), place, small_config)
        call("extend", "--to", small.frame_time(-1100).isoformat(), *flags)
        assert "built 1 block" in call("series", *flags)
        rain = pickle.loads(opened).precipitation_rate[:, 0, 0].values
        np.testing.assert_array_equal(rain[::8], [0, 99, 16, 24, 32])
    open_storage(bucket).remove(["radar_1km_series.zarr/present/c.0", "radar_1km.zarr/zarr.json"])
    assert "2 faults, all mended" in call("repair", "--stores", bucket, "--config", small_config)
    assert_same(bucket_snapshot(bucket), snapshot(stores))
