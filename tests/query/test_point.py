import io
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jma_config.values import SettingsError
from jma_ingest.geo.place_files import read_places
from jma_ingest.geo.places import Place, mesh_centre
from jma_ingest.synthetic import generate
from tests import small
from tests.deliveries import MOSAIC, RADAR_TAR, RAIN, RUN, deliver, hours, named, write
from tests.processes import call, run_here
from tests.stores import load, open_store

CORNER = "--lat", 40, "--lon", 135


def point(store, *flags):
    return pd.read_csv(io.StringIO(call("point", store, *flags)), keep_default_na=False, na_values=[""])


@pytest.mark.parametrize(
    ("file", "store"),
    [(RADAR_TAR, "radar_1km"), pytest.param(MOSAIC, "radar_250m", marks=pytest.mark.integration)],
)
def test_agrees_with_xarray_on_real_radar(samples, stores, tmp_path, file, store):
    load(samples / file, stores)
    places = np.random.default_rng(0).uniform((30, 129), (46, 146), (1500, 2))
    write(tmp_path / "places.csv", ("lat,lon\n" + "".join(f"{lat},{lon}\n" for lat, lon in places)).encode())
    found = point(stores / f"{store}.zarr", "--places", tmp_path / "places.csv").precipitation_rate.astype(
        "f4"
    )
    frame = open_store(stores, store).precipitation_rate[0].load()
    latitudes, longitudes = (xr.DataArray(column, dims="place") for column in places.T)
    expected = frame.sel(latitude=latitudes, longitude=longitudes, method="nearest").values
    np.testing.assert_array_equal(found, expected)
    assert np.isnan(expected).sum() > 20
    assert (expected > 0).sum() > 20
    assert (expected == 0).sum() > 20


def test_a_row_per_step_in_japan_time_with_empty_cells(inbox, stores, small_config):
    load([small.frame(inbox, step) for step in (0, 1, 3, 4)], stores, small_config)
    span = "--tz", "Asia/Tokyo", "--from", "2024-01-10T21:10", "--to", "2024-01-10T12:30Z"
    assert call("point", stores / "radar_1km.zarr", "--lat", 39.2, "--lon", 136.3, *span).splitlines() == [
        "time,precipitation_rate",
        "2024-01-10T21:10:00+09:00,10.0",
        "2024-01-10T21:20:00+09:00,",
        "2024-01-10T21:30:00+09:00,12.0",
    ]
    for flags, cause in (
        (("--lat", 40.6, "--lon", 135), "off the grid"),
        (("--lat", 135, "--lon", 40), "off the grid"),
        (("--lat", 40), "both --lat and --lon"),
        ((*CORNER, "--var", "rain"), "the store has precipitation_rate"),
        ((*CORNER, "--from", "2025-01-01"), "the store runs from"),
        ((*CORNER, "--sum", "25min"), "multiple of 10min"),
        ((*CORNER, "--tz", "Tokyo"), "Asia/Tokyo"),
    ):
        done = run_here("point", stores / "radar_1km.zarr", *flags, status=2)
        assert cause in done.stderr
        assert done.stdout == ""


def test_totals_of_rates_are_missing_where_a_frame_is(inbox, stores, small_config):
    load([small.frame(inbox, step) for step in range(19) if step != 9], stores, small_config)
    found = point(stores / "radar_1km.zarr", *CORNER, "--sum", "1h")
    assert found.time.str[11:16].tolist() == ["12:00", "13:00", "14:00", "15:00"]
    np.testing.assert_array_equal(
        found.precipitation_sum_1h, [np.nan, sum(range(1, 7)) / 6, np.nan, sum(range(13, 19)) / 6]
    )


def test_overlapping_hours_are_counted_once_and_days_end_at_local_midnight(inbox, stores, small_config):
    for step in range(0, 170, 3):
        write(
            inbox / named(small.frame_time(step), "SRF_GPV_Ggis1km_Prr60lv_ANAL_grib2.bin"),
            small.frame_bytes(step, (0, 1, 200), minutes=60),
        )
    load(inbox, stores, small_config)
    found = point(stores / "rain_analysis.zarr", *CORNER, "--sum", "24h", "--tz", "Asia/Tokyo").dropna()
    assert found.values.tolist() == [["2024-01-12T00:00:00+09:00", sum(range(24, 163, 6))]]


