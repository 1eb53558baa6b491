"""The everyday questions about rain get the answers that the manual describes, or a reason why not."""

import io
import os
import pty
import subprocess
import sys
import time
from datetime import timedelta

import pandas as pd
import pytest

from jma_ingest.query.grids import Grid, cut_for
from jma_ingest.query.options import Query
from jma_ingest.query.planning import plan_query
from tests import small
from tests.deliveries import COMMAND, RAIN, deliver, flat
from tests.processes import call, run_here
from tests.stores import load

CORNER = "--lat", 40, "--lon", 135
"""In this cell, the rate of each of `small`'s frames is the number of its step."""


def point(*arguments):
    return pd.read_csv(io.StringIO(call("point", *arguments, *CORNER)))


def rain_of(steps):
    return pytest.approx(sum(steps) / 6)


@pytest.fixture
def radar(inbox, stores, small_config):
    """Give a store with frames from 12:00 to 18:10, of which the one at 13:30 is lost."""
    load([small.frame(inbox, step) for step in range(38) if step != 9], stores, small_config)
    return stores / "radar_1km.zarr"


@pytest.fixture
def runs(inbox, stores, small_config):
    """Give a run of 12:00, in which `member + 3` millimetres fall in each hour."""
    load(small.ensemble(inbox, 0, range(0, 25, 3)), stores, small_config)
    return stores / "epsg_japan_surface.zarr"


@pytest.mark.parametrize(
    "when",
    [
        ("--time", "latest"),
        ("--time", "2024-01-10T18:10"),
        ("--from", "2024-01-10T18:10", "--to", "2024-01-10T18:10"),
    ],
)
def test_the_rain_of_the_last_hours(radar, when):
    (row,) = point(radar, "--sum", "1h", "--sum", "3h", *when).values.tolist()
    assert row == ["2024-01-10T18:10:00+00:00", rain_of(range(32, 38)), rain_of(range(20, 38))]


def test_now_is_the_newest_frame_unless_that_is_stale(inbox, stores, small_config, monkeypatch):
    load([small.frame(inbox, step) for step in range(13)], stores, small_config)
    store = stores / "radar_1km.zarr"
    monkeypatch.setattr(time, "time", lambda: small.frame_time(12).timestamp() + 13 * 60)
    assert point(store, "--time", "now").precipitation_rate.tolist() == [12]
    assert point(store, "--from", "now-30min").precipitation_rate.tolist() == [11, 12]
    assert point(store, "--sum", "all", "--from", "now-1h").iloc[0, 1] == rain_of(range(8, 13))
    monkeypatch.setattr(time, "time", lambda: small.frame_time(20).timestamp())
    assert (
        "the nearest is 2024-01-10T14:00"
        in run_here("point", store, *CORNER, "--time", "now", status=2).stderr
    )


def test_a_time_ahead_of_now_is_not_answered_from_the_past(radar, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: small.frame_time(38).timestamp())
    assert "no time near" in run_here("point", radar, *CORNER, "--time", "now+20min", status=2).stderr


def test_a_far_off_bound_takes_all_that_there_is(radar):
    assert len(point(radar, "--from", "0001-01-02", "--to", "9999-12-31")) == 38
    assert len(point(radar, "--to", "latest+9999999d", "--sum", "1h")) == 7


def test_a_peak_that_reaches_past_the_store_is_not_blamed_on_gaps(radar):
    asked = (
        "point",
        radar,
        *CORNER,
        "--sum",
        "1h",
        "--peak",
        "all",
        "--from",
        "2024-01-10T12:00",
        "--to",
        "2024-01-10T13:00",
    )
    assert "reaches past the times that the store has; --allow-missing 100%" in run_here(*asked).stderr
    assert "lacks more than is allowed" in run_here(*asked, "--allow-missing", "5%").stderr
    assert ",3.5,2024-01-10T13:00" in run_here(*asked, "--allow-missing", "100%").stdout


def test_days_that_cannot_end_at_midnight_are_warned_of(radar, runs):
    asked = "point", radar, runs, *CORNER, "--sum", "24h", "--tz"
    assert "so days end at 20:00" in run_here(*asked, "+08:00").stderr
    assert "days end" not in run_here(*asked, "JST").stderr


