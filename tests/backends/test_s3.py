import time

import pytest

from jma_ingest.backends import lease, open_storage, s3
from jma_ingest.errors import StorageError
from tests.backends.buckets import on_both_servers, prefix_of
from tests.backends.proxy import WAYS, error
from tests.processes import SOAK
from tests.servers import SECRET

STAGED = ".work/staging/token/0"
OLD = {"zarr.json": b"old root", "rain/zarr.json": b"old array", "rain/0": b"first", "rain/1": b"second"}
NEW = {"zarr.json": b"new root", "rain/zarr.json": b"new array", "rain/1": b"first", "rain/2": b"second"}


@pytest.fixture
def storage(bucket):
    with (opened := open_storage(bucket)).claim("test"):
        yield opened


def fill(storage, folder, files):
    for key, content in files.items():
        storage.write(f"{folder}/{key}", [content])


def held_in(storage, folder):
    return {key: content for key in OLD | NEW if (content := storage.read(f"{folder}/{key}"))}


def first_time(action):
    actions = [action]
    return lambda request: actions.pop() if actions else None


@pytest.mark.parametrize("way", [way for way in WAYS if "200" in way])
@on_both_servers
def test_a_copy_that_fails_in_a_200_does_not_leave_the_old_content(storage, proxy, way):
    fill(storage, STAGED, {"new": b"new", "old": b"old"})
    storage.publish([("key", f"{STAGED}/old")])
    proxy.fail_once(way, 0)
    assert storage.publish([("key", f"{STAGED}/new")]) == []
    proxy.fail_once(way, 0)
    storage.link("key", "linked")
    assert storage.read("key") == b"new"
    assert storage.read("linked") == b"new"


@on_both_servers
def test_publish_names_the_keys_whose_staged_object_is_gone(storage, proxy):
    fill(storage, STAGED, {"a": b"a", "b": b"b"})
    storage.write("unwanted", [b"x"])
    proxy.fail_once("staged object deleted", 0)
    (lost,) = storage.publish([("a", f"{STAGED}/a"), ("b", f"{STAGED}/b"), ("unwanted", None)])
    (kept,) = {"a", "b"} - {lost}
    assert storage.read(lost) is None
    assert storage.read(kept) == kept.encode()
    assert storage.read("unwanted") is None
    with pytest.raises(StorageError, match="no such object"):
        storage.link(f"{STAGED}/{lost}", "linked")


@pytest.mark.parametrize(
    ("status", "code"),
    [(400, "InvalidArgument"), (403, "AccessDenied"), (404, "NotFound"), (500, "InternalError")],
)
def test_a_missing_source_is_recognised_whatever_the_copy_answers(bucket, proxy, status, code):
    proxy.fault = lambda request: error(status, code) if request.source else None
    assert open_storage(bucket).publish([("key", "absent")]) == ["key"]


def test_a_source_that_the_copy_wrongly_calls_missing_is_not_lost(storage, proxy):
    storage.write("staged", [b"content"])
    proxy.fault = lambda request: error(404, "NoSuchKey") if request.source else None
    assert storage.publish([("key", "staged")]) == []
    assert storage.read("key") == b"content"


def stage_replacement(storage, old=OLD):
    fill(storage, "store", old)
    fill(storage, STAGED, NEW)
    storage.prepare_replacement(STAGED, "store")


@pytest.mark.parametrize("lost", [["rain/2"], [".inventory"], [*NEW, ".inventory"]])
@on_both_servers
def test_an_incomplete_folder_replaces_nothing(storage, bucket, lost):
    stage_replacement(storage)
    storage.remove(f"{STAGED}/{key}" for key in lost)
    open_storage(bucket).replace_folder(STAGED, "store")  # as after a crash
    assert held_in(storage, "store") == OLD


@on_both_servers
def test_an_interrupted_replacement_goes_on_only_if_it_can_be_finished(storage, proxy):
    stage_replacement(storage)
    denied = error(403, "AccessDenied")
    proxy.fault = lambda request: denied if request.source.endswith("rain/zarr.json") else None
    with pytest.raises(StorageError, match="AccessDenied"):
        storage.replace_folder(STAGED, "store")
    proxy.mend()
    storage.remove([f"{STAGED}/rain/2", f"{STAGED}/zarr.json"])  # the first has been copied already
    before = held_in(storage, "store")
    with pytest.raises(StorageError, match="half replaced"):
        storage.replace_folder(STAGED, "store")
    assert held_in(storage, "store") == before
    storage.write(f"{STAGED}/zarr.json", [NEW["zarr.json"]])
    storage.replace_folder(STAGED, "store")
    assert held_in(storage, "store") == NEW


