"""`point`, `area` and `grid` take Python's own kinds of value, and give datasets of the documented shape."""

import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import jma_ingest
from jma_ingest.query.sources import Reading
from tests import small
from tests.deliveries import write
from tests.polygons import geojson
from tests.stores import load

CORNER = {"lat": 40, "lon": 135}
BASINS = [("北", shapely.box(135, 38, 137, 40)), ("南", shapely.box(138, 35.2, 140, 36.7))]


@pytest.fixture
def radar(inbox, stores, small_config):
    load([small.frame(inbox, step) for step in range(13)], stores, small_config)
    return stores / "radar_1km.zarr"


@pytest.fixture
def reads(monkeypatch):
    """Give a list that gains the number of times in each read of stored values."""
    counts, read = [], Reading.read

    def counting(reading, quantity, times, region):
        counts.append(times.size)
        return read(reading, quantity, times, region)

    monkeypatch.setattr(Reading, "read", counting)
    return counts


def test_the_dimensions(radar, inbox, stores, small_config, tmp_path):
    assert jma_ingest.point(radar, **CORNER).precipitation_rate.dims == ("time",)
    places = write(tmp_path / "places.csv", "name,lat,lon\n=甲,40,135\n".encode())
    assert jma_ingest.point(radar, places=places).place.values.tolist() == ["=甲"]

    load([small.ensemble(inbox, hour, [0, 3]) for hour in (0, 12)], stores, small_config)
    runs = jma_ingest.point(stores / "epsg_japan_surface.zarr", places=places, run="all").temperature_2m
    assert runs.dims == ("init_time", "lead_time", "member", "place")
    assert runs.valid_time[1, 1] == np.datetime64("2024-01-11T03:00")
    assert runs[1, 1].sel(member=1).item() == small.temperature(12, 3, 1)[0, 0]


@pytest.mark.parametrize(
    "time",
    [
        "2024-01-10T22:00",
        datetime(2024, 1, 10, 22),
        datetime(2024, 1, 10, 13, tzinfo=UTC),
        pd.Timestamp("2024-01-10T13:00Z"),
        np.datetime64("2024-01-10T13:00", "ns"),
        xr.DataArray(np.datetime64("2024-01-10T13:00", "ns")),
    ],
)
def test_pythons_own_times(radar, time):
    found = jma_ingest.point(radar, **CORNER, time=time, tz=ZoneInfo("Asia/Tokyo"), sum=timedelta(hours=1))
    assert found.time.values.tolist() == [pd.Timestamp("2024-01-10T13:00").value]
    assert found.precipitation_sum_1h.item() == sum(range(1, 7)) / 6


def test_a_geodataframe_is_as_good_as_a_file(radar, tmp_path):
    expected = jma_ingest.area(radar, geojson(tmp_path / "basins.geojson", BASINS), sum="1h")
    assert expected.place.values.tolist() == ["北", "南"]
    frame = geopandas.GeoDataFrame(BASINS, columns=["name", "geometry"], crs=6668)
    for shapes in (frame, frame.set_index("name"), frame.set_index("name").geometry):
        xr.testing.assert_identical(jma_ingest.area(radar, shapes, sum="1h"), expected)
    in_metres = frame.rename(columns={"name": "流域"}).set_geometry(frame.segmentize(0.01).to_crs(3857))
    xr.testing.assert_allclose(jma_ingest.area(radar, in_metres, name="流域", sum="1h"), expected)
    with pytest.raises(jma_ingest.SettingsError, match=r"the GeoDataFrame: .*feature 1 \(北\) is a Point"):
        jma_ingest.area(radar, frame.set_geometry(frame.representative_point()))


def test_a_grid_reads_only_what_is_used_and_a_peak_only_once(radar, reads):
    totals = jma_ingest.grid(radar, sum="1h")
    peaks = jma_ingest.grid(radar, sum="1h", peak="all", allow_missing=0.1)
    assert "precipitation_sum_1h_peak_time" in repr(peaks)
    assert reads == []
    assert totals.precipitation_sum_1h[-1, 0, 0] == sum(range(7, 13)) / 6
    assert reads == [6]
    assert peaks.load().precipitation_sum_1h_peak_time[0, 0, 0] == np.datetime64("2024-01-10T14:00")
    assert reads == [6, 12]


def test_a_grid_shows_a_correction_at_its_next_read(radar, inbox, stores, small_config):
    peaks = jma_ingest.grid(radar, peak="all")
    assert peaks.precipitation_rate_peak[0, 0, 0] == 12
    load(small.frame(inbox / "again", 3, values=small.frame_values(99)), stores, small_config)
    assert peaks.precipitation_rate_peak[0, 0, 0] == 99


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "latest", "start": "latest"}, "`time` asks for one time, and so cannot go with `start`"),
        ({"sum": "all", "peak": "year"}, '`sum="all"` gives a single total, and so cannot go with `peak`'),
        ({"sum": "1h", "allow_missing": 5}, "`allow_missing`: give .* a share from 0 to 1"),
        ({"peak": "week"}, "`peak`: it should be 'month', 'year' or 'all'"),
        ({"summ": "1h"}, "there is no option summ"),
    ],
)
def test_errors_name_keywords(radar, options, message):
    with pytest.raises(jma_ingest.SettingsError, match=message):
        jma_ingest.point(radar, **CORNER, **options)


def test_mypy_checks_the_keywords(tmp_path):
    lines = (
        "import jma_ingest",
        "jma_ingest.grid('a', sum='1h')",
        "jma_ingest.grid('a', summ='1h')",
    )
    snippet = write(tmp_path / "snippet.py", "\n".join(lines).encode())
    command = [sys.executable, "-m", "mypy", "--no-color-output", snippet]
    output = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2]).stdout
    assert 'snippet.py:3: error: Unexpected keyword argument "summ"' in output
    assert "snippet.py:2" not in output
