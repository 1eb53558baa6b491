"""The verdict at the top of the page. The stores get their own disk, so the machine's does not count."""

import time

import pytest

from jma_ingest.daemon.monitoring.page import render_page
from jma_ingest.daemon.monitoring.verdict import Level, overall_verdict
from tests import small
from tests.daemon.monitoring.reading import metrics_of, verdict_of
from tests.deliveries import RUN, write
from tests.processes import eventually, fetch


@pytest.fixture
def start(mount, stores, watch_here, config):
    """Give a function that starts a daemon on a roomy disk, with some more settings."""
    mount(stores, "size=10g")
    return lambda more="": watch_here("--config", config(more + small.SETTINGS), "--listen", "0")


def wait_for_verdict(daemon, text):
    eventually(lambda: verdict_of(daemon) == text, lambda: verdict_of(daemon))
    assert f"<title>{text.split()[0]} - jma-ingest</title>" in fetch(daemon.url())[1].decode()


def present_step():
    return int((time.time() - RUN.timestamp()) // 600)


def test_the_verdict_follows_the_stores_and_the_files(start, inbox):
    daemon, now = start(), present_step()
    wait_for_verdict(daemon, "OK the daemon is waiting for its first delivery")
    small.frame(inbox, now - 10)
    wait_for_verdict(daemon, "CRITICAL radar_1km is late")
    for age in (3, 2, 1, 0):
        small.frame(inbox, now - age)
    wait_for_verdict(daemon, "WARNING radar_1km has a recent gap")
    eventually(lambda: metrics_of(daemon)["jma_ingest_store_recent_missing_slots", "radar_1km"] == 6)
    assert fetch(daemon.url() + "healthz") == (200, b"ok\n")
    for age in range(4, 10):
        small.frame(inbox, now - age)
    wait_for_verdict(daemon, "OK nothing needs attention")
    write(small.frame(inbox, now + 1), b"\xff" * 99)
    wait_for_verdict(daemon, "WARNING 1 failed file")


def test_a_product_that_never_arrived_counts_only_if_it_is_scheduled(start, inbox):
    daemon = start('select.products = ["radar_1km", "epst_surface"]')
    wait_for_verdict(daemon, "WARNING radar_1km has never arrived")
    metrics = metrics_of(daemon)
    assert metrics["jma_ingest_store_never_arrived", "radar_1km"] == 1
    assert metrics["jma_ingest_store_scheduled", "radar_1km"] == 1
    assert metrics["jma_ingest_store_never_arrived", "epst_surface"] == 1
    assert metrics["jma_ingest_store_scheduled", "epst_surface"] == 0
    small.frame(inbox, present_step())
    wait_for_verdict(daemon, "OK nothing needs attention")
    assert metrics_of(daemon)["jma_ingest_store_never_arrived", "radar_1km"] == 0
    assert b"epst_surface" in fetch(daemon.url())[1]


def test_an_unreadable_store_is_critical_and_has_arrived(start, inbox, stores):
    daemon = start('select.products = ["radar_1km"]')
    small.frame(inbox, present_step())
    daemon.wait_for("stored in")
    for layout in stores.glob("radar_1km.zarr/*/layout.json"):
        layout.write_text("damaged")
    wait_for_verdict(daemon, "CRITICAL radar_1km cannot be read")


def test_a_lost_inbox_is_critical(start, inbox):
    daemon = start('scan_interval = "1s"')
    inbox.rmdir()
    wait_for_verdict(daemon, f"CRITICAL cannot read {inbox}: No such file or directory; waiting for it")


def test_starting_is_only_a_warning():
    assert overall_verdict(None, [], ["starting"]) == (Level.WARNING, "the daemon is starting")


def test_a_complaint_stays_text():
    page = render_page(None, [], ["cannot read /inbox/<script>\n"])
    assert "<script>" not in page
    assert page.count("/inbox/&lt;script&gt;\\n") == 2
