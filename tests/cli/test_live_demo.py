"""`demo --live` runs as a process, and its schedule against a made-up clock."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import httpx
import psutil
import pytest

from jma_config.settings import load_settings
from jma_ingest.demo import weather
from jma_ingest.demo.schedule import HISTORY, LAG, Schedule
from jma_ingest.times import DAY, HOUR
from tests.deliveries import COMMAND
from tests.processes import PATIENCE, eventually, run_here
from tests.stores import load, open_store

START = 1_704_888_000 + 25
"""This is 25 seconds after a run's time."""


@contextmanager
def live_demo(folder, **environment):
    """Start the demo in a process group of its own, as a shell does, and wait until it has both children."""
    with subprocess.Popen(
        [COMMAND, "demo", folder, "--live", "--listen", "0"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | environment,
        process_group=0,
    ) as process:
        children = {}

        def has_both_children():
            for child in psutil.Process(process.pid).children():
                children.update(dict.fromkeys({"watch", "serve"}.intersection(child.cmdline()), child))
            return len(children) == 2

        try:
            eventually(has_both_children)
            yield SimpleNamespace(process=process, children=children)
        finally:
            for leftover in (process, *children.values()):
                with suppress(psutil.NoSuchProcess):
                    leftover.kill()


def running_children(demo):
    names = []
    for name, child in demo.children.items():
        with suppress(psutil.NoSuchProcess):
            if child.status() != psutil.STATUS_ZOMBIE:
                names.append(name)
    return names


@pytest.mark.integration
def test_it_is_worth_opening_at_once_and_goes_on_until_ctrl_c(tmp_path):
    folder, real_state = tmp_path / "demo", tmp_path / "state"
    with live_demo(folder, JMA_INGEST_STATE=str(real_state)) as demo:
        url = next((line.split()[1] for line in demo.process.stdout if "Open http" in line), None)
        assert url, demo.process.stderr.read()
        with httpx.Client(base_url=url, timeout=PATIENCE, trust_env=False) as client:

            def ask(path, **parameters):
                return client.get(path, params=parameters).raise_for_status()

            assert "<html" in ask("").text
            radar, ensemble = ask("api/status").json()["stores"]
            assert (radar["late"], ensemble["late"]) == (False, False)
            assert ensemble["newest_run"]["state"] == "complete"
            assert all(store["synthetic"] for store in ask("api/stores").json()["stores"])

            loop = ask("api/times", store="demo_radar", count=25).json()["times"]
            tiles = {ask("tiles/demo_radar/5/28/12.png", time=moment).content for moment in loop[-2:]}
            assert len(tiles) == 2
            tokyo = {"lat": 35.7, "lon": 139.75}
            ((_, total),) = ask("api/point", store="demo_radar", sum="3h", time=loop[0], **tokyo).json()[
                "rows"
            ]
            assert total > 0
            columns = ask("api/point", store="epsg_japan_surface", **tokyo).json()["columns"]
            assert {"temperature_2m_member_5", "precipitation_member_5"} <= set(columns)
            assert len(ask("api/areas").json()["features"]) == 3

            eventually(lambda: ask("api/times", store="demo_radar", count=1).json()["times"] > loop[-1:])
        eventually(lambda: len(os.listdir(folder / "inbox")) < 100)  # Stored files do not pile up.
        assert "another demo is running" in run_here("demo", folder, status=2).stderr
        assert (folder / "stores/demo_radar.zarr").exists()

        os.killpg(demo.process.pid, signal.SIGINT)
        assert demo.process.communicate(timeout=PATIENCE)[1] == ""
        assert demo.process.returncode == 0
        assert running_children(demo) == []
    assert not real_state.exists()


@pytest.mark.integration
def test_sigterm_during_the_start_stops_it_all(tmp_path):
    with live_demo(tmp_path) as demo:
        demo.process.terminate()
        assert demo.process.wait(PATIENCE) == 0
        assert running_children(demo) == []


@pytest.mark.integration
def test_the_children_end_when_the_demo_is_killed(tmp_path):
    with live_demo(tmp_path) as demo:
        demo.process.kill()
        eventually(lambda: not running_children(demo))


@pytest.mark.integration
def test_a_child_that_fails_ends_the_demo(tmp_path):
    with live_demo(tmp_path) as demo:
        demo.children["watch"].kill()
        assert "`jma-ingest watch` was ended by signal 9" in demo.process.communicate(timeout=PATIENCE)[1]
        assert demo.process.returncode == 1
        assert running_children(demo) == []


def test_what_is_refused_before_any_work(tmp_path, monkeypatch):
    def refusal(*flags):
        said = run_here("demo", tmp_path / "demo", *flags, status=2).stderr
        assert not (tmp_path / "demo").exists()
        return said

    assert "add --live" in refusal("--listen", "0")
    assert "--listen: give PORT or HOST:PORT" in refusal("--live", "--listen", "here")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        said = refusal("--live", "--listen", port)
    assert f"cannot listen on 127.0.0.1:{port}: Address already in use; give another with --listen" in said
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    assert "jma-ingest[serve]" in refusal("--live")


def turns(schedule, start, seconds):
    """Take a turn every four seconds, and return the frames and the runs that are given out."""
    frames, runs = [], []
    for now in range(start, start + seconds, 4):
        new_frame, new_runs = schedule.take_new_frame(now), schedule.take_runs(now)
        assert all(now - LAG - 60 < frame <= now for frame in new_frame)
        assert all(run <= now for run in new_runs)
        frames += new_frame + schedule.take_earlier_frames(90)
        runs += new_runs
    return frames, runs


def test_each_turn_brings_a_frame_until_the_radar_is_level_with_the_clock():
    schedule = Schedule()
    frames = [schedule.take_new_frame(START) for _ in range(22)]
    assert frames == [*([START - 25 - 60 * minutes] for minutes in range(20, -1, -1)), []]


def test_a_day_brings_each_frame_and_run_once_and_none_early():
    frames, runs = turns(Schedule(), START, DAY)
    assert sorted(frames) == list(range(min(frames), START + DAY, 60))
    assert START - 25 - LAG - HISTORY <= min(frames) <= START - HISTORY
    assert runs == [START - 25 + hours * HOUR for hours in (-12, 0, 12, 24)]


@pytest.mark.parametrize("pause", [2 * HOUR, 30 * DAY])
def test_after_a_pause_the_gap_is_filled_as_far_as_the_history_goes(pause):
    schedule = Schedule()
    before, _ = turns(schedule, START, 120)
    after, runs = turns(schedule, START + pause, 120)
    assert sorted(after) == list(range(min(after), START + pause + 120, 60))
    if pause < HISTORY:
        assert min(after) == max(before) + 60
        assert runs == []
    else:
        assert HISTORY <= max(after) - min(after) < HISTORY + HOUR
        assert len(runs) == 2


def test_a_clock_that_is_put_back_repeats_nothing():
    schedule = Schedule()
    turns(schedule, START, 120)
    assert schedule.take_new_frame(START - HOUR) == []
    assert schedule.take_runs(START - HOUR) == []
    assert schedule.take_runs(START + 120) == []


def test_the_settings_let_go_of_what_the_viewer_no_longer_needs(inbox, stores, config):
    now = int(time.time()) // 60 * 60
    settings = config(weather.settings_text(now - 2 * DAY))
    for age in (2 * DAY, HISTORY, 0):
        weather.deliver_frame(now - age, inbox)
    load(inbox, stores, settings)
    run_here("prune", "--stores", stores, "--config", settings)
    radar = open_store(stores, "demo_radar")
    kept = radar.time.values[radar.present.values.astype(bool)]
    assert kept.astype("M8[s]").astype(int).tolist() == [now - HISTORY, now]
    assert all(product.retain for product in load_settings(settings).products().values())
