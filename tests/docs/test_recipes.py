import re
from datetime import timedelta
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jma_ingest
from jma_ingest.synthetic import generate
from jma_ingest.synthetic.grib2 import Field, Grid, Surface
from jma_ingest.synthetic.packing import RunLength
from tests import small
from tests.deliveries import RAIN, RUN, TEMPERATURE, deliver, flat, hours, stamp
from tests.processes import call, run_here
from tests.stores import load, open_store

DOCS = Path(__file__).parents[2] / "docs"
# No edge of these cells of 0.02 degrees meets one of `small.GRID`, whose last row they do not quite cover.
FINE = Grid(300, 420, 40.6, 34.62, 134.42, 142.8)
_FINE = "grid = { rows = 300, columns = 420, north = 40.6, south = 34.62, west = 134.42, east = 142.8 }"
SETTINGS = f"""
[products.radar_1km]
{_FINE}
[products.radar_1km_5min]
{_FINE}
[products.epsg_japan_surface]
grid = {{ rows = 6, columns = 8, north = 40, south = 35, west = 135, east = 142 }}
members = "-2..2"
"""
RADARS = {10: ("radar_1km", 201), 5: ("radar_1km_5min", 203)}
"""The minutes between frames give the store, and the number of its parameter in GRIB."""
on_both_radars = pytest.mark.parametrize("minutes", RADARS)


def run_recipes(*titles, **names):
    """Run the recipes with these titles, given these names, and return all the names that there then are."""
    page = (DOCS / "recipes.md").read_text()
    names |= {"np": np, "xr": xr, "jma_ingest": jma_ingest}
    for title in titles:
        exec(re.search(rf"## {title}\n.*?```python\n(.*?)```", page, re.DOTALL)[1], names)
    return names


def random_rates(count, highest=20):
    return np.random.default_rng(0).integers(highest, size=(count, FINE.rows, FINE.columns)).astype("f4")


@pytest.fixture
def radar_of(inbox, stores, config):
    """Give a function that stores frames, each under the minutes from `RUN` to its end, and opens them."""

    def store_and_open(frames, minutes=10):
        store, number = RADARS[minutes]
        name = f"RDR_JMAGPV_Ggis1km_Prr{minutes:02}lv_ANAL_grib2.bin"
        labels = {"period": timedelta(minutes=minutes), "packing": RunLength(tuple(range(200)))}
        for end, values in frames.items():
            field = Field((0, 1, number), FINE, values, template=50008, **labels)
            deliver(inbox / store, [field], name, RUN + timedelta(minutes=end))
        load(inbox / store, stores, config(SETTINGS))
        return open_store(stores, store)

    return store_and_open


def area_means(frame):
    """Return the means over `small.GRID`, by cutting the fine cells into quarters that line up with it."""
    quarters = frame.astype(float).repeat(2, axis=0).repeat(2, axis=1)
    weights = np.cos(np.radians(40.605 - 0.01 * np.arange(len(quarters))))
    means = np.full((6, 8), np.nan)
    for row, column in np.ndindex(5, 8):
        rows, columns = slice(11 + 100 * row, 111 + 100 * row), slice(9 + 100 * column, 109 + 100 * column)
        means[row, column] = np.average(quarters[rows, columns].mean(axis=1), weights=weights[rows])
    return means


def test_every_recipe(tmp_path, stores, monkeypatch):
    monkeypatch.setattr("jma_ingest.stores.series.sizing._MOST_STEPS", 36)
    monkeypatch.chdir(tmp_path)
    files = [
        generate("radar_tar", RUN + timedelta(minutes=10 * step), tmp_path)[0]
        for step in range(19)
        if step != 9
    ]
    load(files + generate("epsg_japan_surface", RUN, tmp_path), stores)
    load(generate("eps1_guidance", RUN, tmp_path, leads=hours(24)), stores)
    load(generate("eps1_members", RUN, tmp_path, members=range(-12, 13), codes=[TEMPERATURE])[0], stores)
    call("series", "radar_1km", "--stores", stores)
    found = {}
    for code in re.findall(r"```python\n(.*?)```", (DOCS / "recipes.md").read_text(), re.DOTALL):
        exec(code, found)

    assert found["kanto"].shape == (360, 240)
    assert found["series"].index[0].isoformat() == "2024-01-10T21:00:00+09:00"
    assert list(found["gaps"].values) == [stamp(RUN + timedelta(minutes=90))]
    rows = call("point", "stores/radar_1km.zarr", "--mesh", "53394611", "--sum", "1h").splitlines()[1:]
    np.testing.assert_allclose(
        found["hourly"], [float(row.split(",")[1] or "nan") for row in rows], rtol=1e-6
    )
    assert found["hourly"].notnull().values.tolist() == [False, True, False, True]
    assert found["field"].sel(**found["tokyo"]) == found["plume"].sel(member=-1)[-1]
    assert found["chance"].min() == 0
    assert found["chance"].max() == 1
    np.testing.assert_array_equal(found["fallen"].clip(0), found["latest"].precipitation[-1])
    assert found["coarse"].shape == (83, 83)
    assert np.isnan(found["brier"])  # A frame of its three hours is missing.
    assert found["wet"].count() == 18
    assert {crop.shape for crop in found["crops"]} == {(6, 256, 256)}
    assert len(found["table"]) == 19
    np.testing.assert_array_equal(found["years"].dropna("time"), found["series"].dropna())
    assert found["weekly"].dims == ("init_time", "lead_time", "member")
    for copy in ("kanto.zarr", "kanto_v2.zarr"):
        xr.testing.assert_equal(xr.open_zarr(copy, consolidated=False), found["region"])
    assert found["fifty"].sizes["forecast"] == 50
    assert found["fifty"].isel(valid_time=0).notnull().all()
    assert found["delivery"].precipitation_rate.sel(**found["tokyo"]) == found["series"].iloc[0]