def test_a_gap_is_warned_of_and_the_remedy_works(radar):
    done = run_here("point", radar, *CORNER, "--sum", "4h")
    assert done.stdout.splitlines()[1:] == ["2024-01-10T12:00:00+00:00,", "2024-01-10T16:00:00+00:00,"]
    assert "leave 1 total of precipitation_sum_4h empty" in done.stderr
    assert "the first ends at 2024-01-10T16:00:00+00:00. With --allow-missing 5%" in done.stderr

    done = run_here("point", radar, *CORNER, "--sum", "4h", "--allow-missing", "5%")
    found = pd.read_csv(io.StringIO(done.stdout))
    assert found.precipitation_sum_4h[1] == rain_of(set(range(25)) - {9})
    assert found.precipitation_sum_4h_cover.tolist() == pytest.approx([1 / 24, 23 / 24])
    assert done.stderr == ""


def test_a_period_outside_the_store_is_warned_of_only_if_it_is_the_whole_answer(radar):
    assert run_here("point", radar, *CORNER, "--sum", "1h", "--to", "2024-01-10T13:00").stderr == ""
    assert "--allow-missing 100%" in run_here("point", radar, *CORNER, "--sum", "month").stderr
    found = point(radar, "--sum", "month", "--allow-missing", "100%", "--tz", "JST")
    assert found.values[0, :2].tolist() == ["2024-02-01T00:00:00+09:00", rain_of(set(range(38)) - {9})]


def test_the_peak_of_a_rolling_total(radar):
    flags = "--sum", "1h", "--every", "10min", "--peak", "all"
    assert "leave 1 peak of precipitation_sum_1h empty" in run_here("point", radar, *CORNER, *flags).stderr
    found = point(radar, *flags, "--allow-missing", "20%", "--to", "latest-1h").iloc[0]
    assert found.precipitation_sum_1h_peak == rain_of(range(26, 32))
    assert found.precipitation_sum_1h_peak_time == "2024-01-10T17:10:00+00:00"
    assert found.precipitation_sum_1h_peak_cover == 1


def test_observed_rain_is_followed_by_the_forecast(radar, runs):
    flags = "--sum", "6h", "--every", "3h", "--from", "2024-01-10T18:00", "--to", "2024-01-11", "--member", 1
    found = point(radar, runs, *flags)
    assert found.source.tolist() == ["radar_1km", "epsg_japan_surface", "epsg_japan_surface"]
    # The forecast's first step bridges the lost frame, and its third takes the place of the frame of 18:10.
    from_15_to_18 = sum(range(19, 37)) / 6
    assert found.precipitation_sum_6h_member_1.tolist() == pytest.approx([12 + from_15_to_18] * 2 + [24])


def test_a_statistic_of_few_members_is_warned_of(inbox, stores, small_config):
    load(
        [small.ensemble(inbox, 0, [0, 6], range(-2, 3)), small.ensemble(inbox, 0, [3], [0, 1])],
        stores,
        small_config,
    )
    for store in ("epsg_japan_surface", "epsg_japan_surface_latest"):
        asked = "point", stores / f"{store}.zarr", *CORNER, "--var", "temperature_2m"
        warning = "the statistics for 2024-01-10T15:00:00+00:00 rest on 2 members, where other times have 5\n"
        assert warning in run_here(*asked, "--mean").stderr
        assert warning in run_here(*asked, "--percentile", 90, "--time", "2024-01-10T15:00").stderr
        assert "rest on" not in run_here(*asked, "--mean", "--time", "latest").stderr
        assert "rest on" not in run_here(*asked, "--mean", "--member", 0, "--member", 1).stderr
        assert "rest on" not in run_here(*asked).stderr


@pytest.mark.parametrize(
    ("flags", "named_options"),
    [
        ("--time latest --from latest-1h", "--time --from"),
        ("--time latest --sum 1h --every 10min", "--time --every"),
        ("--time latest --peak all", "--time --peak"),
        ("--time latest --sum all", "--time --sum"),
        ("--every 1h", "--every --sum"),
        ("--sum month --every 1h", "--every --sum"),
        ("--sum 1h --every 15min", "--every 10min"),
        ("--sum all --peak year", "--sum --peak"),
        ("--sum year --peak month", "--sum --peak"),
        ("--sum all --from 2024-01-10T13:05", "--sum --from 13:00"),
        ("--sum week", "--sum month"),
        ("--allow-missing 5%", "--allow-missing --sum --peak"),
        ("--sum 1h --allow-missing 5", "--allow-missing 5%"),
        ("--from latest --to latest-1h", "--from --to"),
        ("--from latest-3", "--from latest-3h"),
        ("--percentile 101", "--percentile 100"),
        ("--percentile 90", "--percentile ensemble"),
        ("--above 101325.1 --above 101325.2", "--above above_101325"),
        ("--peak year --to latest", "--peak all"),
        ("--sum 24", "--sum 24h"),
        ("--sum 0h", "--sum"),
        ("--sum 99999999d", "--sum century"),
        ("--sum all --from latest --to latest", "--sum --from --to"),
        ("--peak all --to 9999-12-31T23:00 --tz JST", "--to centuries"),
        ("--lead 12h..1h", "--lead"),
    ],
)
def test_a_query_that_makes_no_sense_names_its_options(radar, flags, named_options):
    done = run_here("point", radar, *CORNER, *flags.split(), status=2)
    assert [word for word in named_options.split() if word not in done.stderr] == []
    assert done.stdout == ""


