import re
import time
from datetime import UTC, datetime, timedelta

import pytest

from jma_ingest.synthetic import generate
from jma_ingest.synthetic.grib2 import Surface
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
    first, *notes = done.stdout.splitlines()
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