@on_both_radars
def test_hourly_totals_are_right_for_any_step(radar_of, minutes):
    ends = range(minutes, 181, minutes)
    frames = dict(zip(ends, random_rates(len(ends)), strict=True))
    del frames[90]
    place = {"latitude": 40.6, "longitude": 134.42, "method": "nearest"}
    hourly = run_recipes("Hourly totals from rates", radar=radar_of(frames, minutes), tokyo=place)["hourly"]

    fallen = {end: values[0, 0] * minutes / 60 for end, values in frames.items()}
    first = sum(amount for end, amount in fallen.items() if end <= 60)
    third = sum(amount for end, amount in fallen.items() if end > 120)
    assert list(hourly.time.values) == [stamp(RUN + lead) for lead in hours(1, 2, 3)]
    np.testing.assert_allclose(hourly, [first, np.nan, third], rtol=1e-6)


def test_rainy_times_count_only_the_cells_that_are_seen(radar_of):
    wet, patchy, half_seen, elsewhere = np.zeros((4, FINE.rows, FINE.columns), np.float32)
    wet[:] = 1
    patchy[:, 200:210] = half_seen[:, 200:210] = 5  # The region has about 150 columns, from number 179 on.
    half_seen[:, 255:] = np.nan
    elsewhere[:170] = 50
    radar = radar_of({0: wet, 10: patchy, 20: elsewhere, 2000: half_seen})
    found = run_recipes("Rainy times over a region", radar=radar)
    assert list(found["rainy_times"].values) == [stamp(RUN), stamp(RUN + timedelta(minutes=2000))]
    assert found["wet"].count() == 4


