import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from matplotlib import rc_context
from PIL import Image

from jma_config.values import SettingsError
from jma_ingest.output.pictures.maps import Map
from jma_ingest.output.pictures.rain_classes import RATE_BOUNDS, classify
from jma_ingest.query.grids import cut_for
from jma_ingest.query.options import Query
from jma_ingest.query.planning import plan_query
from jma_ingest.synthetic import generate
from tests import small
from tests.deliveries import RADAR_TAR, RUN, TEMPERATURE
from tests.processes import call, run_here
from tests.stores import load, open_store


def where(picture, colour):
    """Return the rows and columns that have a colour, left of the colour bar, as fractions of the picture."""
    pixels = np.array(Image.open(picture).convert("RGB"))
    rows, columns = np.nonzero((pixels[:, : int(0.85 * pixels.shape[1])] == colour).all(axis=2))
    return rows / pixels.shape[0], columns / pixels.shape[1]


def test_the_real_frame_has_its_rain_off_hokkaido(samples, stores, tmp_path):
    load(samples / RADAR_TAR, stores)
    call("plot", stores / "radar_1km.zarr", "-o", tmp_path / "map.png")
    rows, columns = where(tmp_path / "map.png", (0x21, 0x8C, 0xFF))
    assert np.median(rows) < 0.3
    assert np.median(columns) > 0.5
    assert where(tmp_path / "map.png", (0xC4, 0xC4, 0xC4))[0].size > 200_000


def test_rain_classes():
    rates = np.array([np.nan, 0, 0.1, 1, 4.9, 5, 79, 80], "f4")
    assert classify(rates, RATE_BOUNDS).tolist() == [0, 1, 2, 3, 3, 4, 8, 9]


def test_an_animation_has_a_frame_for_each_step(inbox, stores, tmp_path, small_config):
    load([small.frame(inbox, step) for step in (0, 1, 3, 4)], stores, small_config)
    call("plot", stores / "radar_1km.zarr", "-o", tmp_path / "loop.gif", "--from", "2024-01-10T21:10")
    assert Image.open(tmp_path / "loop.gif").n_frames == 4
    done = run_here(
        "plot", stores / "radar_1km.zarr", "-o", tmp_path / "a.png", "--time", "2020-01-01", status=2
    )
    assert "nearest is" in done.stderr
    done = run_here("plot", stores / "radar_1km.zarr", "-o", tmp_path / "no/a.png", status=2)
    assert "cannot write" in done.stderr


@pytest.mark.parametrize(
    "command", ["plot -o a.png", "plot -o a.png --lat 40 --lon 135", "export -o a.nc", "export -o a.tif"]
)
def test_an_output_without_any_value_is_warned_of(inbox, stores, small_config, monkeypatch, caplog, command):
    load([small.frame(inbox, step) for step in (0, 1, 3, 4, 5, 6)], stores, small_config)
    monkeypatch.chdir(inbox)
    call(*command.split(), stores / "radar_1km.zarr", "--sum", "10min")
    assert "no value" not in caplog.text
    call(*command.split(), stores / "radar_1km.zarr", "--sum", "1h")
    assert "no value of precipitation_sum_1h" in caplog.text


def test_a_question_that_misses_is_told_what_would_do(inbox, stores, small_config):
    load([small.frame(inbox, 0), small.frame(inbox, 1), small.ensemble(inbox, 0, [0])], stores, small_config)
    radar, runs = stores / "radar_1km.zarr", stores / "epsg_japan_surface.zarr"
    place = "--lat", 40, "--lon", 135

    def refusal(*arguments):
        with pytest.raises(SettingsError) as caught:
            call("point", *place, *arguments)
        return str(caught.value)

    assert "epsg_japan_surface_latest.zarr, radar_1km.zarr" in refusal(stores)
    assert "repeat --var" in refusal(runs, "--var", "precipitation,temperature_2m")
    assert "leave out --var and give --sum 1h" in refusal(radar, "--var", "precipitation")
    assert call("point", *place, radar, "--sum", "1h").startswith("time,precipitation_sum_1h\n")
    assert "the next ends at 2024-01-11T00:00:00+09:00" in refusal(radar, "--sum", "24h", "--tz", "JST")
    assert refusal(runs, "--run", "2024-01-10T12:00", "--tz", "JST") == (
        "no run of 2024-01-10T12:00:00+09:00; the newest is 2024-01-10T21:00:00+09:00"
    )


def test_ensemble_statistics_count_only_the_members_that_are_there(inbox, stores, small_config):
    load(small.ensemble(inbox, 0, [3]), stores, small_config)
    store, control = str(stores / "epsg_japan_surface.zarr"), small.temperature(0, 3, 0)

    def values(**statistic):
        plan = plan_query([store], Query.of(var="temperature_2m", **statistic))
        return Map(plan, cut_for(plan, None)).frame(0).values

    np.testing.assert_array_equal(values(mean=True), control)
    np.testing.assert_allclose(values(spread=True), np.std([-100, 0, 100]), rtol=1e-4)
    np.testing.assert_allclose(values(above=control.max()), 100 / 3)


