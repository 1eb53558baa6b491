"""`repair` replaces no sound value, and needs none of the settings that a store has recorded."""

import os
import shutil
from datetime import timedelta

import pytest

import jma_ingest
from jma_ingest.synthetic import guidance_csv
from jma_ingest.synthetic.grib2 import Surface
from tests import small
from tests.bundles import bundle
from tests.deliveries import JAPAN_PRESSURE, RAIN, RUN, deliver, flat, hours, named, write
from tests.processes import call, run
from tests.stores import assert_same, contents, load, open_store, snapshot

MSM = "MSM_GPV_Rjp_Lsurf_FH00-15_grib2.bin"
GRID = "grid = { rows = 6, columns = 8, north = 40, south = 35, west = 135, east = 142 }\n"
MSM_TOTALS = f'[products.msm_surface]\n{GRID}rain = "running total"\n'
RADAR_SHARD = "radar_1km.zarr/precipitation_rate/c.0.0.0"


def edition(folder, number, modified):
    return small.frame(folder, 0, modified, values=small.frame_values(number))


def winner(stores):
    return open_store(stores, "radar_1km").precipitation_rate[0, 0, 0].item()


def msm_totals(folder, run=RUN):
    fields = [
        flat(total, RAIN, small.GRID, member=None, lead=lead, period=lead)
        for total, lead in enumerate(hours(1, 2, 3), 1)
    ]
    return deliver(folder, fields, MSM, run)


def msm_steps(stores):
    return open_store(stores, "msm_surface").precipitation[0, 1:4, 0, 0].values.tolist()


@pytest.mark.parametrize("folders", ["ab", "ba"])
def test_a_correction_with_its_originals_time_stays(inbox, stores, small_config, folders):
    for number, folder in enumerate(folders):
        load(edition(inbox / folder, number, 1000), stores, small_config)
    assert "0 faults" in call("verify", "--stores", stores)
    assert "0 faults" in call("repair", "--stores", stores)
    assert winner(stores) == 1


@pytest.mark.parametrize("folders", ["ab", "ba"])
@pytest.mark.parametrize("has_ledger", [True, False])
def test_a_lost_shard_gets_the_winner_of_a_tie_back(inbox, stores, small_config, folders, has_ledger):
    for number, folder in enumerate(folders):
        load(edition(inbox / folder, number, 1000), stores, small_config)
    (stores / RADAR_SHARD).unlink()
    if not has_ledger:
        shutil.rmtree(stores / ".state")
    call("repair", inbox, "--stores", stores)
    assert winner(stores) == 1


@pytest.mark.parametrize("folders", ["ab", "ba"])
@pytest.mark.parametrize("packed", [False, True], ids=["loose", "in zips"])
def test_a_tie_that_an_earlier_release_stored(second_release, inbox, stores, small_config, folders, packed):
    for number, folder in enumerate(folders):
        file = edition(inbox.with_name("drafts") if packed else inbox / folder, number, 1000)
        if packed:
            file = bundle(inbox / f"{folder}.zip", {file.name: file.read_bytes()})
        second_release("load", file, "--stores", stores, "--config", small_config)
    assert "0 faults" in call("verify", "--stores", stores)
    assert "0 faults" in call("repair", "--stores", stores)
    shutil.rmtree(stores / ".state")
    load(inbox, stores, small_config)
    assert winner(stores) == 1


def test_a_copy_of_an_original_that_has_lost_its_time_is_reported_and_left(
    inbox, stores, tmp_path, small_config
):
    load([original := edition(inbox / "a", 0, 1000), edition(inbox / "b", 1, 2000)], stores, small_config)
    copy = write(tmp_path / "copied" / original.name, original.read_bytes())
    assert f"{copy}: precipitation_rate at" in call("repair", copy, "--stores", stores, status=1)
    call("retry", "--stores", stores, "--config", small_config)
    assert winner(stores) == 1


@pytest.mark.parametrize("packed", [False, True], ids=["loose", "in a zip"])
@pytest.mark.parametrize("remedy", ["load", "retry"])
def test_a_store_that_has_gone_back_is_reported_and_left(
    inbox, stores, tmp_path, small_config, packed, remedy
):
    load(edition(inbox / "a", 0, 1000), stores, small_config)
    shutil.copytree(stores / "radar_1km.zarr", tmp_path / "backup")
    correction = edition(inbox / "b", 1, 1_700_000_000)
    if packed:
        correction = bundle(inbox / "b.zip", {correction.name: correction.read_bytes()})
    load(correction, stores, small_config)
    shutil.copytree(tmp_path / "backup", stores / "radar_1km.zarr", dirs_exist_ok=True)
    assert "`jma-ingest load` replaces them" in call("repair", "--stores", stores, status=1)
    assert winner(stores) == 0
    call(remedy, *([correction] if remedy == "load" else []), "--stores", stores, "--config", small_config)
    assert winner(stores) == 1
    call("verify", "--stores", stores)


