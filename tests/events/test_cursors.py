"""Where reading starts, and what a reader is told when it has missed something."""

import itertools
import json
import random
import shutil
import time
from datetime import UTC, datetime, timedelta

import pytest

import jma_ingest
from jma_config.values import SettingsError
from jma_ingest.backends.local import LocalStorage
from jma_ingest.errors import BusyError
from tests import small
from tests.events.reading import events, frame_at, gist, model_file
from tests.processes import call, run_here
from tests.stores import load, open_store

LOG = ".work/events/radar_1km"


@pytest.fixture
def store_frames(inbox, stores, settings):
    """Give a function that stores frames, each in a commit of its own."""

    def store(*steps):
        for step in steps:
            load(small.frame(inbox, step), stores, settings)

    return store


@pytest.fixture
def cursor(tmp_path):
    return tmp_path / "job.cursor"


@pytest.fixture
def read_on(stores, cursor):
    """Give a function that returns each new event's kind, or for a stored frame its step."""
    steps = {frame_at(step): step for step in range(100)}

    def read(*flags):
        found = events(stores, "--cursor", cursor, *flags)
        return [steps[event["time"]] if event["kind"] == "stored" else event["kind"] for event in found]

    return read


@pytest.fixture
def days_pass(monkeypatch):
    """Give a function that moves on the clock by which events are recorded."""

    def move_on(days):
        clock = time.time_ns
        monkeypatch.setattr(time, "time_ns", lambda: clock() + days * 86400 * 10**9)

    return move_on


def test_a_cursor_goes_on_where_it_stopped(short_segments, store_frames, read_on):
    store_frames(0, 1, 2)
    assert read_on() == [0, 1, 2]
    assert read_on() == []
    store_frames(3, 4, 5, 6, 7)
    assert read_on("--since", "now") == [3, 4, 5, 6, 7]


def test_since_now_is_kept_although_no_event_has_come(store_frames, read_on):
    store_frames(0)
    assert read_on("--since", "now") == []
    store_frames(1)
    assert read_on("--since", "now") == [1]


def test_a_store_that_appears_later_is_read_from_its_start(inbox, stores, settings, store_frames, cursor):
    store_frames(0)
    events(stores, "--cursor", cursor, "--since", "now")
    load(model_file(inbox, 0), stores, settings)
    assert [event["kind"] for event in events(stores, "--cursor", cursor)] == ["stored", "complete"]


def test_since_counts_by_the_time_of_recording(short_segments, stores, store_frames, days_pass):
    store_frames(0, 1, 2)
    days_pass(2)
    store_frames(3, 4, 5)
    tomorrow = datetime.now(UTC) + timedelta(days=1)
    expected = [("stored", frame_at(step)) for step in (3, 4, 5)]
    assert gist(events(stores, "--since", tomorrow.isoformat())) == expected
    assert gist(jma_ingest.read_events(stores, since=tomorrow)) == expected
    assert len(events(stores, "--since", "2020-01-01")) == 6


def test_a_since_in_the_future_holds_for_the_life_of_the_cursor(store_frames, read_on, days_pass):
    store_frames(0)
    assert read_on("--since", (datetime.now(UTC) + timedelta(days=1)).isoformat()) == []
    store_frames(1)
    days_pass(2)
    store_frames(2)
    assert read_on() == [2]


def test_the_stores_are_merged_in_order_of_recording(inbox, stores, settings, store_frames):
    store_frames(0)
    load(model_file(inbox, 0, leads=[0]), stores, settings)
    store_frames(1)
    assert [event["store"] for event in events(stores)] == ["radar_1km", "model", "radar_1km"]


@pytest.mark.parametrize("name", ["model", "model_latest", "model.zarr", "stores/model_latest_series.zarr/"])
def test_a_store_can_be_named_as_in_other_commands(inbox, stores, settings, store_frames, name):
    store_frames(0)
    load(model_file(inbox, 0), stores, settings)
    assert {event["store"] for event in events(stores, name)} == {"model"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["radar_1kn"], "no store or product is called radar_1kn"),
        (["--kind", "done"], "no kind of event is called done; choose from stored,"),
        (["--since", "soon"], "'soon' is not a time"),
        (["--cursor", "/dev/null"], "it is not a plain file"),
        (["--cursor", "/no/such/folder/cursor"], "cannot keep a cursor in /no/such/folder"),
        (["--exec", "'open"], "--exec: no closing quotation"),
        (["--exec", ""], "--exec: give a program"),
    ],
)
def test_a_wrong_call_is_explained(stores, store_frames, flags, message):
    store_frames(0)
    assert message in run_here("events", "--stores", stores, *flags, status=2).stderr


