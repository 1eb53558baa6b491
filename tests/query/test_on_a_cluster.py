"""A Dask cluster gives the same maps as one process does, from real frames that go through the kernels."""

import numpy as np
import pytest
import xarray as xr
from distributed import Client

import jma_ingest
from tests import small
from tests.deliveries import RADAR_1KM, retimed
from tests.processes import call, run, run_here
from tests.servers import dask_cluster
from tests.stores import load, open_store

pytestmark = pytest.mark.integration

BOX = 41, 46, 137, 144
PEAK = "--box", ",".join(map(str, BOX)), "--sum", "20min", "--every", "10min", "--peak", "all"


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    with dask_cluster(tmp_path_factory.mktemp("dask")) as cluster:
        yield cluster.address


@pytest.fixture
def radar(samples, inbox, stores):
    load([retimed(samples / RADAR_1KM, small.frame_time(step), inbox) for step in range(4)], stores)
    return stores / "radar_1km.zarr"


@pytest.fixture
def expected(radar, stores):
    """Give the rain of 20 minutes in the box. Every frame is the same, so that is also the peak."""
    rates = open_store(stores, "radar_1km").precipitation_rate[-1]
    rain = rates.sel(latitude=slice(46, 41), longitude=slice(137, 144)).values / 3
    assert np.isnan(rain).any()
    assert (rain > 0).any()
    return rain


def test_export(radar, expected, scheduler, tmp_path):
    call("export", radar, *PEAK, "-o", tmp_path / "alone.nc")
    alone = xr.load_dataset(tmp_path / "alone.nc")
    np.testing.assert_allclose(alone.precipitation_sum_20min_peak[0], expected, rtol=1e-6)
    for cluster in (("--scheduler", scheduler), ("--workers", 2)):
        run("export", radar, *PEAK, "-o", tmp_path / "shared.nc", *cluster)
        xr.testing.assert_identical(xr.load_dataset(tmp_path / "shared.nc"), alone)


def test_a_damaged_frame_is_named_by_the_worker_that_meets_it(radar, scheduler, tmp_path):
    (shard := max((radar / "precipitation_rate").glob("c.*"))).write_bytes(b"damaged")
    done = run_here("export", radar, *PEAK, "-o", tmp_path / "a.nc", "--scheduler", scheduler, status=1)
    assert shard.name in done.stderr
    assert not (tmp_path / "a.nc").exists()


def test_grid_under_a_distributed_client(radar, expected, scheduler):
    peaks = jma_ingest.grid(radar, box=BOX, sum="20min", every="10min", peak="all", chunks="auto")
    assert peaks.chunks["latitude"] == (240, 240, 120)
    with Client(scheduler) as client, pytest.MonkeyPatch.context() as patch:
        patch.delattr("jma_ingest.query.grids.Grid.read")  # So only a worker can do the work.
        found = client.compute(peaks).result()
    np.testing.assert_allclose(found.precipitation_sum_20min_peak[0], expected, rtol=1e-6)
    times = found.precipitation_sum_20min_peak_time[0].values
    np.testing.assert_array_equal(np.isnat(times), np.isnan(expected))
    assert set(times[~np.isnat(times)]) == {np.datetime64("2024-01-10T12:10", "ns")}
