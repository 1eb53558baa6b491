"""Each command that writes announces what it has done, and nothing else."""

import re
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from jma_ingest.synthetic import generate, guidance_csv
from tests import small
from tests.bundles import bundle, frames
from tests.deliveries import RADAR_TAR, RUN, hours, write
from tests.events.reading import events, frame_at, gist, model_file, run_at, without_identity
from tests.processes import call, eventually, run
from tests.stores import load, open_store

OTHER_VALUES = small.frame_values(77)


def flip_a_bit(path):
    content = path.read_bytes()
    path.unlink()  # The view's link to a shard keeps the sound bytes.
    path.write_bytes(bytes([content[0] ^ 1]) + content[1:])


def test_a_real_radar_tar(samples, stores):
    started = time.time()
    load(samples / RADAR_TAR, stores)
    found = sorted(events(stores), key=lambda event: event["store"])
    assert without_identity(found) == [
        {"kind": "stored", "store": store, "time": "2022-08-08T00:00:00Z"}
        for store in ("radar_1km", "radar_echo_top")
    ]
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", found[0]["recorded"])
    assert found[0]["recorded"] >= time.strftime("%FT%TZ", time.gmtime(started))


def test_each_frame_of_a_commit_has_its_event(inbox, stores, settings):
    load([small.frame(inbox, step) for step in (2, 0, 1)], stores, settings)
    assert gist(events(stores)) == [("stored", frame_at(step)) for step in range(3)]


def test_the_frames_of_a_bundle_have_theirs(inbox, stores, settings):
    load(bundle(inbox / "radar.zip", frames([0, 1])), stores, settings)
    assert gist(events(stores, "radar_1km")) == [("stored", frame_at(0)), ("stored", frame_at(1))]


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("again", "kinds"),
    [
        ({"modified": 2000, "values": OTHER_VALUES}, ["stored", "corrected"]),
        ({"modified": 2000}, ["stored"]),
        ({"modified": 500, "values": OTHER_VALUES}, ["stored"]),
    ],
    ids=["other values", "the same values", "superseded"],
)
def test_only_different_values_are_a_correction(inbox, stores, settings, monkeypatch, version, again, kinds):
    monkeypatch.setattr("jma_ingest.plan.planner.FORMAT_VERSION", version)
    load(small.frame(inbox, 0, modified=1000), stores, settings)
    load(small.frame(inbox / "again", 0, **again), stores, settings)
    assert gist(events(stores)) == [(kind, frame_at(0)) for kind in kinds]


def test_values_that_nobody_could_read_are_not_corrected(inbox, stores, settings):
    small.frame(inbox / "a", 0, modified=1000)
    small.frame(inbox / "b", 0, modified=2000, values=OTHER_VALUES)
    load(inbox, stores, settings)
    assert gist(events(stores)) == [("stored", frame_at(0))]


def test_reading_everything_again_is_no_news(inbox, stores, settings):
    small.backlog(inbox, 3)
    load(inbox, stores, settings)
    before = events(stores)
    shutil.rmtree(stores / ".state")
    load(inbox, stores, settings)
    call("repair", "--stores", stores, "--config", settings)
    call("series", "--stores", stores)
    assert events(stores) == before


def test_a_run_has_one_event_in_a_commit_and_its_view_has_none(inbox, stores, settings):
    load(model_file(inbox, 0, leads=[0]), stores, settings)
    load([model_file(inbox, 12, leads=[0]), model_file(inbox, 12, leads=[6])], stores, settings)
    assert (stores / "model_latest.zarr").exists()
    assert without_identity(events(stores))[1:] == [
        {"kind": "stored", "store": "model", "time": run_at(12), "leads": ["0s", "6h"]}
    ]


def test_rain_that_is_derived_later_is_named_and_is_no_correction(inbox, stores, settings):
    load(model_file(inbox, 0, leads=[12]), stores, settings)
    load(model_file(inbox, 0, leads=[6]), stores, settings)
    _, second = events(stores)
    assert second["kind"] == "stored"
    assert second["leads"] == ["6h"]
    assert second["rain_leads"] == ["12h"]


def test_a_file_can_add_to_a_run_and_correct_it(inbox, stores, settings):
    load(model_file(inbox, 0, leads=[0], members=[0]), stores, settings)
    load(model_file(inbox, 0, leads=[0, 6], members=[0], version=1), stores, settings)
    load(model_file(inbox, 0, leads=[0], members=[1]), stores, settings)
    found = [(event["kind"], event["leads"]) for event in events(stores)]
    assert found == [("stored", ["0s"]), ("stored", ["6h"]), ("corrected", ["0s"]), ("stored", ["0s"])]


def test_guidance_is_stored_and_corrected(inbox, stores):
    for seed in (0, 1):
        name, text = guidance_csv(RUN, 1, leads=hours(24), seed=seed)
        load(write(inbox / str(seed) / name, text.encode(), 1000 + seed), stores)
    assert gist(events(stores)) == [("stored", run_at(0)), ("corrected", run_at(0))]


