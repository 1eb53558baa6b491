import itertools
import os
import random
import shutil
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from jma_ingest.synthetic import generate
from jma_ingest.synthetic.grib2 import Grid, Surface
from tests import small
from tests.deliveries import JAPAN, JAPAN_PRESSURE, RAIN, RUN, TEMPERATURE, deliver, flat, hours, stamp
from tests.processes import SOAK
from tests.stores import assert_same, load, open_store, refusal, snapshot

STORE, VIEW = "epsg_japan_surface", "epsg_japan_surface_latest"


def at(hour):
    return stamp(RUN + timedelta(hours=hour))


def lead(hour):
    return np.timedelta64(hour, "h")


@pytest.mark.soak
def test_any_order_of_two_overlapping_runs_gives_equal_stores(inbox, tmp_path, small_config):
    files = [
        small.ensemble(inbox, 0, [0, 3, 6, 9], range(-2, 3)),
        small.ensemble(inbox, 0, [12, 15, 18], range(-2, 3)),
        small.ensemble(inbox, 12, [0, 3]),
        small.ensemble(inbox, 12, [6, 9]),
    ]
    load(files, tmp_path / "together", small_config)
    expected = snapshot(tmp_path / "together")
    for number, order in enumerate(list(itertools.permutations(files))[:: -1 if SOAK else -5]):
        for file in order:
            load(file, tmp_path / str(number), small_config)
        assert_same(tmp_path / str(number), expected)

    runs, latest = expected[STORE], expected[VIEW]
    for member in (-2, -1, 0, 1, 2):
        found = runs.sel(init_time=at(0), lead_time=lead(12), member=member)
        np.testing.assert_array_equal(found.temperature_2m, small.temperature(0, 12, member))
        assert (found.precipitation == 3 * (member + 3)).all()  # its two ends came in different files
    # Hour 0 of the newer run has no rain, so the older run supplies it.
    handover = latest.sel(valid_time=at(12))
    assert (handover.source_run.sel(element=["temperature_2m", "precipitation"]) == [at(12), at(0)]).all()
    np.testing.assert_array_equal(handover.temperature_2m.sel(member=-1), small.temperature(12, 0, -1))
    assert (handover.precipitation.sel(member=1) == 12).all()
    assert latest.present.sel(member=2).values.tolist() == [True] * 4 + [False] * 4
    assert latest.temperature_2m.sel(valid_time=at(15), member=2).isnull().all()
    assert latest.precipitation_period.values.tolist() == [None] + [timedelta(hours=3)] * 7


@pytest.mark.parametrize("seed", range(6))
def test_any_order_of_corrections_and_extra_members(inbox, tmp_path, small_config, seed):
    files = [
        small.ensemble(inbox, 0, [3, 6, 9]),
        small.ensemble(inbox, 0, [6], [0], version=2),
        small.ensemble(inbox, 0, [6], [0, 1], version=1),
        small.ensemble(inbox, 0, [3, 6], [2]),
    ]
    random.Random(seed).shuffle(files)
    for batch in [files] if seed == 0 else files:
        load(batch, tmp_path / "stores", small_config)
    runs, latest = (open_store(tmp_path / "stores", name) for name in (STORE, VIEW))
    for member, version in ((-1, 0), (0, 2), (1, 1), (2, 0)):
        expected = small.temperature(0, 6, member, version)
        np.testing.assert_array_equal(
            runs.temperature_2m.sel(init_time=at(0), lead_time=lead(6), member=member), expected
        )
        np.testing.assert_array_equal(latest.temperature_2m.sel(valid_time=at(6), member=member), expected)
    rain = latest.precipitation.sel(valid_time=[at(3), at(6), at(9)])[..., 0, 0]
    # Member 0's totals are 9, 30 (corrected) and 27: the last step would be negative.
    np.testing.assert_array_equal(rain.sel(member=0), [9, 21, 0])
    np.testing.assert_array_equal(rain.sel(member=2), [15, 15, np.nan])
    assert latest.present.sel(member=2).values.tolist() == [False, True, True, False]


def test_rain_waits_for_both_ends(inbox, stores, small_config):
    load(small.ensemble(inbox, 0, [6]), stores, small_config)
    run = open_store(stores, STORE).isel(init_time=0)
    assert run.precipitation.isnull().all()
    assert run.precipitation_period.isnull().all()
    assert (run.total_precipitation.sel(lead_time=lead(6), member=0) == 18).all()


