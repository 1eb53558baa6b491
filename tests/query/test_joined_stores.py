"""Stores that are joined in time give one record."""

import jma_ingest
from tests import small
from tests.deliveries import named, write
from tests.stores import load


def test_a_total_that_lies_wholly_outside_one_of_the_stores(inbox, stores, small_config):
    for step in range(7):
        small.frame(inbox, step)
    analysis = named(small.frame_time(18), "SRF_GPV_Ggis1km_Prr60lv_ANAL_grib2.bin")
    write(inbox / analysis, small.frame_bytes(18, (0, 1, 200), minutes=60))
    load(inbox, stores, small_config)
    joined = stores / "radar_1km.zarr", stores / "rain_analysis.zarr"
    found = jma_ingest.point(joined, lat=40, lon=135, sum="1h", time="latest")
    assert found.precipitation_sum_1h.item() == sum(range(1, 7)) / 6
    assert found.source.item() == "radar_1km"
