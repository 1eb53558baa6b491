"""Bundles in the daemon's inbox."""

import os

import pytest

from jma_ingest.daemon.copies import new_copy
from jma_ingest.errors import StoppedError
from jma_ingest.formats.delivery import signature_of
from tests import small
from tests.bundles import bundle, frames
from tests.deliveries import write
from tests.processes import eventually, fetch
from tests.stores import open_store


def test_only_a_bundle_that_is_wholly_stored_is_deleted(watch_here, inbox, stores, small_config, tmp_path):
    bundle(inbox / "photos.zip", {"a.jpg": b""})
    bundle(inbox / "readme.zip", frames([0]) | {"README": b"mine"})
    bundle(inbox / "spoilt.zip", frames([1]) | dict.fromkeys(frames([9]), b"GRIB"))
    whole = bundle(tmp_path / "whole.tar.gz", frames([2, 3])).read_bytes()
    write(inbox / "whole.tar.gz", whole[:-20])
    flags = "--config", small_config, "--after", "delete", "--listen", "0"
    daemon = watch_here(*flags, environment={"JMA_INGEST_SETTLE": "0"})
    daemon.wait_for("whole.tar.gz: truncated")
    with (inbox / "whole.tar.gz").open("ab") as file:
        file.write(whole[-20:])
    eventually(lambda: not (inbox / "whole.tar.gz").exists(), daemon.log)
    metrics = fetch(daemon.url() + "metrics")[1].decode()
    daemon.stop()
    assert sorted(os.listdir(inbox)) == ["photos.zip", "readme.zip", "spoilt.zip"]
    assert open_store(stores, "radar_1km").present.values.tolist() == [True] * 4
    assert 'deliveries_total{store="radar_1km"} 4.0' in metrics
    assert 'files_total{state="failed"} 1.0' in metrics


def test_a_long_bundle_holds_up_neither_radar_nor_a_stop(watch_here, inbox, small_config):
    bundle(inbox / "month.zip", frames(range(1500)))
    daemon = watch_here("--config", small_config, "--after", "delete")
    daemon.wait_for("stored in")
    daemon.wait_for(f"{small.frame(inbox, 5000)}: stored in")
    daemon.stop()
    assert daemon.said("month.zip: a bundle: stopped")
    left = 1500 - len(daemon.said("month.zip/"))
    assert left > 0
    watch_here("--config", small_config).wait_for(f"month.zip: reading {left:,} of 1,500 files")


def test_a_long_copy_to_the_archive_can_be_stopped(inbox, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError("another file system")

    def stop():
        raise StoppedError

    monkeypatch.setattr(os, "link", refuse)
    path = write(inbox / "year.zip", bytes(2**21))
    with pytest.raises(StoppedError):
        new_copy(path, signature_of(path), tmp_path / "archive/year.zip", False, stop)
    assert os.listdir(tmp_path / "archive") == []