def test_uneven_steps_have_their_own_periods(inbox, stores):
    generate("gsm_japan_surface", RUN, inbox, leads=hours(131, 132, 135), codes=[RAIN])
    load(inbox, stores)
    run = open_store(stores, "gsm_japan_surface").isel(init_time=0).sel(lead_time=[lead(132), lead(135)])
    assert list(run.precipitation_period.values) == [lead(1), lead(3)]
    np.testing.assert_array_equal(
        run.precipitation[1], np.maximum(run.total_precipitation.diff("lead_time")[0], 0)
    )


def test_27_and_51_members_share_a_store_and_the_view_costs_no_space(inbox, stores):
    for hour, half in ((0, 13), (12, 25)):
        deliver(
            inbox,
            [flat(m, member=m, surface=Surface.height(2)) for m in range(-half, half + 1)],
            time=RUN + timedelta(hours=hour),
        )
    load(inbox, stores)
    first = open_store(stores, STORE).isel(lead_time=0, latitude=0, longitude=0)
    assert first.present.sum("member").values.tolist() == [27, 51]
    np.testing.assert_array_equal(first.temperature_2m, first.member.where(first.present).T)
    assert {shard.stat().st_nlink for shard in stores.glob("*/temperature_2m/c.*")} == {2}


def test_the_view_is_copied_where_links_fail(inbox, tmp_path, small_config, monkeypatch):
    def no_links(*_):
        raise PermissionError(1, "Operation not permitted")

    files = [small.ensemble(inbox, run, [0, 3]) for run in (12, 0)]
    load(files, tmp_path / "linked", small_config)
    monkeypatch.setattr(os, "link", no_links)
    for file in files:
        load(file, tmp_path / "copied", small_config)
    assert_same(tmp_path / "copied", tmp_path / "linked")


def test_leads_between_and_beyond_the_catalogs(inbox, stores, small_config):
    for leads in ([0, 3, 6], [4], [30]):
        load(small.ensemble(inbox, 0, leads), stores, small_config)
    runs, latest = open_store(stores, STORE).isel(init_time=0), open_store(stores, VIEW)
    for hour in (0, 3, 4, 6, 30):
        np.testing.assert_array_equal(
            runs.temperature_2m.sel(lead_time=lead(hour), member=1), small.temperature(0, hour, 1)
        )
        np.testing.assert_array_equal(
            latest.temperature_2m.sel(valid_time=at(hour), member=1), small.temperature(0, hour, 1)
        )
        assert runs.valid_time.sel(lead_time=lead(hour)) == at(hour)
    assert runs.present.sum() == latest.present.sum() == 15
    assert list(runs.precipitation_period.sel(lead_time=[lead(4), lead(6)]).values) == [lead(1), lead(2)]


@pytest.mark.integration
def test_one_month_files_fill_a_slot_together_in_any_order(inbox, tmp_path):
    files = generate("eps1_members", RUN, inbox, leads=hours(0, 24), members=[0, 1])
    load(files, tmp_path / "together")
    for file in reversed(files):
        load(file, tmp_path / "reversed")
    assert_same(tmp_path / "reversed", tmp_path / "together")
    delivered = open_store(tmp_path / "reversed", "eps1_members").delivered
    assert list(delivered.init_time[delivered.any(["element", "level"])].values) == [at(-24), at(0)]
    assert delivered.level[delivered.sel(init_time=at(0), element="temperature")].values.tolist() == [
        850,
        500,
    ]
    assert not delivered.sel(element="wind_u").any()


def test_a_deleted_view_or_store_is_refilled(inbox, stores, small_config):
    small.ensemble(inbox, 0, [0, 3, 12, 15])
    small.ensemble(inbox, 12, [0, 3])
    load(inbox, stores, small_config)
    expected = snapshot(stores)
    assert load(inbox, stores, small_config).unchanged == 2
    for name in (VIEW, STORE):
        shutil.rmtree(stores / f"{name}.zarr")
        assert load(inbox, stores, small_config).stored == 2
        assert_same(stores, expected)


def test_test_products_are_kept_apart(inbox, stores):
    load(deliver(inbox, [flat(1)], status=1), stores)
    assert sorted(str(path.relative_to(stores)) for path in stores.glob("**/*.zarr")) == [
        f"test/{STORE}.zarr",
        f"test/{VIEW}.zarr",
    ]


