"""A Zarr export is a plain store that xarray and an older GDAL read, and it never replaces anything else."""

import json
import subprocess

import numpy as np
import pytest
import xarray as xr

import jma_ingest
from tests import small
from tests.processes import call, run_here
from tests.stores import contents, load


@pytest.fixture
def radar(inbox, stores, small_config):
    load([small.frame(inbox, step) for step in range(7)], stores, small_config)
    return stores / "radar_1km.zarr"


@pytest.fixture
def cut(tmp_path):
    return tmp_path / "cut.zarr"


def test_every_run_with_the_leads_that_each_has(inbox, stores, small_config, cut):
    load([small.ensemble(inbox, 0, [0, 3, 6]), small.ensemble(inbox, 12, [3, 6, 9])], stores, small_config)
    store = stores / "epsg_japan_surface.zarr"
    call("export", store, "-o", cut, "--run", "all")
    found = xr.open_zarr(cut, chunks=None)
    assert found.temperature_2m.dims == ("init_time", "lead_time", "member", "latitude", "longitude")
    assert (found.lead_time / np.timedelta64(1, "h")).values.tolist() == [0, 3, 6, 9]
    first, second = found.temperature_2m.sel(member=1)
    np.testing.assert_array_equal(first[:3], [small.temperature(0, lead, 1) for lead in (0, 3, 6)])
    np.testing.assert_array_equal(second[1:], [small.temperature(12, lead, 1) for lead in (3, 6, 9)])
    assert first[3].isnull().all()
    assert found.precipitation_period[0].values.tolist()[1:3] == [10800, 10800]
    expected = jma_ingest.grid(store, run="all").drop_vars("valid_time")
    xr.testing.assert_equal(found.drop_vars("precipitation_period"), expected)
    assert "end the name in .zarr" in run_here("export", store, "-o", "a.nc", "--run", "all", status=2).stderr


def test_gdal_places_it(radar, cut, tool):
    call("export", radar, "-o", cut, "--sum", "1h", "--time", "latest")
    name = f'ZARR:"{cut}":/precipitation_sum_1h:0'
    info = json.loads(subprocess.check_output([tool("gdalinfo"), "-json", name]))
    np.testing.assert_allclose(info["geoTransform"], [134.5, 1, 0, 40.5, 0, -1])
    assert "JMA grid" in info["coordinateSystem"]["wkt"]
    value = subprocess.check_output([tool("gdallocationinfo"), "-valonly", "-geoloc", name, "136", "39"])
    assert float(value) == sum(small.frame_values(step)[1, 1] for step in range(1, 7)) / 6


def test_only_an_earlier_export_is_replaced(radar, stores, cut):
    call("export", radar, "-o", cut)
    call("export", radar, "-o", cut, "--sum", "1h")
    assert list(xr.open_zarr(cut)) == ["precipitation_sum_1h"]

    own = cut.with_name("own.zarr")
    xr.open_zarr(cut).drop_encoding().to_zarr(own, zarr_format=2)
    assert "not an earlier export" in run_here("export", radar, "-o", own, status=2).stderr
    before = contents(stores)
    assert "not an earlier export" in run_here("export", radar, "-o", radar, status=2).stderr
    assert contents(stores) == before


def test_a_failed_export_leaves_the_earlier_one(radar, cut, tmp_path):
    call("export", radar, "-o", cut)
    before = sorted(tmp_path.iterdir())
    max((radar / "precipitation_rate").glob("c.*")).write_bytes(b"damaged")
    assert "damaged" in run_here("export", radar, "-o", cut, "--sum", "1h", status=1).stderr
    assert list(xr.open_zarr(cut)) == ["precipitation_rate"]
    assert sorted(tmp_path.iterdir()) == before
