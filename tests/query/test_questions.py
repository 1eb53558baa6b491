"""Commands answer questions about past forecasts, wind, units, ensemble statistics and boxes."""

import io
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import rc_context

from jma_ingest.query.derived import with_wind
from jma_ingest.stores.layout.base import Variable
from jma_ingest.synthetic.grib2 import SEA_LEVEL, Field, Grid, Surface
from tests import small
from tests.deliveries import RUN, deliver, flat
from tests.processes import call, run_here
from tests.stores import load

CORNER = "--lat", 40, "--lon", 135
WIND_U, WIND_V, PRESSURE = (0, 2, 2), (0, 2, 3), (0, 3, 1)


def point(store, *flags):
    return pd.read_csv(io.StringIO(call("point", store, *CORNER, *flags)))


@pytest.fixture
def runs(inbox, stores, small_config):
    load([small.ensemble(inbox, hour, range(0, 13, 3)) for hour in (0, 12, 36)], stores, small_config)
    return stores / "epsg_japan_surface.zarr"


def winds(folder, components, time=RUN, codes=(WIND_U, WIND_V)):
    fields = [
        flat(value, code, small.GRID, member=member, surface=Surface.height(10))
        for member, pair in enumerate(components, -2)
        for code, value in zip(codes, pair, strict=False)
    ]
    return deliver(folder, fields, time=time)


def test_every_run_at_one_lead(runs):
    found = point(
        runs, "--run", "all", "--lead", "6h", "--var", "temperature_2m", "--member", 1, "--tz", "JST"
    )
    assert list(found) == ["time", "run", "temperature_2m_member_1"]
    assert found.run.str[8:].tolist() == ["10T21:00:00+09:00", "11T09:00:00+09:00", "12T09:00:00+09:00"]
    assert set(pd.to_datetime(found.time) - pd.to_datetime(found.run)) == {timedelta(hours=6)}
    assert found.iloc[:, 2].tolist() == [small.temperature(hour, 6, 1)[0, 0] for hour in (0, 12, 36)]


def test_leads_spans_and_totals_of_past_runs(runs):
    def leads(*flags):
        found = point(runs, "--run", "all", "--member", 0, *flags)
        return ((pd.to_datetime(found.time) - pd.to_datetime(found.run)) / timedelta(hours=1)).tolist()

    assert leads("--lead", "1h..9h") == [3, 6, 9] * 3
    assert leads("--from", "2024-01-11T00:00", "--to", "2024-01-11T03:00") == [12, 0, 3]
    assert leads("--lead", "1h..12h", "--sum", "6h", "--tz", "JST") == [6, 12] * 3
    assert (
        point(runs, "--run", "all", "--lead", "9h", "--sum", "6h", "--member", 0).iloc[:, 2].tolist()
        == [18] * 3
    )
    assert list(point(runs, "--lead", "3h", "--member", 0).time) == ["2024-01-12T03:00:00+00:00"]
    assert "leads run from 0s to 12h" in run_here("point", runs, *CORNER, "--lead", "4h", status=2).stderr
    view = runs.with_name("epsg_japan_surface_latest.zarr")
    assert "need a store of runs" in run_here("point", view, *CORNER, "--run", "all", status=2).stderr


def test_statistics_leave_out_absent_members(runs):
    flags, control = ("--var", "temperature_2m", "--lead", "0h"), small.temperature(36, 0, 0)[0, 0]
    assert point(runs, *flags, "--mean").temperature_2m_mean.item() == control
    assert point(runs, *flags, "--spread").temperature_2m_spread.item() == pytest.approx(
        np.std([-100, 0, 100])
    )
    assert point(
        runs, "--var", "precipitation", "--lead", "3h", "--above", 9
    ).precipitation_above_9.item() == pytest.approx(200 / 3)


def test_wind_blows_from_its_direction(inbox, stores, small_config, tmp_path):
    load(winds(inbox, [(0, -2), (-3, 0), (0, 4), (3, 4), (0, 0)]), stores, small_config)
    store = stores / "epsg_japan_surface_latest.zarr"
    found = point(store, "--var", "wind_speed_10m", "--var", "wind_direction_10m").iloc[0, 1:].astype(float)
    np.testing.assert_allclose(found, [2, 3, 4, 5, 0, 0, 90, 180, 216.8699, np.nan])
    assert not any("speed" in column for column in point(store))
    call("export", store, "--var", "wind_direction_10m", "-o", tmp_path / "wind.nc")
    exported = xr.load_dataset(tmp_path / "wind.nc").wind_direction_10m
    assert exported.standard_name == "wind_from_direction"
    assert exported.sel(member=-1).max() == 90
    assert "wind_speed_10m" in run_here("point", store, *CORNER, "--var", "wind_speed", status=2).stderr


