"""A commit survives staged files that vanish, and strange files in the folder where they wait."""

import itertools
import os
import shutil
from contextlib import suppress

import pytest

import jma_ingest
from jma_ingest.backends.local import LocalStorage
from jma_ingest.errors import StorageError
from tests import small
from tests.commit.snapshots import Snapshots
from tests.deliveries import write
from tests.events.reading import gist, run_at
from tests.processes import SOAK, call, eventually, run
from tests.stores import assert_same, leftovers, load, open_store


@pytest.mark.integration
def test_a_dot_file_in_staging_costs_a_live_writer_nothing(watch, inbox, stores, tmp_path, small_config):
    daemon = watch("--config", small_config, "--after", "delete", environment={"JMA_INGEST_SETTLE": "0"})
    small.frame(inbox, 0)
    daemon.wait_for("stored in")
    (folder,) = (path for path in stores.glob(".work/staging/*") if path.is_dir())
    strangers = [
        stores / ".work" / name for name in ("staging/.nfs0001", "staging/notes", "journals/.nfs0002")
    ]
    kept = [write(path, b"x") for path in (*strangers, folder / "in hand")]
    run("load", small.frame(tmp_path, 1), "--stores", stores, "--config", small_config)
    assert all(path.exists() for path in kept)
    eventually(lambda: not os.listdir(inbox), daemon.log)
    assert open_store(stores, "radar_1km").present.all()


@pytest.mark.soak
@pytest.mark.parametrize("version", [pytest.param(1, marks=pytest.mark.integration), 2])
@pytest.mark.parametrize("how", ["one file", "all files", "all files, and then a crash"])
@pytest.mark.parametrize("run_hour", [12, -12], ids=["newer run", "axis move"])
def test_staged_files_vanish_at_any_step(
    inbox, stores, tmp_path, small_config, monkeypatch, version, how, run_hour
):
    monkeypatch.setattr("jma_ingest.plan.planner.FORMAT_VERSION", version)
    monkeypatch.setattr(LocalStorage, "exchange", lambda *_: False)  # as on NFS
    first, second = small.ensemble(inbox, 0, [9, 12, 15]), small.ensemble(inbox, run_hour, [0, 3], [0])
    load(first, tmp_path / "before", small_config)
    load([first, second], tmp_path / "after", small_config)
    snapshots = Snapshots()
    expected = snapshots.of(tmp_path / "after")
    rename = os.rename

    def losing(source, target):
        if "/staging/" in source and next(renames) == step:
            lost = source if how == "one file" else os.path.dirname(source)
            (shutil.rmtree if os.path.isdir(lost) else os.unlink)(lost)
            if how.endswith("crash"):
                raise OSError(5, "Input/output error")
        rename(source, target)

    for step in itertools.count(0, 1 if SOAK else 17):
        shutil.rmtree(stores, ignore_errors=True)
        shutil.copytree(tmp_path / "before", stores)
        renames, reported = itertools.count(), False
        with monkeypatch.context() as patch, suppress(StorageError):
            patch.setattr(os, "rename", losing)
            reported = load(second, stores, small_config).stored
        if next(renames) <= step:
            break
        if not reported:  # it may be, if a later file of the commit took the lost one's place
            load(second, stores, small_config)
        assert_same(snapshots.of(stores), expected)
        call("verify", "--stores", stores, "--config", small_config)
        assert leftovers(stores) == []
        news = gist(jma_ingest.read_events(stores))[1:]
        assert ("stored", run_at(run_hour)) in news or "reset" in dict(news), step
    assert step > 15


def test_a_damaged_journal_blocks_nothing(inbox, stores, small_config):
    load(small.frame(inbox, 0), stores, small_config)
    write(stores / f".work/journals/{'a' * 32}.1", b'{"stor')
    assert load(small.frame(inbox, 1), stores, small_config).stored == 1
    assert leftovers(stores) == []