@on_both_servers
def test_a_store_that_cannot_be_created_whole_is_not_left_in_part(storage, proxy):
    stage_replacement(storage, old={})
    proxy.fail_once("staged object deleted", 2)
    storage.replace_folder(STAGED, "store")
    assert storage.names("store") == []


@on_both_servers
def test_reads_beyond_the_end_are_as_on_disk(storage, tmp_path):
    def reads(medium):
        fill(medium, "f", {"short": b"12345", "empty": b""})
        keys, spans = ("f/short", "f/empty", "f/absent"), ((3, 9), (5, 9), (70, 9), (2, 0))
        ranges = [medium.read_range(key, *span) for key in keys for span in spans]
        return ranges + [medium.read_tail(key, 9) for key in keys]

    assert reads(storage) == reads(open_storage(str(tmp_path)))


@pytest.mark.soak
@pytest.mark.parametrize("server", ["moto", "seaweedfs"] if SOAK else ["moto"], indirect=True)
def test_listings_of_more_than_a_page(storage, server, proxy, bucket):
    names = [f"{number:04}" for number in range(1003 if SOAK else 23)]
    proxy.page_size = None if SOAK else 20
    for number, name in enumerate(names):
        key = f"{prefix_of(bucket)}/many/{name}"
        if number % 2:
            key += "/inner"
        server.client.put_object(Bucket="weather", Key=key, Body=b"")
    pages = proxy.fail_once("503", 1)
    assert sorted(storage.names("many")) == names
    assert "continuation-token" in pages[1]
    storage.remove_folder("many")
    assert storage.names("many") == []


@pytest.mark.parametrize(
    ("status", "code"),
    [
        *((400, code) for code in ("IncompleteBody", "BadDigest", "TokenRefreshRequired")),
        *((403, "RequestTimeTooSkewed"), (408, "Other"), (429, "Other"), (502, "Other")),
    ],
)
def test_errors_that_pass_are_tried_again(bucket, proxy, caplog, status, code):
    proxy.fault = first_time(error(status, code))
    (storage := open_storage(bucket)).write("key", [b"content"])
    assert storage.read("key") == b"content"
    assert f"{code}; trying again" in caplog.text


@pytest.mark.parametrize(
    ("status", "code"),
    [
        *((400, "InvalidArgument"), (403, "AccessDenied"), (404, "NoSuchBucket"), (405, "MethodNotAllowed")),
        *((409, "InvalidBucketState"), (412, "PreconditionFailed"), (501, "NotImplemented")),
    ],
)
def test_errors_that_last_are_named_at_once(bucket, proxy, status, code):
    (storage := open_storage(bucket)).write("staged", [b"content"])
    for request in (lambda: storage.read("key"), lambda: storage.publish([("key", "staged")])):
        proxy.fault = first_time(error(status, code))
        with pytest.raises(StorageError, match=code) as raised:
            request()
        assert SECRET not in str(raised.value)


def test_a_lease_that_is_always_refused_is_given_up(bucket, proxy, caplog, monkeypatch):
    monkeypatch.setattr(lease, "_MOST_TRIES", 3)
    refuse, befalls = WAYS["refused condition"]
    proxy.fault = lambda request: refuse if befalls(request) else None
    started = time.monotonic()
    with pytest.raises(StorageError, match="must support If-Match"), open_storage(bucket).claim("test"):
        pass
    assert caplog.text.count("lease was refused") == 2
    assert time.monotonic() - started > 0.15


@on_both_servers
def test_a_damaged_lease_is_named(bucket):
    (storage := open_storage(bucket)).write(".work/lease", [b"[1"])
    with pytest.raises(StorageError, match="lease is damaged"), storage.claim("test"):
        pass


def test_a_worker_has_a_writers_patience(bucket, proxy, monkeypatch):
    monkeypatch.setattr(s3, "READER_PATIENCE", 0)
    proxy.fail_once("503", 0)
    with pytest.raises(StorageError, match="SlowDown"):
        open_storage(bucket).write("key", [b"content"])
    proxy.fail_once("503", 0)
    open_storage(bucket, for_writer=True).write("key", [b"content"])
    assert open_storage(bucket).read("key") == b"content"
