import pickle
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import jma_ingest
from jma_ingest.synthetic import generate
from tests import small
from tests.deliveries import RADAR_1KM, RADAR_TAR, RUN, hours, retimed, stamp
from tests.servers import dask_cluster
from tests.stores import load, open_store


@pytest.mark.parametrize(
    ("product", "store"),
    [
        ("radar_echo_top", "radar_echo_top"),
        ("epsg_japan_pressure", "epsg_japan_pressure"),
        ("epsg_japan_surface", "epsg_japan_surface_latest"),
        ("eps1_members", "eps1_members"),
        ("eps1_guidance", "eps1_guidance"),
    ],
)
def test_it_has_the_names_and_values_that_xarray_gives(inbox, stores, product, store):
    load(generate(product, RUN, inbox, **({"leads": hours(24)} if "eps1" in product else {})), stores)
    plain = open_store(stores, store)
    plain = plain.rename(method="formula") if "method" in plain.dims else plain
    cuts = [
        {"lead_time": slice(3)},
        {
            "lead_time": [0, 0],
            "member": [26, 24],
            "level": 1,
            "latitude": [60, 3, 4],
            "longitude": slice(70, 9, -7),
        },
        {"lead_time": 0, "init_time": -1, "valid_time": -1, "time": 0, "latitude": 50, "longitude": [1, 80]},
        {"latitude": slice(0), "region": slice(0)},
    ]
    for cut, chunks in zip(cuts, (None, None, "auto", None), strict=True):
        ours = jma_ingest.open_store(stores / f"{store}.zarr", chunks, bookkeeping=True)
        xr.testing.assert_identical(
            *(side.isel(cut, missing_dims="ignore").compute() for side in (ours, plain))
        )


def test_crops_of_real_radar_have_the_files_values(samples, inbox, stores):
    """They end in every part of a tile, and cross missing tiles and a time that has no frame."""
    load([retimed(samples / RADAR_1KM, RUN + lead, inbox) for lead in hours(0, 1)], stores)
    rain = jma_ingest.open_store(stores / "radar_1km.zarr").precipitation_rate
    frame = jma_ingest.read_grib(samples / RADAR_1KM)[0].values
    anywhere = np.random.default_rng(0).integers((3100, 2300), size=(40, 2)).tolist()
    # Of the lower tile, these take 101, 102 and 103 rows, and 102 rows fit in zstd's first block.
    at_the_end_of_a_block = [(top, 1200) for top in (1285, 1286, 1287)]
    for top, left in anywhere + at_the_end_of_a_block:
        window = np.s_[top : top + 256, left : left + 256]
        crop = rain[:, *window].values
        np.testing.assert_array_equal(crop[[0, -1]], [frame[window]] * 2)
        assert np.isnan(crop[1:-1]).all()


def test_many_times_in_any_order_are_read_on_threads(inbox, stores, small_config, monkeypatch):
    monkeypatch.setattr("jma_ingest.stores.reading.values._VALUES_WORTH_THREADS", {"zstd": 0})
    monkeypatch.setattr("jma_ingest.stores.reading.values._FRAMES_AT_ONCE", {"zstd": 2})
    load([small.frame(inbox, step) for step in range(20) if step != 5], stores, small_config)
    expected = np.stack([small.frame_values(step) for step in range(20)])
    expected[5] = np.nan
    rain = jma_ingest.open_store(stores / "radar_1km.zarr").precipitation_rate
    order = [*np.random.default_rng(0).permutation(20), 5, 3]
    np.testing.assert_array_equal(rain[order], expected[order])


def test_reading_does_not_change_a_datasets_pickle(inbox, stores, small_config):
    """Dask names its results after the pickle."""
    load(small.frame(inbox, 0), stores, small_config)
    rain = jma_ingest.open_store(stores / "radar_1km.zarr").precipitation_rate.variable
    before = pickle.dumps(rain)
    np.testing.assert_array_equal(rain[0], small.frame_values(0))
    assert pickle.dumps(rain) == before


def test_a_table_has_one_row_for_each_time(samples, inbox, stores, small_config):
    load(samples / RADAR_TAR, stores)
    load(small.ensemble(inbox, 0, [3, 6]), stores, small_config)
    place = {"latitude": 37, "longitude": 138, "method": "nearest"}
    assert len(jma_ingest.open_store(stores / "radar_1km.zarr").sel(**place).to_dataframe()) == 1
    table = (
        jma_ingest.open_store(stores / "epsg_japan_surface_latest.zarr")
        .sel(**place)
        .sel(member=0)
        .to_dataframe()
    )
    assert table.precipitation.sum() == small.total_rain(0, 6, 0)[0, 0]


def test_it_stays_right_when_leads_and_runs_are_inserted(inbox, stores, small_config):
    load(small.ensemble(inbox, 12, [3, 6]), stores, small_config)
    runs = pickle.loads(pickle.dumps(jma_ingest.open_store(stores / "epsg_japan_surface.zarr")))
    load([small.ensemble(inbox, 0, [3, 6]), small.ensemble(inbox, 12, [4])], stores, small_config)
    step = runs.sel(lead_time=np.timedelta64(6, "h"), member=0).squeeze()
    np.testing.assert_array_equal(step.temperature_2m, small.temperature(12, 6, 0))
    assert step.precipitation.max() == 6
    assert step.precipitation_period == np.timedelta64(2, "h")


def test_two_openings_share_no_dask_results(inbox, stores, small_config):
    load(small.frame(inbox, 0), stores, small_config)
    path = stores / "radar_1km.zarr"
    opened = [jma_ingest.open_store(path, chunks).chunk() for chunks in (None, None, "auto", "auto")]
    assert len({dataset.precipitation_rate.data.name for dataset in opened}) == 4


def test_dask_chunks_are_of_a_sensible_size_in_ten_years(samples, inbox, stores):
    load([retimed(samples / RADAR_1KM, RUN.replace(year=year), inbox) for year in (2014, 2024)], stores)
    rain = jma_ingest.open_store(stores / "radar_1km.zarr", chunks="auto").precipitation_rate
    assert 32e6 < 4 * np.prod(rain.data.chunksize) <= 2**27
    np.testing.assert_array_equal(
        rain.sel(time=stamp(RUN)), jma_ingest.read_grib(samples / RADAR_1KM)[0].values
    )


@pytest.mark.integration
def test_it_and_the_engine_under_a_distributed_client(inbox, stores, tmp_path, small_config, monkeypatch):
    files = [small.frame(inbox, step) for step in range(4)]
    load(files, stores, small_config)
    monkeypatch.chdir(tmp_path)  # the workers have another working folder
    expected = sum(map(small.frame_values, range(4)))
    with dask_cluster(tmp_path) as cluster, cluster.client.as_current():
        datasets = (
            jma_ingest.open_store("stores/radar_1km.zarr", chunks={"time": 1}),
            xr.open_mfdataset(files, engine="jma", config=small_config, parallel=True, data_vars="minimal"),
        )
        for dataset in datasets:
            total = cluster.client.compute(dataset.precipitation_rate.sum("time").data).result()
            np.testing.assert_array_equal(total, expected)


def test_it_does_not_load_numba(inbox, stores, small_config):
    load(small.frame(inbox, 0), stores, small_config)
    script = (
        "import jma_ingest, sys; jma_ingest.open_store(sys.argv[1]).load(); print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script, stores / "radar_1km.zarr"]) == b"False\n"
