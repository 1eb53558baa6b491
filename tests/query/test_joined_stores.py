"""Stores that are joined in time give one record."""

import jma_ingest
from tests import small
from tests.deliveries import named, write
from tests.stores import load


def analysis(folder, step):
    name = named(small.frame_time(step), "SRF_GPV_Ggis1km_Prr60lv_ANAL_grib2.bin")
    write(folder / name, small.frame_bytes(step, (0, 1, 200), minutes=60))


def test_a_total_that_lies_wholly_outside_one_of_the_stores(inbox, stores, small_config):
    for step in range(7):
        small.frame(inbox, step)
    analysis(inbox, 18)
    load(inbox, stores, small_config)
    joined = stores / "radar_1km.zarr", stores / "rain_analysis.zarr"
    found = jma_ingest.point(joined, lat=40, lon=135, sum="1h", time="latest")
    assert found.precipitation_sum_1h.item() == sum(range(1, 7)) / 6
    assert found.source.item() == "radar_1km"


def test_an_analysed_hour_stands_in_for_a_frame_that_is_lost_on_the_half_hour(inbox, stores, small_config):
    """The analysis also has an hour that ends with the lost frame, but that one starts too early."""
    for step in 1, 2, 4, 5, 6:
        small.frame(inbox, step)
    for step in 3, 6:
        analysis(inbox, step)
    load(inbox, stores, small_config)
    joined = stores / "radar_1km.zarr", stores / "rain_analysis.zarr"
    found = jma_ingest.point(joined, lat=40, lon=135, sum="1h", time="latest")
    assert found.precipitation_sum_1h.item() == 6
    assert found.source.item() == "rain_analysis"
