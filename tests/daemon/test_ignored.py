"""What a restart does about the files that were ignored before it."""

import sqlite3
import tracemalloc
from contextlib import closing

import pytest

from jma_config.settings import load_settings
from jma_ingest.daemon.health import Health
from jma_ingest.daemon.monitoring.metrics import Metrics
from jma_ingest.daemon.watcher import Watcher
from jma_ingest.pipeline.outcome import Outcome, State
from jma_ingest.pipeline.session import open_session
from jma_ingest.plan.planner import Ignored
from tests import small
from tests.bundles import bundle, frames
from tests.deliveries import RUN, named, tar_of, write
from tests.processes import eventually, status_report
from tests.stores import load, open_store

OWN_ENTRY = '[products.mine]\nfiles = ["MINE_*"]\nkind = "observation"\nstep = "10min"\n'


def own_file(step):
    return {named(small.frame_time(step), "MINE_grib2.bin"): small.frame_bytes(step)}


def deliver_own_files(inbox):
    """Deliver one file loose, one in a tar under JMA's name, and one in a bundle whose name says nothing."""
    ((name, content),) = own_file(0).items()
    write(inbox / name, content)
    write(inbox / named(small.frame_time(1), "MINE.tar"), tar_of(own_file(1)))
    bundle(inbox / "day.zip", own_file(2)).rename(inbox / "day")


def test_a_restart_does_not_read_ignored_files_again(watch_here, inbox, small_config):
    deliver_own_files(inbox)
    first = watch_here("--config", small_config)
    first.wait_for("ignored", 3)
    first.stop()
    small.frame(inbox, 9)
    bundle(inbox / "z.zip", frames([10]))
    second = watch_here("--config", small_config)
    second.wait_for("stored in", 2)
    second.stop()
    assert second.said("ignored:") == []


@pytest.mark.parametrize(
    "before",
    [
        "",
        f'{OWN_ENTRY}[select]\nproducts = ["radar_1km"]',
        f'{OWN_ENTRY}[select]\nvariables = ["temperature_2m"]',
    ],
    ids=["no entry", "other products", "other variables"],
)
def test_files_that_the_settings_now_want_are_stored(watch_here, inbox, stores, config, before):
    deliver_own_files(inbox)
    write(inbox / "notes.txt", b"text")
    assert load(inbox, stores, config(before)).stored == 0
    daemon = watch_here("--config", config(OWN_ENTRY))
    daemon.wait_for("stored in mine", 3)
    daemon.stop()
    assert open_store(stores, "mine").present.sum() == 3
    assert daemon.said("notes.txt") == []


@pytest.mark.parametrize(
    "history",
    ["suspicion = 0, recorded = 4e9", "recorded = 1"],
    ids=["judged by the first release", "its permissions changed since"],
)
def test_a_bundle_that_was_ignored_unopened_is_stored(watch_here, inbox, stores, small_config, history):
    path = write(inbox / named(RUN, "UNKNOWN.bin"), b"text")
    load(inbox, stores, small_config)
    content = bundle(inbox.parent / "day.zip", frames([0])).read_bytes()
    now = write(path, content).stat()
    with closing(sqlite3.connect(stores / ".state/ledger.sqlite")) as ledger, ledger:
        ledger.execute(
            f"UPDATE deliveries SET {history}, size = ?, modified_ns = ?", (now.st_size, now.st_mtime_ns)
        )
    watch_here("--config", small_config).wait_for("stored in radar_1km")


def test_an_ignored_file_that_has_gone_is_forgotten(watch_here, inbox, stores, small_config):
    gone, kept = write(inbox / "gone.txt", b""), write(inbox / "kept.txt", b"")
    load(inbox, stores, small_config)
    gone.unlink()
    watch_here("--config", small_config)
    eventually(lambda: [file["file"] for file in status_report(stores, status=0)["ignored"]] == [str(kept)])


def test_a_start_does_not_hold_the_ignored_files_in_memory(inbox, stores, config):
    with open_session(load_settings(stores=str(stores))) as session:
        reason = Ignored.NO_PRODUCT.value
        session.ledger.record(
            Outcome(inbox / f"{number}.txt", State.IGNORED, reason) for number in range(10_000)
        )
    with open_session(load_settings(config(OWN_ENTRY), stores=str(stores), inboxes=[inbox])) as session:
        tracemalloc.start()
        try:
            Watcher(session, Health(), Metrics())
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert peak < 4e6
