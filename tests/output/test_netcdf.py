"""The field's own tools read the NetCDF exports."""

import json
import re
import subprocess
from datetime import timedelta

import netCDF4
import numpy as np
import pytest
import rioxarray  # noqa: F401  (adds .rio)
import xarray as xr
from compliance_checker.cf.cf import CF1_11Check
from compliance_checker.runner import CheckSuite, ComplianceChecker

from jma_ingest.synthetic.grib2 import SEA_LEVEL, Field, Surface
from tests import small
from tests.deliveries import JAPAN_PRESSURE, MEPS, RAIN, RUN, TEMPERATURE, deliver, flat, hours
from tests.processes import call
from tests.stores import load, open_store

LEVELS = 925, 850, 500
WIND_U, WIND_V, ANOMALY, PRESSURE, SUNLIGHT = (0, 2, 2), (0, 2, 3), (0, 0, 9), (0, 3, 1), (0, 4, 7)
SETTINGS = f"""{small.SETTINGS}
[products.epsg_japan_pressure]
grid = {{ rows = 6, columns = 8, north = 40, south = 35, west = 135, east = 142 }}
"""


def aloft(lead, member, level):
    return small.frame_values(0) + 10_000 * lead + 100 * member + level


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Return a folder of stores that holds radar with a gap, and ensembles at the surface and on levels."""
    inbox = (root := tmp_path_factory.mktemp("exports")) / "inbox"
    for step in (0, 1, 3, 4, 5, 6):
        small.frame(inbox, step)
    small.ensemble(inbox, 0, [0, 3, 6, 9])
    fields = [
        Field(
            TEMPERATURE,
            small.GRID,
            aloft(lead, member, level),
            lead=timedelta(hours=lead),
            member=member,
            surface=Surface.pressure(level),
        )
        for lead in (0, 6)
        for member in (-1, 0, 1)
        for level in LEVELS
    ]
    deliver(inbox, fields, JAPAN_PRESSURE)
    (root / "settings.toml").write_text(SETTINGS)
    load(inbox, root / "stores", root / "settings.toml")
    return root / "stores"


@pytest.fixture
def export(folder, tmp_path):
    def export(store, *flags, stores=folder):
        path = tmp_path / f"{len(list(tmp_path.glob('*.nc')))}.nc"
        call("export", stores / f"{store}.zarr", *flags, "-o", path)
        return path

    return export


@pytest.fixture
def ask(tool):
    """Return a function that runs a tool, checks that it gives no warning, and returns what it prints."""

    def ask(name, *arguments, script=None):
        done = subprocess.run(
            [tool(name), *map(str, arguments)], input=script, capture_output=True, text=True
        )
        assert done.returncode == 0
        assert done.stderr == ""
        return done.stdout

    return ask


@pytest.fixture
def grads(ask):
    def grads(path, *commands):
        """Run commands at 39 N, 137 E, and return the dates of each `q time` and the values of each `d`."""
        script = "\n".join([f"sdfopen {path}", "set lat 39", "set lon 137", *commands, "quit\n"])
        said = ask("grads", "-bl", script=script)
        assert not re.search("not supported|error|warning", said, re.IGNORECASE), said
        return re.findall(r"Time = (\S+)", said), list(map(float, re.findall(r"value = (\S+)", said)))

    return grads


def minutes(times):
    """Return the minutes from the start of the run to each time."""
    return ((times.values - np.datetime64(RUN.replace(tzinfo=None))) / np.timedelta64(1, "m")).tolist()


@pytest.fixture(autouse=True)
def _only_the_cf_checker(monkeypatch):
    """Register the one checker that we use. Loading them all would import some that are deprecated."""
    monkeypatch.setitem(CheckSuite.checkers, "cf:1.11", CF1_11Check)


def cf_faults(path):
    """Return the CF checker's complaints about a file.

    The checker fetches nothing for a local file that names no `standard_name_vocabulary`.
    """
    with netCDF4.Dataset(path) as file:
        assert "standard_name_vocabulary" not in file.ncattrs()
    report = path.with_suffix(".json")
    _, crashed = ComplianceChecker.run_checker(
        str(path), ["cf:1.11"], 0, "strict", output_filename=str(report), output_format="json"
    )
    assert not crashed
    checks = json.loads(report.read_text())["cf:1.11"]["all_priorities"]
    assert checks
    return [message for check in checks for message in check["msgs"]]


@pytest.mark.parametrize(
    ("store", "flags"),
    [
        ("radar_1km", "--sum 20min --every 10min --peak all --allow-missing 50%"),
        ("radar_1km", "--sum month --allow-missing 100%"),
        ("epsg_japan_surface", "--sum 6h --mean --percentile 90 --above 20"),
        ("epsg_japan_pressure", "--spread --below 1000 --units familiar"),
        ("epsg_japan_pressure", "--peak all"),
    ],
)
def test_totals_peaks_and_statistics_follow_cf(export, store, flags):
    path = export(store, *flags.split())
    assert cf_faults(path) == []
    assert all(variable.notnull().any() for variable in xr.load_dataset(path).values())


def test_joined_stores_follow_cf_and_name_their_sources(export, folder):
    path = export("radar_1km", folder / "epsg_japan_surface.zarr", "--sum", "3h", "--every", "1h", "--mean")
    assert cf_faults(path) == []
    source = xr.load_dataset(path).source
    assert source.flag_meanings == "radar_1km epsg_japan_surface"
    assert source.sel(time=["2024-01-10T13:00", "2024-01-10T18:00"]).values.tolist() == [0, 1]


def test_nco_joins_and_averages(export, ask, tmp_path):
    parts = export("radar_1km", "--to", "2024-01-10T12:20"), export("radar_1km", "--from", "2024-01-10T12:30")
    ask("ncrcat", *parts, joined := tmp_path / "joined.nc")
    xr.testing.assert_equal(xr.load_dataset(joined), xr.load_dataset(export("radar_1km")))
    ask("ncra", parts[1], tmp_path / "mean.nc")
    mean = xr.load_dataset(tmp_path / "mean.nc")
    np.testing.assert_array_equal(mean.precipitation_rate[0], small.frame_values(0) + 4.5)
    assert minutes(mean.time) == [45]


def test_nccopy_makes_a_classic_file(export, ask, tmp_path):
    ask("nccopy", "-k", "classic", path := export("epsg_japan_surface"), copy := tmp_path / "classic.nc")
    assert ask("ncdump", "-k", copy) == "classic\n"
    xr.testing.assert_identical(classic := xr.load_dataset(copy), xr.load_dataset(path))
    assert classic.precipitation.japanese_name == "降水量"
    assert classic.precipitation.grib_number == 8


def test_grads_reads_radar_and_its_gap(export, grads):
    steps = [line for step in (2, 3, 7) for line in (f"set t {step}", "q time", "d precipitation_r")]
    dates, values = grads(export("radar_1km"), *steps)
    assert dates == ["12:10Z10JAN2024", "12:20Z10JAN2024", "13Z10JAN2024"]
    assert values == [small.frame_values(1)[1, 2], -9.99e8, small.frame_values(6)[1, 2]]


@pytest.mark.parametrize("levels", [(850, 500), (500, 850)])
def test_grads_reads_members_and_levels(export, grads, levels):
    path = export(
        "epsg_japan_pressure", "--member=-1", "--member=1", *(f"--level={level}" for level in levels)
    )
    commands = "set t 2", "q time", "set lev 850", "d temperature", "set e 2", "set lev 500", "d temperature"
    dates, values = grads(path, *commands)
    assert dates == ["18Z10JAN2024"]
    assert values == [aloft(6, -1, 850)[1, 2], aloft(6, 1, 500)[1, 2]]


def test_uneven_steps_get_a_warning_whose_remedy_works(inbox, stores, config, export, grads, caplog):
    settings = config(small.SETTINGS.replace('"0h..24h by 3h"', '"0h..6h by 3h", "12h..24h by 6h"'))
    load(small.ensemble(inbox, 0, [0, 3, 6, 12, 18]), stores, settings)
    path = export("epsg_japan_surface", "--tz", "Asia/Tokyo", stores=stores)
    assert "GrADS will misdate those after 2024-01-11T03:00:00+09:00" in caplog.text
    assert grads(path, "set t 5", "q time")[0] == ["00Z11JAN2024"]  # truly 06Z
    caplog.clear()
    run = "--run", "2024-01-10T12:00Z"  # A run that is named gets no warning that it is not complete.
    early = export("epsg_japan_surface", *run, "--to", "2024-01-11T03:00:00+09:00", stores=stores)
    late = export("epsg_japan_surface", *run, "--from", "2024-01-11T03:00:00+09:00", stores=stores)
    assert not caplog.text
    assert grads(early, "set t 3", "q time")[0] == ["18Z10JAN2024"]
    assert grads(late, "set t 3", "q time")[0] == ["06Z11JAN2024"]


def test_steps_that_grads_takes_for_months_get_a_warning(inbox, stores, small_config, export, caplog):
    load([small.frame(inbox, step) for step in (0, 144 * 60)], stores, small_config)
    export("radar_1km", "--sum", "27d", "--box", "39.5,40,135,135.5", stores=stores)
    assert "GrADS" not in caplog.text
    export("radar_1km", "--sum", "28d", "--box", "39.5,40,135,135.5", stores=stores)
    assert "calendar months" in caplog.text


def test_cdo_reads_one_member_on_levels(export, ask):
    path = export("epsg_japan_pressure", "--member", 1, "--level", 850, "--level", 500, "--squeeze")
    table = ask("cdo", "-s", "outputtab,nohead,date,time,lev,value", "-sellonlatbox,137,137.5,39,39.5", path)
    assert [line.split() for line in table.splitlines()] == [
        ["2024-01-10", f"{12 + lead}:00:00", str(level), f"{aloft(lead, 1, level)[1, 2]:g}"]
        for lead in (0, 6)
        for level in (850, 500)
    ]


def test_cdo_adds_up_rain_and_its_bounds(export, ask, tmp_path):
    flags = "--var", "precipitation", "--member", 0, "--squeeze", "--from", "2024-01-10T18:00"
    ask("cdo", "-s", "timsum", export("epsg_japan_surface", *flags), tmp_path / "sum.nc")
    total = xr.load_dataset(tmp_path / "sum.nc")
    np.testing.assert_array_equal(
        total.precipitation[0], small.total_rain(0, 9, 0) - small.total_rain(0, 3, 0)
    )
    assert minutes(total.time_bnds) == [[180, 540]]


def test_squeeze_drops_only_a_member_or_level_of_one(export):
    flags = "epsg_japan_pressure", "--member", 1, "--level", 850, "--to", RUN, "--box", "39,39.5,137,137.5"
    whole, squeezed = (xr.load_dataset(export(*flags, *more)) for more in ([], ["--squeeze"]))
    assert whole.temperature.dims == ("time", "member", "level", "latitude", "longitude")
    xr.testing.assert_equal(squeezed, whole.squeeze(["member", "level"]))
    assert "member" in xr.load_dataset(export("epsg_japan_pressure", "--squeeze")).temperature.dims


@pytest.mark.parametrize(
    ("asked", "written"),
    [((850, 500), [850, 500]), ((500, 850), [500, 850]), ((850, 500, 925), [925, 850, 500])],
)
def test_levels_keep_their_order_if_it_is_one(export, asked, written):
    path = export("epsg_japan_pressure", "--member", 0, *(f"--level={level}" for level in asked))
    found = xr.load_dataset(path).temperature
    assert found.level.values.tolist() == written
    np.testing.assert_array_equal(found[1, 0], [aloft(6, 0, level) for level in written])


@pytest.mark.parametrize(
    ("flags", "bounds", "methods"),
    [
        (["--sum", "6h"], [[-6, 0], [0, 6]], {"precipitation_sum_6h": "sum"}),
        (["--var", "total_precipitation"], [[0, 0], [0, 3], [0, 6], [0, 9]], {"total_precipitation": "sum"}),
        (
            [],
            [[0, 0], [0, 3], [3, 6], [6, 9]],
            {"precipitation": "sum", "temperature_2m": "point", "total_precipitation": "point"},
        ),
    ],
)
def test_only_what_covers_the_bounds_claims_them(export, flags, bounds, methods):
    found = xr.load_dataset(export("epsg_japan_surface", *flags))
    assert minutes(found[found.time.bounds]) == (60 * np.array(bounds)).tolist()
    assert {name: found[name].cell_methods for name in found if found[name].ndim > 1} == {
        name: f"time: {method}" for name, method in methods.items()
    }


def test_radar_has_bounds_and_temperature_has_none(export):
    assert minutes(xr.load_dataset(export("radar_1km")).time_bnds)[:3] == [[-10, 0], [0, 10], [10, 20]]
    assert "bounds" not in xr.load_dataset(export("epsg_japan_surface", "--var", "temperature_2m")).time.attrs


def test_different_periods_share_no_bounds(inbox, stores, small_config, export, caplog):
    three, six = hours(3, 6)
    fields = [flat(1, RAIN, small.GRID, lead=lead, period=lead) for lead in (three, six)]
    fields += [flat(200, SUNLIGHT, small.GRID, lead=lead, period=lead) for lead in (three, six)]
    load(deliver(inbox, fields), stores, small_config)
    both = xr.load_dataset(export("epsg_japan_surface", stores=stores))
    assert "bounds" not in both.time.attrs
    assert "time_bnds" not in both.variables
    assert "precipitation and downward_shortwave_flux cover different periods" in caplog.text
    for name, start in (("precipitation", 180), ("downward_shortwave_flux", 0)):
        alone = xr.load_dataset(export("epsg_japan_surface", "--var", name, stores=stores))
        assert minutes(alone.time_bnds) == [[0, 180], [start, 360]]


def test_rioxarray_clips_a_variable_or_the_whole(export):
    corners = [(135.5, 37.5), (137.5, 37.5), (137.5, 39.5), (135.5, 39.5), (135.5, 37.5)]
    shapes = [{"type": "Polygon", "coordinates": [corners]}]
    dataset = xr.load_dataset(export("epsg_japan_surface"))
    expected = small.temperature(0, 3, 1)[1:3, 1:3]
    for clipped in (
        dataset.temperature_2m.rio.clip(shapes, "EPSG:4326"),
        dataset.rio.clip(shapes, "EPSG:6668").temperature_2m,
    ):
        np.testing.assert_array_equal(clipped.sel(member=1, time="2024-01-10T15:00"), expected)


@pytest.mark.parametrize(
    "flags",
    [
        ["radar_1km", "--sum", "30min"],
        ["epsg_japan_surface"],
        ["epsg_japan_pressure", "--level", 850, "--level", 500, "--level", 925],
        ["epsg_japan_pressure", "--level", 850, "--member", 1, "--squeeze"],
    ],
)
def test_the_cf_checker_finds_nothing(export, flags):
    assert cf_faults(export(*flags)) == []


def test_wind_and_familiar_units_are_cf(inbox, stores, small_config, export):
    fields = {
        "wind_speed_10m": flat(3, WIND_U, small.GRID, surface=Surface.height(10)),
        "wind_direction_10m": flat(4, WIND_V, small.GRID, surface=Surface.height(10)),
        "temperature_2m": flat(288.15, TEMPERATURE, small.GRID, surface=Surface.height(2)),
        "temperature_anomaly_2m": flat(1.5, ANOMALY, small.GRID, surface=Surface.height(2)),
        "sea_level_pressure": flat(101325, PRESSURE, small.GRID, surface=SEA_LEVEL),
    }
    load(deliver(inbox, list(fields.values())), stores, small_config)
    flags = "--units", "familiar", "--member", 0, *(f"--var={name}" for name in fields)
    found = xr.load_dataset(path := export("epsg_japan_surface", *flags, stores=stores))
    assert cf_faults(path) == []
    assert [found[name].max() for name in fields] == pytest.approx([5, 216.8699, 15, 1.5, 1013.25])
    assert [found[name].units for name in fields] == ["m/s", "degree", "degC", "degC", "hPa"]
    assert found.temperature_2m.units_metadata == "temperature: on_scale"
    assert found.temperature_anomaly_2m.units_metadata == "temperature: difference"


def test_cdo_reads_the_real_ensemble(samples, stores, export, ask):
    load(samples / MEPS, stores)
    flags = "--var", "temperature", "--member", 0, "--box", "35,35.05,139,139.05", "--to", "2019-06-05"
    path = export("meps_pressure", *flags, "--squeeze", stores=stores)
    table = ask("cdo", "-s", "outputtab,nohead,date,lev,value", path).split()
    stored = open_store(stores, "meps_pressure").temperature[0, 0].sel(member=0, latitude=35, longitude=139)
    assert set(table[::3]) == {"2019-06-05"}
    assert np.isfinite(stored).any()
    np.testing.assert_array_equal(np.array(table[1::3], float), stored.level)
    np.testing.assert_allclose(np.array(table[2::3], float), stored, rtol=1e-6)
