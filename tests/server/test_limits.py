"""Beyond a limit the server answers at once with the reason, and it recovers by itself.

To hold a query in the middle of its work, a shard is replaced by a named pipe, which cannot be opened for
reading until the test opens it for writing.
"""

import os
import shutil
import socket
from contextlib import ExitStack, suppress
from urllib.parse import urlsplit

import httpx
import psutil
import pytest

from jma_ingest.server.caching import Cache
from tests import small
from tests.processes import PATIENCE, call, eventually
from tests.server.serving import served
from tests.stores import load

POINT = "api/point?store=radar_1km&mesh=5538"
TILE = "tiles/radar_1km/5/28/12.png"


@pytest.fixture
def own_stores(installation, stores):
    return shutil.copytree(installation.stores, stores)


def limited(stores, *flags, **limits):
    variables = {f"JMA_INGEST_SERVE__{name.upper()}": str(value) for name, value in limits.items()}
    return served(stores, *flags, environment=variables)


def connect(server, path=None):
    """Open a connection, and send a request for a path on it without waiting for the answer."""
    connection = socket.create_connection(("127.0.0.1", urlsplit(server.url).port), PATIENCE)
    if path:
        connection.sendall(f"GET /{path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
    return connection


def status_on_new_connection(server, path):
    return httpx.get(server.url + path, trust_env=False, timeout=PATIENCE).status_code


def shards_of(stores):
    found = (stores / "radar_1km.zarr/precipitation_rate").glob("c.*")
    return sorted(found, key=lambda shard: int(shard.name.split(".")[1]))


def block(shard):
    shard.unlink()
    os.mkfifo(shard)


def is_held(server):
    """Say whether a thread of the server is waiting to open a pipe."""
    for thread in psutil.Process(server.process.pid).threads():
        with suppress(OSError), open(f"/proc/{server.process.pid}/task/{thread.id}/wchan") as waiting_in:
            if waiting_in.read() in ("wait_for_partner", "fifo_open", "pipe_wait"):
                return True
    return False


def test_the_cost_is_judged_before_any_value_is_read(own_stores, installation):
    for shard in shards_of(own_stores)[:12]:
        block(shard)
    flags = "--shapes", installation.shapes
    with limited(own_stores, *flags, max_values_read=1_000_000, max_values_answered=30) as server:
        assert "max_values_read is 1,000,000; narrow it with start and end" in server.refusal(POINT, 422)
        assert len(server.json(f"{POINT}&start=latest-1h&end=latest")["rows"]) == 7
        assert "would have 48 values" in server.refusal("api/area?store=radar_1km", 422)
        assert "take a shorter period" in server.refusal(f"{TILE}?sum=3h", 422)
        assert "take a shorter period" in server.refusal("api/legend?store=radar_1km&sum=3h", 422)
        assert server.get(f"{TILE}?sum=1h").status_code == 200


def test_gaps_cost_nothing_and_a_series_makes_a_long_span_cheap(stores, inbox, small_config):
    load([small.frame(inbox, step) for step in (*range(60), 50_000)], stores, small_config)
    with limited(stores, max_values_read=3_000_000) as server:
        assert len(server.json(f"{POINT}&start=2024-01-10T21:00")["rows"]) > 49_000
        assert "have a series built" in server.refusal(POINT, 422)
        call("series", "radar_1km", "--stores", stores, "--config", small_config)
        assert server.json(POINT)["rows"][59] == ["2024-01-10T21:50:00+00:00", 28 + 59]


def test_a_full_queue_refuses_at_once_and_holds_up_no_other_work(own_stores):
    block(held := shards_of(own_stores)[0])
    with limited(own_stores, threads=1, max_waiting=1) as server, connect(server, POINT) as working:
        eventually(lambda: is_held(server))
        with connect(server, f"{POINT}&time=latest") as waiting:
            assert server.get(TILE).status_code == 200
            refused = server.get(f"{POINT}&time=latest")
            assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
            assert "busy with other tables" in refused.json()["error"]
            assert server.get("api/status").status_code == 200

            os.close(os.open(held, os.O_WRONLY))
            assert working.recv(12) == b"HTTP/1.1 500"
            assert waiting.recv(12) == b"HTTP/1.1 200"


def test_a_client_that_leaves_stops_its_work(own_stores):
    first = shards_of(own_stores)[0]
    with limited(own_stores, threads=1, max_waiting=0) as server:
        # The query waits for this commit to end, which it never does, for a whole minute.
        (own_stores / ".work/journals/stuck").touch()
        first.unlink()
        with connect(server, POINT):
            eventually(lambda: server.get(f"{POINT}&time=latest").status_code == 503)
        eventually(lambda: server.get(f"{POINT}&time=latest").status_code == 200, patience=30)


@pytest.mark.integration
def test_connections_are_bounded_and_idle_ones_are_closed(installation):
    with limited(installation.stores, max_connections=4) as server, ExitStack() as stack:
        streams = [stack.enter_context(connect(server, "api/events?since=now")) for _ in range(2)]
        assert [stream.recv(12) for stream in streams] == [b"HTTP/1.1 200"] * 2
        third = httpx.get(f"{server.url}api/events", trust_env=False, headers={"Connection": "close"})
        assert "2 streams of events open" in third.json()["error"]

        silent, slow = (stack.enter_context(connect(server)) for _ in range(2))
        slow.sendall(b"GET /api/stores HTTP/1.1\r\nHost: local")
        refused = httpx.get(f"{server.url}api/stores", trust_env=False)
        assert refused.status_code == 503
        assert "all the 4 connections that max_connections allows" in refused.json()["error"]

        assert silent.recv(1) == slow.recv(1) == b""
        assert status_on_new_connection(server, "api/stores") == 200
        # The streams have outlived the idle connections, and have had a second heartbeat.
        received = b""
        while received.count(b"event: heartbeat") < 2:
            part = streams[0].recv(4096)
            assert part
            received += part


@pytest.mark.integration
def test_a_client_that_does_not_read_its_answer_is_cut_off(own_stores):
    (own_stores / "radar_1km.zarr/crs/large").write_bytes(bytes(2**25))
    with limited(own_stores, max_connections=2) as server, ExitStack() as stack:
        for _ in range(2):
            assert (
                stack.enter_context(connect(server, "stores/radar_1km.zarr/crs/large")).recv(12)
                == b"HTTP/1.1 200"
            )
        assert status_on_new_connection(server, "api/stores") == 503
        eventually(lambda: status_on_new_connection(server, "api/stores") == 200, interval=1)


def test_a_cache_drops_what_has_gone_unused_the_longest():
    cache = Cache(35_000)
    for key in "abc":
        cache.put(key, key.upper(), 10_000)
    assert cache.get("a") == "A"
    cache.put("d", "D", 10_000)
    assert [cache.get(key) for key in "abcd"] == ["A", None, "C", "D"]
    cache.put("huge", "H", 40_000)
    assert cache.get("huge") is None