def test_stores_that_cannot_be_joined_are_told_why(radar, runs, inbox, stores, tmp_path):
    def refusal(command, *arguments):
        return run_here(command, radar, *arguments, status=2).stderr

    assert "no variable in common; to join their rain, give --sum" in refusal("point", runs, *CORNER)
    assert "--run all reads the runs of one store" in refusal("point", runs, *CORNER, "--run", "all")
    assert f"{radar} has precipitation_rate" in refusal("point", runs, *CORNER, "--var", "temperature_2m")
    lead = timedelta(hours=3)
    load(deliver(inbox / "large", [flat(1, RAIN, lead=lead, period=lead)]), tmp_path / "other")
    on_another_grid = tmp_path / "other/epsg_japan_surface.zarr", "--sum", "3h"
    assert "a map needs one grid" in refusal("export", *on_another_grid, "-o", tmp_path / "a.nc")


def test_the_name_of_a_joined_store_stays_text(radar, runs, stores):
    formula = radar.rename(stores / "=SUM(1,2).zarr")
    assert point(formula, runs, "--sum", "1h", "--time", "latest").source.tolist() == ["'=SUM(1,2)"]


@pytest.mark.parametrize("flags", ["", "--sum 1h", "--sum 1h --every 10min --peak all --allow-missing 20%"])
def test_a_short_point_imports_neither_numba_nor_xarray(radar, flags):
    command = [sys.executable, "-X", "importtime", "-m", "jma_ingest", "point", radar, *map(str, CORNER)]
    done = subprocess.run([*command, *flags.split()], capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert imported & {"numpy", "numba", "xarray"} == {"numpy"}


def test_places_in_csv_import_no_library_for_workbooks_or_gis_files(radar, tmp_path):
    (places := tmp_path / "places.csv").write_text("name,lat,lon\nnear,40,135\nfar,0,0\n")
    command = [sys.executable, "-X", "importtime", "-m", "jma_ingest", "point", radar, "--places", places]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert imported & {"numpy", "numba", "openpyxl", "shapely", "pyogrio", "pyproj"} == {"numpy"}


def test_a_terminal_sees_the_progress_of_a_peak(radar, tmp_path):
    ours, theirs = pty.openpty()
    command = [COMMAND, "export", radar, "--sum", "1h", "--peak", "all", "-o", tmp_path / "peak.nc"]
    subprocess.run(command, stderr=theirs, check=True, env=os.environ | {"TERM": "xterm", "COLUMNS": "100"})
    shown = os.read(ours, 2**16).decode()
    os.close(ours)
    os.close(theirs)
    assert "Writing" in shown


@pytest.mark.parametrize(
    "options", [{}, {"sum": ["1h", "3h"]}, {"sum": "1h", "every": "10min", "peak": "all"}]
)
def test_the_shares_of_the_progress_add_up(radar, monkeypatch, options):
    monkeypatch.setattr("jma_ingest.query.adding.MOST_VALUES_FOR_NUMPY", 0)
    monkeypatch.setattr("jma_ingest.query.adding._FEWEST_CELLS_FOR_TILES", 0)
    monkeypatch.setattr("jma_ingest.query.tilewise._MOST_MOVES_IN_A_BATCH", 5)
    plan = plan_query([str(radar)], Query.of(allow_missing=0.5 if options else None, **options))
    shares = []
    Grid(plan, cut_for(plan, None).region).read(plan.row_sets[0], lambda *_: None, 4, shares.append)
    assert len(shares) > (10 if options else 1)
    assert sum(shares) == pytest.approx(1)
