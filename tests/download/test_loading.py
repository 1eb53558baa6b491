"""Fetching into stores."""

import json
import shutil
import signal
import subprocess
import threading

import numpy as np
import pytest
from PIL import Image
from typer import BadParameter

from jma_ingest.backends.local import LocalStorage
from jma_ingest.download import fetcher
from jma_ingest.errors import StorageError
from jma_ingest.pipeline import committer
from tests import laptop, small
from tests.deliveries import COMMAND, RADAR_1KM, RADAR_TAR, RUN, members_of, named, stamp, tar_of, write
from tests.download.mirrors import DAY, MODIFIED, RADAR_FOLDER, TAR, answer, publish, publish_tars
from tests.events.reading import events, frame_at, gist
from tests.processes import PATIENCE, call, eventually, run
from tests.series import FIRST_STEP, KEPT_CURRENT, WEEK, damage_frame
from tests.stores import digest, load, open_store


@pytest.fixture
def fetch_and_load(fetch, stores, small_config):
    return lambda *flags, **options: fetch("--stores", stores, "--config", small_config, *flags, **options)


def assert_holds(stores, *steps):
    radar = open_store(stores, "radar_1km")
    assert radar.present.sum() == len(steps)
    for step in steps:
        frame = radar.precipitation_rate.sel(time=stamp(small.frame_time(step)))
        np.testing.assert_array_equal(frame, small.frame_values(step))


@pytest.mark.parametrize("on_a_laptop", [False, True])
def test_from_a_mirror_of_the_real_radar_to_a_picture(samples, root, apache, tmp_path, on_a_laptop):
    real = samples / RADAR_TAR
    write(root / RADAR_FOLDER / "2022/08/08" / real.name, real.read_bytes())
    span = "--from", "2022-08-07", "--to", "2022-08-08"
    flags = "--stores", "stores", "--source", apache().url
    environment = laptop.environment(tmp_path) if on_a_laptop else {}
    done = run("fetch", "radar_1km", *span, *flags, cwd=tmp_path, environment=environment)
    assert "1 stored" in done.stdout
    assert (tmp_path / "deliveries/2022/08/08" / real.name).read_bytes() == real.read_bytes()
    (expected,) = json.loads((samples / "expected.json").read_text())[RADAR_1KM]["fields"]
    assert digest(open_store(tmp_path / "stores", "radar_1km").precipitation_rate) == expected["sha256"]
    call("plot", tmp_path / "stores/radar_1km.zarr", "-o", tmp_path / "rain.png")
    with Image.open(tmp_path / "rain.png") as picture:
        assert len(picture.getcolors(2**24)) > 10


def test_a_file_is_stored_and_discarded_while_the_next_is_on_its_way(
    root, server, into, stores, fetch_and_load
):
    first, second = publish_tars(root, 0, 1)

    def once_the_first_has_gone(handler):
        eventually(lambda: not (into / "2024/01/10" / first.name).exists(), patience=30)
        assert_holds(stores, 0)
        answer(200, second.read_bytes())(handler)

    server.scripts[second.name] = [once_the_first_has_gone]
    assert "2 stored" in fetch_and_load("--discard")
    assert server.downloads() == [first.name, second.name]
    assert_holds(stores, 0, 1)


def test_discarded_files_are_fetched_again_only_if_the_store_loses_them(
    root, server, stores, tmp_path, small_config, fetch_and_load, fetched
):
    publish_tars(root, 0, 1)
    fetch_and_load("--discard")
    shutil.copytree(radar := stores / "radar_1km.zarr", tmp_path / "backup")
    (third,) = publish_tars(root, 2)
    assert fetch_and_load("--dry-run").count(TAR) == 1
    assert "1 downloaded (0.0 MB), 2 fetched before" in fetch_and_load("--discard")
    assert len(server.downloads()) == 3
    assert fetched() == []
    call("verify", "--stores", stores, "--config", small_config)

    shutil.rmtree(radar)
    shutil.copytree(tmp_path / "backup", radar)
    fetch_and_load("--discard")
    assert server.downloads()[3:] == [third.name]
    shutil.rmtree(radar)
    assert "3 downloaded" in fetch_and_load("--discard")
    assert_holds(stores, 0, 1, 2)


def test_another_folder_brings_back_what_repair_lists_as_lost(
    root, stores, tmp_path, small_config, fetch_and_load
):
    publish_tars(root, 0, 1)
    fetch_and_load("--discard")
    shards = (stores / "radar_1km.zarr/precipitation_rate").rglob("*")
    min(path for path in shards if path.is_file() and path.suffix != ".json").write_bytes(b"damaged")
    assert "is lost" in call("repair", "--stores", stores, "--config", small_config, status=None)
    fetch_and_load("--discard", "--into", tmp_path / "again")
    assert_holds(stores, 0, 1)


def test_discard_keeps_whatever_is_not_wholly_in_a_store(root, server, fetch_and_load, fetched):
    publish_tars(root, 1)
    fetch_and_load("--discard")
    (held,) = publish_tars(root, 0)
    corrupt = publish(root, small.frame_time(2), small.RADAR, b"no GRIB\0")
    superseded = publish(root, small.frame_time(1), small.RADAR, small.frame_bytes(1), modified=1)
    (mixed,) = publish_tars(root, 3)
    write(mixed, tar_of(members_of(mixed) | {named(RUN, "NEW_grib2.bin"): b"GRIB"}))
    for _ in range(2):
        fetch_and_load("--discard", "--earlier-data", "hold", status=1)
        assert fetched() == [held.name, superseded.name, corrupt.name, mixed.name]
        assert len(server.downloads()) == 5


