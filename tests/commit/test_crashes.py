import itertools
import json
import os
import shutil
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta
from unittest.mock import patch

import numpy as np
import pytest
import xarray as xr

import jma_ingest
from tests import small
from tests.commit.crasher import CRASHED
from tests.commit.snapshots import Snapshots
from tests.deliveries import RUN
from tests.events.reading import SETTINGS, model_file, without_identity
from tests.processes import SOAK, call
from tests.stores import assert_same, leftovers, load

# Each scenario returns the deliveries that are stored already, and those during which the process dies.
SCENARIOS = {
    "new stores": lambda inbox: ([], [small.tar(inbox, 0)]),
    "append": lambda inbox: ([small.tar(inbox, 0)], [small.tar(inbox, 2)]),
    "merge": lambda inbox: (
        [small.ensemble(inbox, 0, [3, 6])],
        [small.ensemble(inbox, 0, [3], [1, 2], version=1)],
    ),
    "newer run": lambda inbox: (
        [small.ensemble(inbox, 0, [12, 15])],
        [small.ensemble(inbox, 12, [0, 3], [0])],
    ),
    "two grids": lambda inbox: ([small.two_grids(inbox, 0)], [small.two_grids(inbox, 6)]),
    "axis move": lambda inbox: ([small.frame(inbox, 5), small.frame(inbox, 7)], [small.frame(inbox, 0)]),
    "axis move without exchange": lambda inbox: ([small.frame(inbox, 5)], [small.frame(inbox, 0)]),
    "late file beside a series": lambda inbox: (
        [small.frame(inbox, 0), small.frame(inbox, 2)],
        [small.frame(inbox, 1)],
    ),
    "last part of a run": lambda inbox: (
        [model_file(inbox, 0, leads=[0, 6])],
        [model_file(inbox, 0, leads=[12])],
    ),
    "expiring events": lambda inbox: (
        [small.frame(inbox, 0), small.frame(inbox, 1)],
        [small.frame(inbox, 2)],
    ),
    "extend": lambda inbox: ([model_file(inbox, 0)], []),
    "series": lambda inbox: ([small.frame(inbox, 0), small.frame(inbox, 1100)], []),
    "prune": lambda inbox: ([small.ensemble(inbox, 0, [0, 3]), small.ensemble(inbox, 12, [0])], []),
}


@pytest.fixture(scope="module")
def crash():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-m", "tests.commit.crasher"], **pipes) as server:

        def run(arguments, step, exchange=True):
            print(json.dumps([list(map(str, arguments)), step, exchange]), file=server.stdin, flush=True)
            return int(server.stdout.readline())

        yield run


def assert_present_slots_are_right(found, *versions):
    """Check that each variable of each present slot is as it was before the delivery, or as it is after."""
    for name, dataset in found.items():
        for index in np.argwhere(dataset.present.values):
            labels = {
                dimension: dataset[dimension].values[at]
                for dimension, at in zip(dataset.present.dims, index, strict=True)
            }
            known = [
                v[name].reindex({d: [label] for d, label in labels.items()}).sel(labels)
                for v in versions
                if name in v
            ]
            for variable, values in dataset.sel(labels).data_vars.items():
                assert any(
                    slot.present == 1 and np.array_equal(values, slot[variable], equal_nan=True)
                    for slot in known
                ), (name, variable, labels)


def assert_has_happened(event, stores, found, final):
    """Check that all which an event tells of can be read, in its store and in the store's view."""
    if event["kind"] == "moved":
        present = xr.open_zarr(stores / event["folder"], chunks=None).present
        assert f"{present.indexes[present.dims[0]][0]:%FT%TZ}" == event["time"]
        return
    names = [event["store"]] if event["kind"] == "pruned" else [event["store"], f"{event['store']}_latest"]
    for name in final.keys() & names:
        xr.testing.assert_identical(found[name], final[name])


def by_store(events):
    """Sort events by their store alone, since only the order within a store is fixed."""
    return sorted(events, key=lambda event: event["store"])


