"""Deliveries that cannot leave the inbox get one copy, however often they are tried."""

import errno
import os
import shutil
import tempfile
import time
from pathlib import Path

import pytest

import jma_ingest
from jma_config.settings import load_settings
from jma_ingest.daemon import copies
from jma_ingest.daemon.disposal import Disposal
from jma_ingest.daemon.health import Health
from jma_ingest.formats.names import marked_name, oldest_first
from jma_ingest.pipeline.session import open_session
from tests import small
from tests.deliveries import COMMAND, RUN, named, write
from tests.processes import eventually, fetch

NAME = named(RUN, small.RADAR)


@pytest.fixture
def other_disk(tmp_path):
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        if os.stat(folder).st_dev == tmp_path.stat().st_dev:
            pytest.skip("/dev/shm is not a file system of its own")
        yield Path(folder)


@pytest.fixture(params=["linked", "copied"])
def archive(request, tmp_path):
    return (tmp_path if request.param == "linked" else request.getfixturevalue("other_disk")) / "a/archive"


@pytest.fixture
def clear(inbox, stores, small_config):
    """Give a function that stores and clears the inbox as a new daemon would, and returns its complaints."""

    def run(archive):
        jma_ingest.load(inbox, stores, config=small_config)
        flags = {"inboxes": [inbox], "after": "archive", "archive": archive, "settle": 0}
        with open_session(settings := load_settings(small_config, stores=str(stores), **flags)) as session:
            disposal = Disposal(settings, session.ledger, session.workspace, health := Health())
            for path in sorted(inbox.iterdir(), key=lambda path: oldest_first(str(path))):
                disposal.consider(path, session.ledger.entry(path).state)
            disposal.run()
        return health.complaints()

    return run


def edition(path, number, modified):
    return write(path, small.frame_bytes(0, values=small.frame_values(number)), modified)


def files_in(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def refuse_to_sync(patch, folder):
    sync = os.fsync

    def fsync(file):
        if folder.exists() and os.path.samestat(os.fstat(file), folder.stat()):
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        sync(file)

    patch.setattr(os, "fsync", fsync)


def test_a_senders_folder_that_we_may_not_change(watch, inbox, other_disk, small_config, tool):
    command = [COMMAND]
    if os.geteuid() == 0:  # root without its exemption from permissions
        command = [tool("setpriv"), "--bounding-set", "-dac_override,-dac_read_search", COMMAND]
    archive, quarantine, closed = other_disk / "archive", other_disk / "quarantine", inbox / "sender"
    good, bad = small.frame(closed, 0), write(closed / named(small.frame_time(1), small.RADAR), b"junk" * 99)
    archived = {good.name: good.read_bytes()}
    quarantined = {bad.name: bad.read_bytes()}
    closed.chmod(0o555)
    archive.mkdir(0o300)  # a drop box, which cannot be opened for a sync
    flags = "--config", small_config, "--after", "archive", "--quarantine", quarantine
    flags += "--scan-interval", "0.1", "--listen", "0"
    environment = {"JMA_INGEST_SETTLE": "0", "JMA_INGEST_ARCHIVE": str(archive)}
    for start in range(2):
        daemon = watch(*flags, command=command, environment=environment)
        complaint = daemon.wait_for(f"cannot remove files from {closed}: Permission denied")["message"]
        for step in (2 + 2 * start, 3 + 2 * start):  # others pass, and show that time does
            passing = small.frame(inbox, step)
            eventually(lambda passing=passing: not passing.exists(), daemon.log)
        assert files_in(archive / "sender") == archived
        assert files_in(quarantine) == quarantined
        assert fetch(daemon.url() + "healthz") == (503, f"{complaint}\n".encode())
        assert len(daemon.said("cannot")) == 1
        assert not daemon.said("working again")
        if start == 0:
            daemon.kill()
    closed.chmod(0o755)
    archive.chmod(0o700)
    daemon.wait_for("working again")
    assert fetch(daemon.url() + "healthz")[0] == 200
    assert files_in(archive / "sender") == archived
    assert files_in(quarantine) == quarantined
    assert files_in(inbox) == {}


@pytest.mark.parametrize("above", [False, True])
def test_deliveries_stay_until_their_copies_are_synced(clear, inbox, archive, monkeypatch, above):
    edition(inbox / NAME, 0, 2000)
    assert clear(archive) == []
    expected = files_in(archive)
    for name, number, modified in (NAME, 1, 3000), (marked_name(NAME, 1), 2, 3000):
        expected[marked_name(NAME, number)] = edition(inbox / name, number, modified).read_bytes()
    with monkeypatch.context() as patch:
        refuse_to_sync(patch, folder := archive.parent if above else archive)
        for _ in range(3):
            (complaint,) = clear(archive)
            assert f"{folder} cannot be synced: Invalid argument; they stay in the inbox" in complaint
            assert files_in(archive) == expected
            assert len(files_in(inbox)) == 2
    assert clear(archive) == []
    assert files_in(archive) == expected
    assert files_in(inbox) == {}


def test_a_superseded_file_is_marked_once(clear, inbox, archive, monkeypatch):
    edition(inbox / NAME, 0, 2000)
    clear(archive)
    for number in (1, 2):
        edition(inbox / NAME, number, 1000)
        with monkeypatch.context() as patch:
            refuse_to_sync(patch, archive)
            complaints = clear(archive)
            assert complaints
            assert clear(archive) == complaints
        assert clear(archive) == []
    marks = "superseded", "superseded 2"
    assert files_in(archive).keys() == {NAME, *(marked_name(NAME, mark) for mark in marks)}


def test_a_folder_of_another_file_system_need_not_be_synced(clear, inbox, other_disk, monkeypatch):
    expected = edition(inbox / NAME, 0, 2000).read_bytes()
    refuse_to_sync(monkeypatch, Path("/dev"))
    assert clear(other_disk / "archive") == []
    assert files_in(other_disk) == {NAME: expected}
    assert files_in(inbox) == {}


def test_a_file_that_undoes_a_correction_is_numbered(clear, inbox, archive):
    for number in (0, 1, 0):
        last = edition(inbox / NAME, number, 2000).read_bytes()
        time.sleep(0.02)  # file times advance in ticks
        assert clear(archive) == []
    assert files_in(archive)[marked_name(NAME, 2)] == last


def test_a_link_to_the_delivery_is_no_copy(clear, inbox, archive):
    expected = edition(inbox / NAME, 0, 2000).read_bytes()
    archive.mkdir(parents=True)
    (archive / NAME).symlink_to(inbox / NAME)
    assert clear(archive) == []
    assert files_in(archive) == {marked_name(NAME, 1): expected}


def test_a_file_that_changes_while_it_is_copied_leaves_nothing(clear, inbox, other_disk, monkeypatch):
    edition(inbox / NAME, 0, 2000)
    copy = shutil.copystat
    monkeypatch.setattr(
        copies.shutil, "copystat", lambda *paths: (copy(*paths), edition(inbox / NAME, 1, 3000))
    )
    assert clear(other_disk) == []
    assert files_in(other_disk) == {}
    assert list(files_in(inbox)) == [NAME]
