import time

import jma_ingest
from tests import small
from tests.backends.buckets import on_both_servers
from tests.deliveries import RUN
from tests.events.reading import SETTINGS, events, frame_at, model_file, without_identity
from tests.processes import call
from tests.stores import load


@on_both_servers
def test_a_bucket_has_the_same_events_as_a_disk(bucket, inbox, stores, tmp_path, config, monkeypatch):
    monkeypatch.setattr("jma_ingest.commit.event_log._ENTRIES_IN_FULL_HEAD", 2)
    settings = config(SETTINGS)
    files = [
        small.frame(inbox, 0, modified=1000),
        small.frame(inbox / "corrected", 0, modified=2000, values=small.frame_values(7)),
        model_file(inbox, 0, members=[0]),
        model_file(inbox, 0, members=[-1, 1]),
    ]
    age = f"{int(time.time() - RUN.timestamp()) - 3600}s"
    found = []
    for place in (bucket, stores):
        flags = "--stores", place, "--config", settings
        cursor = "--cursor", tmp_path / f"cursor{len(found)}"
        read = []
        for file in files:
            load(file, place, settings)
            read += events(place, *cursor)
        call("extend", "radar_1km", "--to", "2024-01-10", *flags)
        call("prune", "model", "--older-than", age, *flags)
        call("verify", *flags)
        found.append(without_identity(read + events(place, *cursor)))
    kinds = [event["kind"] for event in found[0]]
    assert kinds == ["stored", "corrected", "stored", "stored", "complete", "moved", "pruned"]
    assert found[0] == found[1]


def test_a_follower_of_a_bucket(bucket, inbox, small_config):
    following = jma_ingest.read_events(bucket, follow=True)
    for step in range(2):
        load(small.frame(inbox, step), bucket, small_config)
        assert next(following)["time"] == frame_at(step)
