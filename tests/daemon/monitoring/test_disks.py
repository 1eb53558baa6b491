"""What `status`, the metrics and the page say of disks that really are small or full."""

import math
import subprocess

import pytest

from tests import small
from tests.daemon.monitoring.reading import metrics_of, verdict_of
from tests.deliveries import write
from tests.processes import call, eventually, fetch, status_report
from tests.stores import load

QUEUED = ("jma_ingest_queued_files",)


def fill(disk, room=0):
    with (disk / "filler").open("wb", buffering=0) as filler:
        filler.truncate(filler.write(bytes(2**23)) - room)


def test_the_figures_are_those_of_df(mount, inbox, stores, small_config):
    mount(stores, "size=10g,nr_inodes=1000")
    load(small.frame(inbox, 0), stores, small_config)
    (disk,) = status_report(stores, status=1)["disks"]
    table = subprocess.check_output(["df", "-B1", "--output=avail,size,iavail,itotal", stores], text=True)
    figures = map(int, table.splitlines()[1].split())
    expected = dict(zip(("free_bytes", "total_bytes", "free_inodes", "total_inodes"), figures, strict=True))
    assert disk == {"disk": "stores", "folder": str(stores), "error": "", "low": False} | expected
    line = f"disk of the stores: ok, 10.7 GB of 10.7 GB free, {disk['free_inodes']} of 1,000 inodes free"
    assert line in call("status", "--stores", stores, status=1)


def test_a_disk_without_room_for_staging_is_low_and_leaves_ok_alone(mount, stores):
    mount(stores, "size=1g")
    report = status_report(stores, status=0)
    assert report["disks"][0]["low"] is True
    assert report["ok"] is True
    assert "disk of the stores: LOW" in call("status", "--stores", stores)


@pytest.mark.parametrize(("room", "is_low"), [(2**18, False), (2**17, True)])
def test_the_ledger_is_measured_on_its_own_disk_before_it_exists(
    mount, stores, tmp_path, config, room, is_low
):
    stores.mkdir()
    fill(mount(tmp_path / "other", "size=4m"), room)
    settings = config(f'state = "{tmp_path}/other/not/yet"')
    _, ledger = status_report(stores, "--config", settings, status=0)["disks"]
    assert ledger["disk"] == "ledger"
    assert ledger["free_bytes"] == room
    assert ledger["low"] is is_low


def test_a_disk_that_runs_out_of_inodes_is_low(mount, watch_here, stores):
    mount(stores, "size=10g,nr_inodes=200")
    daemon = watch_here("--listen", "0")
    assert metrics_of(daemon)["jma_ingest_disk_low", "stores"] == 0
    for number in range(int(metrics_of(daemon)["jma_ingest_disk_free_inodes", "stores"]) - 5):
        (stores / f"filler{number}").touch()
    eventually(lambda: metrics_of(daemon)["jma_ingest_disk_low", "stores"] == 1)
    assert verdict_of(daemon) == "WARNING the disk of the stores is low on inodes"


def test_a_disk_without_limits_is_not_low(mount, stores):
    mount(stores, "size=0,nr_inodes=0")
    (disk,) = status_report(stores, status=0)["disks"]
    assert disk["total_bytes"] is None
    assert disk["total_inodes"] is None
    assert disk["low"] is False


def test_a_disk_that_cannot_be_measured_says_why(stores, config):
    stores.mkdir()
    settings = config(f'state = "{write(stores.parent / "file", b"")}/state"')
    text = call("status", "--stores", stores, "--config", settings)
    assert "disk of the ledger: ERROR, cannot be measured: Not a directory" in text


@pytest.mark.parametrize("ledger", ["stores/.state", "elsewhere"])
def test_files_that_a_full_disk_blocks_count_as_queued(mount, watch, inbox, stores, tmp_path, config, ledger):
    mount(stores, "size=4m")
    daemon = watch("--config", config(f'state = "{tmp_path / ledger}"\n{small.SETTINGS}'), "--listen", "0")
    small.frame(inbox, 0)
    daemon.wait_for("stored in")
    fill(stores)
    for step in range(1, 17):
        small.frame(inbox, step)
    daemon.wait_for("cannot write")
    eventually(lambda: metrics_of(daemon)[QUEUED] == 16, daemon.log)
    # The files now go round between the queue, the lane's hands and the blocked ones.
    assert {metrics_of(daemon)[QUEUED] for _ in range(300)} == {16}
    assert metrics_of(daemon)["jma_ingest_disk_free_bytes", "stores"] == 0
    assert verdict_of(daemon).startswith("CRITICAL cannot write")

    small.frame(inbox, 16).unlink()
    eventually(lambda: metrics_of(daemon)[QUEUED] == 15, daemon.log)
    (stores / "filler").unlink()
    daemon.wait_for("stored in", 16)
    eventually(lambda: metrics_of(daemon)[QUEUED] == 0, daemon.log)


@pytest.mark.parametrize("last_run", ["none", "stop", "kill"])
def test_a_daemon_that_starts_on_a_full_disk_counts_what_waits(
    mount, watch, inbox, stores, small_config, last_run
):
    mount(stores, "size=4m")
    if last_run != "none":
        small.frame(inbox, 0)
        earlier = watch("--config", small_config)
        earlier.wait_for("stored in")
        getattr(earlier, last_run)()
    fill(stores)
    for step in range(1, 17):
        small.frame(inbox / "radar", step)
    write(inbox / "unfinished.part", b"GRIB")

    daemon = watch("--config", small_config, "--listen", "0", ready=False)
    daemon.wait_for("cannot write")
    eventually(lambda: metrics_of(daemon)[QUEUED] == 16, lambda: f"{metrics_of(daemon)}\n{daemon.log()}")
    assert metrics_of(daemon)["jma_ingest_disk_low", "stores"] == 1
    assert verdict_of(daemon).startswith("CRITICAL")
    assert b"of 4.2 MB free" in fetch(daemon.url())[1]
    assert "disk of the stores: LOW" in call("status", "--stores", stores, status=None)
    assert max(metrics_of(daemon)["process_open_fds",] for _ in range(100)) < 50

    (stores / "filler").unlink()
    daemon.wait_for("stored in", 16)
    eventually(lambda: metrics_of(daemon)[QUEUED] == 0, daemon.log)


def test_a_full_disk_is_shown_when_the_status_cannot_be_read(mount, watch, stores, small_config):
    mount(stores, "size=4m")
    (stores / ".state/ledger.sqlite").mkdir(parents=True)  # SQLite cannot open a folder.
    fill(stores)
    daemon = watch("--config", small_config, "--listen", "0", ready=False)
    daemon.wait_for("cannot write")
    metrics = metrics_of(daemon)
    assert ("jma_ingest_unsettled_files", "failed") not in metrics
    assert metrics["jma_ingest_disk_free_bytes", "stores"] == 0
    assert math.isnan(metrics[QUEUED])
    code, page = fetch(daemon.url())
    assert code == 503
    assert b"<title>CRITICAL - jma-ingest</title>" in page
    assert b"0 bytes of 4.2 MB free" in page
    assert "the disk of the stores is low on space" in verdict_of(daemon)
