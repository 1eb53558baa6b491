"""The daemon as a real process, through kills, full disks, hangs and long runs."""

import fcntl
import itertools
import os
import random
import resource
import shutil
import socket
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager

import numpy as np
import psutil
import pytest
import xarray as xr

from tests import small
from tests.deliveries import RUN, named, stamp, write
from tests.processes import SOAK, eventually, fetch, run, run_here
from tests.stores import assert_same, leftovers, load, open_store

pytestmark = pytest.mark.integration


@contextmanager
def looping_reader(stores):
    """Open the stores again and again on another thread, and check their last present slots."""
    done, faults, rounds = threading.Event(), [], []

    def read():
        while not done.is_set():
            try:
                radar = xr.open_zarr(stores / "radar_1km.zarr", chunks=None)
                for step in np.flatnonzero(radar.present.values)[-8:]:
                    assert radar.time[step] == stamp(small.frame_time(int(step)))
                    assert (radar.precipitation_rate[step].values == small.frame_values(step)).all()
                runs = xr.open_zarr(stores / "epsg_japan_surface.zarr", chunks=None)
                for index, lead, member in np.argwhere(runs.present.values)[-8:]:
                    expected = small.temperature(12 * index, 3 * lead, member - 2)
                    assert (runs.temperature_2m[index, lead, member].values == expected).all()
                rounds.append(time.monotonic())
                time.sleep(0.01)
            except Exception as error:
                faults.append(error)

    (thread := threading.Thread(target=read)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()
    assert faults == []
    assert rounds


@pytest.mark.soak
def test_random_kills_beside_a_reader(watch, inbox, stores, tmp_path, small_config):
    chance, kills = random.Random(0), 200 if SOAK else 8
    load([small.tar(inbox, 0), small.ensemble(inbox, 0, [0])], stores, small_config)
    flags = "--config", small_config, "--earlier-data", "hold"
    was_interrupted = False
    longest = 0.25
    with looping_reader(stores):
        for kill in range(1, kills + 1):
            daemon = watch(*flags)
            for step in range(3 * kill - 2, 3 * kill + 1):
                small.tar(inbox, step)
            small.ensemble(inbox, 12 * (kill % 9), [3 * (kill // 9 % 9)], [kill // 81 - 1])
            time.sleep(chance.uniform(0, longest))
            daemon.kill()
            # A file that never gets the time for a commit is rightly set aside, so a slow disk gets longer.
            longest = 0.25 if daemon.said("stored in epsg") else min(1.5 * longest, 10)
            if any(stores.glob(".work/staging/*/*")):
                was_interrupted = True
        daemon = watch(*flags)
        files = [str(path) for path in inbox.rglob("Z*")]
        eventually(lambda: stored_in_ledger(stores) == len(files), daemon.log)
        daemon.stop()
    assert was_interrupted
    load(inbox, tmp_path / "undisturbed", small_config)
    assert_same(stores, tmp_path / "undisturbed")
    assert leftovers(stores) == []


def stored_in_ledger(stores):
    with closing(sqlite3.connect(stores / ".state/ledger.sqlite")) as ledger:
        return ledger.execute("SELECT count(*) FROM deliveries WHERE state = 'stored'").fetchone()[0]


def test_a_file_that_kills_the_process_is_set_aside(watch, inbox, stores, small_config):
    fatal = """
import os
from jma_ingest.cli import main
from jma_ingest.pipeline import route
stage = route.decode_and_stage
route.decode_and_stage = lambda *a: os.kill(os.getpid(), 9) if "121000" in a[2].file.name else stage(*a)
main()
"""
    for step in range(3):
        small.frame(inbox, step)
    for _ in range(4):
        assert (
            watch("--config", small_config, command=[sys.executable, "-c", fatal], ready=False).finish() < 0
        )
    daemon = watch("--config", small_config, command=[sys.executable, "-c", fatal])
    assert "121000" in daemon.wait_for("set aside")["file"]
    eventually(lambda: stored_in_ledger(stores) == 2, daemon.log)
    assert open_store(stores, "radar_1km").present.values.tolist() == [True, False, True]
    assert "1 stored" in run_here("retry", "--stores", stores, "--config", small_config).stdout


@pytest.fixture
def small_disk(stores):
    stores.mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=4m", "none", stores], capture_output=True
    ).returncode:
        pytest.skip("mounting a small disk takes root")
    yield stores
    subprocess.run(["umount", "--lazy", stores], check=True)


@pytest.mark.parametrize("room", [0, 40_000, 150_000])
def test_a_full_disk_is_waited_out(small_disk, watch, inbox, tmp_path, small_config, room):
    daemon = watch("--config", small_config, "--listen", "0")
    small.tar(inbox, 0)
    daemon.wait_for("stored in")
    with (small_disk / "filler").open("wb", buffering=0) as filler:
        filler.truncate(filler.write(bytes(2**23)) - room)
    small.tar(inbox, 1)
    small.ensemble(inbox, 0, [0, 3, 6])
    daemon.wait_for("cannot write")
    assert fetch(daemon.url() + "healthz")[0] == 503
    assert open_store(small_disk, "radar_1km").present[0]
    (small_disk / "filler").unlink()
    eventually(
        lambda: stored_in_ledger(small_disk) == 3 and fetch(daemon.url() + "healthz")[0] == 200, daemon.log
    )
    daemon.stop()
    assert {line["state"] for line in daemon.lines if "state" in line} == {"stored"}
    load(inbox, tmp_path / "undisturbed", small_config)
    assert_same(small_disk, tmp_path / "undisturbed")


def test_a_denied_write_is_not_blamed_on_the_file(watch, inbox, stores, small_config):
    daemon = watch("--config", small_config)
    before = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (10, resource.RLIM_INFINITY))
    small.tar(inbox, 0)
    daemon.wait_for("cannot write")
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, before)
    assert daemon.wait_for("RDR_JMAGPV")["state"] == "stored"


def test_load_beside_watch_and_no_second_watch(watch, inbox, stores, tmp_path, small_config):
    daemon = watch("--config", small_config)
    refused = run("watch", inbox, "--stores", stores, status=2).stderr
    assert f"in use by `jma-ingest watch {inbox}` (pid {daemon.process.pid} " in refused
    for step in range(0, -120, -2):
        small.tar(tmp_path / "backfill", step)
    backfill = threading.Thread(target=load, args=(tmp_path / "backfill", stores, small_config))
    backfill.start()
    for step in range(-59, 60, 2):
        small.tar(inbox, step)
        time.sleep(0.005)
    backfill.join()
    daemon.wait_for("stored in", 60)
    load([inbox, tmp_path / "backfill"], tmp_path / "undisturbed", small_config)
    assert_same(stores, tmp_path / "undisturbed")


@pytest.mark.soak
def test_memory_and_open_files_stay_level(watch, inbox, small_config):
    daemon = watch("--config", small_config)
    process = psutil.Process(daemon.process.pid)
    marks = (0, 500, 5000) if SOAK else (0, 200, 700)
    memory, open_files, threads = [], [], []
    for first, last in itertools.pairwise(marks):
        for step in range(first, last):
            write(inbox / named(small.frame_time(step), "RDR_JMAGPV__grib2.tar"), small.tar_bytes(step))
            if step % 10 == 9:
                eventually(lambda step=step: len(daemon.lines) > step + 1, daemon.log, interval=0.005)
        daemon.wait_for("stored in", last)
        open_files.append(fewest_open_files(process))
        memory.append(process.memory_info().rss)
        threads.append(process.num_threads())
    print(f"bytes: {memory}, files: {open_files}, threads: {threads}")
    assert memory[1] - memory[0] < 6e6  # The allocator's arenas take a few MB to settle.
    assert open_files[1] - open_files[0] <= 1  # The audit may have paused in a folder.
    assert threads[1] == threads[0]


def fewest_open_files(process):
    """Count a process's open files for a second and return the least, since a scan opens some briefly."""
    counts = []
    for _ in range(100):
        time.sleep(0.01)
        counts.append(process.num_fds())
    return min(counts)


@pytest.mark.parametrize("abstract", [False, True])
def test_the_notify_protocol_and_a_watchdog_fed_by_progress(
    watch, inbox, stores, tmp_path, small_config, abstract
):
    name = f"@jma-ingest-test-{os.getpid()}" if abstract else str(tmp_path / "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(name.replace("@", "\0"))
        systemd.settimeout(120)
        daemon = watch(
            "--config", small_config, environment={"NOTIFY_SOCKET": name, "WATCHDOG_USEC": "1000000"}
        )
        assert systemd.recv(99) == b"READY=1"
        assert systemd.recv(99) == b"WATCHDOG=1"
        assert systemd.recv(99) == b"WATCHDOG=1"
        with write(stores / ".work/locks/radar_1km.lock", b"").open() as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # the radar lane now hangs, while the process lives on
            write(inbox / named(RUN, small.RADAR), small.frame_bytes(0))
            systemd.settimeout(2.5)
            with pytest.raises(TimeoutError):
                for _ in range(20):
                    systemd.recv(99)
        systemd.settimeout(120)
        assert systemd.recv(99) == b"WATCHDOG=1"
        daemon.process.terminate()
        assert b"STOPPING=1" in (systemd.recv(99) for _ in range(5))
        assert daemon.finish() == 0


def test_one_store_that_takes_no_writes_stops_no_other(watch, inbox, stores, tmp_path, small_config):
    load(small.ensemble(inbox, 0, [0]), stores, small_config)
    # A folder in the place of a file fails the commit after its journal is written.
    (obstacle := stores / "epsg_japan_surface.zarr/temperature_2m/zarr.json").unlink()
    (obstacle / "in the way").mkdir(parents=True)
    small.ensemble(inbox, 12, [0])
    daemon = watch("--config", small_config)
    daemon.wait_for("cannot write")
    staged = []
    for hour in (18, 24, 30):
        small.two_grids(inbox, hour)
        daemon.wait_for("stored in gsm_global", len(staged) + 1)
        time.sleep(1)
        staged.append(min(len(list(stores.glob(".work/staging/*/*"))) for _ in range(50)))
    assert staged[2] <= staged[0]
    daemon.kill()

    daemon = watch("--config", small_config)
    small.frame(inbox, 0)
    daemon.wait_for("stored in radar_1km")
    shutil.rmtree(obstacle)
    daemon.wait_for("stored in epsg_japan_surface")
    load(inbox, tmp_path / "undisturbed", small_config)
    assert_same(stores, tmp_path / "undisturbed")