def test_stores_that_take_no_writes_stop_the_downloads(root, server, fetch_and_load, fetched, monkeypatch):
    def full(*_):
        raise StorageError("no space left")

    publish_tars(root, *range(70))
    monkeypatch.setattr(committer, "commit_deliveries", full)
    with pytest.raises(StorageError, match="no space left"):
        fetch_and_load("--discard")
    assert fetched() == server.downloads()
    assert len(fetched()) < 70


def test_a_file_that_the_archive_had_only_half_of(root, server, stores, fetch_and_load):
    file = publish(root, RUN, TAR, small.tar_bytes(0)[:700])
    assert "truncated" in fetch_and_load(status=1)
    write(file, small.tar_bytes(0), MODIFIED + 1)
    fetch_and_load()
    assert_holds(stores, 0)


def test_the_usual_settings_apply(root, stores, config, fetch):
    publish_tars(root, 0)
    text = small.SETTINGS.replace("[products.radar_1km]", "[products.radar_1km]\nseries = true")
    settings = config(f'stores = "{stores}"\nlog_format = "json"\nselect.products = ["radar_1km"]\n{text}')
    said = fetch("--config", settings, "--discard")
    assert json.loads(said.splitlines()[-1])["level"] == "info"
    assert open_store(stores, "radar_1km_series").present.sum() == 1
    assert not (stores / "radar_echo_top.zarr").exists()
    with pytest.raises(BadParameter, match="leaves out radar_echo_top"):
        fetch("--config", settings, products=["radar_echo_top"])
    fetch("--config", config(small.SETTINGS), "--stores", stores, products=["radar_echo_top"])
    assert open_store(stores, "radar_echo_top").present.sum() == 1


def test_ctrl_c_in_a_transfer_and_the_same_command_goes_on(root, server, into, stores, small_config, fetched):
    files, released = publish_tars(root, 0, 1, 2, 3), threading.Event()

    def stall(handler):
        answer(200, files[2].read_bytes()[:1000], Content_Length=files[2].stat().st_size, ETag='"a"')(handler)
        released.wait(PATIENCE)

    server.scripts[files[2].name] = [stall]
    command = ["fetch", "radar_1km", "--from", DAY, "--to", DAY, "--source", server.url, "--pause", "0"]
    command += ["--into", into, "--stores", stores, "--config", small_config, "--discard"]
    with subprocess.Popen(
        [COMMAND, *command],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as process:
        partial = into / "2024/01/10" / f".{files[2].name}.part"
        eventually(lambda: partial.exists() and partial.stat().st_size)
        process.send_signal(signal.SIGINT)
        log = process.communicate(timeout=PATIENCE)[1]
    released.set()
    assert "Traceback" not in log
    assert process.returncode == 130, log
    call(*command)
    assert server.downloads() == [files[step].name for step in (0, 1, 2, 2, 3)]
    assert {"Range": "bytes=1000-", "If-Range": '"a"'}.items() <= server.requests[-2].headers.items()
    assert fetched() == []
    assert_holds(stores, 0, 1, 2, 3)


@pytest.fixture
def damaged_old_block(inbox, stores, config):
    """Store two frames of an old block, damage the second, and return flags that keep a series current."""
    old = [small.frame(inbox, FIRST_STEP - 2 * WEEK + step) for step in (0, 1)]
    load(old, stores, config(small.SETTINGS))
    damage_frame(stores, 1)
    return "--stores", stores, "--config", config(KEPT_CURRENT)


def test_a_block_that_cannot_be_built_gives_status_1(root, stores, fetch, damaged_old_block):
    publish_tars(root, 0)
    assert "cannot build the block" in fetch(*damaged_old_block, status=1)
    assert open_store(stores, "radar_1km_series").present.sum() == 1


def test_follow_outlasts_a_block_that_cannot_be_built(root, stores, fetch, damaged_old_block, monkeypatch):
    sound_frame = "radar_1km.zarr/precipitation_rate/c.0.0.0"
    opened, read_tail = [], LocalStorage.read_tail

    def note_and_read_tail(storage, key, size):
        opened.append(key)
        return read_tail(storage, key, size)

    monkeypatch.setattr(LocalStorage, "read_tail", note_and_read_tail)

    def between_rounds():
        assert sound_frame in opened
        opened.clear()
        publish_tars(root, small.NOW - 1)
        yield
        assert sound_frame not in opened
        assert open_store(stores, "radar_1km").present.sum() == 3
        call("repair", "--stores", stores)
        yield
        raise KeyboardInterrupt

    events = between_rounds()
    monkeypatch.setattr(fetcher, "sleep", lambda _: next(events))
    since = small.frame_time(small.NOW - 1).isoformat()
    said = fetch("--follow", *damaged_old_block, span=[since], status=130)
    assert said.count("cannot build the block") == 1
    assert open_store(stores, "radar_1km_series").present[:WEEK].sum() == 2


def test_fetched_frames_are_announced(root, fetch_and_load, stores):
    publish_tars(root, 0, 1)
    fetch_and_load()
    assert gist(events(stores, "radar_1km")) == [("stored", frame_at(0)), ("stored", frame_at(1))]
