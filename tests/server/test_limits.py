"""Beyond a limit the server answers at once with the reason, and it recovers by itself.

To hold a query in the middle of its work, the test takes a lease on a shard. The server cannot then open
that shard until the lease is given up.
"""

import fcntl
import os
import shutil
import signal
import socket
from contextlib import ExitStack, closing
from pathlib import Path
from urllib.parse import urlsplit

import httpx
import pytest

from jma_ingest.geo.shapes import read_shapes
from jma_ingest.query.cost import table_costs_more
from jma_ingest.query.options import Query
from jma_ingest.query.planning import plan_query
from jma_ingest.query.tables import Table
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


class Lease:
    """While a lease lasts, whoever opens its file has to wait."""

    def __init__(self, path):
        self._file = os.open(path, os.O_RDONLY)
        fcntl.fcntl(self._file, fcntl.F_SETSIG, signal.SIGURG)  # Unlike SIGIO, this one is ignored.
        fcntl.fcntl(self._file, fcntl.F_SETLEASE, fcntl.F_WRLCK)

    def is_awaited(self):
        return fcntl.fcntl(self._file, fcntl.F_GETLEASE) != fcntl.F_WRLCK

    def close(self):
        if self._file is not None:
            os.close(self._file)
        self._file = None


@pytest.fixture
def lease(own_stores):
    """Give a function that takes a lease on the radar's shard with some number."""
    with ExitStack() as stack:
        yield lambda number: stack.enter_context(closing(Lease(shards_of(own_stores)[number])))


def test_the_cost_is_judged_before_any_value_is_read(own_stores, installation, lease):
    leases = [lease(number) for number in range(12)]
    flags = "--shapes", installation.shapes
    with limited(own_stores, *flags, max_values_read=1_000_000, max_values_answered=30) as server:
        assert "1,000,000 values of max_values_read; narrow it" in server.refusal(POINT, 422)
        assert len(server.json(f"{POINT}&start=latest-1h&end=latest")["rows"]) == 7
        assert "would have 48 values" in server.refusal("api/area?store=radar_1km", 422)
        assert "take a shorter period" in server.refusal(f"{TILE}?sum=3h", 422)
        assert "take a shorter period" in server.refusal("api/legend?store=radar_1km&sum=3h", 422)
        assert server.get(f"{TILE}?sum=1h").status_code == 200
    assert not any(one.is_awaited() for one in leases)


@pytest.mark.parametrize("peak", [None, "all"])
def test_a_window_that_each_piece_reads_afresh_is_counted_each_time(installation, monkeypatch, peak):
    plan = plan_query([f"{installation.stores}/radar_1km.zarr"], Query.of(sum="2h", every="10min", peak=peak))
    table = Table.over_areas(plan, lambda: read_shapes(installation.shapes), maximum=False, min_cover=1)
    assert not table_costs_more(table, 5_000_000)
    monkeypatch.setattr("jma_ingest.query.adding.VALUES_AT_ONCE", table.values_per_row)
    assert table_costs_more(table, 20_000_000)


def test_a_plan_does_not_keep_the_arrays_of_the_whole_time_axis(installation):
    (rows,) = plan_query([f"{installation.stores}/radar_1km.zarr"], Query.of(time="latest")).row_sets
    (schedule,) = rows.schedules.values()
    for array in (rows.times, *schedule.samples, *schedule[1:]):
        assert (array if array.base is None else array.base).size == 1


def test_gaps_cost_nothing_and_a_series_makes_a_long_span_cheap(stores, inbox, small_config):
    load([small.frame(inbox, step) for step in (*range(60), 50_000)], stores, small_config)
    with limited(stores, max_values_read=3_000_000) as server:
        assert len(server.json(f"{POINT}&start=2024-01-10T21:00")["rows"]) > 49_000
        assert "have a series built" in server.refusal(POINT, 422)
        call("series", "radar_1km", "--stores", stores, "--config", small_config)
        assert server.json(POINT)["rows"][59] == ["2024-01-10T21:50:00+00:00", 28 + 59]


def test_a_full_queue_refuses_at_once_and_holds_up_no_other_work(own_stores, lease):
    held = lease(0)
    with limited(own_stores, threads=1, max_waiting=1) as server, connect(server, POINT) as working:
        eventually(held.is_awaited)
        with connect(server, f"{POINT}&time=latest") as waiting:
            assert server.get(TILE).status_code == 200
            refused = server.get(f"{POINT}&time=latest")
            assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
            assert "busy with other tables" in refused.json()["error"]
            assert server.get("api/status").status_code == 200

            held.close()
            assert working.recv(12) == b"HTTP/1.1 200"
            assert waiting.recv(12) == b"HTTP/1.1 200"


def test_a_client_that_leaves_stops_its_work(own_stores, lease):
    first, second = lease(0), lease(1)
    with limited(own_stores, threads=1, max_waiting=0) as server:
        with connect(server, POINT):
            eventually(first.is_awaited)
        for _ in range(3):  # By the end of these, the server has seen that the client has left.
            assert server.get(f"{POINT}&time=latest").status_code == 503
        first.close()
        eventually(lambda: server.get(f"{POINT}&time=latest").status_code == 200)
        assert not second.is_awaited()


def test_an_unfinished_commit_keeps_no_thread_for_long(own_stores):
    (journal := own_stores / ".work/journals/unfinished").touch()
    shard = shards_of(own_stores)[-1]
    aside = shard.rename(own_stores / "aside")
    with served(own_stores) as server:
        for path in (TILE, POINT):
            assert "radar_1km.zarr is in the middle of a commit" in server.refusal(path, 503)
        assert server.get("tiles/epsg_japan_surface/5/28/12.png").status_code == 200
        aside.rename(shard)
        journal.unlink()
        assert server.get(TILE).status_code == 200


def test_an_abandoned_answer_gives_back_its_temporary_file(stores, inbox, small_config, tmp_path):
    load([small.frame(inbox, step) for step in (-400_000, 0)], stores, small_config)
    (spool := tmp_path / "spool").mkdir()
    with served(stores, environment={"TMPDIR": str(spool)}) as server:

        def is_spooling():
            files = Path(f"/proc/{server.process.pid}/fd").iterdir()
            return any(str(spool) in os.path.realpath(file) for file in files)

        with connect(server, POINT) as connection:
            assert connection.recv(12) == b"HTTP/1.1 200"
            assert is_spooling()
        eventually(lambda: not is_spooling())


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
def test_a_client_that_takes_nothing_is_cut_off_and_a_slow_one_is_not(own_stores):
    size = 2**25
    (own_stores / "radar_1km.zarr/crs/large").write_bytes(bytes(size))
    path = "stores/radar_1km.zarr/crs/large"
    with limited(own_stores, max_connections=2) as server, connect(server, path) as slow:
        with connect(server, path) as stalled:
            assert slow.recv(12) == stalled.recv(12) == b"HTTP/1.1 200"
            assert status_on_new_connection(server, "api/stores") == 503
            received = []

            def has_room():
                received.append(len(slow.recv(20_000)))
                return status_on_new_connection(server, "api/stores") == 200

            eventually(has_room, interval=1)
        while sum(received) < size:
            received.append(len(slow.recv(2**20)))
            assert received[-1]


def test_a_cache_drops_what_has_gone_unused_the_longest():
    cache = Cache(35_000)
    for key in "abc":
        cache.put(key, key.upper(), 10_000)
    assert cache.get("a") == "A"
    cache.put("d", "D", 10_000)
    assert [cache.get(key) for key in "abcd"] == ["A", None, "C", "D"]
    cache.put("huge", "H", 40_000)
    assert cache.get("huge") is None
