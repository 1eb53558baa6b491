"""Whatever befalls a request, the bucket ends as a folder would."""

import itertools
import threading
from contextlib import suppress
from urllib.parse import unquote

import pytest

from jma_ingest.backends import open_storage, s3_client
from jma_ingest.errors import StorageError
from tests import small
from tests.backends.buckets import on_both_servers
from tests.backends.proxy import WAYS, error
from tests.events.reading import events, gist
from tests.processes import SOAK, call
from tests.servers import SECRET, bucket_snapshot
from tests.stores import assert_same, load, snapshot

ALL_AT_ONCE = ["another error in a 200", "409", "lost answer", "cut answer", "400 ExpiredToken"]
IN_TURN = [way for way in WAYS if way not in ("cut answer", "400 ExpiredToken", "staged object deleted")]
SAMPLE = {
    "another error in a 200": 1,
    "409": 24,
    "400 RequestTimeout": 20,
    "503": 9,
    "dropped connection": 30,
    "lost answer": 1,
    "refused condition": 0,
}


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr(s3_client, "backoff", lambda first: itertools.repeat(0.001))


def assert_nothing_left(bucket):
    """Check that no staged object or journal remains. A file that was read twice leaves a lasting history."""
    assert set(open_storage(bucket).names(".work")) - {"history"} == {"events", "lease"}


@pytest.mark.soak
@pytest.mark.parametrize("ways", [[way] for way in IN_TURN] if SOAK else [SAMPLE], ids=", ".join)
@on_both_servers
def test_each_request_of_a_commit_fails_in_turn(ways, proxy, bucket, inbox, stores, small_config, caplog):
    """Each load brings a frame that no other has, so a later commit cannot hide a loss."""
    steps = itertools.count()
    load(small.frame(inbox, next(steps)), bucket, small_config)
    for way in ways:
        for number in itertools.count() if SOAK else [SAMPLE[way]]:
            seen = proxy.fail_once(way, number)
            load(small.frame(inbox, next(steps)), bucket, small_config)
            proxy.mend()
            assert_nothing_left(bucket)
            if len(seen) <= number:
                assert SOAK and number, f"no request met with {way}"
                break
    load(inbox, stores, small_config)
    assert_same(bucket_snapshot(bucket), snapshot(stores))
    assert gist(events(bucket)) == gist(events(stores))
    assert SECRET not in caplog.text


@pytest.mark.soak
@pytest.mark.parametrize("way", ALL_AT_ONCE if SOAK else ALL_AT_ONCE[:1])
@on_both_servers
def test_every_request_fails_once_while_stores_are_created_and_moved(
    way, proxy, bucket, inbox, stores, small_config
):
    (action, befalls), failed, mutex = WAYS[way], set(), threading.Lock()

    def every_other(request):
        identity = request.command, request.path, request.body
        with mutex:
            failed.symmetric_difference_update([identity])
            return action if befalls(request) and identity in failed else None

    proxy.fault = every_other
    small.frame(inbox, 5)
    if SOAK:
        small.ensemble(inbox, 0, [0, 3])
    load(inbox, bucket, small_config)
    flags = "--stores", bucket, "--config", small_config
    call("extend", "radar_1km", "--to", small.frame_time(0).isoformat(), *flags)
    load(small.frame(inbox, 0), bucket, small_config)
    proxy.mend()
    load(inbox, stores, small_config)
    assert_same(bucket_snapshot(bucket), snapshot(stores))
    assert_nothing_left(bucket)


@on_both_servers
@pytest.mark.parametrize("next_command", ["load", "repair"])
def test_a_staged_object_lost_from_an_open_commit_blocks_nothing(
    next_command, proxy, bucket, inbox, stores, small_config
):
    load(small.frame(inbox, 0), bucket, small_config)
    refused = []

    def refuse_to_publish_the_shard(request):
        if request.source and "radar_1km.zarr/precipitation_rate/c." in request.path:
            refused.append(unquote(request.source))
            return error(403, "AccessDenied")
        return None

    proxy.fault = refuse_to_publish_the_shard
    with pytest.raises(StorageError, match="AccessDenied"):
        load(small.frame(inbox, 1), bucket, small_config)
    proxy.mend()
    proxy.client.delete_object(Bucket="weather", Key=refused[0].removeprefix("weather/"))

    flags = "--stores", bucket, "--config", small_config
    if next_command == "repair":
        call("repair", *flags)
        assert_nothing_left(bucket)
    call("load", inbox, *flags)
    load(inbox, stores, small_config)
    assert_same(bucket_snapshot(bucket), snapshot(stores))
    assert_nothing_left(bucket)


@pytest.mark.soak
@on_both_servers
def test_each_staged_object_of_a_commit_is_deleted_in_turn(proxy, bucket, inbox, stores, small_config):
    load(small.ensemble(inbox, 0, [3, 15]), bucket, small_config)
    for turn, number in enumerate(itertools.count() if SOAK else [2], 1):
        file = small.ensemble(inbox, 12 * turn, [3, 15], [0])
        seen = proxy.fail_once("staged object deleted", number)
        with suppress(StorageError):
            load(file, bucket, small_config)
        proxy.mend()
        load(file, bucket, small_config)
        assert_nothing_left(bucket)
        if len(seen) <= number:
            assert SOAK and number, "no staged object was deleted"
            break
    load(inbox, stores, small_config)
    assert_same(bucket_snapshot(bucket), snapshot(stores))
    call("verify", "--stores", bucket, "--config", small_config)
