"""Another program's Zarr store is called that and left alone, while a damaged one of ours is still ours."""

import shutil
from pathlib import Path

import pytest
import xarray as xr
import zarr

import jma_ingest
from tests import small
from tests.processes import run_here
from tests.stores import contents, load, open_store, refusal

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at")
FOREIGN = "this Zarr store was not written by jma-ingest"


@pytest.fixture(params=["2-unrelated", "3-unrelated", "2-copy", "3-copy"])
def write_foreign(request, inbox, stores, small_config):
    """Load a recent frame, and give a function that has xarray write a store beside ours."""
    load(small.frame(inbox, small.NOW), stores, small_config)
    zarr_format, content = request.param.split("-")
    dataset = xr.Dataset({"rain": ("x", [1.0, 2.0])}, attrs={"format_version": 7})
    if content == "copy":
        dataset = open_store(stores, "radar_1km").load().drop_encoding()
        assert dataset.attrs["format_version"] == 2

    def write(name):
        dataset.to_zarr(stores / f"{name}.zarr", zarr_format=int(zarr_format))
        return stores / f"{name}.zarr"

    return write


def test_readers_advise_xarray(write_foreign, tmp_path):
    store = write_foreign("mine")
    shape = tmp_path / "area.geojson"
    shape.write_text('{"type": "Polygon", "coordinates": [[[136, 36], [138, 36], [138, 38], [136, 36]]]}')
    for command, *flags in (
        ("point", "--lat", 36, "--lon", 139),
        ("plot", "-o", tmp_path / "map.png"),
        ("export", "-o", tmp_path / "out.nc"),
        ("area", "--shapes", shape),
    ):
        log = run_here(command, store, *flags, status=1).stderr
        assert f"mine.zarr: {FOREIGN}; open it with xarray" in log
        assert "repair" not in log
    for path in (store, write_foreign("radar_1km_series")):
        with pytest.raises(jma_ingest.StoreError, match=FOREIGN):
            jma_ingest.open_store(path)


def test_commands_on_the_folder_pass_over_it(write_foreign, inbox, stores, small_config):
    names = ["mine", "radar_1km_latest", "radar_1km_series"]
    for name in names:
        write_foreign(name)
    before = contents(stores)
    for command in ("status", "verify", "repair"):
        done = run_here(command, "--stores", stores, "--config", small_config)
        assert [name for name in names if f"{name}.zarr: {FOREIGN}" in done.stderr] == names
    run_here("extend", "--to", "now", "--stores", stores)
    assert contents(stores) == before


def test_a_delivery_does_not_replace_it(write_foreign, inbox, stores, tmp_path, small_config):
    file = small.ensemble(inbox, 0, [3])
    store = write_foreign("epsg_japan_surface")
    assert FOREIGN in refusal(file, stores, small_config)
    store.rename(tmp_path / "moved.zarr")
    assert "1 stored" in run_here("retry", "--stores", stores, "--config", small_config).stdout


def test_a_series_does_not_replace_it(write_foreign, inbox, stores, small_config, monkeypatch):
    monkeypatch.setattr("jma_ingest.stores.series.sizing._MOST_STEPS", 36)
    load(small.frame(inbox, small.NOW - 144), stores, small_config)
    write_foreign("radar_1km_series")
    before = contents(stores)
    assert FOREIGN in run_here("series", "radar_1km", "--stores", stores, status=1).stderr
    assert contents(stores) == before


def remove_layouts(store):
    for file in store.glob("*/layout.json"):
        file.unlink()


def consolidate_and_remove_layouts(store):
    remove_layouts(store)
    zarr.consolidate_metadata(store)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("damage", "repairable_from_version"),
    [
        (lambda store: (store / "zarr.json").write_text("{"), 1),
        (lambda store: (store / "zarr.json").write_text('{"zarr_format": 3}'), 1),
        (lambda store: (store / "zarr.json").unlink(), 1),
        (lambda store: (store / "crs/layout.json").write_text("{"), 2),
        (lambda store: (store / "crs/layout.json").unlink(), 2),
        (remove_layouts, None),
        (consolidate_and_remove_layouts, None),
    ],
)
def test_a_damaged_store_of_ours_is_still_ours(stores, version, damage, repairable_from_version):
    store = stores / "radar_1km.zarr"
    shutil.copytree(Path(__file__).parent / f"version{version}/radar_1km.zarr", store)
    before = jma_ingest.open_store(store).load()
    damage(store)
    with pytest.raises(jma_ingest.StoreError, match="run `jma-ingest repair`"):
        jma_ingest.open_store(store)
    if repairable_from_version and version >= repairable_from_version:
        run_here("repair", "--stores", stores)
        xr.testing.assert_identical(jma_ingest.open_store(store).load(), before)
    else:
        assert "no layout left" in run_here("repair", "--stores", stores, status=1).stdout
