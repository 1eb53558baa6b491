"""A file that `retry` has stored goes back from the quarantine to its inbox."""

import errno
import os
import shutil

import pytest

from jma_config.settings import load_settings
from jma_ingest.formats.delivery import signature_of
from jma_ingest.operations.retry import return_from_quarantine
from jma_ingest.pipeline.session import open_session
from tests import small
from tests.stores import load


def no_links(*_):
    raise OSError(errno.EPERM, "Operation not permitted")


@pytest.mark.parametrize("link", [os.link, no_links])
@pytest.mark.parametrize("meanwhile", ["nothing", "a correction arrives", "the disk fills"])
def test_nothing_is_lost_on_the_way_back(inbox, stores, tmp_path, small_config, monkeypatch, link, meanwhile):
    kept = small.frame(tmp_path / "quarantine", 0)
    origin, content, copy = inbox / kept.name, kept.read_bytes(), shutil.copy2
    load(kept, stores, small_config)

    def slow_copy(source, target):
        copy(source, target)
        if meanwhile == "a correction arrives":
            origin.write_bytes(b"correction")
        if meanwhile == "the disk fills":
            raise OSError(errno.ENOSPC, "No space left on device")
        return target

    with open_session(load_settings(small_config, stores=str(stores))) as session:
        session.ledger.record_move(kept, kept, signature_of(kept), origin)
        monkeypatch.setattr(shutil, "copy2", slow_copy)
        monkeypatch.setattr(os, "link", link)
        return_from_quarantine(session, kept)
    assert {path: path.read_bytes() for path in (*inbox.iterdir(), *kept.parent.iterdir())} == {
        "nothing": {origin: content},
        "a correction arrives": {origin: b"correction", kept: content},
        "the disk fills": {kept: content},
    }[meanwhile]
