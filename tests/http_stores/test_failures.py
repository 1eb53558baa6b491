"""Whatever goes wrong with an address or a server is said plainly, and never passes for missing data."""

import gzip
import shutil
import socket
import threading
import time
from contextlib import ExitStack
from types import SimpleNamespace

import httpx
import pytest
import xarray as xr

import jma_ingest
from jma_ingest.backends import http_client
from jma_ingest.backends.http import HttpStorage
from jma_ingest.backends.http_location import HttpLocation
from jma_ingest.errors import StorageError
from jma_ingest.stores.reading import consistent, retries
from tests.http_stores.web_servers import ScriptedServer, python_http_server
from tests.processes import call, run_here
from tests.series import PLACE, damage_frame
from tests.server.serving import served

PAGE = b"<!doctype html><title>Welcome</title>"
FILES = ["zarr.json", "present/c.0", "present/shards.0.0", "precipitation_rate/c.3.0.0"]


@pytest.fixture
def slept(monkeypatch):
    """Let the waits of readers pass at once, and give the list of their seconds."""
    waits = []
    clock = SimpleNamespace(monotonic=lambda: 1 + sum(waits), sleep=waits.append)
    monkeypatch.setattr(retries, "clock", clock)
    monkeypatch.setattr(http_client, "time", clock)
    return waits


@pytest.fixture
def address(radar, scripted):
    return f"{scripted.url}/radar_1km.zarr"


def failure(address, status=1):
    """Return the log of a `point` that must fail before it prints a row."""
    done = run_here("point", address, *PLACE, status=status)
    assert done.stdout.count("\n") <= 1
    return done.stderr


def on(ending, answer):
    return lambda request: request.key.endswith(ending) and answer(request)


@pytest.mark.parametrize("path", ["radar.zarr", "radar_series.zarr", "other/radar_1km.zarr", "test/x", ""])
def test_a_mistyped_address_fails_at_once(radar, scripted, serve, slept, path):
    scripted.intercept = lambda request: "/." in request.key and request.answer(403)  # as is usual
    for url in (scripted.url, serve):
        slept.clear()
        assert "no such store; give the address of a .zarr folder" in failure(f"{url}/{path}", status=2)
        assert sum(slept) < 1


@pytest.mark.parametrize(
    ("address", "reason"),
    [
        ("http:/HOST/radar.zarr", "as a text and not a Path"),
        ("http://HOST:x/radar.zarr", "the host or the port is not valid"),
        ("http://[HOST/radar.zarr", "the host or the port is not valid"),
        ("http://:PORT/radar.zarr", "the host or the port is not valid"),
        ("http://HOST/radar.zarr?token=1", "cannot have a ? or a #"),
        ("http://HOST/radar\n.zarr", "control character"),
    ],
)
def test_what_is_no_address(scripted, address, reason):
    address = address.replace("HOST", "127.0.0.1:PORT").replace("PORT", str(scripted.server_port))
    assert reason in failure(address, status=2)
    assert not scripted.requests


def test_a_store_of_another_program(stores, scripted, slept):
    xr.Dataset({"rain": ("x", [1.0])}).to_zarr(stores / "theirs.zarr", consolidated=False)
    assert "was not written by jma-ingest" in failure(f"{scripted.url}/theirs.zarr")
    assert sum(slept) < 1


def test_a_refused_connection_is_not_waited_for(slept):
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        port = not_listening.getsockname()[1]
        assert "cannot connect" in failure(f"http://127.0.0.1:{port}/radar_1km.zarr")
    assert not slept


def test_https_to_a_server_without_it(address):
    assert "is it an http:// server?" in failure(address.replace("http", "https"))


def test_pythons_own_server_ignores_ranges(radar, stores):
    with python_http_server(stores) as url:
        assert "this server ignores requests for a range" in failure(f"{url}/radar_1km.zarr")


def test_a_shard_is_not_downloaded_from_a_server_without_ranges(address, scripted):
    # The body never comes, so a reader that began to download it would report a silence instead.
    scripted.intercept = lambda request: (
        "Range" in request.headers and request.answer(200, Content_Length=10**9)
    )
    assert "this server ignores requests for a range" in failure(address)


def test_a_server_without_ranges_that_count_from_the_end(radar, address, scripted):
    def forget_such_a_range(request):
        if request.headers.get("Range", "").startswith("bytes=-"):
            del request.headers["Range"]

    scripted.intercept = forget_such_a_range
    assert call("point", address, *PLACE) == call("point", radar, *PLACE)


