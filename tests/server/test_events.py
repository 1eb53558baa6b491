"""/api/events gives the events of the `events` command as a stream, and resumes without loss."""

import json
import shutil
from itertools import islice

import pytest

from tests import small
from tests.processes import call
from tests.server.serving import served
from tests.stores import load


def events_in(messages, count):
    """Return the next messages that are not heartbeats."""
    return list(islice((message for message in messages if "event" not in message), count))


def printed_events(stores, *flags):
    return list(map(json.loads, call("events", "--stores", stores, *flags).splitlines()))


@pytest.mark.parametrize(
    ("query", "flags"),
    [
        ({}, ()),
        ({"store": "epsg_japan_surface_latest", "kind": "stored"}, ("epsg_japan_surface", "--kind=stored")),
    ],
)
def test_the_stream_starts_with_what_the_command_prints(server, installation, query, flags):
    expected = printed_events(installation.stores, *flags)
    assert len(expected) >= 2
    with server.events(**query) as messages:
        assert next(messages)["event"] == "heartbeat"
        assert [message["data"] for message in events_in(messages, len(expected))] == expected


def test_resuming_after_any_message_gives_exactly_the_rest(server, installation):
    count = len(printed_events(installation.stores))
    with server.events() as messages:
        whole = events_in(messages, count)
    for done in (1, count - 3, count - 1):
        # A browser sends its first address again, so the header must beat `since`.
        with server.events({"Last-Event-ID": whole[done - 1]["id"]}, since="now") as messages:
            assert events_in(messages, count - done) == whole[done:]


def test_new_events_follow_and_none_is_lost_while_the_server_is_down(stores, inbox, small_config, tmp_path):
    load(small.frame(inbox, 0), stores, small_config)
    backup = shutil.copytree(stores, tmp_path / "backup")
    with served(stores) as server, server.events(since="now") as messages:
        before_any_event = next(messages)["id"]
        load(small.frame(inbox, 1), stores, small_config)
        (message,) = events_in(messages, 1)
        assert (message["data"]["kind"], message["data"]["time"]) == ("stored", "2024-01-10T12:10:00Z")
        assert server.json("api/times", store="radar_1km")["times"][-1] == message["data"]["time"]
        server.process.terminate()  # An open stream must not keep the server from stopping.
        assert server.process.wait(30) == 0

    # More events than are sent at once, and one of a store that the id does not know.
    load([*(small.frame(inbox, step) for step in range(2, 130)), small.tar(inbox, 130)], stores, small_config)
    expected = printed_events(stores)[1:]
    with served(stores) as server:
        with server.events({"Last-Event-ID": before_any_event}) as messages:
            resumed = events_in(messages, len(expected))
        assert [message["data"] for message in resumed] == expected

        shutil.rmtree(stores)
        backup.rename(stores)
        with server.events({"Last-Event-ID": resumed[-1]["id"]}, store="radar_1km") as messages:
            assert events_in(messages, 1)[0]["data"]["kind"] == "reset"


@pytest.mark.parametrize(
    ("query", "last_event_id", "reason"),
    [
        ({"kind": "arrived"}, "", "no kind of event is called arrived"),
        ({"store": "radar_2km"}, "", "no store or product is called radar_2km"),
        ({"since": "yesterday"}, "", "since: 'yesterday' is not a time"),
        ({}, "radar_1km:1704888271204410031", "Last-Event-ID must be"),
        ({}, "0,..%2F..%2Fx:0:0", "Last-Event-ID must be"),
    ],
)
def test_a_wrong_request_is_refused_before_the_stream_starts(server, query, last_event_id, reason):
    assert reason in server.refusal("api/events", 400, headers={"Last-Event-ID": last_event_id}, **query)
