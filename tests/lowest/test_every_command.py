"""Every command and public function once, with its values checked.

`make test-lowest` runs this file with each dependency at the lowest version that pyproject.toml allows. That
environment has the user's extras, pytest, Hypothesis and boto3, and none of the other tools for tests.
"""

import csv
import io
import json

import numpy as np
import openpyxl
import pytest
import rasterio
import xarray as xr
from PIL import Image

import jma_ingest
from tests import small
from tests.deliveries import stamp
from tests.download.mirrors import DAY, PythonServer, publish_tars
from tests.processes import eventually, fetch, run
from tests.server.serving import served
from tests.servers import bucket_snapshot, seaweedfs_server
from tests.stores import assert_same, load, open_store, snapshot

# The other tests already cover these commands at the newest versions.
pytestmark = pytest.mark.lowest

STEPS = range(3)
ROW, COLUMN = 3, 3
PLACE = "--lat", 37, "--lon", 138
"""The centre of the cell in that row and column."""


@pytest.fixture
def flags(stores, small_config):
    return "--stores", stores, "--config", small_config


@pytest.fixture
def deliveries(inbox):
    for step in STEPS:
        small.tar(inbox, step)
    small.ensemble(inbox, 0, [0, 3, 6])
    return inbox


@pytest.fixture
def radar(deliveries, stores, small_config):
    """Load the deliveries with the Python function, and give the path of the radar's store."""
    load(deliveries, stores, small_config)
    return stores / "radar_1km.zarr"


def assert_has_frames(dataset, steps=STEPS):
    rain = dataset.precipitation_rate.sel(time=[stamp(small.frame_time(step)) for step in steps])
    np.testing.assert_array_equal(rain, [small.frame_values(step) for step in steps])


def assert_has_deliveries(stores):
    assert_has_frames(open_store(stores, "radar_1km"))
    forecast = open_store(stores, "epsg_japan_surface").temperature_2m.isel(init_time=0, lead_time=1)
    np.testing.assert_array_equal(forecast.sel(member=1), small.temperature(0, 3, 1))


def rain_in(table):
    return [float(row["precipitation_rate"]) for row in csv.DictReader(table.splitlines())]


def rain_at_the_place():
    return [small.frame_values(step)[ROW, COLUMN] for step in STEPS]


def test_help():
    assert "watch" in run("--help").stdout
    assert "--workers" in run("load", "--help").stdout


def test_a_wrong_call_is_explained():
    assert "--no-such-flag" in run("load", "--no-such-flag", status=2).stderr


def test_products():
    assert "radar_1km" in run("products").stdout


def test_inspect(inbox):
    assert "precipitation_rate" in run("inspect", small.frame(inbox, 0)).stdout


def test_demo(tmp_path):
    run("demo", tmp_path / "demo")
    assert open_store(tmp_path / "demo/stores", "radar_1km").precipitation_rate.max() > 0


def test_load(deliveries, stores, flags):
    run("load", deliveries, *flags)
    assert_has_deliveries(stores)


def test_load_with_workers(deliveries, stores, flags):
    run("load", deliveries, "--workers", 2, *flags)
    assert_has_deliveries(stores)


def test_watch(watch, inbox, stores, small_config):
    daemon = watch("--config", small_config, "--listen", "0")
    small.frame(inbox, 0)
    daemon.wait_for("stored in")
    eventually(lambda: b"jma_ingest_healthy 1.0" in fetch(daemon.url() + "metrics")[1])
    assert b"radar_1km" in fetch(daemon.url())[1]
    daemon.stop()
    assert_has_frames(open_store(stores, "radar_1km"), [0])


def test_watch_check(radar, inbox, flags):
    assert "The settings fit" in run("watch", inbox, "--check", *flags).stdout


def test_init(tmp_path):
    run("init", tmp_path / "etc")
    assert "radar_1km" in run("products", "--config", tmp_path / "etc/jma-ingest.toml").stdout