def test_a_range_that_is_rejected_does_not_pass_for_damage(address, scripted):
    def reject(request):
        length = (scripted.root / request.key).stat().st_size
        return request.answer(416, Content_Range=f"bytes */{length}")

    scripted.intercept = on("precipitation_rate/c.3.0.0", reject)
    assert "HTTP 416" in failure(address)


@pytest.mark.parametrize("states_length", [True, False])
@pytest.mark.parametrize(("content", "size"), [(b"", 4), (b"abc", 4), (b"abcdef", 4)])
def test_the_end_of_a_file_from_a_server_that_rejects_a_range_from_the_end(
    stores, scripted, states_length, content, size
):
    stores.mkdir(exist_ok=True)
    (stores / "file").write_bytes(content)
    stated = {"Content_Range": f"bytes */{len(content)}"} if states_length else {}
    scripted.intercept = lambda request: "=-" in request.headers["Range"] and request.answer(416, **stated)
    storage = HttpStorage(HttpLocation(scripted.url))
    if states_length or len(content) < size:
        assert storage.read_tail("file", size) == content[-size:]
    else:
        with pytest.raises(StorageError, match="HTTP 416"):
            storage.read_tail("file", size)


def test_a_server_that_does_not_state_the_length_of_a_whole_file(radar, address, scripted):
    def leave_out_the_length(request):
        answer = request.answer

        def without_length(status, body=b"", **headers):
            if status == 206:
                headers["Content_Range"] = headers["Content_Range"].partition("/")[0].title() + "/*"
            return answer(status, body, **headers)

        request.answer = without_length
        request.send_file()
        del request.answer
        return True

    scripted.intercept = leave_out_the_length
    assert call("point", address, *PLACE) == call("point", radar, *PLACE)


@pytest.mark.parametrize("file", ["present/c.0", "precipitation_rate/c.3.0.0"])
def test_no_refusal_passes_for_missing_data(address, scripted, slept, file):
    answers = {
        "HTTP 401 Unauthorized; add `machine 127.0.0.1 login": lambda request: request.answer(401),
        "HTTP 403 Forbidden; ask whoever runs": lambda request: request.answer(403),
        "HTTP 400 Bad Request (no such host)": lambda request: request.answer(
            400, b'{"error": "no such host"}'
        ),
        "HTTP 204 No Content": lambda request: request.answer(204),
        "HTTP 304 Not Modified": lambda request: request.answer(304),
        "HTTP 500 Internal Server Error; gave up after 20s": lambda request: request.answer(500),
        "the server asks us to wait 1h": lambda request: request.answer(429, Retry_After=3600),
        "cut or garbled; gave up after 20s": lambda request: request.hang_up(),
        "sent a web page": lambda request: request.answer(200, PAGE, Content_Type="text/html"),
        "too many redirects": lambda request: request.answer(302, Location=request.path),
        "redirected to another server": lambda request: request.answer(
            302, Location=f"http://localhost:{scripted.server_port}/login"
        ),
    }
    for reason, answer in answers.items():
        scripted.intercept = on(f".zarr/{file}", answer)
        log = failure(address)
        assert f"{address}/{file}: " in log
        assert reason in log
    assert "login" not in scripted.requests


def test_a_form_to_log_in_that_does_not_say_it_is_a_page(address, scripted):
    scripted.intercept = lambda request: (
        request.answer(200, PAGE) if request.key == "login" else request.answer(302, Location="/login")
    )
    assert "sent a web page" in failure(address)


@pytest.mark.parametrize(
    ("headers", "reason"),
    [
        ({"Content_Encoding": "gzip"}, "the server compresses its answers (gzip)"),
        ({"Content_Range": "bytes 1-20/1000"}, "another range than was asked for"),
        ({"Content_Range": "none"}, "another range than was asked for"),
    ],
)
def test_other_bytes_than_were_asked_for_are_not_called_damage(address, scripted, headers, reason):
    scripted.intercept = on("c.3.0.0", lambda request: request.send_file(**headers))
    assert reason in failure(address)


def test_a_whole_file_may_come_compressed(radar, address, scripted):
    packed = gzip.compress((radar / "zarr.json").read_bytes())
    scripted.intercept = on(
        "1km.zarr/zarr.json", lambda request: request.answer(200, packed, Content_Encoding="gzip")
    )
    assert call("point", address, *PLACE) == call("point", radar, *PLACE)