def test_each_kind_of_ensemble_picture_differs(inbox, stores, tmp_path):
    load(generate("epsg_japan_surface", RUN, inbox), stores)
    warmth = "--var", "temperature_2m"
    kinds = [
        warmth,
        (*warmth, "--member", -1),
        (*warmth, "--spread"),
        ("--sum", "6h", "--above", 1),
        (*warmth, "--mesh", "53394611"),
    ]
    for number, flags in enumerate(kinds):
        call("plot", stores / "epsg_japan_surface_latest.zarr", "-o", tmp_path / f"{number}.png", *flags)
    assert len({picture.read_bytes() for picture in tmp_path.glob("*.png")}) == len(kinds)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--sum 6h --lead 6h --percentile 90", ["percentile 90 of 3 members", "2024-01-11 03:00 JST"]),
        (
            "--sum 3h --peak all --below 7",
            ["over 3h, peak: chance of less than 7 mm", "2024-01-10 21:00 JST to"],
        ),
        (
            "--sum all --from latest-6h",
            ["over the whole span", "2024-01-11 00:00 JST to 2024-01-11 06:00 JST"],
        ),
        ("--sum 3h --sum 6h", ["Precipitation over 6h"]),
        ("--sum 6h --every 3h --lat 40 --lon 135 --percentile 10 --mean", ["percentile 10", "mean"]),
        ("--sum 3h --lat 40 --lon 135 --above 5 --above 10", ["more than 5 mm", "more than 10 mm"]),
    ],
)
def test_a_picture_says_what_it_shows(inbox, stores, tmp_path, small_config, flags, words):
    load(small.ensemble(inbox, 0, [0, 3, 6, 9]), stores, small_config)
    with rc_context({"svg.fonttype": "none"}):
        done = run_here("plot", stores / "epsg_japan_surface.zarr", "-o", tmp_path / "a.svg", *flags.split())
    assert [phrase for phrase in words if phrase not in (tmp_path / "a.svg").read_text()] == []
    assert ("--sum takes one value" in done.stderr) == (flags.count("--sum") > 1)


def test_gdal_places_the_export(samples, stores, tmp_path, tool):
    load(samples / RADAR_TAR, stores)
    call("export", stores / "radar_1km.zarr", "-o", cut := tmp_path / "cut.nc", "--box", "42,46,137,143")
    stored = open_store(stores, "radar_1km").precipitation_rate.sel(
        latitude=slice(46, 42), longitude=slice(137, 143)
    )
    with xr.open_dataset(cut) as exported:
        xr.testing.assert_equal(exported.precipitation_rate.drop_vars("crs"), stored.reset_coords(drop=True))
    info = json.loads(subprocess.check_output([tool("gdalinfo"), "-json", cut]))
    np.testing.assert_allclose(info["geoTransform"], [137, 1 / 80, 0, 46, 0, -1 / 120], atol=1e-6)
    assert "298.257222101" in info["coordinateSystem"]["wkt"]
    peak = stored.isel(stored.argmax(...))
    position = str(peak.longitude.item()), str(peak.latitude.item())
    assert float(subprocess.check_output(["gdallocationinfo", "-valonly", "-geoloc", cut, *position])) == peak


def test_export_of_members_levels_times_and_totals(inbox, stores, tmp_path, small_config):
    generate("epsg_japan_pressure", RUN, inbox, codes=[TEMPERATURE])
    small.ensemble(inbox, 0, [0, 3, 6])
    load(inbox, stores, small_config)
    flags = "--member", 1, "--member", -1, "--level", 850, "--level", 500, "--from", "2024-01-10T18:00"
    call("export", stores / "epsg_japan_pressure_latest.zarr", "-o", tmp_path / "a.nc", *flags)
    stored = open_store(stores, "epsg_japan_pressure_latest").temperature.sel(
        member=[-1, 1], level=[850, 500]
    )[1:]
    xr.testing.assert_equal(
        xr.load_dataset(tmp_path / "a.nc").temperature.drop_vars("crs"),
        stored.reset_coords(drop=True).rename(valid_time="time"),
    )
    call("export", stores / "epsg_japan_surface.zarr", "-o", tmp_path / "b.nc", "--sum", "6h")
    totals = xr.load_dataset(tmp_path / "b.nc").precipitation_sum_6h[:, :, 0, 0]
    np.testing.assert_array_equal(totals, [[np.nan] * 5, [np.nan, 12, 18, 24, np.nan]])


@pytest.mark.parametrize(
    ("module", "extra", "arguments"),
    [
        ("matplotlib", "read", ["plot", "a.zarr", "-o", "a.png"]),
        ("netCDF4", "read", ["export", "a.zarr", "-o", "a.nc"]),
        ("rasterio", "gis", ["export", "a.zarr", "-o", "a.tif"]),
        ("obstore", "s3", ["status", "--stores", "s3://bucket"]),
        ("distributed", "cluster", ["load", ".", "--scheduler", "tcp://127.0.0.1:1"]),
    ],
)
def test_without_an_extra_one_line_says_what_to_install(module, extra, arguments):
    script = f"import sys; sys.modules[{module!r}] = None; from jma_ingest.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2
    assert f"jma-ingest[{extra}]" in line


def test_a_title_counts_the_members_that_were_used(inbox, stores, tmp_path, small_config):
    load(
        [small.ensemble(inbox, 0, [3], [0, 1]), small.ensemble(inbox, 0, [6, 9], range(-2, 3))],
        stores,
        small_config,
    )
    with rc_context({"svg.fonttype": "none"}):
        flags = "--sum", "6h", "--above", 20, "-o", tmp_path / "chance.svg"
        call("plot", stores / "epsg_japan_surface.zarr", *flags)
    assert "chance of more than 20 mm (2 members)" in (tmp_path / "chance.svg").read_text()
