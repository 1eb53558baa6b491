"""A series never answers for frames that were changed behind its back, and the next build notices."""

import io
import itertools
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jma_ingest
from jma_config.settings import load_settings
from jma_ingest.pipeline.session import open_session
from jma_ingest.stores.series.writing import blocks_due, build_block
from tests import small
from tests.deliveries import TEMPERATURE, deliver
from tests.processes import call
from tests.series import FIRST_STEP, PLACE
from tests.stores import load, open_store, present_part

pytestmark = pytest.mark.usefixtures("small_blocks")


@pytest.fixture(params=[1, 2], ids=["format 1", "format 2"])
def version(request, monkeypatch):
    monkeypatch.setattr("jma_ingest.plan.planner.FORMAT_VERSION", request.param)
    return request.param


@pytest.fixture
def flags(stores, small_config):
    return "--stores", stores, "--config", small_config


def back_up(stores, *names):
    """Copy some stores, and return the function that puts them back. It also deletes the ledger."""
    for name in names:
        shutil.copytree(stores / f"{name}.zarr", stores.parent / "backup" / name)

    def restore():
        for name in names:
            shutil.rmtree(stores / f"{name}.zarr")
            shutil.copytree(stores.parent / "backup" / name, stores / f"{name}.zarr")
        shutil.rmtree(stores / ".state")

    return restore


def radar(folder, step, value):
    return small.frame(folder, FIRST_STEP + step, values=small.frame_values(value))


def assert_readers_give(expected, store, variable, *choices):
    table = pd.read_csv(io.StringIO(call("point", store, *PLACE, "--var", variable, *choices)))
    np.testing.assert_array_equal(table.iloc[:, -1], expected)
    call("export", store, "--var", variable, "-o", exported := store.parent.parent / "exported.nc")
    for dataset in (xr.load_dataset(exported), jma_ingest.open_store(store)):
        place = dataset[variable].sel(latitude=40, longitude=135)
        place = place.sel(member=0) if "member" in place.dims else place
        np.testing.assert_array_equal(place.dropna(place.dims[0]), expected)


def assert_the_next_build_mends(stores, name, flags):
    assert "is not what its source now has" in call("verify", *flags, status=1)
    assert "built 1 block" in call("series", *flags)
    assert "_series" not in call("verify", *flags, status=None)
    series, frames = (present_part(open_store(stores, store)) for store in (f"{name}_series", name))
    for variable in frames.data_vars:
        np.testing.assert_array_equal(series[variable], frames[variable])


@pytest.mark.parametrize(("restored", "value"), [("radar_1km", 80), ("radar_1km_series", 90)])
def test_observations_after_a_restore(
    version, inbox, stores, small_config, flags, blocks_read, restored, value
):
    load([radar(inbox, 0, 80), radar(inbox, 1, 1)], stores, small_config)
    call("series", *flags)
    restore = back_up(stores, restored)
    load(radar(inbox / "corrected", 0, 90), stores, small_config)
    call("series", *flags)
    restore()
    assert_readers_give([value, 1], stores / "radar_1km.zarr", "precipitation_rate")
    assert_the_next_build_mends(stores, "radar_1km", flags)
    assert_readers_give([value, 1], stores / "radar_1km.zarr", "precipitation_rate")
    assert blocks_read


@pytest.mark.parametrize(("suffixes", "edition"), [(["", "_latest"], 0), (["_latest_series"], 1)])
def test_a_view_after_a_restore(version, inbox, stores, small_config, flags, suffixes, edition):
    load(small.ensemble(inbox, 0, [0, 3]), stores, small_config)
    call("series", *flags)
    restore = back_up(stores, *(f"epsg_japan_surface{suffix}" for suffix in suffixes))
    load(small.ensemble(inbox, 0, [0, 3], version=1), stores, small_config)
    call("series", *flags)
    restore()
    expected = [small.temperature(0, lead, 0, edition)[0, 0] for lead in (0, 3)]
    assert_readers_give(expected, stores / "epsg_japan_surface_latest.zarr", "temperature_2m", "--member", 0)
    assert_the_next_build_mends(stores, "epsg_japan_surface_latest", flags)


def test_a_correction_by_a_release_that_knew_of_no_series(first_release, inbox, stores, flags):
    first_release("load", radar(inbox, 0, 80), radar(inbox, 1, 1), *flags)
    call("series", *flags)
    opened = jma_ingest.open_store(stores / "radar_1km.zarr").precipitation_rate
    assert opened[:, 0, 0].values.tolist() == [80, 1]
    shutil.rmtree(stores / ".state")
    first_release("load", radar(inbox, 0, 90), *flags)
    assert opened[:, 0, 0].values.tolist() == [90, 1]
    assert_the_next_build_mends(stores, "radar_1km", flags)


def test_a_restore_during_a_build_keeps_the_block_from_being_published(version, inbox, stores, small_config):
    load(radar(inbox, 0, 80), stores, small_config)
    restore = back_up(stores, "radar_1km")
    load(radar(inbox / "corrected", 0, 90), stores, small_config)
    with open_session(load_settings(stores=str(stores))) as session, ThreadPoolExecutor(1) as pool:
        (start,) = blocks_due(session.workspace, "radar_1km")
        restores = itertools.count()

        def restore_once_the_last_shard_is_staged(keys, sync=session.workspace.storage.sync):
            if any(b"JMA2" in (session.workspace.storage.read(key) or b"") for key in keys) and not next(
                restores
            ):
                restore()
            sync(keys)

        session.workspace.storage.sync = restore_once_the_last_shard_is_staged
        assert not build_block(session.workspace, "radar_1km", start, pool)
    assert not open_store(stores, "radar_1km_series").present.any()


def test_the_next_build_removes_a_block_of_which_the_store_has_nothing(
    version, inbox, stores, small_config, flags
):
    load(radar(inbox, 0, 80), stores, small_config)
    restore = back_up(stores, "radar_1km")
    load(radar(inbox, 6, 90), stores, small_config)
    call("series", *flags)
    restore()
    call("series", *flags)
    assert open_store(stores, "radar_1km_series").present.sum() == 1
    call("verify", *flags)


def test_a_variable_that_a_restore_took_away_does_not_come_back(version, inbox, stores, config):
    settings = config('[products.sensor]\nfiles = ["SENSOR_*"]\nkind = "observation"\nstep = "10min"\n')

    def arrive(codes, *steps):
        for step in steps:
            fields = [small.Field(codes, small.GRID, small.frame_values(step))]
            when = small.frame_time(FIRST_STEP + step)
            load(deliver(inbox, fields, f"SENSOR_{codes[1]}.bin", when), stores, settings)
        call("series", "--stores", stores)

    humidity = 0, 1, 1
    arrive(TEMPERATURE, 0, 1)
    restore = back_up(stores, "sensor")
    arrive(humidity, 0, 1)
    restore()
    arrive(TEMPERATURE)
    arrive(humidity, 6)
    frames = open_store(stores, "sensor")
    series = open_store(stores, "sensor_series").sel(time=frames.time)
    for name in frames.data_vars:
        np.testing.assert_array_equal(jma_ingest.open_store(stores / "sensor.zarr")[name], frames[name])
        np.testing.assert_array_equal(series[name], frames[name])