def test_crops_are_seeded_and_have_no_gap(radar_of, stores, monkeypatch):
    rates = random_rates(16)
    rates[:, 150, 50] = np.nan
    radar_of({10 * step: values for step, values in enumerate(rates) if step != 7})
    monkeypatch.chdir(stores.parent)
    crops, again = (run_recipes("Crops for training")["crops"] for _ in range(2))

    assert 10 < len(crops) < 50
    starts = set()
    for crop, repeated in zip(crops, again, strict=True):
        xr.testing.assert_identical(crop, repeated)
        start = int((crop.time.values[0] - stamp(RUN)) // np.timedelta64(10, "m"))
        top, left = round((40.6 - crop.latitude.item(0)) * 50), round((crop.longitude.item(0) - 134.42) * 50)
        assert left > 50
        np.testing.assert_array_equal(crop, rates[start : start + 6, top : top + 256, left : left + 256])
        starts.add(start)
    assert starts == {0, 1, 8, 9, 10}


def test_regridding_gives_area_means_and_keeps_what_is_missing(radar_of):
    frame = random_rates(1)[0] + np.arange(FINE.rows, dtype="f4")[:, None] // 2
    frame[55, 30] = np.nan  # This cell lies half in the model's first row, and half in its second.
    frame[120, 220] = np.nan
    model = xr.Dataset(coords={"latitude": np.arange(40.0, 34, -1), "longitude": np.arange(135.0, 143)})
    coarse = run_recipes("Radar on a model's grid", radar=radar_of({0: frame}), runs=model)["coarse"]
    np.testing.assert_allclose(coarse, area_means(frame), rtol=1e-6)
    assert coarse.isnull().sum() == 8 + 3


@on_both_radars
def test_the_brier_score_is_of_the_same_hours_and_the_members_that_came(
    radar_of, inbox, stores, config, minutes
):
    random = np.random.default_rng(1)
    steps = random.integers(3, size=(2, 3, 6, 8)).astype("f4")
    fields = [
        Field(RAIN, small.GRID, total, lead=lead, period=lead, member=member)
        for lead, totals in zip(hours(3, 6), steps.cumsum(axis=0), strict=True)
        for member, total in zip((-1, 0, 1), totals, strict=True)
    ]
    load(deliver(inbox, fields), stores, config(SETTINGS))
    # It rains at 1 mm/h on a share of the cells that grows eastwards, and pours before and after the step.
    ends = range(0, 181 + minutes, minutes)
    rates = (random.random((len(ends), FINE.rows, FINE.columns)) < np.linspace(0, 1, FINE.columns)).astype(
        "f4"
    )
    rates[[0, -1]] = 100
    rates[3, 120, 220] = np.nan
    frames = dict(zip(ends, rates, strict=True))
    titles = "Radar on a model's grid", "An ensemble's Brier score against radar"
    runs = open_store(stores, "epsg_japan_surface")

    with_a_gap = radar_of({end: values for end, values in frames.items() if end != 120}, minutes)
    assert np.isnan(run_recipes(*titles, radar=with_a_gap, runs=runs)["brier"])

    found = run_recipes(*titles, radar=radar_of({120: frames[120]}, minutes), runs=runs)
    observed = area_means(3 * rates[1:-1].mean(axis=0, dtype=float))
    np.testing.assert_allclose(found["observed"], observed, rtol=1e-5)
    errors = (steps[0] >= 1).mean(axis=0) - (observed >= 1)
    assert found["brier"] == pytest.approx(np.mean(errors[~np.isnan(observed)] ** 2))


def test_the_first_run_of_a_week_is_not_paired_with_the_week_before(monkeypatch):
    starts = np.datetime64("2024-01-09T12", "ns") + np.array([0, 1, 7], "timedelta64[D]")
    leads = np.arange(10).astype("timedelta64[D]").astype("timedelta64[ns]")
    dimensions = "init_time", "lead_time", "member"
    month = xr.Dataset(
        {"temperature_2m": (dimensions, np.ones((3, 10, 25)))},
        {
            "init_time": starts,
            "lead_time": leads,
            "member": range(25),
            "valid_time": (dimensions[:2], starts[:, None] + leads),
            "present": (dimensions, np.ones((3, 10, 25), bool)),
        },
    )
    monkeypatch.setattr(xr, "open_zarr", lambda *_, **__: month)
    fifty = run_recipes("All 50 members of the one-month ensemble", tokyo={})["fifty"]
    assert list(np.unique(fifty.init_time)) == list(starts[:2])


def test_the_room_before_the_first_frame_is_no_gap(inbox, stores, small_config):
    for steps in ((1, 2, 4, 5), (0,)):
        load([small.frame(inbox, step) for step in steps], stores, small_config)
    found = {"radar": open_store(stores, "radar_1km")}
    assert not found["radar"].present[0]
    exec(re.search("^gaps = .*", (DOCS / "recipes.md").read_text(), re.MULTILINE)[0], found)
    assert list(found["gaps"].values) == [stamp(small.frame_time(3))]


def test_a_feed_that_has_ended_is_not_late(inbox, stores, config, small_config):
    load(small.frame(inbox, 0), stores, small_config)
    assert "LATE" in run_here("status", "--stores", stores, status=1).stdout
    section = (DOCS / "monitoring.md").read_text().partition("### A feed that has ended")[2]
    ended = config(re.search(r"```toml\n(.*?)```", section, re.DOTALL)[1])
    assert "unscheduled" in call("status", "--stores", stores, "--config", ended)
    later = small.frame(inbox, small.NOW)
    assert "0 stored, 1 ignored" in call("load", later, "--stores", stores, "--config", ended)


def test_the_draft_shown_in_the_docs_is_what_suggest_prints(inbox):
    field = partial(flat, 1, grid=small.GRID, member=None, lead=timedelta(hours=9))
    temperature = partial(field, surface=Surface.height(1.5))
    extremes = [temperature(period=timedelta(hours=9), statistic=process) for process in (2, 3)]
    tail = "MET_GPV_Gll5km_Jtenkibunpu_FH01-43_NJ000n00_grib2.bin"
    draft = call(
        "inspect", "--suggest", deliver(inbox, [field((0, 191, 192)), temperature(), *extremes], tail)
    )
    shown = re.search(r"```toml\n(.*?)\n```", (DOCS / "adding-products.md").read_text(), re.DOTALL)[1]
    assert set(shown.splitlines()) <= set(draft.splitlines())
