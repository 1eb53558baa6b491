"""The server answers from a bucket as it does from a disk."""

from itertools import islice

from tests import small
from tests.server.serving import served
from tests.stores import load

PATHS = (
    "api/stores",
    "api/times?store=radar_1km",
    "api/point?store=radar_1km&mesh=5538&sum=20min&every=10min&format=csv",
    "tiles/radar_1km/5/28/12.png?sum=30min",
)


def test_the_answers_are_the_same_and_events_follow(bucket, inbox, stores, small_config):
    for location in (bucket, stores):
        load([small.frame(inbox, step) for step in range(3)], location, small_config)
    with served(bucket) as remote, served(stores) as local:
        for path in PATHS:
            assert remote.get(path).raise_for_status().content == local.get(path).content
        with remote.events(since="now") as messages:
            assert next(messages)["event"] == "heartbeat"
            load(small.frame(inbox, 3), bucket, small_config)
            assert (
                next(one for one in messages if "event" not in one)["data"]["time"] == "2024-01-10T12:30:00Z"
            )
            load(small.ensemble(inbox, 0, [0]), bucket, small_config)  # This store has had no log until now.
            news = (one["data"] for one in islice(messages, 3) if "event" not in one)
            assert next(news)["store"] == "epsg_japan_surface"
        assert remote.get(PATHS[-1]).content != local.get(PATHS[-1]).content
