"""Pruning works under a clock that is wrong, and on a disk that is full."""

import errno
import os
import subprocess
import time

import pytest

from tests import small
from tests.daemon.disks import Disk
from tests.deliveries import RUN
from tests.processes import call, eventually, run
from tests.stores import load, open_store

RUNS, VIEW = "epsg_japan_surface", "epsg_japan_surface_latest"


def with_retain(product, age):
    return small.SETTINGS.replace(f"[products.{product}]", f'[products.{product}]\nretain = "{age}"')


def present_times(stores, name):
    present = open_store(stores, name).present
    return present.any(present.dims[1:]).values.nonzero()[0].tolist()


@pytest.mark.integration
def test_watch_keeps_what_is_recent_by_the_newest_delivery(watch, inbox, stores, config):
    """These runs are years old, which is how current ones look to a clock that is years ahead."""
    settings = config(with_retain(RUNS, "20h"))
    load([small.ensemble(inbox, run, [0, 3, 24]) for run in (0, 12, 24)], stores, settings)
    daemon = watch("--config", settings)
    daemon.wait_for(f"{VIEW}: pruned")
    assert present_times(stores, RUNS) == [1, 2]
    small.ensemble(inbox, 36, [3])
    daemon.wait_for("stored in")
    assert present_times(stores, VIEW) == [hour // 3 for hour in (12, 15, 24, 27, 36, 39, 48)]


def test_retain_goes_by_the_clock_when_the_data_is_ahead_of_it(inbox, stores, config):
    settings = config(with_retain("radar_1km", "1h"))
    load([small.frame(inbox, small.NOW + step) for step in (-12, 0, 100)], stores, settings)
    call("prune", "--stores", stores, "--config", settings)
    assert present_times(stores, "radar_1km") == [12, 112]


def test_a_view_that_was_emptied_takes_the_next_run(inbox, stores, small_config):
    load(small.ensemble(inbox, 0, [0, 24]), stores, small_config)
    call("prune", "--older-than", "1d", "--stores", stores)
    assert present_times(stores, VIEW) == []
    load(small.ensemble(inbox, 12, [0, 3]), stores, small_config)
    assert present_times(stores, VIEW) == [4, 5]
    call("verify", "--stores", stores)


@pytest.mark.parametrize("by", ["repair", "the next run"])
def test_a_view_that_an_earlier_release_pruned_ahead_recovers(
    second_release, inbox, stores, small_config, by
):
    flags = "--stores", stores, "--config", small_config
    second_release("load", small.ensemble(inbox, 0, [0, 24]), *flags)
    second_release("prune", "--older-than", "1d", *flags)
    if by == "repair":
        second_release("load", small.ensemble(inbox, 12, [0, 3]), *flags)
        call("verify", *flags, status=1)
        call("repair", *flags)
    else:
        load(small.ensemble(inbox, 12, [0, 3]), stores, small_config)
    assert present_times(stores, VIEW) == [4, 5]


def test_pruning_removes_the_history_of_whole_days(inbox, stores, small_config):
    load([small.frame(inbox, step, time.time() + 3600) for step in (0, 144, 150)], stores, small_config)
    age = int(time.time() - RUN.timestamp() - 145 * 600)
    call("prune", "--older-than", f"{age}s", "--stores", stores)
    assert os.listdir(stores / ".work/history/radar_1km") == ["2024-01-11"]


@pytest.fixture(params=["tmpfs", "ext4"])
def disk(request, tmp_path, tool):
    """Return a folder on a small disk of its own."""
    folder = tmp_path / "disk"
    try:
        if request.param == "ext4":
            tool("mkfs.ext4")
            Disk(folder, "defaults", megabytes=16).mount()
        else:
            folder.mkdir()
            subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "none", folder], check=True)
    except subprocess.CalledProcessError:
        pytest.skip("mounting a small disk takes root")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def fill(disk):
    """Write to a disk until it has no room at all."""
    with (disk / "filler").open("ab", buffering=0) as filler:
        for size in (2**18, 4096, 4096):
            with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
                while True:
                    filler.write(bytes(size))
            os.sync()


@pytest.fixture
def full_stores(disk, inbox, tmp_path, small_config):
    """Return stores on a full disk.

    The view shares the old runs' shards, so pruning either store alone would free little.
    """
    files = [small.ensemble(tmp_path / "old", run, [0, 3, 6, 9]) for run in range(0, 120, 12)]
    load(files, disk / "stores", small_config)
    fill(disk)
    return disk / "stores"


@pytest.mark.integration
def test_prune_frees_a_full_disk(full_stores):
    age = int(time.time() - RUN.timestamp() - 100 * 3600)
    done = run("prune", "--older-than", f"{age}s", "--stores", full_stores)
    assert f"{RUNS}.zarr: pruned 9 times in 90 shards" in done.stdout
    assert present_times(full_stores, RUNS) == [9]
    (full_stores / "room").write_bytes(bytes(100_000))
    assert "0 faults" in call("verify", "--stores", full_stores)


@pytest.mark.integration
def test_watch_frees_a_full_disk_in_order_to_start(full_stores, watch, inbox, config):
    daemon = watch("--config", config(with_retain(RUNS, "6h")), stores=full_stores)
    small.ensemble(inbox, 120, [0])
    daemon.wait_for("stored in")
    daemon.stop()
    assert present_times(full_stores, RUNS) == [9, 10]
    assert "0 faults" in call("verify", "--stores", full_stores)


@pytest.mark.integration
def test_a_failed_retain_is_tried_again_soon(watch, inbox, stores, config):
    settings = config(with_retain("radar_1km", "1h"))
    load([small.frame(inbox, step) for step in (0, 12)], stores, settings)
    (lock := stores / ".work/locks/radar_1km.lock").unlink()
    lock.mkdir()
    daemon = watch("--config", settings)
    daemon.wait_for("the retention has to wait")
    lock.rmdir()
    eventually(lambda: daemon.said("radar_1km: pruned 1 time"), daemon.log)