@pytest.mark.integration
@pytest.mark.soak
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_a_crash_at_any_step(crash, inbox, stores, tmp_path, config, scenario):
    stored, arriving = SCENARIOS[scenario](inbox)
    settings = config(SETTINGS)
    if scenario == "expiring events":
        for file, days in zip(stored, (40, 20), strict=True):
            with patch("time.time_ns", return_value=time.time_ns() - days * 86400 * 10**9):
                load(file, tmp_path / "before", settings)
    load(stored, tmp_path / "before", settings)
    flags = ["--stores", stores, "--config", settings]
    command = ["load", *arriving, "--threads", 1, *flags]
    if scenario == "extend":
        command = ["extend", "--to", "2024-01-01", *flags]
    if scenario == "prune":
        command = ["prune", "--older-than", f"{int(time.time() - RUN.timestamp() - 3600)}s", *flags]
    if scenario == "series":
        command = ["series", "--threads", 1, *flags]
    elif scenario.endswith("a series"):
        call("series", "--stores", tmp_path / "before")
    exchange = "without exchange" not in scenario
    started = datetime.now(UTC) - timedelta(days=1)
    earlier_events = {event["id"] for event in jma_ingest.read_events(tmp_path / "before")}

    def new_events():
        found = jma_ingest.read_events(stores, since=started)
        return without_identity(event for event in found if event["id"] not in earlier_events)

    def attempt(step):
        shutil.rmtree(stores, ignore_errors=True)
        shutil.copytree(tmp_path / "before", stores)
        return crash(command, step, exchange)

    assert attempt(-1) == 0
    snapshots = Snapshots()
    before, after = snapshots.of(tmp_path / "before"), snapshots.of(stores)
    all_events, checked = new_events(), None
    assert all_events or scenario == "series"
    for step in itertools.count(1) if SOAK else itertools.count(11, 29):
        if (status := attempt(step)) != CRASHED:
            break
        crashed = snapshots.of(stores)
        if crashed is not checked:
            assert_present_slots_are_right(crashed, before, after)
            checked = crashed
        for event in new_events():
            assert event in all_events, step
            assert_has_happened(event, stores, crashed, after)
        assert crash(["load", tmp_path / "before" / ".state", *flags], -1, exchange) == 0  # recovery alone
        recovered = snapshots.of(stores)
        assert recovered.keys() >= before.keys()
        if scenario in ("merge", "newer run", "two grids"):  # whole or not at all
            is_done = all(recovered[name].identical(after[name]) for name in after)
            assert is_done or all(recovered[name].identical(before[name]) for name in before), step
        assert crash(command, -1, exchange) == 0
        assert_same(snapshots.of(stores), after)
        assert leftovers(stores) == [], step
        assert by_store(new_events()) == by_store(all_events), step
        if "series" in scenario:
            call("verify", *flags)
    assert status == 0
    assert step > 20


def test_nothing_is_published_before_it_is_durable(inbox, stores, small_config, monkeypatch):
    """A power cut keeps only what was synced, so the order of syncs and renames is the whole guarantee."""
    load(small.ensemble(inbox, 0, [12]), stores, small_config)
    events, fsync, rename = [], os.fsync, os.rename

    def recording_fsync(file):
        fsync(file)
        events.append(("sync", os.fstat(file).st_ino, None))

    def recording_rename(source, target):
        rename(source, target)
        events.append(("rename", os.stat(target).st_ino, target))

    monkeypatch.setattr(os, "fsync", recording_fsync)
    monkeypatch.setattr(os, "rename", recording_rename)
    load(small.ensemble(inbox, 12, [0, 3]), stores, small_config)

    def rank(path):
        if "/journals/" in path:
            return "journal"
        if "/events/" in path:
            return "events"
        if "/present/c" in path or "/present/shards" in path or "/present/progress" in path:
            return "present"
        if path.endswith((".zarr/zarr.json", "layout.json")):
            return "root"
        if path.endswith("zarr.json"):
            return "array"
        return "data"

    synced, unsynced_folders, order = set(), set(), []
    for event, inode, target in events:
        if event == "sync":
            synced.add(inode)
            unsynced_folders.discard(inode)
            continue
        assert inode in synced, target
        if order[-1:] != [rank(target)]:
            assert not unsynced_folders, target
            order.append(rank(target))
        unsynced_folders.add(os.stat(os.path.dirname(target)).st_ino)
    assert order == ["journal", "present", "data", "present", "array", "root", "events"]
    assert not unsynced_folders
