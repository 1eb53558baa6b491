"""GDAL's own commands and rioxarray read the GeoTIFF exports."""

import json
import resource
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest
import rasterio
import rioxarray
from typer import BadParameter

from jma_config.values import SettingsError
from jma_ingest.query.grids import Task
from jma_ingest.synthetic import generate
from jma_ingest.synthetic.grib2 import SEA_LEVEL, Field, Grid, Surface
from jma_ingest.synthetic.packing import Complex
from tests import small
from tests.deliveries import RADAR_TAR, RUN, TEMPERATURE, deliver, flat, retimed
from tests.processes import call
from tests.stores import load, open_store


@pytest.fixture
def tif(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out" / "雨 #1.tif"


@pytest.fixture
def info(tool, tif):
    return lambda: json.loads(subprocess.check_output([tool("gdalinfo"), "-json", tif]))


@pytest.fixture
def values_at(tool, tif):
    def values_at(*places):
        """Return the value of every band, place by place."""
        lines = "".join(f"{longitude} {latitude}\n" for latitude, longitude in places)
        command = [tool("gdallocationinfo"), "-valonly", "-wgs84", tif]
        return list(map(float, subprocess.check_output(command, input=lines, text=True).split()))

    return values_at


@pytest.fixture
def radar(inbox, stores, small_config):
    load([small.frame(inbox, step) for step in (0, 1, 3)], stores, small_config)
    return stores / "radar_1km.zarr"


def test_a_band_for_each_time(radar, tif, info, values_at):
    call("export", radar, "-o", tif, "--tz", "Asia/Tokyo")
    bands = info()["bands"]
    assert [band["description"] for band in bands] == [f"2024-01-10T12:{step}0:00Z" for step in range(4)]
    assert {(band["noDataValue"], band["unit"]) for band in bands} == {("NaN", "mm/h")}
    assert bands[0]["metadata"][""] == {"period_start": "2024-01-10T11:50:00Z"}
    assert info()["geoTransform"] == [134.5, 1, 0, 40.5, 0, -1]
    np.testing.assert_array_equal(values_at((39, 137)), [10, 11, np.nan, 13])
    assert list(tif.parent.iterdir()) == [tif]


@pytest.mark.parametrize("many_bands", [False, True])
def test_real_radar_is_cloud_optimised(samples, inbox, stores, tif, info, values_at, monkeypatch, many_bands):
    if many_bands:
        monkeypatch.setattr("jma_ingest.output.exports.geotiff._VALUES_IN_A_TILE", 256 * 256)
    monkeypatch.setattr("jma_ingest.query.grids._VALUES_IN_A_BAND", 1000)  # so that it goes in strips
    load([retimed(samples / RADAR_TAR, small.frame_time(step), inbox) for step in (0, 1)], stores)
    call("export", stores / "radar_1km.zarr", "-o", tif, "--box", "41,46,137,144")
    stored = open_store(stores, "radar_1km").precipitation_rate
    stored = stored.sel(latitude=slice(46, 41), longitude=slice(137, 144)).load()
    with rioxarray.open_rasterio(tif) as found:
        np.testing.assert_array_equal(found, stored)
        np.testing.assert_allclose(found.y, stored.latitude, atol=2e-6, rtol=0)
        np.testing.assert_allclose(found.x, stored.longitude, atol=2e-6, rtol=0)
    peak = stored.isel(stored.argmax(...))
    assert values_at((peak.latitude.item(), peak.longitude.item())) == [peak.item()] * 2
    structure = info()["metadata"]["IMAGE_STRUCTURE"]
    if many_bands:
        assert structure["INTERLEAVE"] == "BAND"
    else:
        assert structure["LAYOUT"] == "COG"
    assert [overview["size"] for overview in info()["bands"][1]["overviews"]] == [[280, 300], [140, 150]]
    with rasterio.open(tif) as file:
        # The index comes first, then the overviews from the smallest, and then the values.
        index, tiles = (
            [int(file.get_tag_item(item, "TIFF", 1, level)) for level in (1, 0, None)]
            for item in ("IFD_OFFSET", "BLOCK_OFFSET_0_0")
        )
        assert max(index) < tiles[0] < tiles[1] < tiles[2]
        coarse = file.read(2, out_shape=(150, 140))
    assert {0} < set(coarse[np.isfinite(coarse)]) <= set(np.unique(stored))


def test_a_box_in_the_west_or_across_greenwich(inbox, stores, tif, info, values_at):
    grid = Grid(73, 144, 90, -90, 0, 357.5)
    values = np.tile(np.arange(144), (73, 1))
    values[15] += 1000  # This is the row at 52.5 N.
    field = Field((0, 3, 1), grid, values, surface=SEA_LEVEL, member=0, packing=Complex())
    load(deliver(inbox, [field], "EPSW_GPV_Rgl_FD00-08_grib2.bin"), stores)
    for box, west, east in [
        ("50,55,-5,2.5", -5, 2.5),
        ("50,55,355,2.5", -5, 2.5),
        ("50,55,-80,-76", -80, -77.5),
        ("50,55,280,284", -80, -77.5),
        ("-90,90,-180,180", -180, 177.5),
    ]:
        call("export", stores / "epsw_global.zarr", f"--box={box}", "--member", 0, "-o", tif)
        assert info()["geoTransform"][0] == west - 1.25
        assert values_at((52.5, west), (52.5, east)) == [1000 + end % 360 / 2.5 for end in (west, east)]


def test_several_fields_are_refused_until_one_is_chosen(inbox, stores, tif, info, values_at):
    load(generate("epsg_japan_pressure", RUN, inbox, codes=[TEMPERATURE, (0, 3, 5)]), stores)
    store = stores / "epsg_japan_pressure.zarr"
    choices = r"--var \(geopotential_height, temperature\) and one --level \(925, .*--member \(-25 to 25\)"
    with pytest.raises(SettingsError, match=choices):
        call("export", store, "-o", tif)
    assert not list(tif.parent.iterdir())
    call("export", store, "-o", tif, "--var=temperature", "--level=850", "--member=-1", "--units=familiar")
    stored = open_store(stores, "epsg_japan_pressure").temperature[0, :3]
    kelvins = stored.sel(member=-1, level=850, latitude=35.25, longitude=135)
    np.testing.assert_allclose(values_at((35.25, 135)), kelvins - 273.15, atol=1e-3)
    tags = info()["metadata"][""]
    assert tags["variable"] == "temperature_850hPa"
    assert tags["member"] == "-1"
    assert tags["units"] == "degC"


def test_wind_and_totals(inbox, stores, small_config, tif, values_at):
    wind = [flat(value, (0, 2, value - 1), small.GRID, surface=Surface.height(10)) for value in (3, 4)]
    load([deliver(inbox, wind), small.ensemble(inbox, 0, [3, 6])], stores, small_config)
    flags = stores / "epsg_japan_surface.zarr", "--member", 0, "-o", tif
    call("export", *flags, "--var", "wind_speed_10m")
    np.testing.assert_array_equal(values_at((39, 137)), [5, np.nan, np.nan])
    call("export", *flags, "--sum", "6h")
    np.testing.assert_array_equal(values_at((39, 137)), [np.nan, 18])


def test_a_map_of_chances_reaches_a_gis(inbox, stores, small_config, tif):
    load(small.ensemble(inbox, 0, [0, 3, 6]), stores, small_config)  # The members get 12, 18 and 24 mm.
    asked = (
        "export",
        stores / "epsg_japan_surface.zarr",
        "-o",
        tif,
        "--sum",
        "6h",
        "--lead",
        "6h",
        "--above",
        15,
    )
    call(*asked)
    with rasterio.open(tif) as file:
        np.testing.assert_allclose(file.read(), np.full((1, 6, 8), 200 / 3))
        assert file.units == ("%",)
        assert file.tags()["variable"] == "precipitation_sum_6h_above_15"
    with pytest.raises(SettingsError, match=r"one statistic \(mean, above_15\)"):
        call(*asked, "--mean")


def test_more_times_than_a_tiff_has_bands(radar, inbox, stores, small_config, tif):
    load(small.frame(inbox, 2**16 - 1), stores, small_config)
    with pytest.raises(SettingsError, match="at most 65,535 times, not 65,536"):
        call("export", radar, "-o", tif)


def test_a_read_that_is_repeated_replaces_the_first(radar, inbox, stores, small_config, tif, monkeypatch):
    evaluate = Task.evaluate
    corrections = [small.frame(inbox / "new", 1, values=small.frame_values(50))]

    def evaluate_then_correct(*arguments):
        found = evaluate(*arguments)
        if corrections:
            load(corrections.pop(), stores, small_config)
        return found

    monkeypatch.setattr(Task, "evaluate", evaluate_then_correct)
    call("export", radar, "-o", tif)
    with rasterio.open(tif) as file:
        np.testing.assert_array_equal(file.read(2), small.frame_values(50))


@contextmanager
def files_of_at_most(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_write_that_fails_leaves_the_old_file(samples, stores, tif):
    load(samples / RADAR_TAR, stores)
    command = "export", stores / "radar_1km.zarr", "-o", tif, "--box", "43,46,138,142"
    call(*command)
    whole = tif.read_bytes()
    for size in range(100, len(whole), len(whole) // 8):
        with pytest.raises(BadParameter, match="is the disk full"), files_of_at_most(size):
            call(*command)
        assert list(tif.parent.iterdir()) == [tif]
        assert tif.read_bytes() == whole


def test_a_grid_of_one_row_cannot_be_placed(inbox, stores, config, tif):
    row = Field(TEMPERATURE, Grid(1, 8, 40, 40, 135, 142), np.ones((1, 8)), surface=Surface.pressure(500))
    grid = "grid = { rows = 1, columns = 8, north = 40, south = 40, west = 135, east = 142 }"
    load(
        deliver(inbox, [row], "GSM_GPV_Rgl_FD0000_grib2.bin"),
        stores,
        config(f"[products.gsm_global]\n{grid}"),
    )
    with pytest.raises(SettingsError, match="a single row or column"):
        call("export", stores / "gsm_global.zarr", "--level", 500, "-o", tif)
    assert not any(tif.parent.iterdir())
