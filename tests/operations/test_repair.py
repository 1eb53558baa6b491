import json
import os
import shutil
import signal
import subprocess
import threading
import time

import numpy as np
import pytest

from jma_ingest.synthetic import generate, guidance_csv
from tests import small
from tests.deliveries import COMMAND, RADAR_TAR, RUN, hours, write
from tests.processes import SOAK, call, run, run_here
from tests.stores import assert_same, contents, leftovers, load, open_store, snapshot

RUNS, VIEW = "epsg_japan_surface.zarr", "epsg_japan_surface_latest.zarr"


def cut(path):
    os.truncate(path, path.stat().st_size // 2)


def flip(path):
    with path.open("r+b") as file:  # in place, so that the view's link is damaged too
        file.seek(at := path.stat().st_size // 3)
        octet = file.read(1)[0]
        file.seek(at)
        file.write(bytes([octet ^ 2]))


DAMAGES = {"deleted": os.unlink, "cut": cut, "flipped": flip}
each_damage = pytest.mark.parametrize(
    "damage",
    [
        "flipped",
        pytest.param("deleted", marks=pytest.mark.integration),
        pytest.param("cut", marks=pytest.mark.integration),
    ],
)


@pytest.fixture
def flags(stores, small_config):
    return "--stores", stores, "--config", small_config


@pytest.fixture(params=[1, 2])
def version(request, monkeypatch):
    for module in ("planner", "guidance"):
        monkeypatch.setattr(f"jma_ingest.plan.{module}.FORMAT_VERSION", request.param)
    return request.param


def forecasts(inbox):
    """Deliver two runs that overlap, one of them in parts and with a correction."""
    parts = [small.ensemble(inbox, 0, [9, 12, 15]), small.ensemble(inbox, 0, [12], [0, 2], version=1)]
    return [*parts, small.ensemble(inbox, 12, [0, 3])]


def copy_with_links(source, target):
    """Copy a folder of stores so that a view still shares its shards with its main store."""
    copies = {}

    def copy(original, new):
        inode = os.stat(original).st_ino
        if inode in copies:
            os.link(copies[inode], new)
        else:
            copies[inode] = shutil.copy2(original, new)

    shutil.copytree(source, target, copy_function=copy)


@pytest.fixture(scope="module")
def forecasts_by_version():
    """Keep the folder and the snapshot of the stores that `without_deliveries` has built."""
    return {}


@pytest.fixture
def without_deliveries(forecasts_by_version, version, stores, small_config, tmp_path_factory):
    """Fill the stores with forecasts whose deliveries are gone, and return their snapshot."""
    if version not in forecasts_by_version:
        folder = tmp_path_factory.mktemp("forecasts")
        load(forecasts(folder / "inbox"), folder / "stores", small_config)
        shutil.rmtree(folder / "inbox")
        forecasts_by_version[version] = folder / "stores", snapshot(folder / "stores")
    original, expected = forecasts_by_version[version]
    copy_with_links(original, stores)
    return expected


def damage_in_turn(stores, flags, damage, every, spared=lambda path: False):
    """Damage one file at a time, check that `repair` restores every byte, and return the number of files.

    Outside the soak, `every` is the stride through the files.
    """
    sound = contents(stores)
    files = [path for path in sorted(sound) if not spared(path)]
    for path in files[:: 1 if SOAK else every]:
        damage(path)
        damaged = contents(stores)
        assert str(path.relative_to(stores)) in call("verify", *flags, status=1), path
        assert contents(stores) == damaged
        assert "all mended" in call("repair", *flags), path
        assert "0 faults" in call("verify", *flags)
        assert contents(stores) == sound, path
    assert not any(path.is_file() for path in (stores / ".work/damaged").rglob("*"))
    return len(files)


@pytest.mark.soak
@each_damage
def test_every_file_of_a_forecast_store(inbox, stores, small_config, flags, damage):
    load(forecasts(inbox), stores, small_config)
    assert damage_in_turn(stores, flags, DAMAGES[damage], every=9) == 67


@pytest.mark.soak
@each_damage
@pytest.mark.parametrize("product", ["radar", "one month", "guidance"])
def test_every_file_of_other_stores(request, inbox, stores, config, damage, product):
    if product == "radar":
        shutil.copy(request.getfixturevalue("samples") / RADAR_TAR, inbox)
    elif product == "one month":
        generate("eps1_members", RUN, inbox, leads=hours(24), members=[0])
    else:
        name, text = guidance_csv(RUN.replace(month=7), 1, leads=hours(0))
        write(inbox / name, text.encode())
    chosen = '[select]\nproducts = ["radar_echo_top", "eps1_members", "eps1_guidance"]\n'
    settings = config(
        chosen + '[products.eps1_guidance.select]\nvariables = ["snowfall_ratio", "rainy_days"]'
    )
    load(inbox, stores, settings)

    def shows_only_in_its_delivery(path):
        return damage == "deleted" and "snowfall" in str(path) and path.name.startswith("modified")

    flags = "--stores", stores, "--config", settings
    assert damage_in_turn(stores, flags, DAMAGES[damage], 41, shows_only_in_its_delivery) > 15


@pytest.mark.parametrize(
    "pattern",
    [
        f"{VIEW}/temperature_2m/c.4.*",
        f"{VIEW}/precipitation/c.*",
        f"{RUNS}/precipitation/c.*",
        f"{RUNS}/temperature_2m/c.1.*",
        "*/present/c.*",
        "*/precipitation_period/c.*",
        "*/source_run/c.*",
        "*/zarr.json",
        "*/*/zarr.json",
        "*/latitude/c.0",
    ],
)
def test_from_the_store_alone(without_deliveries, stores, flags, pattern):
    lost = list(stores.glob(pattern))
    assert lost
    for path in lost:
        path.unlink()
    call("verify", *flags, status=1)
    call("repair", *flags)
    assert_same(stores, without_deliveries)
    call("verify", *flags)


def test_a_deleted_view_is_made_again(without_deliveries, stores, flags):
    shutil.rmtree(stores / VIEW)
    assert "the view is missing" in call("repair", "--dry-run", *flags, status=1)
    assert not (stores / VIEW).exists()
    call("repair", *flags)
    assert_same(stores, without_deliveries)


def test_what_cannot_be_mended_is_listed_and_no_longer_present(inbox, stores, small_config, flags, version):
    load([small.frame(inbox, step) for step in range(3)], stores, small_config)
    shutil.rmtree(inbox)
    (stores / "radar_1km.zarr/precipitation_rate/c.0.0.0").unlink()
    flip(damaged := stores / "radar_1km.zarr/precipitation_rate/c.1.0.0")
    remains = damaged.read_bytes()
    assert "2 faults" in call("verify", *flags, status=1)
    lost = [line for line in call("repair", *flags, status=1).splitlines() if "is lost" in line]
    assert sorted(line.partition(" at ")[2][11:16] for line in lost) == ["12:00", "12:10"]
    assert open_store(stores, "radar_1km").present.values.tolist() == [False, False, True]
    assert (stores / ".work/damaged" / damaged.relative_to(stores)).read_bytes() == remains
    call("verify", *flags)


def test_one_missing_shard_among_several_variables(inbox, stores, small_config, flags):
    load(forecasts(inbox), stores, small_config)
    shutil.rmtree(inbox)
    (shard := stores / RUNS / "temperature_2m/c.0.5.0.0.0").unlink()
    assert f"{shard}: the shard is missing; run `jma-ingest repair`" in (
        run_here(
            "point", stores / RUNS, "--lat", 37, "--lon", 138, "--run", "2024-01-10T12:00", status=1
        ).stderr
    )
    assert "temperature_2m at 2024-01-10T12:00:00Z + 15h is lost" in call("repair", *flags, status=1)


def test_a_shard_in_the_wrong_place(inbox, stores, small_config, flags, version):
    load(files := [small.frame(inbox, step, modified=1000) for step in (0, 1)], stores, small_config)
    expected, folder = snapshot(stores), stores / "radar_1km.zarr/precipitation_rate"
    shutil.copy(folder / "c.1.0.0", folder / "c.0.0.0")
    fault = "differs from this file" if version == 1 else "another time's shard"
    assert fault in call("verify", *flags, status=1)
    if version == 1:  # Its shards do not say whose they are, so this one seems sound.
        assert "`touch` it and `jma-ingest load` it" in call("repair", *flags, status=1)
        files[0].touch()
        call("load", files[0], *flags)
    call("repair", *flags)
    assert_same(stores, expected)


def test_deliveries_are_found_in_the_archive_and_in_named_folders(
    inbox, stores, tmp_path, small_config, flags
):
    for step, folder in enumerate(("inbox", "archive", "elsewhere")):
        load(small.frame(tmp_path / folder, step), stores, small_config)
    expected = snapshot(stores)
    shutil.rmtree(stores / ".state")
    for shard in stores.glob("radar_1km.zarr/precipitation_rate/c.*"):
        cut(shard)
    places = {"JMA_INGEST_INBOXES": json.dumps([str(inbox)]), "JMA_INGEST_ARCHIVE": str(tmp_path / "archive")}
    run_here("repair", tmp_path / "elsewhere", *flags, environment=places)
    assert_same(stores, expected)


def test_a_lost_correction_is_not_passed_over_in_silence(inbox, stores, small_config, flags):
    load(small.frame(inbox, 0, modified=1000), stores, small_config)
    load(correction := small.frame(inbox / "b", 0, values=small.frame_values(9)), stores, small_config)
    correction.unlink()
    cut(stores / "radar_1km.zarr/precipitation_rate/c.0.0.0")
    assert "a correction may be lost" in call("repair", *flags)


def test_the_rain_that_the_first_release_wrote(first_release, inbox, stores, tmp_path, small_config, flags):
    files = [small.ensemble(inbox, 0, [21, 24, 27, 30, 33]), small.ensemble(inbox, 12, [3, 4, 6])]
    first_release("load", *files, *flags)
    load(files, tmp_path / "new", small_config)
    shutil.rmtree(inbox)
    assert call("verify", *flags, status=1).count("the step overlaps another") == 3
    call("repair", *flags)
    repaired = snapshot(stores)
    for name, expected in snapshot(tmp_path / "new").items():
        assert repaired[name].equals(expected)
    call("verify", *flags)


def test_a_store_of_version_1_without_its_layout(inbox, stores, tmp_path, small_config, flags, monkeypatch):
    monkeypatch.setattr("jma_ingest.plan.planner.FORMAT_VERSION", 1)
    load(small.frame(inbox, 0), stores, small_config)
    cut(stores / "radar_1km.zarr/crs/layout.json")
    assert "move it away and `load` its deliveries" in call("repair", *flags, status=1)
    (stores / "radar_1km.zarr").rename(tmp_path / "away")
    assert load(inbox, stores, small_config).stored == 1


@pytest.mark.integration
def test_beside_watch_and_interrupted(watch, inbox, stores, tmp_path, small_config, flags):
    load([small.frame(inbox, step) for step in range(0, 6000, 100)] + forecasts(inbox), stores, small_config)
    daemon, done = watch("--config", small_config), threading.Event()

    def deliver():
        for step in range(6001, 9000):
            small.frame(inbox, step)
            small.ensemble(inbox, 12 * (step % 5 + 2), [3 * (step // 5 % 9)])
            if done.wait(0.1):
                return

    (sender := threading.Thread(target=deliver)).start()
    try:
        for shard in stores.glob("radar_1km.zarr/precipitation_rate/c.[1-4]?00.0.0"):
            flip(shard)
        with subprocess.Popen(
            [COMMAND, "repair", *flags], stdout=subprocess.PIPE, env=os.environ | {"PYTHONUNBUFFERED": "1"}
        ) as first:
            assert b"checksum" in first.stdout.readline()
            first.send_signal(signal.SIGKILL)
        run("repair", *flags)
        assert "0 faults" in run("verify", *flags).stdout
    finally:
        done.set()
        sender.join()
    daemon.stop()
    load(inbox, stores, small_config)  # the last few, which the daemon had not reached
    load(inbox, tmp_path / "undisturbed", small_config)
    assert_same(stores, tmp_path / "undisturbed")
    assert leftovers(stores) == []
    assert np.isfinite(snapshot(stores)["radar_1km"].precipitation_rate).all()


@pytest.mark.soak
@each_damage
def test_every_file_of_a_series(inbox, stores, small_config, flags, damage):
    load(forecasts(inbox), stores, small_config)
    call("series", *flags)
    assert (
        damage_in_turn(stores, flags, DAMAGES[damage], 6, lambda path: "_series.zarr" not in str(path)) > 25
    )


def test_the_view_keeps_what_is_older_than_the_runs(inbox, stores, small_config, flags):
    load([small.ensemble(inbox, 0, [6, 9]), small.ensemble(inbox, 12, [0])], stores, small_config)
    call("prune", "--older-than", f"{int(time.time() - RUN.timestamp() - 3600)}s", *flags)
    expected = snapshot(stores)
    for table in ("present/c.0.0", "source_run/c.0.0"):
        (stores / VIEW / table).unlink()
    call("repair", *flags)
    assert_same(stores, expected)
    flip(shard := stores / VIEW / "temperature_2m/c.2.0.0.0")
    assert "temperature_2m at 2024-01-10T18:00:00Z is lost" in call("repair", *flags, status=1)
    assert (stores / ".work/damaged" / shard.relative_to(stores)).exists()
