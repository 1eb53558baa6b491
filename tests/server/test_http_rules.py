"""The server keeps the rules of HTTP and of server-sent events where its libraries leave them to us."""

import asyncio
import http.client
from contextlib import closing
from urllib.parse import urlsplit

import pytest

from jma_ingest.server.streaming import ClosingResponse
from tests.processes import PATIENCE, eventually
from tests.server.serving import served

OTHER_SITE = "https://maps.example.org"
AS_EVENT_SOURCE = {"Accept": "text/event-stream", "Origin": OTHER_SITE}


def connection_to(server):
    return closing(http.client.HTTPConnection(urlsplit(server.url).netloc, timeout=PATIENCE))


def ask(connection, method, path, headers=()):
    """Send a request with these pairs of name and value as its headers, and return the answer."""
    connection.putrequest(method, f"/{path}")
    for name, value in headers:
        connection.putheader(name, value)
    connection.endheaders()
    return connection.getresponse()


@pytest.fixture
def small_server(installation, config):
    """Give a server that has room for two connections, one of which may be a stream of events."""
    settings = config(f'[serve]\nmax_connections = 2\norigins = ["{OTHER_SITE}"]')
    with served(installation.stores, "--config", settings) as server:
        yield server


@pytest.mark.parametrize(
    "path",
    [
        "",
        "viewer/main.js",
        "api/stores",
        "api/areas",
        "api/point?store=radar_1km&mesh=5538&format=csv",
        "api/point?store=nothing&mesh=5538",
        "tiles/radar_1km/5/28/12.png",
    ],
)
def test_head_gives_the_status_and_the_headers_of_get(server, path):
    head, get = server.client.head(path), server.get(path)
    assert head.status_code == get.status_code
    assert dict(head.headers, date="") == dict(get.headers, date="")


def test_head_of_the_events_ends_and_gives_back_its_place(small_server):
    with connection_to(small_server) as connection:

        def has_room():
            answer = ask(connection, "HEAD", "api/events")
            answer.read()
            return answer.status == 200

        assert has_room()
        eventually(has_room)


@pytest.mark.parametrize("path", ["api/stores", "stores/radar_1km.zarr/zarr.json"])
def test_a_refused_method_is_told_both_of_the_allowed_ones(server, path):
    assert server.client.post(path).headers["Allow"] == "GET, HEAD"


@pytest.mark.parametrize("path", ["viewer/main.js", "tiles/radar_1km/5/28/12.png"])
def test_the_tags_of_a_client_may_come_on_several_lines(server, path):
    tag = server.get(path, headers={"Accept-Encoding": "identity"}).headers["ETag"]
    with connection_to(server) as connection:
        answer = ask(connection, "GET", path, [("If-None-Match", '"other"'), ("If-None-Match", tag)])
        assert answer.status == 304


@pytest.mark.parametrize(
    ("accepted", "encoding"),
    [("gzip;q=1.0, identity;q=0.5", "gzip"), ("br, GZIP", "gzip"), ("gzip; q=0.000", None), ("br", None)],
)
def test_a_coding_may_have_a_weight(server, accepted, encoding):
    answer = server.get("viewer/main.js", headers={"Accept-Encoding": accepted})
    assert answer.headers.get("Content-Encoding") == encoding


def test_an_event_source_is_told_to_come_back_when_there_is_no_room_for_its_stream(small_server):
    with small_server.events():
        answer = small_server.get("api/events", headers=AS_EVENT_SOURCE)
        assert answer.status_code == 200
        assert answer.headers["Content-Type"].startswith("text/event-stream")
        assert "half of max_connections" in answer.text
        # A blank line would make the client forget its last id.
        assert [line.partition(":")[0] for line in answer.text.splitlines()] == ["", "retry"]
        assert small_server.refusal("api/events", 503)


def test_an_event_source_that_asks_wrongly_is_refused_for_good(server):
    assert server.refusal("api/events", 400, headers=AS_EVENT_SOURCE, kind="arrived")


def test_a_page_of_another_site_can_read_that_there_are_too_many_connections(small_server):
    with connection_to(small_server) as first, connection_to(small_server) as second:
        first.connect()
        second.connect()
        refused = small_server.get("api/stores", headers={"Origin": OTHER_SITE})
        assert refused.status_code == 503
        assert refused.headers["Access-Control-Allow-Origin"] == OTHER_SITE
        assert refused.headers["X-Content-Type-Options"] == "nosniff"

        put_off = small_server.get("api/events", headers=AS_EVENT_SOURCE)
        assert put_off.status_code == 200
        assert "all the 2 connections" in put_off.text


@pytest.mark.parametrize("spec_version", ["2.3", "2.4"])
def test_a_stream_ends_when_its_client_leaves_though_sending_raises_no_error(spec_version):
    """uvicorn 0.30 behaves like this while it claims version 2.4, by which sending should raise OSError."""
    sent, closed = [], []

    async def pieces():
        for _ in range(1000):
            yield b"piece"
            await asyncio.sleep(0)

    async def receive():
        return {"type": "http.disconnect"}

    async def send(message):
        sent.append(message)

    response = ClosingResponse(pieces(), {}, None, lambda: closed.append(True))
    asyncio.run(response({"type": "http", "asgi": {"spec_version": spec_version}}, receive, send))
    assert len(sent) < 1000
    assert closed == [True]