def test_a_test_product_has_a_log_of_its_own(inbox, stores):
    load(generate("tornado_nowcast", RUN, inbox, test=True), stores)
    assert {event["store"] for event in events(stores, "test/tornado_nowcast")} == {"test/tornado_nowcast"}
    assert events(stores, "tornado_nowcast") == []


def test_a_move_is_announced_before_the_frame_that_needed_it(inbox, stores, settings):
    for step in (5, 0):
        load(small.frame(inbox, step), stores, settings)
    found = events(stores)
    assert [event["kind"] for event in found] == ["stored", "moved", "stored"]
    assert found[1]["time"] == f"{open_store(stores, 'radar_1km').time[0].dt.strftime('%FT%TZ').item()}"


def test_extend_announces_the_moves_of_a_store_and_its_view_but_not_of_a_series(inbox, stores, settings):
    load(model_file(inbox, 0, leads=[0]), stores, settings)
    call("series", "--stores", stores)
    call("extend", "--to", run_at(-24 * 400), "--stores", stores, "--config", settings)
    moves = [(event["store"], event["folder"]) for event in events(stores, "--kind", "moved")]
    assert moves == [("model", "model.zarr"), ("model", "model_latest.zarr")]


def test_prune_is_announced_once_and_a_dry_run_not_at_all(inbox, stores, settings):
    load([model_file(inbox, run, leads=[0]) for run in (0, 12, 24)], stores, settings)
    age = f"{int(time.time() - RUN.timestamp()) - 18 * 3600}s"
    call("prune", "--older-than", age, "--stores", stores, "--dry-run")
    assert events(stores, "--kind", "pruned") == []
    for _ in range(2):
        call("prune", "--older-than", age, "--stores", stores)
    assert without_identity(events(stores, "--kind", "pruned")) == [
        {"kind": "pruned", "store": "model", "time": run_at(24), "count": 2}
    ]


@pytest.mark.parametrize("version", [1, 2])
def test_a_frame_that_repair_fills_again_is_corrected(inbox, stores, settings, monkeypatch, version):
    monkeypatch.setattr("jma_ingest.plan.planner.FORMAT_VERSION", version)
    load([small.frame(inbox, step) for step in range(3)], stores, settings)
    flip_a_bit(stores / "radar_1km.zarr/precipitation_rate/c.1.0.0")
    call("verify", "--stores", stores, status=1)
    assert len(events(stores)) == 3
    call("repair", "--stores", stores, "--config", settings)
    assert gist(events(stores))[3:] == [("corrected", frame_at(1))]


@pytest.mark.parametrize("variable", ["temperature_2m", "precipitation"])
def test_a_shard_that_is_mended_without_a_delivery_is_corrected(inbox, stores, settings, variable):
    load(file := model_file(inbox, 0), stores, settings)
    file.unlink()
    flip_a_bit(stores / f"model.zarr/{variable}/c.0.1.0.0.0")
    call("repair", "--stores", stores, "--config", settings)
    assert without_identity(events(stores))[2:] == [
        {"kind": "corrected", "store": "model", "time": run_at(0), "leads": ["6h"]}
    ]


def test_frames_that_a_mended_table_shows_again_are_corrected(inbox, stores, settings):
    load([small.frame(inbox, step) for step in (0, 2)], stores, settings)
    flip_a_bit(stores / "radar_1km.zarr/present/c.0")
    call("repair", "--stores", stores, "--config", settings)
    assert gist(events(stores))[2:] == [("corrected", frame_at(0)), ("corrected", frame_at(2))]


@pytest.mark.parametrize("version", [1, 2])
def test_a_frozen_store_has_events_from_its_next_commit_on(inbox, stores, settings, version):
    shutil.copytree(Path(__file__).parents[1] / f"store/version{version}", stores)
    assert events(stores) == []
    load([small.frame(inbox, 3), small.frame(inbox, 0, values=OTHER_VALUES)], stores, settings)
    assert gist(events(stores)) == [("corrected", frame_at(0)), ("stored", frame_at(3))]


@pytest.mark.integration
def test_a_load_beside_the_daemon_shares_its_log(watch, inbox, stores, tmp_path, settings):
    daemon = watch("--config", settings)
    small.frame(inbox, 0)
    daemon.wait_for("stored in")
    for step in range(100, 400):
        small.frame(tmp_path / "backfill", step)
    with ThreadPoolExecutor() as pool:
        loading = pool.submit(run, "load", tmp_path / "backfill", "--stores", stores, "--config", settings)
        step = 1
        while step < 100 and not loading.done():
            small.frame(inbox, step)
            daemon.wait_for("stored in", step + 1)
            time.sleep(0.02)
            step += 1
    loading.result()
    expected = [("stored", frame_at(each)) for each in (*range(step), *range(100, 400))]
    eventually(lambda: sorted(gist(events(stores))) == expected)


@pytest.mark.integration
def test_a_load_on_dask_workers(inbox, stores, settings):
    model_file(inbox, 0)
    run("load", inbox, "--stores", stores, "--config", settings, "--workers", 1)
    assert gist(events(stores)) == [("stored", run_at(0)), ("complete", run_at(0))]