def test_a_stall(address, scripted, monkeypatch):
    monkeypatch.setattr(http_client, "TIMEOUT", httpx.Timeout(1))
    is_over = threading.Event()
    scripted.intercept = on("zarr.json", lambda _: is_over.wait())
    try:
        assert "the server has sent nothing for 1s" in failure(address)
    finally:
        is_over.set()


@pytest.mark.parametrize("file", FILES)
def test_failures_that_pass_are_tried_again(radar, address, scripted, slept, file):
    troubles = [
        lambda request: request.answer(503, Retry_After=3),
        lambda request: request.answer(429, Retry_After=5),
        lambda request: request.answer(502),
        lambda request: request.hang_up(),
        lambda request: request.answer(404, b"cut", Content_Length=100) and request.hang_up(),
    ]
    scripted.intercept = on(f".zarr/{file}", lambda request: troubles and troubles.pop(0)(request))
    assert call("point", address, *PLACE) == call("point", radar, *PLACE)
    assert not troubles
    assert slept[:2] == [3, 5]


def test_a_server_that_is_restarted_is_waited_for(radar, stores, monkeypatch):
    with served(stores) as first:
        rain = jma_ingest.open_store(f"{first.url}stores/radar_1km.zarr").precipitation_rate
        assert rain[1, 0, 0] == 1
    with ExitStack() as stack:

        def restart(_seconds):
            stack.enter_context(served(stores, "--listen", first.url.split("/")[2]))

        monkeypatch.setattr(http_client, "time", SimpleNamespace(monotonic=time.monotonic, sleep=restart))
        assert rain[2, 0, 0] == 2


def test_a_series_that_is_refused_is_done_without(archive):
    with ScriptedServer(archive) as server:
        server.intercept = lambda request: "_series" in request.key and request.answer(403)
        done = run_here("point", f"{server.url}/radar_1km.zarr", *PLACE)
    assert done.stdout == call("point", archive / "radar_1km.zarr", *PLACE)
    assert "the frames are read instead" in done.stderr


def test_a_cache_that_gives_old_copies_is_warned_of_once(address, scripted):
    scripted.intercept = lambda request: request.send_file(Age=600)
    assert run_here("point", address, *PLACE).stderr.count("copies that are 10min old") == 1


def test_a_flipped_bit_is_reported_at_once_and_the_advice_mends_it(
    inbox, stores, small_config, address, slept
):
    sound = call("point", address, *PLACE)
    damage_frame(stores, 3)
    advice = "does not match its checksum; ask whoever runs the server to run `jma-ingest repair`"
    assert f"{address}/precipitation_rate/c.3.0.0: the shard's data {advice}" in failure(address)
    assert sum(slept) < 3
    call("repair", inbox, "--stores", stores, "--config", small_config)
    assert call("point", address, *PLACE) == sound


def test_serve_lets_a_lost_file_be_told_from_a_commit(radar, stores, address, slept, monkeypatch):
    monkeypatch.setattr(consistent, "PATIENCE", 4)
    with served(stores) as server:
        for file in ("precipitation_rate/c.3.0.0", "present/shards.0.0", "zarr.json", "crs"):
            shutil.move(radar / file, stores / "aside")
            slept.clear()
            log = failure(f"{server.url}stores/radar_1km.zarr")
            assert "ask whoever runs the server to run `jma-ingest repair`" in log
            assert "commit" not in log
            assert sum(slept) < 1

            log = failure(address)
            assert "seems to be in the middle of a commit; waiting up to 4 s" in log
            assert f"either a commit is unfinished or the store is damaged ({address}/{file}" in log
            shutil.move(stores / "aside", radar / file)


@pytest.mark.parametrize("command", ["load .", "watch .", "status", "events", "verify", "series", "serve"])
def test_other_commands_refuse_an_address(scripted, command):
    done = run_here(*command.split(), "--stores", scripted.url, status=2)
    assert "give a folder or s3://bucket/prefix" in done.stderr
    assert not scripted.requests


def test_an_export_cannot_go_to_an_address(radar, scripted):
    done = run_here("export", radar, "-o", f"{scripted.url}/rain.nc", status=2)
    assert "not to a web address" in done.stderr


def test_the_hint_of_a_series_is_for_the_servers_operator(address, monkeypatch):
    monkeypatch.setattr("jma_ingest.cli.tables._MANY_FRAMES", 5)
    log = run_here("point", address, *PLACE).stderr
    assert "once whoever runs the server has run `jma-ingest series radar_1km`," in log
