import re
import time
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jma_ingest.operations.status.schedule import find_gaps
from jma_ingest.synthetic import generate
from jma_ingest.synthetic.grib2 import Surface
from jma_ingest.times import DAY
from tests import small
from tests.deliveries import RUN, TEMPERATURE, deliver, flat, hours
from tests.processes import call, run_here, status_report
from tests.small import NOW
from tests.stores import contents, load, open_store

SETTINGS = """[products.model]
    files = ["MODEL_*"]
    kind = "forecast"
    step = "1h"
    every = "12h"
    due = "2h"
    members = "-5..5"
    levels = [1000, 850, 700, 500]
    leads = ["0h..48h by 3h"]"""
HUMIDITY = (0, 1, 1)
# This installation takes less of each run than the catalog lists.
USUAL = {
    "leads": range(0, 13, 3),
    "members": range(-3, 4),
    "levels": (850, 700, 500),
    "codes": (TEMPERATURE, HUMIDITY),
}


def model_run(folder, hours_ago, **changes):
    parts = USUAL | changes
    fields = [
        flat(1, codes, small.GRID, lead=lead, member=member, surface=Surface.pressure(level))
        for lead in hours(*parts["leads"])
        for member in parts["members"]
        for level in parts["levels"]
        for codes in parts["codes"]
    ]
    return deliver(
        folder,
        fields,
        "MODEL_run.bin",
        datetime.fromtimestamp((NOW // 6 - hours_ago) * 3600 + RUN.timestamp(), UTC),
    )


def test_freshness_and_gaps(inbox, stores, small_config):
    now = int((time.time() - RUN.timestamp()) // 600)
    load([small.frame(inbox, now - age) for age in (20, 19, 16, 14)], stores, small_config)
    (radar,) = status_report(stores, status=1)["stores"]
    assert radar["late"] is True
    assert radar["count"] == 4
    assert radar["missing"] == 3
    assert radar["gaps"][0] == {
        end: f"{small.frame_time(now - age):%FT%TZ}" for end, age in (("from", 18), ("to", 17))
    }
    assert "LATE" in run_here("status", "--stores", stores, status=1).stdout
    load(small.frame(inbox, now), stores, small_config)
    assert status_report(stores, status=0)["ok"]


def frames_of_ages(folder, ages):
    """Write the radar frames that are these numbers of steps old."""
    now = int((time.time() - RUN.timestamp()) // 600)
    return [small.frame(folder, now - age) for age in ages]


def states_in_text(stores, *flags, status=0):
    """Return the word that the text of `status` has for each store or product."""
    text = run_here("status", "--stores", stores, *flags, status=status).stdout
    return dict(re.findall(r"(?m)^(\w+)  +(\w+)", text))


def test_a_recent_gap_is_shown_until_it_is_filled_and_leaves_ok_alone(inbox, stores, small_config):
    load(frames_of_ages(inbox, [10, 3, 2, 1, 0]), stores, small_config)
    report = status_report(stores, status=0)
    assert report["ok"] is True
    assert report["stores"][0]["recent_missing"] == 6
    assert states_in_text(stores) == {"radar_1km": "GAP"}
    assert "6 missing (6 recent)" in call("status", "--stores", stores)
    load(frames_of_ages(inbox, range(4, 10)), stores, small_config)
    assert states_in_text(stores) == {"radar_1km": "ok"}


def test_an_old_gap_is_not_recent(inbox, stores, small_config):
    load(frames_of_ages(inbox, [157, *range(151)]), stores, small_config)
    (radar,) = status_report(stores, status=0)["stores"]
    assert radar["missing"] == 6
    assert radar["recent_missing"] == 0
    assert states_in_text(stores) == {"radar_1km": "ok"}


def test_a_store_that_is_only_late_has_no_gap(inbox, stores, small_config):
    load(frames_of_ages(inbox, [12, 11, 10]), stores, small_config)
    assert status_report(stores, status=1)["stores"][0]["recent_missing"] == 0
    assert states_in_text(stores, status=1) == {"radar_1km": "LATE"}


def test_a_skipped_run_is_a_gap(inbox, stores, config):
    load([model_run(inbox, 27), model_run(inbox, 3)], stores, settings := config(SETTINGS))
    assert states_in_text(stores, "--config", settings) == {"model": "GAP"}


@pytest.mark.parametrize(("day", "recent"), [(15, 1), (17, 1), (17.01, 0)])
def test_the_gap_of_a_weekly_product_is_recent_when_it_shows(day, recent):
    gaps = find_gaps(np.array([0, 14 * DAY]), every=7 * DAY, due_after=2 * DAY, now=int(day * DAY))
    assert gaps.recent_missing == recent


@given(st.sets(st.integers(0, 60)), st.integers(0, 100), st.integers(-1, 1))
def test_recent_gaps_agree_with_a_look_at_every_hour(delivered, hour, second):
    now = hour * 3600 + second
    span = range(min(delivered, default=0), max(delivered, default=0))
    missing = [3600 * each for each in span if each not in delivered]
    recent = [moment for moment in missing if moment + 7200 < now <= moment + 3600 + 7200 + DAY]
    gaps = find_gaps(3600 * np.array(sorted(delivered), np.int64), every=3600, due_after=7200, now=now)
    assert gaps.missing == len(missing)
    assert gaps.recent_missing == len(recent)


def test_a_selected_product_that_never_arrived_is_listed_apart(inbox, stores, config):
    settings = config(f'select.products = ["radar_1km", "msm_surface", "epst_surface"]\n{small.SETTINGS}')
    load(frames_of_ages(inbox, [0]), stores, settings)
    report = status_report(stores, "--config", settings, status=0)
    assert report["ok"] is True
    assert [store["store"] for store in report["stores"]] == ["radar_1km"]
    assert report["never_arrived"] == [
        {
            "store": "epst_surface",
            "scheduled": False,
            "reason": "nothing has arrived, and it has no schedule",
        },
        {"store": "msm_surface", "scheduled": True, "reason": "selected, but nothing has arrived"},
    ]
    states = states_in_text(stores, "--config", settings)
    assert states == {"radar_1km": "ok", "epst_surface": "unscheduled", "msm_surface": "ABSENT"}
    assert status_report(stores, status=0)["never_arrived"] == []


@pytest.mark.parametrize(
    ("selected", "hours_since", "until", "scheduled"),
    [
        ("msm_surface", -48, "", {"msm_surface": True}),
        ("msm_surface", 5, "", {"msm_surface": False}),
        ("msm_surface", 8, "", {"msm_surface": False, "successor": True}),
        (
            "msm_surface",
            48,
            f"until = {datetime.now(UTC) - timedelta(hours=1):%FT%TZ}",
            {"msm_surface": False},
        ),
        ("successor", -48, "", {"successor": False}),
    ],
    ids=["not in force", "not yet due", "due", "ended", "named"],
)
def test_an_entry_is_expected_only_while_it_is_in_force(
    stores, config, selected, hours_since, until, scheduled
):
    stores.mkdir()
    settings = config(f"""select.products = ["{selected}"]
        [products.successor]
        follows = "msm_surface"
        since = {datetime.now(UTC) - timedelta(hours=hours_since):%FT%TZ}
        {until}""")
    listed = status_report(stores, "--config", settings, status=0)["never_arrived"]
    assert {product["store"]: product["scheduled"] for product in listed} == scheduled


def test_the_typhoon_ensemble_is_never_late_and_holes_in_a_first_run_are_listed(inbox, stores):
    members = [member for member in range(-25, 26) if member not in (-7, 3)]
    generate(
        "epst_surface",
        RUN + timedelta(hours=6),
        inbox,
        leads=hours(0, 6),
        members=members,
        codes=[TEMPERATURE],
    )
    load(inbox, stores)
    (typhoon,) = status_report(stores, status=0)["stores"]
    assert typhoon["late"] is False
    assert typhoon["missing_members"] == [-7, 3]
    assert typhoon["missing_leads"] == ["3h"]


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("changes", "lack"),
    [
        ({}, None),
        ({"leads": (0, 3)}, "leads 6h to 12h"),
        ({"members": (-1, 0, 2)}, "members -3 to -2, 1, 3"),
        ({"levels": (850,)}, "levels 700 to 500"),
        ({"codes": (TEMPERATURE,)}, "fields of relative_humidity"),
    ],
    ids=["whole", "leads", "members", "levels", "variable"],
)
def test_a_run_is_held_against_those_at_its_hour(inbox, stores, config, monkeypatch, version, changes, lack):
    monkeypatch.setattr("jma_ingest.plan.planner.FORMAT_VERSION", version)
    for day in (1, 2, 3):
        model_run(inbox, 3 + 24 * day, **({"leads": range(0, 19, 3)} if day == 1 else {}))
        model_run(inbox, 24 * day - 9, leads=range(0, 25, 3))
    model_run(inbox, 3, **changes)
    load(inbox, stores, settings := config(SETTINGS))
    done = run_here("status", "--stores", stores, "--config", settings, status=1 if lack else 0)
    first, *notes = done.stdout.partition("disk of the stores")[0].splitlines()
    if lack:
        assert first.split()[1] == "INCOMPLETE"
        assert [note.strip() for note in notes] == [f"the newest run lacks {lack}"]
    else:
        assert first.split()[1] == "ok"
        assert notes == []


def test_a_run_is_incomplete_only_once_it_is_due(inbox, stores, config):
    load([model_run(inbox, 24), model_run(inbox, 0, leads=[0])], stores, settings := config(SETTINGS))
    (model,) = status_report(stores, "--config", settings, status=0)["stores"]
    assert model["incomplete"] is False
    assert model["missing_leads"] == ["3h", "6h", "9h", "12h"]
    load([model_run(inbox, 36), model_run(inbox, 12, levels=[500])], stores, settings)
    lines = run_here("status", "--stores", stores, "--config", settings, status=1).stdout.splitlines()
    assert re.fullmatch(r" +the run of \S+ lacks levels 850 to 700", lines[2])


def test_a_whole_one_month_run_lacks_no_member(inbox, stores):
    generate("eps1_members", RUN, inbox, leads=hours(0, 24), members=range(-12, 13))
    load(inbox, stores)
    (month,) = status_report(stores, status=1)["stores"]
    assert month["missing_members"] == []
    assert month["missing_leads"] == []
    assert month["missing_levels"] == [1000, 700, 300, 200, 100]


def test_a_moved_axis_is_logged_and_shown(inbox, stores, small_config):
    flags = "--stores", stores, "--config", small_config
    assert "WARNING" not in run_here("load", small.frame(inbox, NOW + 6), *flags).stderr
    assert status_report(stores, status=0)["stores"][0]["moved"] is None
    assert (
        "WARNING radar_1km.zarr: its axis has moved"
        in run_here("load", small.frame(inbox, NOW), *flags).stderr
    )
    assert "its axis moved at 20" in call("status", *flags)


@pytest.mark.parametrize("exists", [True, False])
def test_a_stray_file_of_1970_is_held_until_extend(inbox, stores, small_config, exists):
    flags = "--stores", stores, "--config", small_config
    earlier_frames = [small.frame(inbox, 0)] if exists else []
    load(earlier_frames, stores, small_config)
    before, stray = contents(stores), small.frame(inbox, -int(RUN.timestamp()) // 600)
    assert "or else run `jma-ingest extend radar_1km`" in run_here("load", stray, *flags, status=1).stderr
    assert contents(stores) == before
    assert "1 stored" in call("extend", "radar_1km", *flags)
    assert open_store(stores, "radar_1km").present.sum() == len(earlier_frames) + 1
