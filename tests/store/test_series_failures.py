"""A block that cannot be built stops neither deliveries nor other blocks, and is reported once."""

import re
import shlex

import pytest

import jma_ingest
from jma_config.settings import load_settings
from jma_ingest.pipeline import series_builder as series
from jma_ingest.pipeline.session import open_session
from tests import small
from tests.processes import call, run, run_here
from tests.series import FIRST_STEP, KEPT_CURRENT, WEEK, damage_frame
from tests.stores import leftovers, load, open_store


@pytest.fixture
def settings(inbox, stores, config):
    """Load a frame into each of three blocks, and return settings that keep a series of them."""
    frames = [small.frame(inbox, FIRST_STEP + WEEK * block) for block in range(3)]
    load(frames, stores, config(small.SETTINGS))
    return config(f'stores = "{stores}"\n{KEPT_CURRENT}')


def built_frames(stores):
    return open_store(stores, "radar_1km_series").present.sum()


@pytest.mark.parametrize(
    ("runner", "workers"),
    [
        pytest.param(run_here, [], id="threads"),
        pytest.param(run, ["--workers", 1], id="workers", marks=pytest.mark.integration),
    ],
)
def test_series_builds_the_other_blocks_and_exits_with_1(stores, settings, runner, workers):
    damaged = damage_frame(stores, 0)
    done = runner("series", "--config", settings, *workers, status=1)
    assert built_frames(stores) == 2
    assert done.stderr.count(f"{damaged}: the shard's data does not match its checksum") == 1
    assert "built 2 blocks; incomplete after 1 error" in done.stdout
    assert leftovers(stores) == []


@pytest.mark.parametrize("is_delivery_kept", [True, False])
def test_the_remedy_works_as_written(inbox, stores, settings, capsys, monkeypatch, is_delivery_kept):
    monkeypatch.setenv("JMA_INGEST_CONFIG", str(settings))
    damage_frame(stores, 0)
    if not is_delivery_kept:
        min(inbox.iterdir()).unlink()
    call("series", status=1)
    (remedy,) = re.findall("`jma-ingest (.*)`", capsys.readouterr().err)
    call(*shlex.split(remedy), status=0 if is_delivery_kept else 1)
    assert built_frames(stores) == (3 if is_delivery_kept else 2)
    assert "no block to build" in call("series")


def test_load_stores_its_files_and_builds_the_other_blocks(inbox, stores, settings):
    damage_frame(stores, 0)
    output = call("load", small.frame(inbox, FIRST_STEP + 3 * WEEK), "--config", settings, status=1)
    assert "1 stored" in output
    assert built_frames(stores) == 3


def test_the_python_function_lists_the_error_in_its_report(inbox, stores, settings):
    damaged = damage_frame(stores, 0)
    report = jma_ingest.load(small.frame(inbox, FIRST_STEP + 3 * WEEK), stores, config=settings)
    assert report.stored == 1
    assert not report.ok
    assert str(damaged) in report.series_errors[0]


def test_a_frame_that_the_system_cannot_read_stops_only_its_block(stores, settings):
    (frame := damage_frame(stores, 0)).unlink()
    frame.symlink_to(frame)
    call("series", "--config", settings, status=1)
    assert built_frames(stores) == 2


def test_a_damaged_series_does_not_stop_that_of_another_store(inbox, stores, settings):
    call("load", small.tar(inbox, FIRST_STEP + 1), "--config", settings)
    (stores / "radar_1km_series.zarr/present/blocks.0.0").write_bytes(b"damaged")
    assert "radar_echo_top_series.zarr: built 1 block" in call("series", "--config", settings, status=1)


@pytest.mark.integration
def test_watch_reports_once_and_goes_on_through_a_repair(watch, inbox, stores, settings):
    damage_frame(stores, 0)
    daemon = watch("--config", settings)
    daemon.wait_for("built the block", 2)
    small.frame(inbox, FIRST_STEP + 3 * WEEK)
    daemon.wait_for("built the block", 3)
    assert len(daemon.said("does not match its checksum")) == 1
    call("repair", "--stores", stores, "--config", stores.parent / "settings.toml")
    small.frame(inbox, FIRST_STEP + 4 * WEEK)
    daemon.wait_for("built the block", 4)
    daemon.stop()
    assert built_frames(stores) == 5


@pytest.fixture
def builder(settings):
    with open_session(load_settings(settings)) as session:
        yield series.SeriesBuilder(session)


@pytest.fixture
def wait(monkeypatch):
    """Return a function that moves the builder's clock on by some hours."""
    now = [0]
    for module in ("pipeline.series_builder", "stores.series.failures"):
        monkeypatch.setattr(f"jma_ingest.{module}.monotonic", lambda: now[0])
    return lambda hours: now.append(now.pop() + 3600 * hours)


def test_damage_is_reported_again_after_a_day(stores, builder, wait, caplog):
    damage_frame(stores, 0)
    for hours, reports in [(0, 1), (23, 1), (1, 2)]:
        wait(hours)
        builder.update("radar_1km")
        assert caplog.text.count("cannot build the block") == reports


def test_an_unreadable_frame_is_tried_again_after_an_hour(stores, tmp_path, builder, wait):
    frame = stores / "radar_1km.zarr/precipitation_rate/c.0.0.0"
    sound = frame.rename(tmp_path / "sound")
    frame.symlink_to(frame)
    assert builder.update("radar_1km").errors
    sound.replace(frame)
    assert builder.update("radar_1km").errors
    wait(1)
    assert builder.update("radar_1km") == ("radar_1km", 1, 0, ())