def test_a_wrong_folder_is_no_empty_log(tmp_path):
    with pytest.raises(SettingsError, match="no such folder of stores"):
        jma_ingest.read_events(tmp_path / "missing")


def test_python_gives_an_event_again_unless_the_next_was_asked_for(stores, store_frames, cursor, read_on):
    store_frames(0, 1, 2)
    found = jma_ingest.read_events(stores, "radar_1km", kind="stored", cursor=cursor)
    assert list(itertools.islice(found, 2)) == events(stores)[:2]
    with pytest.raises(BusyError, match="give each reader a cursor of its own"):
        next(jma_ingest.read_events(stores, cursor=cursor))
    found.close()
    assert read_on() == [1, 2]


def test_now_is_the_time_of_the_call_in_python(stores, store_frames):
    store_frames(0)
    following = jma_ingest.read_events(stores, since="now", follow=True)
    store_frames(1)
    assert next(following)["time"] == frame_at(1)
    store_frames(2)
    assert next(following)["time"] == frame_at(2)


def test_reading_changes_nothing_in_the_stores(stores, store_frames, read_on):
    store_frames(0)
    before = {path: path.stat().st_mtime_ns for path in (stores, *stores.rglob("*"))}
    assert read_on() == [0]
    assert {path: path.stat().st_mtime_ns for path in (stores, *stores.rglob("*"))} == before


def test_neither_a_commit_nor_a_cursor_reads_old_segments(short_segments, store_frames, read_on, monkeypatch):
    store_frames(*range(20))
    read_on()
    keys, read = [], LocalStorage.read
    monkeypatch.setattr(LocalStorage, "read", lambda self, key: keys.append(key) or read(self, key))
    store_frames(20)
    assert read_on() == [20]
    assert {key.rpartition("/")[2] for key in keys if LOG in key} == {"head", "00000000", "00000009"}


def test_events_are_kept_for_thirty_days(stores, store_frames, read_on, days_pass):
    store_frames(0)
    assert read_on() == [0]
    for step, days in ((1, 2), (2, 2), (3, 27)):
        days_pass(days)
        store_frames(step)
    assert gist(events(stores)) == [("stored", frame_at(step)) for step in (1, 2, 3)]
    assert sorted(path.name for path in (stores / LOG).iterdir()) == ["00000001", "00000002", "head"]
    assert read_on() == [1, 2, 3]


def test_a_cursor_that_has_missed_expired_events_is_reset(stores, store_frames, cursor, read_on, days_pass):
    store_frames(0)
    assert read_on() == [0]
    store_frames(1)
    for step in (2, 3):
        days_pass(20)
        store_frames(step)
    done = run_here("events", "--stores", stores, "--cursor", cursor, "--kind", "complete")
    assert json.loads(done.stdout)["kind"] == "reset"
    assert "events have expired" in done.stderr
    assert read_on() == []


@pytest.mark.parametrize("written_since", [(), (5,), (5, 6, 7, 8, 9)])
def test_stores_that_were_restored_with_their_logs(
    short_segments, stores, tmp_path, store_frames, read_on, written_since
):
    store_frames(0)
    shutil.copytree(stores, tmp_path / "backup")
    store_frames(1, 2, 3)
    assert read_on() == [0, 1, 2, 3]
    shutil.rmtree(stores)
    shutil.copytree(tmp_path / "backup", stores)
    store_frames(*written_since)
    assert read_on() == ["reset", *written_since]
    assert read_on() == []


def test_a_store_that_was_restored_without_its_log(inbox, stores, tmp_path, settings, store_frames, read_on):
    store_frames(0)
    shutil.copytree(stores / "radar_1km.zarr", tmp_path / "backup")
    store_frames(1)
    assert read_on() == [0, 1]
    shutil.rmtree(stores / "radar_1km.zarr")
    shutil.copytree(tmp_path / "backup", stores / "radar_1km.zarr")
    load(inbox, stores, settings)
    assert read_on() == ["reset", 1]


def test_a_store_that_was_deleted_and_filled_again(stores, store_frames, read_on):
    store_frames(0)
    assert read_on() == [0]
    shutil.rmtree(stores / "radar_1km.zarr")
    store_frames(0)
    assert read_on() == ["reset", 0]


def test_a_share_that_is_not_mounted_is_no_restore(stores, tmp_path, store_frames, cursor, read_on):
    store_frames(0, 1)
    assert read_on() == [0, 1]
    stores.rename(tmp_path / "unmounted")
    stores.mkdir()
    assert (
        "is empty or missing" in run_here("events", "--stores", stores, "--cursor", cursor, status=1).stderr
    )
    (tmp_path / "unmounted").replace(stores)
    assert read_on() == []