def test_a_file_fills_what_is_lost_and_leaves_what_is_sound(inbox, stores, tmp_path, small_config):
    load(small.ensemble(tmp_path / "gone", 0, [0, 3]), stores, small_config)
    shutil.rmtree(tmp_path / "gone")
    for shard in stores.glob("epsg_japan_surface*.zarr/temperature_2m/c.0.0.0.0*"):
        shard.unlink()
    small.ensemble(inbox, 0, [0, 3], version=1)
    call("repair", inbox, "--stores", stores, status=1)
    found = open_store(stores, "epsg_japan_surface").temperature_2m[0, :2].sel(member=0)[:, 0, 0]
    assert found.values.tolist() == [small.temperature(0, 0, 0, 1)[0, 0], small.temperature(0, 3, 0)[0, 0]]


def test_rows_of_guidance_that_tie(inbox, stores):
    for seed, folder in enumerate("ba"):
        name, text = guidance_csv(RUN, 1, leads=hours(0), seed=seed)
        load(write(inbox / folder / name, text.encode(), 1000), stores)
    expected = snapshot(stores)
    assert "0 faults" in call("repair", "--stores", stores)
    shutil.rmtree(stores / ".state")
    load(inbox, stores)
    assert_same(stores, expected)


def test_running_totals_are_known_without_the_settings(inbox, stores, config):
    load(msm_totals(inbox), stores, config(MSM_TOTALS))
    sound = contents(stores)
    assert "0 faults" in call("repair", "--stores", stores)
    assert msm_steps(stores) == [1, 1, 1]
    (stores / "msm_surface.zarr/total_precipitation/c.0.2.0.0").unlink()
    assert "all mended" in call("repair", "--stores", stores)
    assert contents(stores) == sound


@pytest.mark.parametrize("settings", [(MSM_TOTALS, ""), (f"[products.msm_surface]\n{GRID}", MSM_TOTALS)])
def test_load_and_watch_refuse_another_kind_of_rain(inbox, stores, config, settings):
    load(msm_totals(inbox), stores, config(settings[0]))
    before, changed = contents(stores), config(settings[1])
    (outcome,) = jma_ingest.load(msm_totals(inbox, RUN + timedelta(hours=3)), stores, config=changed).failed
    assert "msm_surface was created with another rain" in outcome.reason
    assert "another rain" in run("watch", inbox, "--stores", stores, "--config", changed, status=2).stderr
    assert contents(stores) == before
    assert load(inbox, stores, config(settings[0])).stored == 1


@pytest.mark.parametrize(
    "selection",
    [
        "box = { south = 36, north = 39, west = 136, east = 140 }",
        'members = "0..1"',
        'variables = ["precipitation", "precipitation_rate"]',
        'variables = ["total_precipitation", "precipitation_rate"]',
        'products = ["radar_1km", "epsg_japan_surface"]',
    ],
)
def test_a_selection_is_known_without_the_settings(inbox, stores, config, selection):
    small.tar(inbox, 0)
    small.ensemble(inbox, 0, [0, 3, 6])
    load(inbox, stores, config(f"{small.SETTINGS}[select]\n{selection}"))
    sound = contents(stores)
    assert "0 faults" in call("verify", "--stores", stores)
    (stores / RADAR_SHARD).unlink()
    (stores / "epsg_japan_surface.zarr/total_precipitation/c.0.1.0.0.0").unlink()
    assert "all mended" in call("repair", "--stores", stores)
    assert contents(stores) == sound


def test_a_deleted_store_is_not_made_again_from_guessed_settings(inbox, stores, config):
    load(msm_totals(inbox), stores, settings := config(MSM_TOTALS))
    expected = snapshot(stores)
    shutil.rmtree(stores / "msm_surface.zarr")
    view = contents(stores)
    assert "to make it again, give --config" in call("repair", "--stores", stores, status=1)
    assert contents(stores) == view
    call("repair", "--stores", stores, "--config", settings)
    assert_same(stores, expected)


