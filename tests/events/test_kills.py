"""The daemon and a follower are both killed at random, while deliveries keep coming."""

import json
import random
import shlex
import subprocess
import sys
import time
from collections import Counter

import pytest

from tests import small
from tests.deliveries import COMMAND
from tests.events.reading import SETTINGS, events, frame_at, gist, model_file, run_at
from tests.processes import SOAK, eventually, run

# The job looks at the files as a plain Zarr reader would, and notes whether the event's data was there.
JOB = """
import json, os, sys
from datetime import datetime
event, (stores, seen) = json.load(sys.stdin), sys.argv[1:]
store = f"{stores}/{event['store']}.zarr"
root = json.load(open(f"{store}/zarr.json"))
is_radar = event["store"] == "radar_1km"
elapsed = datetime.fromisoformat(event["time"]) - datetime.fromisoformat("2024-01-10T12:00Z")
index = int(elapsed.total_seconds()) // (600 if is_radar else 43200)
length = root["consolidated_metadata"]["metadata"]["present"]["shape"][0]
if is_radar:
    shards = [f"precipitation_rate/c.{index}.0.0"]
else:
    leads = [{"0s": 0, "6h": 1, "12h": 2}[lead] for lead in event.get("leads", ["0s", "6h", "12h"])]
    shards = [f"temperature_2m/c.{index}.{lead}.0.0.0" for lead in leads]
is_there = index < length and all(os.path.exists(f"{store}/{shard}") for shard in shards)
if event["kind"] == "complete":
    is_there &= root["attributes"]["newest_complete_run"] >= event["time"][:-1]
os.write(os.open(seen, os.O_WRONLY | os.O_APPEND), (json.dumps([event["id"], is_there]) + "\\n").encode())
"""


@pytest.mark.integration
@pytest.mark.soak
def test_no_event_is_lost_early_or_twice(watch, inbox, stores, tmp_path, config):
    chance, rounds = random.Random(7), 100 if SOAK else 5
    settings = config(f"start = 2024-01-10T12:00:00Z\n{SETTINGS}")
    (seen := tmp_path / "seen").touch()
    job = shlex.join([sys.executable, "-S", "-c", JOB, str(stores), str(seen)])
    reading = ["events", "--stores", stores, "--cursor", tmp_path / "cursor", "--exec", job]

    def handled():
        return [json.loads(line) for line in seen.read_text().splitlines()]

    for number in range(rounds):
        before = len(handled())
        follower = subprocess.Popen([COMMAND, *reading, "--follow"])
        daemon = watch("--config", settings)
        for part in range(3):
            small.frame(inbox, 3 * number + part)
            model_file(inbox, 12 * number, leads=[6 * part])
            time.sleep(chance.uniform(0, 0.03))
        time.sleep(chance.uniform(0, 0.05))
        daemon.kill()
        if len(events(stores)) > len(dict(handled())):  # Let the follower get to work before it is killed.
            eventually(lambda before=before: len(handled()) > before)
        time.sleep(chance.uniform(0, 0.05))
        assert follower.poll() is None
        follower.kill()
        follower.wait()
    run("load", inbox, "--stores", stores, "--config", settings)
    run(*reading)

    logged = events(stores)
    frames = [event for event in logged if event["store"] == "radar_1km"]
    assert sorted(gist(frames)) == [("stored", frame_at(step)) for step in range(3 * rounds)]
    parts = Counter(
        (event["kind"], event["time"], lead)
        for event in logged
        if event["store"] == "model"
        for lead in event.get("leads", [None])
    )
    each_run = [("stored", "0s"), ("stored", "6h"), ("stored", "12h"), ("complete", None)]
    assert parts == Counter(
        (kind, run_at(12 * run), lead) for run in range(rounds) for kind, lead in each_run
    )
    assert dict(handled()).keys() == {event["id"] for event in logged}
    assert all(is_there for _, is_there in handled())
    assert len(handled()) <= len(logged) + rounds