def test_an_unknown_parameter_is_stored_with_a_warning(inbox, stores, caplog):
    unknown = (0, 250, 9)
    load(
        deliver(inbox, [flat(1, unknown), flat(2, unknown, surface=Surface.pressure(850))], JAPAN_PRESSURE),
        stores,
    )
    first = open_store(stores, "epsg_japan_pressure").isel(init_time=0, lead_time=0).sel(member=0, level=850)
    assert first.param_0_250_9_surface.max() == 1
    assert first.param_0_250_9.max() == 2
    assert "unknown parameter stored as param_0_250_9" in caplog.text


def test_a_field_on_part_of_the_grid_has_nan_around(inbox, stores):
    load(deliver(inbox, [flat(5, grid=Grid(2, 3, 49.875, 49.5, 120.375, 121.125))]), stores)
    values = open_store(stores, STORE).temperature_surface.isel(init_time=0, lead_time=0).sel(member=0).values
    assert (values[1:3, 2:5] == 5).all()
    assert np.isfinite(values).sum() == 6


@pytest.mark.parametrize(
    ("odd", "cause"),
    [
        (
            flat(1, member=26),
            "member 26 has no place in epsg_japan_pressure, which has members -25 to 25; "
            "if JMA has changed the product",
        ),
        (flat(1, member=None), "a field without a member"),
        (
            flat(1, surface=Surface.pressure(600)),
            "600 hPa is not in epsg_japan_pressure (925, 850, 700, 500); if JMA has changed the product",
        ),
        (flat(1, grid=replace(JAPAN, west=119.8, east=150.55)), "is not that of epsg_japan_pressure"),
        (flat(1, grid=replace(JAPAN, rows=42, columns=42)), "the grid, 42 x 42"),
        (flat(2, surface=Surface.pressure(850)), "two fields for one slot: field 1 also holds temperature"),
    ],
    ids=["member", "no member", "level", "shifted", "coarser", "twice"],
)
def test_one_misfit_refuses_the_file_whole(inbox, stores, odd, cause):
    load(deliver(inbox / "good", [flat(0, surface=Surface.pressure(500))], JAPAN_PRESSURE), stores)
    reason = refusal(
        deliver(inbox, [flat(1, TEMPERATURE, surface=Surface.pressure(850)), odd], JAPAN_PRESSURE), stores
    )
    assert "field 2, offset" in reason
    assert cause in reason


def test_rain_per_step_is_not_taken_for_a_running_total(inbox, stores):
    step = flat(1, RAIN, lead=timedelta(hours=6), period=timedelta(hours=3))
    assert "not a total since the start of the run" in refusal(deliver(inbox, [step]), stores)


def test_a_run_between_the_stores_times_is_refused(inbox, stores):
    assert "falls between the times of" in refusal(
        deliver(inbox, [flat(1)], time=RUN + timedelta(hours=6)), stores
    )


def test_a_misfit_on_one_grid_keeps_the_other_out_too(inbox, stores, config):
    settings = config(
        small.SETTINGS.replace("[products.gsm_global_upper]", "[products.gsm_global_upper]\nlevels = [70]")
    )
    assert "50 hPa is not in gsm_global_upper" in refusal(small.two_grids(inbox, 0), stores, settings)


def test_a_deleted_view_is_refilled_from_the_runs_when_the_files_are_gone(inbox, stores, small_config):
    load([small.ensemble(inbox, 0, [0, 12, 15]), small.ensemble(inbox, 12, [0, 3, 6])], stores, small_config)
    expected = snapshot(stores)[VIEW]
    shutil.rmtree(stores / f"{VIEW}.zarr")
    load(small.ensemble(inbox, 0, [12], version=1), stores, small_config)
    assert (
        snapshot(stores)[VIEW]
        .sel(valid_time=[at(0), at(15), at(18)])
        .identical(expected.drop_sel(valid_time=at(12)))
    )


def test_rain_is_derived_once_the_leads_are_corrected(inbox, stores, config):
    load(small.ensemble(inbox, 0, [0, 6, 12]), stores, config(small.SETTINGS))
    load(small.ensemble(inbox, 12, [0, 6, 12]), stores, config(small.SETTINGS.replace("by 3h", "by 6h")))
    step = open_store(stores, VIEW).sel(valid_time=at(24), member=0)
    assert step.precipitation.max() == 18
    assert step.precipitation_period == lead(6)