def test_fetch(tmp_path, stores, flags):
    publish_tars(tmp_path / "mirror", *STEPS)
    with PythonServer(tmp_path / "mirror") as mirror:
        source = "--source", mirror.url, "--from", DAY, "--to", DAY
        run("fetch", "radar_1km", *source, *flags, cwd=tmp_path, environment={"no_proxy": "127.0.0.1"})
    assert_has_frames(open_store(stores, "radar_1km"))


def test_events(radar, tmp_path, stores):
    arguments = "events", "radar_1km", "--stores", stores, "--cursor", tmp_path / "cursor", "--exec", "cat"
    assert run(*arguments).stdout.count('"kind": "stored"') == len(STEPS)
    assert run(*arguments).stdout == ""


def test_status(radar, flags):
    assert "3 delivered" in run("status", *flags, status=1).stdout  # the frames are long overdue


def test_verify_and_repair(radar, stores, flags):
    assert ": 0 faults" in run("verify", *flags).stdout
    (radar / "precipitation_rate/c.1.0.0").unlink()
    run("verify", *flags, status=1)
    run("repair", *flags)
    assert_has_deliveries(stores)


def test_extend_and_retry(radar, inbox, stores, flags):
    run("extend", "radar_1km", "--to", small.frame_time(-5).isoformat(), *flags)
    run("retry", *flags)
    assert open_store(stores, "radar_1km").time[0] <= stamp(small.frame_time(-5))
    assert_has_deliveries(stores)


def test_series(radar, stores, flags):
    run("series", "radar_1km", *flags)
    assert_has_frames(open_store(stores, "radar_1km_series"))


def test_prune(radar, stores, flags):
    run("prune", "radar_1km", "--older-than", "1d", *flags)
    assert open_store(stores, "radar_1km").precipitation_rate.isnull().all()


def test_point(radar):
    assert rain_in(run("point", radar, *PLACE, "--tz", "Asia/Tokyo").stdout) == rain_at_the_place()


def test_point_with_a_workbook(radar, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["name", "lat", "lon"])
    book.active.append(["here", 37, "138"])
    book.save(tmp_path / "places.xlsx")
    assert rain_in(run("point", radar, "--places", tmp_path / "places.xlsx").stdout) == rain_at_the_place()


def test_area(radar, tmp_path):
    """The rectangle covers the same part of the place's cell and of the next, whose values are 1 higher."""
    ring = [[138, 36.9], [139, 36.9], [139, 37.1], [138, 37.1], [138, 36.9]]
    feature = {
        "type": "Feature",
        "properties": {"name": "basin"},
        "geometry": {"type": "Polygon", "coordinates": [ring]},
    }
    (shapes := tmp_path / "basin.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": [feature]})
    )
    means = rain_in(run("area", radar, "--shapes", shapes).stdout)
    assert means == pytest.approx([value + 0.5 for value in rain_at_the_place()])


def test_plot(radar, tmp_path):
    run("plot", radar, "-o", tmp_path / "rain.png")
    with Image.open(tmp_path / "rain.png") as picture:
        assert len(picture.getcolors(2**24)) > 10


def test_export_to_netcdf(radar, tmp_path):
    run("export", radar, "-o", tmp_path / "rain.nc")
    with xr.open_dataset(tmp_path / "rain.nc") as exported:
        assert_has_frames(exported.sortby("latitude", ascending=False))


def test_export_to_geotiff(radar, tmp_path):
    run("export", radar, "-o", tmp_path / "rain.tif")
    with rasterio.open(tmp_path / "rain.tif") as exported:
        np.testing.assert_array_equal(exported.read(), [small.frame_values(step) for step in STEPS])


@pytest.mark.parametrize("chunks", [None, "auto"])
def test_open_store(radar, chunks):
    assert_has_frames(jma_ingest.open_store(radar, chunks=chunks))


