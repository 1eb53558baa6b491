import json
import os
import shutil
import time

import numpy as np
import pytest
import tensorstore

from jma_ingest.synthetic.grib2 import message
from tests import small
from tests.deliveries import JAPAN_SURFACE, RADAR_TAR, RUN, members_of, named, write
from tests.processes import eventually, run_here
from tests.stores import digest, load, open_store

NO_EVENTS = {"JMA_INGEST_EVENTS": "false", "JMA_INGEST_SCAN_INTERVAL": "0.2"}
ONLY_EVENTS = {"JMA_INGEST_SCAN_INTERVAL": "1h"}
either_way = pytest.mark.parametrize("environment", [ONLY_EVENTS, NO_EVENTS], ids=["events", "scan"])


def frames(stores):
    radar = open_store(stores, "radar_1km")
    return radar.precipitation_rate.values[radar.present.values, 0, 0].tolist()


@pytest.mark.parametrize("how", ["copy", "slowly", "rename"])
def test_the_real_tar(samples, watch_here, inbox, stores, how):
    daemon, source = watch_here(), samples / RADAR_TAR
    if how == "copy":
        shutil.copy(source, inbox)
    elif how == "rename":
        write(inbox / f"{source.name}.part", source.read_bytes()).rename(inbox / source.name)
    else:
        with source.open("rb") as original, (inbox / source.name).open("wb", buffering=0) as copy:
            while block := original.read(15_000):
                copy.write(block)
                time.sleep(0.15)
    daemon.wait_for("stored in radar_1km, radar_echo_top")
    daemon.stop()
    assert {line["level"] for line in daemon.lines} == {"info"}
    expected = json.loads((samples / "expected.json").read_text())
    arrays = ("radar_1km", "precipitation_rate"), ("radar_echo_top", "echo_top_height")
    for name, (store, variable) in zip(members_of(source), arrays, strict=True):
        other = tensorstore.open(
            {"driver": "zarr3", "kvstore": f"file://{stores}/{store}.zarr/{variable}"}
        ).result()
        digests = {digest(open_store(stores, store, chunks={})[variable]), digest(other.read().result())}
        assert digests == {expected[f"jma/{name}"]["fields"][0]["sha256"]}


@either_way
def test_backlog_subfolders_dot_files_and_replacements(watch, inbox, stores, small_config, environment):
    """These daemons are real processes, which a real signal stops."""
    for step in (2, 0):
        small.frame(inbox / "old", step)
    daemon = watch("--config", small_config, "--earlier-data", "hold", environment=environment)
    daemon.wait_for("stored in", 2)
    small.frame(inbox / "2024/01/10", 3)
    daemon.wait_for("stored in", 3)
    name = named(small.frame_time(4), small.RADAR)
    write(inbox / f".{name}.Xq3vZ1", small.frame_bytes(4)).rename(inbox / name)
    daemon.wait_for("stored in", 4)
    small.frame(inbox / "old", 0, values=small.frame_values(50))
    daemon.wait_for("stored in", 5)
    assert frames(stores) == [50, 2, 3, 4]
    daemon.stop()
    assert len([line for line in daemon.lines if "state" in line]) == 5

    again = watch("--config", small_config, environment=environment)
    small.frame(inbox, 5)
    again.wait_for("stored in")
    again.stop()
    assert len(again.said("stored in")) == 1


@either_way
def test_a_stalled_file_is_reported_once_and_stored_when_it_resumes(
    watch_here, inbox, stores, small_config, environment
):
    daemon, content = watch_here("--config", small_config, environment=environment), small.tar_bytes(0)
    path = write(inbox / named(RUN, "RDR_JMAGPV__grib2.tar"), content[:2000])
    daemon.wait_for("truncated")
    write(inbox / named(small.frame_time(1), small.RADAR), b"\xff" * 999)
    write(inbox / "notes.txt", b"")
    daemon.wait_for("corrupt")
    daemon.wait_for("notes.txt: ignored")
    found = json.loads(run_here("status", "--stores", stores, "--json", status=1).stdout)
    assert found["failed_count"] == 2
    assert found["ignored_count"] == 1
    with path.open("ab") as file:
        file.write(content[2000:])
    daemon.wait_for("stored in")
    for word in ("truncated", "corrupt", "ignored"):
        assert len(daemon.said(word)) == 1, word


def test_a_pause_between_messages_loses_nothing_under_delete(watch_here, inbox, stores, small_config):
    daemon = watch_here(
        "--config", small_config, "--after", "delete", environment={"JMA_INGEST_SETTLE": "0", **NO_EVENTS}
    )
    path = inbox / named(RUN, JAPAN_SURFACE)
    with path.open("wb", buffering=0) as file:
        file.write(message(RUN, small.ensemble_fields(0, [0], [0])))
        daemon.wait_for("stored in")
        sentinel = small.frame(inbox, 0)
        eventually(lambda: not sentinel.exists(), daemon.log)
        assert path.exists()
        file.write(message(RUN, small.ensemble_fields(0, [3], [0])))
    eventually(lambda: not os.listdir(inbox), daemon.log)
    assert open_store(stores, "epsg_japan_surface").present.sum() == 2