DAMAGES = {
    "a flipped bit": lambda path: path.write_bytes(path.read_bytes().replace(b"stored", b"storee", 1)),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "emptied": lambda path: path.write_bytes(b""),
    "deleted": lambda path: path.unlink(),
}


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("reads_meanwhile", [False, True])
def test_a_damaged_head_is_reported_once_and_keeps_no_delivery_out(
    short_segments, stores, store_frames, read_on, damage, reads_meanwhile
):
    store_frames(0, 1, 2)
    assert read_on() == [0, 1, 2]
    store_frames(3)
    DAMAGES[damage](stores / LOG / "head")
    assert f"{LOG}: part of the log is damaged" in run_here("events", "--stores", stores).stderr
    found = read_on() if reads_meanwhile else []
    store_frames(4)
    assert open_store(stores, "radar_1km").present.sum() == 5
    assert found + read_on() == ["reset", 4]


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize(
    ("file", "expected"), [("00000000", ["reset", 2, 3, 4]), ("00000001", [0, 1, "reset", 4])]
)
def test_a_damaged_segment_is_a_reset_before_and_after_repair(
    short_segments, stores, store_frames, cursor, read_on, damage, file, expected
):
    store_frames(*range(5))
    DAMAGES[damage](stores / LOG / file)
    assert read_on() == expected
    assert f"{LOG}/{file}: damaged or missing" in call("verify", "--stores", stores, status=1)
    call("repair", "--stores", stores)
    call("verify", "--stores", stores)
    assert read_on() == []
    cursor.unlink()
    assert read_on() == expected


def test_damage_behind_a_cursor_costs_it_nothing(short_segments, stores, store_frames, read_on):
    store_frames(0, 1)
    assert read_on() == [0, 1]
    store_frames(2)
    (stores / LOG / "00000000").unlink()
    assert read_on() == [2]


@pytest.mark.parametrize("obstacle", ["a folder for the head", "a file for the folder"])
def test_a_log_that_cannot_be_written_keeps_no_delivery_out(
    inbox, stores, settings, store_frames, read_on, obstacle
):
    """The writer that loses the events has exited by the time that the log is mended."""
    store_frames(0)
    assert read_on() == [0]
    path = stores / LOG / ("head" if obstacle == "a folder for the head" else "")
    aside = path.rename(stores / "aside")
    if obstacle == "a folder for the head":
        path.mkdir()
    else:
        path.touch()
    writer = run_here("load", small.frame(inbox, 1), "--stores", stores, "--config", settings)
    assert "the events of radar_1km are lost until that is mended" in writer.stderr
    assert open_store(stores, "radar_1km").present.values.tolist() == [1, 1]
    assert "radar_1km has data without events" in run_here("events", "--stores", stores).stderr

    if path.is_dir():
        path.rmdir()
    else:
        path.unlink()
    aside.rename(path)
    store_frames(2, 3)
    assert read_on() == ["reset", 2, 3]
    assert "without events" not in run_here("events", "--stores", stores).stderr
    call("verify", "--stores", stores, "--config", settings)


def test_no_delivery_is_kept_out_where_a_loss_cannot_be_noted_either(inbox, stores, settings, store_frames):
    store_frames(0)
    shutil.rmtree(stores / LOG)
    for path in (LOG, ".work/lost_events"):
        (stores / path).touch()
    store_frames(1)
    (stores / LOG).unlink()
    store_frames(2)
    assert open_store(stores, "radar_1km").present.values.tolist() == [1, 1, 1]


def test_a_note_of_a_loss_that_cannot_be_deleted_keeps_no_delivery_out(stores, store_frames, read_on):
    store_frames(0)
    (stores / ".work/lost_events/radar_1km").mkdir(parents=True)
    store_frames(1, 2)
    assert read_on() == [0, 1, 2]


def test_no_damage_to_a_cursor_passes_unnoticed(stores, store_frames, cursor, read_on):
    store_frames(0, 1)
    read_on()
    sound, chance = cursor.read_bytes().strip(), random.Random(1)
    damaged = [b"", b"[]", b"null", b"\xff\xfe", b'{"positions": 3}', sound[:-5]]
    for at in chance.sample(range(len(sound)), 25):
        damaged.append(sound[:at] + bytes([sound[at] ^ 1]) + sound[at + 1 :])
    for content in damaged:
        cursor.write_bytes(content)
        done = run_here("events", "--stores", stores, "--cursor", cursor, status=1)
        assert f"{cursor} is damaged, or is not a cursor; delete it" in done.stderr
        assert cursor.read_bytes() == content
    cursor.unlink()
    assert read_on("--since", "2020-01-01") == [0, 1]
