"""Stores that come back from a backup, ledgers that are opened at once, and products that change."""

import shutil
import sqlite3
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import pytest

import jma_ingest
from jma_ingest.pipeline.ledger.ledger import Ledger
from jma_ingest.synthetic import guidance_csv
from jma_ingest.synthetic.grib2 import Surface
from tests import small
from tests.deliveries import COMMAND, JAPAN, JAPAN_PRESSURE, RUN, deliver, flat, hours, write
from tests.processes import eventually, run_here, status_report
from tests.stores import assert_same, contents, load, open_store, snapshot


def guidance(folder, region):
    name, text = guidance_csv(RUN, region, leads=hours(0))
    return write(folder / name, text.encode())


SINCE_THE_BACKUP = {
    "a newer frame": lambda inbox: small.frame(inbox, 3),
    "a late frame": lambda inbox: small.frame(inbox, 1),
    "a correction": lambda inbox: small.frame(inbox / "b", 0, values=small.frame_values(9)),
    "more members": lambda inbox: small.ensemble(inbox, 0, [3], [2]),
    "guidance": lambda inbox: guidance(inbox, 2),
}


def back_up(stores, backup):
    shutil.copytree(stores, backup, ignore=shutil.ignore_patterns(".*"))


def restore(backup, stores, pattern="*.zarr"):
    for store in backup.glob(pattern):
        shutil.rmtree(stores / store.name)
        shutil.copytree(store, stores / store.name)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("change", SINCE_THE_BACKUP)
def test_load_fills_what_a_backup_lacks(
    inbox, stores, tmp_path, small_config, monkeypatch, caplog, change, version
):
    monkeypatch.setattr("jma_ingest.plan.planner.FORMAT_VERSION", version)
    older = [guidance(inbox, 1)] if change == "guidance" else [small.ensemble(inbox, 0, [0, 3])]
    load([small.frame(inbox, 0), small.frame(inbox, 2), *older], stores, small_config)
    back_up(stores, tmp_path / "backup")
    load(SINCE_THE_BACKUP[change](inbox), stores, small_config)
    expected = snapshot(stores)
    restore(tmp_path / "backup", stores)
    assert load(inbox, stores, small_config).stored == 1
    assert "as if restored from a backup" in caplog.text
    assert_same(stores, expected)
    assert load(inbox, stores, small_config).unchanged == 4


def test_a_view_that_is_restored_alone(inbox, stores, tmp_path, small_config):
    load(small.ensemble(inbox, 0, [12, 15]), stores, small_config)
    back_up(stores, tmp_path / "backup")
    load(small.ensemble(inbox, 12, [0, 3]), stores, small_config)
    expected = snapshot(stores)
    restore(tmp_path / "backup", stores, "*_latest.zarr")
    load(inbox, stores, small_config)
    assert_same(stores, expected)


def test_a_running_daemon_notices_though_a_new_file_comes_first(
    watch_here, inbox, stores, tmp_path, small_config
):
    flags = "--stores", stores, "--config", small_config
    load(small.frame(inbox, 0), stores, small_config)
    back_up(stores, tmp_path / "backup")
    load([small.frame(inbox, 1), elsewhere := small.frame(tmp_path / "archive", 2)], stores, small_config)
    daemon = watch_here("--config", small_config, "--scan-interval", "2")
    small.frame(inbox, 3)
    daemon.wait_for("stored in")
    (stores / "radar_1km.zarr").rename(tmp_path / "broken")
    (tmp_path / "backup/radar_1km.zarr").rename(stores / "radar_1km.zarr")
    small.frame(inbox, 4)
    eventually(lambda: open_store(stores, "radar_1km").present.sum() == 4, daemon.log)
    eventually(
        lambda: [file["file"] for file in status_report(stores, status=1)["failed"]] == [str(elsewhere)]
    )
    run_here("retry", *flags)
    assert open_store(stores, "radar_1km").present.all()


def test_first_opens_of_a_ledger_at_once(tmp_path):
    def open_ledger(folder, start):
        start.wait()
        with Ledger(folder) as ledger:
            return ledger.stores()

    with ThreadPoolExecutor(4) as pool:
        for attempt in range(40):
            start = threading.Barrier(4)
            assert list(pool.map(open_ledger, [tmp_path / str(attempt)] * 4, [start] * 4)) == [[]] * 4


def test_a_first_open_waits_where_sqlite_would_not(tmp_path):
    with closing(sqlite3.connect(tmp_path / "ledger.sqlite", check_same_thread=False)) as other:
        other.execute("BEGIN IMMEDIATE")
        (timer := threading.Timer(0.3, other.rollback)).start()
        with Ledger(tmp_path) as ledger:
            assert ledger.stores() == []
        timer.join()


@pytest.mark.parametrize(
    ("change", "line"),
    [
        ({"grid": replace(JAPAN, rows=124, columns=124)}, "grid = { rows = 124"),
        ({"surface": Surface.pressure(600)}, "levels = [925, 850, 700, 600, 500]"),
        ({"member": 30}, 'members = "-25..30"'),
    ],
    ids=["grid", "levels", "members"],
)
def test_when_jma_changes_a_product(inbox, stores, config, change, line):
    usual = {"surface": Surface.pressure(850)}
    deliver(inbox, [flat(1, **usual)], JAPAN_PRESSURE)
    changed = [
        deliver(inbox, [flat(2, **usual | change)], JAPAN_PRESSURE, RUN + timedelta(days)) for days in (1, 2)
    ]
    settings = config('[select]\nproducts = ["epsg_japan_pressure"]\n')
    assert (
        "`jma-ingest inspect --suggest` drafts"
        in jma_ingest.load(inbox, stores, config=settings).failed[0].reason
    )
    old = contents(stores)
    with settings.open("a") as file:
        subprocess.run(
            [COMMAND, "inspect", "--suggest", *changed[::-1], "--config", settings], stdout=file, check=True
        )
    assert line in settings.read_text()
    assert "2 stored" in run_here("retry", "--stores", stores, "--config", settings).stdout
    shutil.rmtree(stores / ".state")
    assert load(inbox, stores, settings).stored == 3
    assert old.items() <= contents(stores).items()
    new = open_store(stores, "epsg_japan_pressure_2024011112_latest").temperature
    assert new.max() == 2
    assert new.notnull().any(set(new.dims) - {"valid_time"}).sum() == 2
    late = {
        store["store"]: store["late"]
        for store in status_report(stores, "--config", settings, status=1)["stores"]
    }
    assert late == {"epsg_japan_pressure": False, "epsg_japan_pressure_2024011112": True}


def test_a_change_of_a_grid_that_the_first_delivery_set(inbox, stores):
    tail = "GSM_GPV_Rjp_Gll0p1deg_Lsurf_FD0000-0100_grib2.bin"
    load(deliver(inbox, [flat(1, grid=small.GRID, member=None)], tail), stores)
    changed = deliver(inbox, [flat(1, member=None)], tail, RUN + timedelta(1))
    assert (
        'follows = "gsm_japan_surface"'
        in run_here("inspect", "--suggest", changed, "--stores", stores).stdout
    )