def test_export_to_zarr(radar, tmp_path):
    run("export", radar, "-o", tmp_path / "peak.zarr", "--peak", "all")
    peak = xr.open_zarr(tmp_path / "peak.zarr", chunks=None).precipitation_rate_peak
    np.testing.assert_array_equal(peak, [small.frame_values(STEPS[-1])])
    run("export", radar, "-o", tmp_path / "rain.zarr")
    assert_has_frames(xr.open_zarr(tmp_path / "rain.zarr", chunks=None))


@pytest.mark.parametrize("chunks", [None, "auto"])
def test_a_peak_through_the_kernels(radar, chunks, monkeypatch):
    monkeypatch.setattr("jma_ingest.query.adding.MOST_VALUES_FOR_NUMPY", 0)
    peaks = jma_ingest.grid(radar, sum="20min", every="10min", peak="all", chunks=chunks).isel(time=0).load()
    np.testing.assert_allclose(peaks.precipitation_sum_20min_peak, small.frame_values(1.5) / 3, rtol=1e-6)
    assert (peaks.precipitation_sum_20min_peak_time == stamp(small.frame_time(2))).all()
    totals = jma_ingest.point(radar, lat=40, lon=135, sum="20min", time="latest")
    assert totals.precipitation_sum_20min.item() == 0.5


def test_serve(radar, stores):
    with served(stores) as server:
        query = {"store": "radar_1km", "lat": 37, "lon": 138}
        assert rain_in(server.get("api/point", **query, format="csv").text) == rain_at_the_place()
        table = server.json("api/point", **query, sum=["10min", "20min"], allow_missing="5%", time="latest")
        assert table["rows"] == [["2024-01-10T12:20:00+00:00", pytest.approx(29 / 6), 1, 9.5, 1]]
        assert "no option from" in server.refusal("api/point", 400, **query, **{"from": "now"})
        assert "needs sum" in server.refusal("api/point", 400, **query, every="1h")
        assert (
            rain_in(run("point", f"{server.url}stores/radar_1km.zarr", *PLACE).stdout) == rain_at_the_place()
        )

        tile = Image.open(io.BytesIO(server.get("tiles/radar_1km/8/226/99.png").content)).convert("RGBA")
        assert tile.getpixel((0, 255)) == (0xFA, 0xF5, 0, 255)  # 29 mm/h is yellow.
        outside = Image.open(io.BytesIO(server.get("tiles/radar_1km/8/0/0.png").content)).convert("RGBA")
        assert outside.getpixel((0, 0)) == (0x80, 0x80, 0x80, 0x73)
        with server.events(store="radar_1km") as messages:
            assert [next(messages)["data"].get("kind") for _ in range(2)] == [None, "stored"]
        for path in ("", "viewer/leaflet/leaflet.js", "api/stores", "api/status", "openapi.json"):
            assert server.get(path).status_code == 200


def test_read_grib(inbox):
    (field,) = jma_ingest.read_grib(small.frame(inbox, 0))
    np.testing.assert_array_equal(field.values, small.frame_values(0))


def test_the_xarray_engine(inbox, small_config):
    with xr.open_dataset(small.frame(inbox, 0), engine="jma", config=small_config) as delivered:
        np.testing.assert_array_equal(delivered.precipitation_rate.squeeze(), small.frame_values(0))


def test_s3(radar, deliveries, stores, small_config, tmp_path, tool, monkeypatch):
    tool("weed")
    location = "s3://weather/a b#c%20"
    flags = "--stores", location, "--config", small_config
    with seaweedfs_server() as server:
        for name, value in (server.environment | {"XDG_STATE_HOME": str(tmp_path / "state")}).items():
            monkeypatch.setenv(name, value)
        run("load", deliveries, *flags)
        assert_same(bucket_snapshot(location), snapshot(stores))
        assert ": 0 faults" in run("verify", *flags).stdout
        assert rain_in(run("point", f"{location}/radar_1km.zarr", *PLACE).stdout) == rain_at_the_place()