def test_a_column_per_member_and_totals_of_steps(inbox, stores, small_config):
    load([small.ensemble(inbox, hour, [0, 3, 6, 9, 12]) for hour in (0, 12)], stores, small_config)
    found = point(
        stores / "epsg_japan_surface.zarr", *CORNER, "--var", "temperature_2m", "--run", "2024-01-10T12:00"
    )
    assert list(found) == ["time", *(f"temperature_2m_member_{member}" for member in range(-2, 3))]
    np.testing.assert_array_equal(
        found.iloc[1, 1:].astype(float),
        [np.nan, *(small.temperature(0, 3, m)[0, 0] for m in (-1, 0, 1)), np.nan],
    )
    totals = point(stores / "epsg_japan_surface_latest.zarr", *CORNER, "--sum", "6h", "--member", 1)
    np.testing.assert_array_equal(totals.iloc[:, 1], [np.nan, 24, 24, 24 + 2, 24])


def test_totals_over_uneven_steps(inbox, stores):
    generate("gsm_japan_surface", RUN, inbox, leads=hours(*range(129, 133), 135), codes=[RAIN])
    load(inbox, stores)
    run_total = (
        open_store(stores, "gsm_japan_surface")
        .total_precipitation[0]
        .sel(lead_time=[timedelta(hours=h) for h in (129, 135)])
    )
    fallen = run_total.diff("lead_time")[0]
    wettest = fallen.isel(fallen.argmax(...))
    found = point(
        stores / "gsm_japan_surface.zarr",
        "--lat",
        wettest.latitude.item(),
        "--lon",
        wettest.longitude.item(),
        "--sum",
        "6h",
        "--tz",
        "Asia/Tokyo",
    )
    assert found.iloc[-1, 1] == pytest.approx(wettest.item(), abs=0.1)


def test_mesh_codes(samples, stores):
    assert mesh_centre("53394611") == pytest.approx((35.679167, 139.76875))
    assert mesh_centre("５３３９-４６-１１-４") == pytest.approx((35.68125, 139.771875))
    with pytest.raises(SettingsError, match="not a mesh code"):
        mesh_centre("53398811")
    load(samples / RADAR_TAR, stores)
    expected = open_store(stores, "radar_1km").precipitation_rate.sel(
        latitude=44.504, longitude=140.506, method="nearest"
    )
    assert (
        point(stores / "radar_1km.zarr", "--mesh", "66406400").precipitation_rate.astype("f4")[0]
        == expected.item()
        > 0
    )


@pytest.mark.parametrize(
    "content",
    [
        "name,lat,lon\n髙尾①,35.625,139.2436\n".encode(),
        "地点名,緯度,経度\r\n髙尾①,35.625,139.2436\r\n,,\r\n".encode("cp932"),
        "観測地点一覧,,,\r\n\r\nNo,地点,経度（度）,緯度（度）\r\n1,髙尾①,１３９．２４３６, 35.625\r\n".encode(
            "utf-8-sig"
        ),
        "場所\tLatitude\tLongitude\r\n髙尾①\t35.625\t139.2436\r\n".encode("utf-16"),
        "sep=;\nname;lat;lon\n髙尾①;35,625;139,2436\n".encode(),
    ],
    ids=["plain", "shift_jis", "title and full width", "unicode text", "semicolons"],
)
def test_places_as_excel_saves_them(tmp_path, content):
    assert read_places(write(tmp_path / "places.csv", content)) == [Place("髙尾①", 35.625, 139.2436)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,lat,lon\na,35,\n", "line 2: the longitude"),
        ("lat,lon,mesh\n45,141,52350349\n", "line 2: .* is not in mesh"),
        ("a,35,139\n", "needs a header"),
        ("mesh\n5.34E+07\n", "line 2: .* not a mesh code"),
    ],
)
def test_bad_places_are_named(tmp_path, text, cause):
    with pytest.raises(SettingsError, match=cause):
        read_places(write(tmp_path / "places.csv", text.encode()))


def test_a_name_cannot_become_a_formula(inbox, stores, tmp_path, small_config):
    load(small.frame(inbox, 0), stores, small_config)
    places = write(tmp_path / "places.csv", b'name,lat,lon\n"=SUM(1,2)",40,135\n')
    assert point(stores / "radar_1km.zarr", "--places", places).place.tolist() == ["'=SUM(1,2)"]


def test_a_newer_run_of_one_variable_and_member_blanks_no_other(inbox, stores, small_config):
    load(small.ensemble(inbox, 0, [12, 15]), stores, small_config)
    warmth = [field for field in small.ensemble_fields(12, [3], [0]) if field.codes != RAIN]
    load(deliver(inbox, warmth, time=RUN + timedelta(hours=12)), stores, small_config)
    found = point(stores / "epsg_japan_surface_latest.zarr", *CORNER).iloc[-1]
    shown = open_store(stores, "epsg_japan_surface_latest").isel(valid_time=-1, latitude=0, longitude=0)
    np.testing.assert_array_equal(shown.precipitation, [np.nan, 6, 9, 12, np.nan])
    for name in ("precipitation", "temperature_2m"):
        np.testing.assert_array_equal(found.filter(like=name).astype("f4"), shown[name])
