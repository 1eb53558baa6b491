"""Stores and ledgers that earlier releases wrote keep working.

The files in version1/ and version2/ are never regenerated.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import jma_ingest
from jma_ingest.pipeline.ledger.ledger import Ledger
from jma_ingest.synthetic import guidance_csv
from tests import small
from tests.deliveries import RUN, hours, write
from tests.processes import call, run_here
from tests.stores import assert_same_values, load, open_store

SETTINGS = small.SETTINGS + '[products.eps1_guidance.select]\nvariables = ["temperature_anomaly"]\n'
IN_2100 = 4_102_444_800


def frozen(version):
    return Path(__file__).with_name(f"version{version}")


def guidance(inbox, region):
    name, text = guidance_csv(RUN, region, leads=hours(24))
    return write(inbox / name, text.encode(), 1_700_000_000)


def first_deliveries(inbox):
    frames = [small.frame(inbox, step, modified=1_700_000_000) for step in (0, 2)]
    return [*frames, small.ensemble(inbox, 0, [0, 3], version=1), guidance(inbox, 1)]


def more_deliveries(inbox):
    """Return deliveries that append to the stores, move an axis, merge into a slot and correct one."""
    frames = [small.frame(inbox, 3), small.frame(inbox, -9)]
    correction = small.frame(inbox / "corrected", 0, values=small.frame_values(77))
    return [*frames, correction, small.ensemble(inbox, 0, [3, 6], [0, 2]), guidance(inbox, 2)]


def versions(stores):
    return {
        json.loads(path.read_text())["attributes"]["format_version"] for path in stores.glob("*/zarr.json")
    }


@pytest.mark.parametrize("version", [1, 2])
def test_a_frozen_store_opens_and_takes_appends_merges_and_moves(inbox, stores, tmp_path, config, version):
    shutil.copytree(frozen(version), stores)
    flags = "--stores", stores, "--config", (settings := config(SETTINGS))
    call("verify", *flags)
    np.testing.assert_array_equal(
        open_store(stores, "radar_1km").precipitation_rate[2], small.frame_values(2)
    )
    load(more := more_deliveries(inbox), stores, settings)
    load(first_deliveries(inbox) + more, tmp_path / "new", settings)
    assert_same_values(stores, tmp_path / "new")
    assert versions(stores) == {version}
    call("verify", *flags)
    with Ledger(stores / ".state") as ledger:
        assert [entry.state for entry in ledger.with_data()] == ["stored"] * 9


def test_new_stores_have_the_metadata_of_version_2(inbox, stores, config):
    load(first_deliveries(inbox), stores, config(SETTINGS))
    old, new = (
        {path.parent.name: json.loads(path.read_text()) for path in root.glob("*/zarr.json")}
        for root in (frozen(2), stores)
    )
    assert len(old) == 4
    assert new == old


def test_what_the_first_release_itself_wrote(first_release, inbox, stores, tmp_path, config):
    flags = "--stores", stores, "--config", (settings := config(SETTINGS))
    from_the_future = small.frame(inbox / "future", 0, modified=IN_2100, values=small.frame_values(50))
    overlapping = small.ensemble(inbox, 12, [21, 24, 27, 30])
    first_release("load", *first_deliveries(inbox), from_the_future, overlapping, *flags)
    assert versions(stores) == {1}
    rain = open_store(stores, "epsg_japan_surface").precipitation.sel(member=0)[1, -3:, 0, 0]
    assert rain.values.tolist() == [9, 9, 18]
    assert "12:20:00+00:00,2.0" in call("point", stores / "radar_1km.zarr", "--lat", 40, "--lon", 135)
    assert "the step overlaps another" in run_here("verify", *flags, status=1).stdout
    assert call("load", inbox, *flags).count("6 unchanged") == 1

    later = [*more_deliveries(inbox), small.ensemble(inbox, 12, [33])]
    load(later, stores, settings)
    from_the_future.unlink()
    load(inbox, tmp_path / "new", settings)
    assert_same_values(stores, tmp_path / "new")
    assert "256 mm/h" in open_store(stores, "radar_1km").precipitation_rate.comment
    call("verify", *flags)

    # The stores are still of version 1, so going back costs only the ledger.
    assert "upgrade jma-ingest" in first_release("verify", *flags, status=1).stderr
    shutil.rmtree(stores / ".state")
    first_release("load", small.frame(inbox, 4), small.ensemble(inbox, 24, [0, 3]), *flags)
    first_release("verify", *flags)


@pytest.mark.parametrize("deleted", ["epsg_japan_surface", "epsg_japan_surface_latest"])
def test_a_store_and_its_view_keep_one_version(inbox, stores, tmp_path, config, deleted):
    shutil.copytree(frozen(1), stores)
    shutil.rmtree(stores / f"{deleted}.zarr")
    for folder in (stores, tmp_path / "new"):
        load(first_deliveries(inbox), folder, config(SETTINGS))
    assert versions(stores) == {1}
    assert_same_values(stores, tmp_path / "new")


def test_our_readers_check_version_1_too(stores):
    shutil.copytree(frozen(1), stores)
    shard = stores / "epsg_japan_surface.zarr/temperature_2m/c.0.1.0.0.0"
    shard.write_bytes((content := shard.read_bytes())[:60] + bytes([content[60] ^ 4]) + content[61:])
    done = run_here("point", stores / "epsg_japan_surface.zarr", "--lat", 40, "--lon", 135, status=1)
    assert f"{shard}: the shard's data does not match its checksum" in done.stderr


@pytest.mark.parametrize("version", [1, 2])
def test_a_frozen_store_gives_totals_tile_by_tile(monkeypatch, version):
    monkeypatch.setattr("jma_ingest.query.adding.MOST_VALUES_FOR_NUMPY", 0)
    monkeypatch.setattr("jma_ingest.query.adding._FEWEST_CELLS_FOR_TILES", 0)
    found = jma_ingest.grid(frozen(version) / "radar_1km.zarr", sum="all", allow_missing=0.5).isel(time=0)
    expected = (small.frame_values(0) + small.frame_values(2)) / 6
    np.testing.assert_allclose(found.precipitation_sum_all, expected, rtol=1e-6)
    np.testing.assert_allclose(found.precipitation_sum_all_cover, 2 / 3, rtol=1e-6)