def test_wind_is_derived_only_where_the_components_give_it():
    derivable = ["", "_10m", "_1p5m", "_surface", "_surface107_300", "_10m_to_100m", "_mean", "_10m_mean_5d"]
    others = ["_anomaly", "_anomaly_mean_5d", "_max", "_10m_spread_5d", "_sum_7d", "_probability_above_10"]
    stored = {
        f"wind_{part}{suffix}": Variable(attributes={"long_name": "Eastward wind, mean"})
        for part in "uv"
        for suffix in derivable + others
    }
    added = {name: variable for name, variable in with_wind(stored).items() if name not in stored}
    assert set(added) == {f"wind_{kind}{suffix}" for kind in ("speed", "direction") for suffix in derivable}
    assert added["wind_speed_mean"].attributes["long_name"] == "Wind speed, of the mean vector"


def test_directions_are_not_averaged_as_numbers(inbox, stores, small_config):
    load(winds(inbox, [(1, -8), (-1, -8)]), stores, small_config)
    flags = stores / "epsg_japan_surface.zarr", "--var", "wind_direction_10m"
    assert point(*flags, "--mean").iloc[0, 1] == 0
    assert point(*flags, "--spread").iloc[0, 1] == pytest.approx(np.degrees(np.arctan(1 / 8)), abs=0.02)


def test_wind_is_not_made_of_two_runs(inbox, stores, small_config):
    fields = [
        flat(3, code, small.GRID, lead=timedelta(hours=12), surface=Surface.height(10))
        for code in (WIND_U, WIND_V)
    ]
    load([deliver(inbox, fields), winds(inbox, [(4,)] * 3, RUN + timedelta(hours=12))], stores, small_config)
    found = point(stores / "epsg_japan_surface_latest.zarr", "--var", "wind_speed_10m", "--member", 0)
    assert found.iloc[:, 1].isna().all()


def test_familiar_units(inbox, stores, small_config, tmp_path):
    fields = [
        flat(288.35, grid=small.GRID, surface=Surface.height(2)),
        flat(1.5, (0, 0, 9), small.GRID, surface=Surface.height(2)),
        flat(101325, PRESSURE, small.GRID, surface=SEA_LEVEL),
    ]
    load(deliver(inbox, fields), stores, small_config)
    flags = stores / "epsg_japan_surface.zarr", "--units", "familiar"
    assert call("point", *flags, *CORNER, "--member", 0).splitlines()[1].endswith(",1013.25,15.2,1.5")
    assert point(*flags, "--var", "temperature_2m", "--above", 15).iloc[0, 1] == 100
    call("export", *flags, "-o", tmp_path / "familiar.nc")
    exported = xr.load_dataset(tmp_path / "familiar.nc")
    assert exported.temperature_2m.units == "degC"
    assert exported.sea_level_pressure.units == "hPa"
    with rc_context({"svg.fonttype": "none"}):
        call("plot", *flags, "--var", "temperature_2m", "--above", 15, "-o", tmp_path / "warm.svg")
    assert "more than 15 °C" in (tmp_path / "warm.svg").read_text()


@pytest.mark.parametrize(
    ("box", "longitudes"),
    [
        ("50,55,-5,2.5", [-5, -2.5, 0, 2.5]),
        ("50,55,355,2.5", [-5, -2.5, 0, 2.5]),
        ("50,55,-80,-76", [-80, -77.5]),
        ("50,55,177,-177", [177.5, 180, 182.5]),
    ],
)
def test_a_box_in_the_west_or_across_greenwich(inbox, stores, tmp_path, box, longitudes):
    grid = Grid(73, 144, 90, -90, 0, 357.5)
    field = Field(PRESSURE, grid, np.tile(np.arange(144) * 2.5, (73, 1)), surface=SEA_LEVEL, member=0)
    load(deliver(inbox, [field], "EPSW_GPV_Rgl_FD00-08_grib2.bin"), stores)
    call("export", stores / "epsw_global.zarr", f"--box={box}", "--member", 0, "-o", tmp_path / "cut.nc")
    cut = xr.load_dataset(tmp_path / "cut.nc").sea_level_pressure.squeeze()
    assert cut.longitude.values.tolist() == longitudes
    np.testing.assert_array_equal(cut, [np.array(longitudes) % 360] * 3)


def test_a_regional_grid_takes_no_box_that_goes_round(runs, tmp_path):
    assert (
        "is not global"
        in run_here("export", runs, "--box", "35,40,141,136", "-o", tmp_path / "a.nc", status=2).stderr
    )


def test_times_in_a_zone_with_summer_time(inbox, stores, small_config):
    change = int((pd.Timestamp("2024-03-31T01:00Z") - RUN) / timedelta(minutes=10))
    load([small.frame(inbox, change + step) for step in (-1, 0)], stores, small_config)
    found = point(stores / "radar_1km.zarr", "--tz", "Europe/Berlin").time.tolist()
    assert found == ["2024-03-31T01:50:00+01:00", "2024-03-31T03:00:00+02:00"]


def test_a_date_with_a_zone_is_that_zones_midnight(runs):
    assert point(runs, "--from", "2024-01-12-03:00").time[0] == "2024-01-12T03:00:00+00:00"
    assert point(runs, "--run", "all", "--from", "2024-01-11+09:00").time[0] == "2024-01-10T15:00:00+00:00"
