"""Clients that are many or slow, against a daemon of our own on loopback."""

import resource
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from urllib.parse import urlsplit

import psutil
import pytest

from tests import small
from tests.processes import eventually, fetch

# Clients get one second. The page takes longer to work out, and is too large for a socket's buffers.
IMPATIENT = """
import time
from jma_ingest.cli import main
from jma_ingest.daemon.monitoring import connections
from jma_ingest.daemon.monitoring import server

server.render_page = lambda *_: time.sleep(1.5) or "x" * 20_000_000
connections.CLIENT_SECONDS = 1
main()
"""


def connect(daemon, timeout=30):
    return socket.create_connection(("127.0.0.1", urlsplit(daemon.url()).port), timeout)


def open_connections(daemon):
    links = psutil.Process(daemon.process.pid).net_connections("tcp")
    return sum(link.status != psutil.CONN_LISTEN for link in links)


def test_many_slow_clients_stop_neither_ingestion_nor_health_checks(watch, inbox, small_config):
    daemon = watch("--config", small_config, "--listen", "0")
    resource.prlimit(daemon.process.pid, resource.RLIMIT_NOFILE, (80, 80))
    with ExitStack() as clients:
        for _ in range(90):
            with suppress(TimeoutError):
                clients.enter_context(connect(daemon, timeout=1.5)).sendall(b"GET /hea")
            time.sleep(0.002)
        assert open_connections(daemon) <= 32
        small.frame(inbox, 0)
        daemon.wait_for("stored in")
        assert fetch(daemon.url() + "healthz") == (200, b"ok\n")
        assert open_connections(daemon) > 16  # So the answer did not wait for the slow clients' deadline.


def test_a_burst_of_prompt_clients_is_served_in_full(watch, small_config):
    url = watch("--config", small_config, "--listen", "0").url()
    with ThreadPoolExecutor(60) as clients:
        assert {status for status, _ in clients.map(fetch, [url + "metrics"] * 60)} == {200}


@pytest.mark.integration
def test_the_deadline_is_for_all_that_the_client_does(watch, small_config):
    daemon = watch("--config", small_config, "--listen", "0", command=[sys.executable, "-c", IMPATIENT])

    with connect(daemon) as dripping:
        dripping.sendall(b"GET / HTTP/1.0\r\nSlow: ")

        def is_cut_off():
            try:
                dripping.sendall(b"x")
            except OSError:
                return True
            return False

        eventually(is_cut_off, interval=0.1, patience=20)

    with connect(daemon) as deaf:
        deaf.sendall(b"GET / HTTP/1.0\r\n\r\n")
        assert deaf.recv(12) == b"HTTP/1.0 200"
        eventually(lambda: open_connections(daemon) == 0, patience=8)

    assert len(fetch(daemon.url())[1]) == 20_000_000