def test_a_file_whose_size_is_set_first(watch_here, inbox, small_config):
    daemon, content = watch_here("--config", small_config, environment=NO_EVENTS), small.frame_bytes(0)
    with (inbox / named(RUN, small.RADAR)).open("wb", buffering=0) as file:
        file.truncate(len(content))
        file.write(content[:200])
        small.frame(inbox, 1)
        daemon.wait_for("stored in")
        file.write(content[200:])
    daemon.wait_for("stored in", 2)
    assert not daemon.said("corrupt")


@either_way
def test_an_inbox_that_goes_away_and_returns(watch_here, inbox, stores, tmp_path, small_config, environment):
    small.frame(inbox, 0)
    daemon = watch_here("--config", small_config, "--scan-interval", "0.2", environment=environment)
    daemon.wait_for("stored in")
    inbox.rename(tmp_path / "away")
    daemon.wait_for("cannot read")
    small.frame(tmp_path / "away", 1)
    (tmp_path / "away").rename(inbox)
    daemon.wait_for("stored in", 2)
    small.frame(inbox, 2)
    daemon.wait_for("stored in", 3)
    daemon.stop()
    assert frames(stores) == [0, 1, 2]
    assert len(daemon.said("stored in")) == 3
    assert len(daemon.said("cannot read")) == 1


def test_a_deleted_store_is_refilled(watch_here, inbox, stores, tmp_path, small_config):
    small.tar(inbox, 0)
    daemon = watch_here("--config", small_config, environment=NO_EVENTS)
    daemon.wait_for("stored in")
    (stores / "radar_1km.zarr").rename(tmp_path / "gone")
    daemon.wait_for("stored in", 2)
    np.testing.assert_array_equal(
        open_store(stores, "radar_1km").precipitation_rate[0], small.frame_values(0)
    )


def test_archive_quarantine_and_retry(watch_here, inbox, stores, tmp_path, config):
    archive, quarantine = inbox / "archive", tmp_path / "quarantine"
    flags = "--after", "archive", "--archive", archive, "--quarantine", quarantine
    daemon = watch_here("--config", config(small.SETTINGS), *flags, environment={"JMA_INGEST_SETTLE": "0"})
    first = small.frame(inbox / "day", 0)
    misfit, unknown = small.ensemble(inbox, 0, [0], [9]), write(inbox / "notes.txt", b"")
    eventually(lambda: not (first.exists() or misfit.exists()), daemon.log)
    second = small.frame(inbox / "day", 0, values=small.frame_values(7))
    eventually(lambda: not second.exists(), daemon.log)
    assert {path.read_bytes() for path in archive.glob("day/*")} == {
        small.frame_bytes(0),
        small.frame_bytes(0, values=small.frame_values(7)),
    }
    (failed,) = json.loads(run_here("status", "--stores", stores, "--json", status=1).stdout)["failed"]
    assert failed["file"] == str(quarantine / misfit.relative_to(inbox))
    assert "member 9" in failed["reason"]

    wider = config(small.SETTINGS.replace("-2..2", "-9..9"))
    run_here("retry", "--stores", stores, "--config", wider)
    eventually((archive / misfit.relative_to(inbox)).exists, daemon.log)
    assert unknown.exists()
    assert len(daemon.said("stored in radar_1km")) == 2
    daemon.stop()  # The ledger follows a file into the archive a moment after the file itself.
    assert "3 delivered files: 0 faults" in run_here("verify", "--stores", stores, "--config", wider).stdout


def test_what_is_not_in_a_store_is_never_deleted_and_is_tried_again(watch_here, inbox, stores, small_config):
    load(small.frame(inbox.parent, 0, values=small.frame_values(9)), stores, small_config)
    daemon = watch_here(
        "--config", small_config, "--after", "delete", environment={"JMA_INGEST_SETTLE": "0", **NO_EVENTS}
    )
    older = small.frame(inbox.parent / "older", 0, modified=1000).rename(inbox / named(RUN, small.RADAR))
    daemon.wait_for("superseded")
    (inbox / named(small.frame_time(1), small.RADAR)).symlink_to(loop := inbox.parent / "loop")
    loop.symlink_to(loop)
    daemon.wait_for("unreadable")
    layout = (stores / "radar_1km.zarr/crs/layout.json").rename(inbox.parent / "layout.json")
    waiting = small.frame(inbox, 2)
    daemon.wait_for("layout.json: missing")
    layout.rename(stores / "radar_1km.zarr/crs/layout.json")
    eventually(lambda: not waiting.exists(), daemon.log)
    assert frames(stores) == [9, 2]
    assert older.exists()
    assert len(daemon.said("unreadable")) == 1
