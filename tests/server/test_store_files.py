"""The stores' own files, as `serve` gives them."""

import http.client
import os
import shutil
from contextlib import closing

import httpx
import psutil
import pytest
import xarray as xr

from jma_ingest.backends import open_storage
from tests import small
from tests.backends.buckets import new_location
from tests.processes import call, eventually
from tests.series import PLACE
from tests.server.serving import served
from tests.servers import s3_server
from tests.stores import load

STORE = "stores/radar_1km.zarr"
DIGITS = b"0123456789"
BIG = 24 * 2**20
"""So many bytes are more than the sockets between the server and its client hold."""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Give a folder of stores, whose radar has a file of ten digits and an empty one."""
    parent = tmp_path_factory.mktemp("store_files")
    (parent / "settings.toml").write_text(small.SETTINGS)
    load(
        [small.frame(parent / "inbox", step) for step in range(3)],
        parent / "stores",
        parent / "settings.toml",
    )
    (parent / STORE / "crs/digits").write_bytes(DIGITS)
    (parent / STORE / "crs/empty").touch()
    return parent / "stores"


@pytest.fixture(scope="module")
def server(folder):
    with served(folder) as running:
        yield running


def replace(path, content):
    path.with_name("new").write_bytes(content)
    path.with_name("new").rename(path)


def test_every_file_is_served_as_it_is(server, folder):
    files = [path for path in folder.glob("radar_1km.zarr/**/*") if path.is_file()]
    assert len(files) > 10
    for path in files:
        address = f"stores/{path.relative_to(folder)}"
        answer, head = server.get(address), server.client.head(address)
        assert answer.content == path.read_bytes()
        assert answer.headers["Cache-Control"] == "no-cache"
        assert head.headers["Content-Length"] == str(path.stat().st_size)
        assert head.headers["ETag"] == answer.headers["ETag"]
        assert head.headers["Accept-Ranges"] == "bytes"


@pytest.mark.parametrize(
    ("asked", "status", "given", "body"),
    [
        ("bytes=2-4", 206, "bytes 2-4/10", b"234"),
        ("bytes=0-0", 206, "bytes 0-0/10", b"0"),
        ("BYTES=7-", 206, "bytes 7-9/10", b"789"),
        ("bytes=-3", 206, "bytes 7-9/10", b"789"),
        ("bytes=-30", 206, "bytes 0-9/10", DIGITS),
        (f"bytes=8-{'9' * 5000}", 206, "bytes 8-9/10", b"89"),
        ("bytes=0-1,4-5", 200, None, DIGITS),
        ("lines=1-2", 200, None, DIGITS),
        *((f"bytes={bad}", 416, "bytes */10", None) for bad in ("10-", "-0", "5-2", "-", "", "a-b", "1-2-3")),
    ],
    ids=lambda value: str(value)[:16],
)
def test_ranges(server, asked, status, given, body):
    answer = server.get(f"{STORE}/crs/digits", headers={"Range": asked})
    assert answer.status_code == status
    assert answer.headers.get("Content-Range") == given
    assert answer.content == body if body else "no range" in answer.json()["error"]


def test_ranges_of_an_empty_file_and_with_head(server):
    assert server.get(f"{STORE}/crs/empty", headers={"Range": "bytes=-5"}).status_code == 200
    assert server.get(f"{STORE}/crs/empty", headers={"Range": "bytes=0-"}).status_code == 416
    assert server.client.head(f"{STORE}/crs/digits", headers={"Range": "bytes=2-4"}).status_code == 200


@pytest.mark.parametrize(
    ("conditions", "status"),
    [
        ({"If-None-Match": "TAG"}, 304),
        ({"If-None-Match": '"other", W/TAG'}, 304),
        ({"If-None-Match": "*"}, 304),
        ({"If-None-Match": '"other"'}, 206),
        ({"If-Match": '"other", TAG'}, 206),
        ({"If-Match": "*"}, 206),
        ({"If-Match": "W/TAG"}, 412),
        ({"If-Match": '"other"', "If-None-Match": "TAG"}, 412),
        ({"If-Range": "TAG"}, 206),
        ({"If-Range": "W/TAG"}, 200),
        ({"If-Range": '"other"', "Range": "bytes=99-"}, 200),
        ({"If-Range": "Fri, 01 Jan 2100 00:00:00 GMT"}, 200),
        ({"If-Modified-Since": "Fri, 01 Jan 2100 00:00:00 GMT"}, 206),
    ],
)
def test_conditions(server, conditions, status):
    tag = server.get(f"{STORE}/crs/digits").headers["ETag"]
    headers = {"Range": "bytes=2-4"} | {name: value.replace("TAG", tag) for name, value in conditions.items()}
    assert server.get(f"{STORE}/crs/digits", headers=headers).status_code == status


def test_the_tag_changes_though_inode_size_and_time_are_the_same(server, folder):
    path, tags = folder / "radar_1km.zarr/crs/changing", set()
    for content in (b"one", b"two"):
        path.write_bytes(content)
        os.utime(path, (0, 0))
        tags.add(server.get(f"{STORE}/crs/changing").headers["ETag"])
    assert len(tags) == 2


def test_a_file_that_is_replaced_while_it_is_sent_arrives_whole(server, folder):
    path, content = folder / "radar_1km.zarr/crs/big", os.urandom(BIG)
    path.write_bytes(content)
    with server.client.stream("GET", f"{STORE}/crs/big", headers={"Range": "bytes=5-"}) as answer:
        replace(path, b"short")
        assert answer.read() == content[5:]


def test_a_huge_file_is_not_held_in_memory_nor_left_open(server, folder):
    path, process = folder / "radar_1km.zarr/crs/huge", psutil.Process(server.process.pid)
    path.touch()
    os.truncate(path, 2**31)

    def is_open():
        return str(path) in [file.path for file in process.open_files()]

    with server.client.stream("GET", f"{STORE}/crs/huge"):
        assert server.get(f"{STORE}/crs/digits").content == DIGITS
        assert is_open()
        assert process.memory_info().rss < 2**29
    eventually(lambda: not is_open(), patience=20)
    path.unlink()


def test_only_regular_files_within_our_stores_are_served(server, folder):
    secret, store = folder.parent / "private/secret", folder / "radar_1km.zarr"
    secret.parent.mkdir()
    xr.Dataset({"rain": ("x", [1.0])}).to_zarr(folder / "theirs.zarr", consolidated=False)
    (folder / "plain.zarr").mkdir()
    for path in (
        secret,
        folder / "notes",
        folder / "plain.zarr/notes",
        folder / ".work/notes",
        store / ".notes",
    ):
        path.write_text("secret")
    (store / "crs/link").symlink_to(secret)
    (store / "linked").symlink_to(secret.parent)
    os.mkfifo(store / "crs/pipe")
    beside = "", "notes", "plain.zarr/notes", "theirs.zarr/zarr.json", ".work/notes", ".state/", f"/{secret}"
    within = (
        ".notes crs/link linked/secret crs/pipe crs crs/ ../notes %2e%2e/notes ..%2fnotes crs/%00 zarr.json/x"
    )
    paths = [*beside, *(f"radar_1km.zarr/{path}" for path in [*within.split(), "雨" * 100])]
    # Unlike httpx, this client sends two dots as they are.
    with closing(http.client.HTTPConnection(server.url.split("/")[2], timeout=60)) as connection:
        for path in paths:
            connection.request("GET", f"/stores/{path}".replace("雨", "%E9%9B%A8"))
            answer = connection.getresponse()
            assert answer.status == 404, path
            assert str(folder) not in answer.read().decode()
    for name in ("crs/link", "linked", "crs/pipe", ".notes"):
        (store / name).unlink()


def test_a_store_may_be_a_link_or_a_test_or_have_lost_its_layouts(server, folder):
    elsewhere = shutil.copytree(folder / "radar_1km.zarr", folder.parent / "elsewhere")
    (folder / "test").mkdir()
    (folder / "test/linked.zarr").symlink_to(elsewhere)
    assert server.get("stores/test/linked.zarr/crs/digits").content == DIGITS
    for layout in elsewhere.glob("*/layout.json"):
        layout.unlink()
    assert server.get("stores/test/linked.zarr/crs/digits").content == DIGITS


def test_a_file_that_cannot_be_opened_is_an_error_and_no_gap(server, folder):
    process = psutil.Process(server.process.pid)
    assert server.get(f"{STORE}/crs/digits").content == DIGITS
    limits = process.rlimit(psutil.RLIMIT_NOFILE)
    process.rlimit(psutil.RLIMIT_NOFILE, (3, limits[1]))
    try:
        reason = server.refusal(f"{STORE}/crs/digits", 500)
    finally:
        process.rlimit(psutil.RLIMIT_NOFILE, limits)
    assert str(folder) not in reason
    eventually(lambda: "radar_1km.zarr: [Errno 24] Too many open files" in server.log(), server.log)


def test_a_stores_own_address_leads_to_its_arrays(server):
    assert server.get(STORE).headers["Location"] == "./radar_1km.zarr/"
    assert '<a href="precipitation_rate/">' in server.get(f"{STORE}/").text


@pytest.mark.integration
def test_stores_in_a_bucket(folder, tmp_path, monkeypatch):
    location, content = new_location(), os.urandom(BIG)
    with s3_server() as s3:
        for name, value in (s3.environment | {"XDG_STATE_HOME": str(tmp_path)}).items():
            monkeypatch.setenv(name, value)
        load(folder.parent / "inbox", location, folder.parent / "settings.toml")
        bucket = open_storage(location)
        bucket.write("radar_1km.zarr/crs/big", [content])
        with served(location) as server:
            assert call("point", server.url + STORE, *PLACE) == call("point", folder.parent / STORE, *PLACE)
            assert "no such file" in server.refusal(f"{STORE}/crs/none", 404)
            answer = server.get(f"{STORE}/crs/big", headers={"Range": "bytes=-3000000"})
            assert answer.content == content[-3000000:]

            with server.client.stream("GET", f"{STORE}/crs/big") as unfinished:
                bucket.write("radar_1km.zarr/crs/big", [bytes(BIG)])
                with pytest.raises(httpx.RemoteProtocolError):
                    unfinished.read()
            assert server.client.head(f"{STORE}/crs/big").headers["ETag"] != answer.headers["ETag"]
