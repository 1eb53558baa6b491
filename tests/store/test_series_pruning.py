"""Pruning a little at a time builds nothing again, shows nothing that is pruned, and frees the space."""

import shutil

import numpy as np
import pytest
import xarray as xr

import jma_ingest
from tests import small
from tests.processes import call
from tests.series import FIRST_STEP, older_than
from tests.stores import load, open_store, present_part

pytestmark = pytest.mark.usefixtures("small_blocks")


@pytest.fixture
def flags(stores, small_config):
    return "--stores", stores, "--config", small_config


@pytest.fixture(params=[1, 2], ids=["format 1", "format 2"])
def version(request, monkeypatch):
    monkeypatch.setattr("jma_ingest.plan.planner.FORMAT_VERSION", request.param)


def load_and_build(steps, folder, flags):
    call(
        "load",
        *(small.frame(folder, FIRST_STEP + step, values=small.frame_values(step)) for step in steps),
        *flags,
    )
    call("series", *flags)


def first_cell(stores):
    return jma_ingest.open_store(stores / "radar_1km.zarr").precipitation_rate[:, 0, 0].values


def shards_of_the_first_block(stores):
    return list(stores.glob("radar_1km_series.zarr/precipitation_rate/c.0.*"))


def test_a_steady_prune_builds_no_block_again(version, inbox, stores, flags, blocks_read):
    load_and_build(range(12), inbox, flags)
    for cut in range(1, 8):
        call("prune", *older_than(FIRST_STEP + cut), *flags)
        assert "to build" not in call("status", *flags, status=None)
        assert "no block to build" in call("series", *flags)
        assert " 0 faults" in call("verify", *flags)
        blocks_read.clear()
        np.testing.assert_array_equal(first_cell(stores), [np.nan] * cut + list(range(cut, 12)))
        assert len(blocks_read) == (2 if cut < 6 else 1)
        series = present_part(open_store(stores, "radar_1km_series"))
        xr.testing.assert_equal(series, present_part(open_store(stores, "radar_1km")))
        assert bool(shards_of_the_first_block(stores)) == (cut < 6)


def test_a_view_is_pruned_without_a_build(version, inbox, stores, small_config, flags):
    load(small.ensemble(inbox, 0, range(0, 25, 3)), stores, small_config)
    call("series", *flags)
    call("prune", *older_than(1), *flags)
    assert "no block to build" in call("series", *flags)
    assert " 0 faults" in call("verify", *flags)
    frames = open_store(stores, "epsg_japan_surface_latest")
    ours = jma_ingest.open_store(stores / "epsg_japan_surface_latest.zarr")
    np.testing.assert_array_equal(ours.temperature_2m, frames.temperature_2m)
    series = open_store(stores, "epsg_japan_surface_latest_series")
    xr.testing.assert_equal(present_part(series), present_part(frames))
    assert not frames.present[0].any()


def test_a_prune_of_half_a_block_at_once_frees_its_space_at_once(inbox, stores, flags):
    load_and_build(range(6), inbox, flags)
    call("prune", *older_than(FIRST_STEP + 3), *flags)
    assert not shards_of_the_first_block(stores)
    assert "built 1 block" in call("series", *flags)


def test_a_block_goes_with_its_last_frame(inbox, stores, flags):
    load_and_build([0, 7], inbox, flags)
    call("prune", *older_than(FIRST_STEP + 1), *flags)
    assert not shards_of_the_first_block(stores)


def restore_from(backup, stores):
    shutil.rmtree(stores / "radar_1km.zarr")
    shutil.copytree(backup, stores / "radar_1km.zarr")


def test_a_prune_does_not_make_a_stale_block_current(version, inbox, stores, tmp_path, small_config, flags):
    load_and_build(range(3), inbox, flags)
    shutil.copytree(stores / "radar_1km.zarr", tmp_path / "backup")
    load(
        small.frame(inbox / "corrected", FIRST_STEP + 2, values=small.frame_values(90)), stores, small_config
    )
    call("series", *flags)
    restore_from(tmp_path / "backup", stores)
    call("prune", *older_than(FIRST_STEP + 1), *flags)
    np.testing.assert_array_equal(first_cell(stores), [np.nan, 1, 2])


def test_a_pruned_frame_does_not_show_in_a_backup_that_never_had_it(version, inbox, stores, tmp_path, flags):
    load_and_build([-1, 1, 2], inbox, flags)
    shutil.copytree(stores / "radar_1km.zarr", tmp_path / "backup")
    load_and_build([0], inbox, flags)
    call("prune", *older_than(FIRST_STEP + 1), *flags)
    restore_from(tmp_path / "backup", stores)
    np.testing.assert_array_equal(first_cell(stores), [199, np.nan, 1, 2])
