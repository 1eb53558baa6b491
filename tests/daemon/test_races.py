"""Files that change at the worst moment. The moment is arranged from inside; the files are real."""

import os
import shutil
from pathlib import Path

import pytest

import jma_ingest
from jma_config.settings import load_settings
from jma_ingest.backends.local import LocalStorage
from jma_ingest.daemon import disposal
from jma_ingest.daemon.health import Health
from jma_ingest.daemon.scanner import Scanner
from jma_ingest.errors import StorageError
from jma_ingest.pipeline import route
from jma_ingest.pipeline.outcome import State
from jma_ingest.pipeline.session import open_session
from tests import small
from tests.deliveries import write
from tests.stores import contents, load, open_store


def during_decoding(monkeypatch, action):
    stage = route.decode_and_stage
    monkeypatch.setattr(route, "decode_and_stage", lambda *arguments: (action(), stage(*arguments))[1])


def test_a_file_removed_mid_read_is_still_stored(inbox, stores, small_config, monkeypatch):
    during_decoding(monkeypatch, (path := small.frame(inbox, 0)).unlink)
    load(path, stores, small_config)
    assert (open_store(stores, "radar_1km").precipitation_rate[0] == small.frame_values(0)).all()


@pytest.mark.parametrize(
    "content", [b"", small.frame_bytes(0, values=small.frame_values(5))], ids=["emptied", "rewritten"]
)
def test_a_file_rewritten_mid_read_is_not_stored(inbox, stores, small_config, monkeypatch, content):
    path = small.frame(inbox, 0, modified=1000)
    during_decoding(monkeypatch, lambda: path.write_bytes(content))
    (outcome,) = jma_ingest.load(path, stores, config=small_config).failed
    assert "changed while being read" in outcome.reason
    assert contents(stores) == {}


def test_delete_spares_a_file_that_has_just_taken_the_name(inbox, stores, small_config, monkeypatch):
    path, newer = small.frame(inbox, 0), small.frame_bytes(0, values=small.frame_values(5))
    load(path, stores, small_config)

    def replace_it(*_):
        (inbox / ".new").write_bytes(newer)
        return (inbox / ".new").rename(path)

    monkeypatch.setattr(disposal, "is_left_alone", replace_it)
    settings = load_settings(small_config, stores=str(stores), inboxes=[inbox], after="delete")
    with open_session(settings) as session:
        cleaner = disposal.Disposal(settings, session.ledger, session.workspace, Health())
        cleaner.consider(path, State.STORED)
        cleaner.run()
    assert [file.read_bytes() for file in inbox.iterdir()] == [newer]


def test_a_glance_lists_only_the_folders_that_changed(inbox, stores, small_config, monkeypatch):
    for day in range(5):
        small.frame(inbox / str(day), day)
    load(inbox, stores, small_config)
    monkeypatch.setattr("jma_ingest.daemon.scanner._CLOCK_GRAIN", -1)
    offered, listed, scandir = [], [], os.scandir
    with open_session(load_settings(stores=str(stores))) as session:
        scanner = Scanner([str(inbox)], [], session.ledger, Health(), [], offered.append)
        scanner.glance()
        monkeypatch.setattr(os, "scandir", lambda path: (listed.append(path), scandir(path))[1])
        new = small.frame(inbox / "3", 9)
        scanner.glance()
    assert list(map(Path, listed)) == [inbox / "3"]
    assert offered == [str(new)]


def test_a_file_replaces_its_own_earlier_state_though_its_time_is_set_back(inbox, stores, small_config):
    load(small.frame(inbox, 0, values=small.frame_values(9)), stores, small_config)
    assert jma_ingest.load(write(small.frame(inbox, 0), b"GRIB"), stores, config=small_config).failed
    load(small.frame(inbox, 0, modified=1000), stores, small_config)
    assert (open_store(stores, "radar_1km").precipitation_rate[0] == small.frame_values(0)).all()
    load(
        small.frame(inbox / "correction", 0, modified=1600, values=small.frame_values(5)),
        stores,
        small_config,
    )
    assert (open_store(stores, "radar_1km").precipitation_rate[0] == small.frame_values(5)).all()


def test_a_store_deleted_during_a_commit_does_not_return_with_holes(inbox, stores, small_config, monkeypatch):
    load(small.frame(inbox, 0), stores, small_config)
    sync = LocalStorage.sync
    with monkeypatch.context() as patch, pytest.raises(StorageError, match="deleted during a commit"):
        patch.setattr(
            LocalStorage, "sync", lambda *args: (sync(*args), shutil.rmtree(stores / "radar_1km.zarr"))
        )
        load(small.frame(inbox, 1), stores, small_config)
    assert load(inbox, stores, small_config).stored == 2
