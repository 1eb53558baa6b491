"""The daemon while it cannot use its stores."""

import socket
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest

from tests import small
from tests.processes import eventually, fetch
from tests.servers import SECRET, bucket_snapshot
from tests.stores import assert_same, load, snapshot

PROMPTLY = 5
CAUSES = {"refuse": b"error sending request", "hang": b"no answer within"}


@pytest.fixture
def systemd(tmp_path, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.bind(str(tmp_path / "notify"))
        channel.settimeout(60)
        monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "notify"))
        monkeypatch.setenv("WATCHDOG_USEC", "1000000")
        yield channel


def assert_fed(systemd):
    systemd.settimeout(0)
    with suppress(BlockingIOError):
        while True:
            systemd.recv(99)
    systemd.settimeout(PROMPTLY)
    for _ in range(3):
        assert systemd.recv(99) == b"WATCHDOG=1"


def assert_says_why(daemon, cause):
    url, started = daemon.url(), time.monotonic()
    with ThreadPoolExecutor() as pool:
        health, metrics, page = pool.map(fetch, (url + path for path in ("healthz", "metrics", "")))
    assert time.monotonic() - started < PROMPTLY
    assert health[0] == 503
    assert cause in health[1]
    assert cause in page[1]
    assert metrics[0] == 200
    assert b"jma_ingest_healthy 0.0" in metrics[1]


def assert_stops(daemon):
    started = time.monotonic()
    daemon.stop()
    assert time.monotonic() - started < PROMPTLY
    assert "Traceback" not in daemon.log()
    assert SECRET not in daemon.log()


def is_healthy(daemon):
    return fetch(daemon.url() + "healthz")[0] == 200


@pytest.mark.parametrize("outage", CAUSES)
def test_an_outage_with_a_delivery_in_hand(
    outage, proxy, bucket, systemd, watch, inbox, stores, tmp_path, small_config
):
    def states():
        with closing(sqlite3.connect(tmp_path / "ledger/ledger.sqlite")) as ledger:
            return [state for (state,) in ledger.execute("SELECT state FROM deliveries")]

    daemon = watch("--config", small_config, "--listen", "0", "--state", tmp_path / "ledger", stores=bucket)
    eventually(lambda: is_healthy(daemon))
    small.frame(inbox, 0)
    eventually(lambda: states() == ["reading"], interval=0.005)
    getattr(proxy, outage)()
    assert_says_why(daemon, CAUSES[outage])
    assert_fed(systemd)
    assert_stops(daemon)
    assert states() == ["waiting"]  # or a few restarts would have it set aside
    proxy.mend()
    for place in (bucket, stores):
        load(inbox, place, small_config)
    assert_same(bucket_snapshot(bucket), snapshot(stores))


@pytest.mark.parametrize("outage", CAUSES)
def test_a_start_in_an_outage_and_a_stop_in_the_next(
    outage, proxy, bucket, systemd, watch, inbox, small_config
):
    getattr(proxy, outage)()
    small.frame(inbox, 0)
    daemon = watch("--config", small_config, "--listen", "0", stores=bucket, ready=False)
    assert systemd.recv(99) == b"READY=1"
    assert_says_why(daemon, CAUSES[outage])
    assert_fed(systemd)
    systemd.close()  # nobody reads it from here on
    proxy.mend()
    daemon.wait_for("stored in")
    eventually(lambda: is_healthy(daemon))
    getattr(proxy, outage)()
    assert_stops(daemon)


def test_a_start_with_unwritable_stores(systemd, watch, inbox, stores, small_config):
    stores.write_text("a file in the way stops root too")
    small.frame(inbox, 0)
    daemon = watch("--config", small_config, "--listen", "0", ready=False)
    assert systemd.recv(99) == b"READY=1"
    assert_says_why(daemon, b"Not a directory")
    assert_fed(systemd)
    systemd.close()
    stores.unlink()
    daemon.wait_for("stored in")
    eventually(lambda: is_healthy(daemon))
    assert_stops(daemon)