@pytest.mark.parametrize("given", [False, True])
def test_a_variable_that_a_backup_lacks_is_filled(inbox, stores, tmp_path, small_config, given):
    load(deliver(inbox / "a", [flat(280, grid=small.GRID, surface=Surface.height(2))]), stores, small_config)
    shutil.copytree(stores, tmp_path / "backup", ignore=shutil.ignore_patterns(".*"))
    load(deliver(inbox / "b", [flat(270, grid=small.GRID, surface=Surface.height(10))]), stores, small_config)
    expected = snapshot(stores)
    for store in (tmp_path / "backup").iterdir():
        shutil.rmtree(stores / store.name)
        store.rename(stores / store.name)
    assert "all mended" in call("repair", "--stores", stores, *(["--config", small_config] if given else []))
    assert_same(stores, expected)


def test_no_axis_moves_for_a_file_that_the_settings_may_hold(inbox, stores, small_config):
    load(small.frame(inbox, 5), stores, small_config)
    sound = contents(stores)
    assert "give --config" in call("repair", small.frame(inbox, 0), "--stores", stores)
    assert contents(stores) == sound


OWN_FILES = small.SETTINGS.replace("[products.radar_1km]", '[products.radar_1km]\nfiles = ["MINE.bin"]')
OWN_PRODUCT = f'[products.mine]\nfiles = ["MINE.bin"]\nkind = "observation"\nstep = "10min"\n{GRID}'
OWN_NAME = f'{small.SETTINGS}[parameters."0/1/201"]\nname = "precipitation_intensity"\nunits = "mm/h"\n'


@pytest.mark.parametrize(
    ("settings", "tail"),
    [(OWN_PRODUCT, "MINE.bin"), (OWN_FILES, "MINE.bin"), (OWN_NAME, small.RADAR)],
    ids=["product", "files", "name"],
)
def test_a_users_own_entry_is_asked_for(inbox, stores, config, settings, tail):
    load(write(inbox / named(RUN, tail), small.frame_bytes(0)), stores, config(settings))
    sound = contents(stores)
    assert "give --config" in call("repair", "--stores", stores)
    assert contents(stores) == sound
    next(stores.glob("*.zarr/*/c.0.0.0")).unlink()
    assert "give --config" in call("repair", "--stores", stores, status=1)
    call("repair", "--stores", stores, "--config", config(settings))
    assert contents(stores) == sound


@pytest.mark.parametrize("given", [False, True])
def test_a_parameter_that_was_named_later_gets_no_second_copy(inbox, stores, config, given):
    load(small.frame(inbox, 0), stores, config(small.SETTINGS))
    load(small.frame(inbox, 1), stores, named_later := config(OWN_NAME))
    sound = contents(stores)
    assert "0 faults" in call("repair", "--stores", stores, *(["--config", named_later] if given else []))
    assert contents(stores) == sound


def test_a_successors_files_stay_out_of_the_store_before_it(inbox, stores, config):
    settings = config('[products.later]\nfollows = "epsg_japan_pressure"\nsince = 2024-01-11\n')
    for days in (0, 1):
        deliver(inbox, [flat(days, surface=Surface.pressure(850))], JAPAN_PRESSURE, RUN + timedelta(days))
    load(inbox, stores, settings)
    sound = contents(stores)
    shutil.rmtree(stores / ".state")
    call("repair", inbox, "--stores", stores)
    assert contents(stores) == sound


def test_a_store_whose_entry_was_retired_keeps_no_other_from_being_filled(inbox, stores, config):
    own = write(inbox / named(RUN, "MINE.bin"), small.frame_bytes(0))
    load([own, small.frame(inbox, 0)], stores, config(small.SETTINGS + OWN_PRODUCT))
    call("repair", small.frame(inbox, 1), "--stores", stores, "--config", config(small.SETTINGS))
    assert open_store(stores, "radar_1km").present.values.tolist() == [True, True]


def test_a_damaged_history_is_named_and_removed(inbox, stores, small_config):
    load([edition(inbox / "a", 0, 1000), edition(inbox / "b", 1, 1000)], stores, small_config)
    (history,) = stores.glob(".work/history/radar_1km/*")
    os.truncate(history, 20)
    (outcome,) = jma_ingest.load(small.frame(inbox, 1), stores, config=small_config).failed
    assert f"{history}: damaged; run `jma-ingest repair`" in outcome.reason
    call("verify", "--stores", stores, status=1)
    assert history.exists()
    call("repair", "--stores", stores)
    assert load(inbox, stores, small_config).stored == 1
    assert winner(stores) == 1
