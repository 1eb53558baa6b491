"""A store that has lost the newest chunk of `present` is damaged, and neither empty nor merely behind."""

import pytest

from jma_ingest.backends.local import LocalStorage
from jma_ingest.errors import DamageError
from tests import small
from tests.processes import call
from tests.series import PLACE
from tests.server.serving import served
from tests.stores import load

IN_NEXT_CHUNK = 20_000
"""A frame with this number has its entry in another chunk of `present` than frame 0 has."""


def lose_newest_chunk(store):
    lost = max(store.glob("present/c.*"))
    lost.unlink()
    return lost


@pytest.mark.parametrize("steps", [[0, 1], [0, IN_NEXT_CHUNK]], ids=["only chunk", "newest of two"])
def test_radar_is_called_damaged_and_the_advice_mends_it(inbox, stores, small_config, steps):
    load([small.frame(inbox, step) for step in steps], stores, small_config)
    point = "point", stores / "radar_1km.zarr", *PLACE, "--time", "latest"
    expected = call(*point)
    lost = lose_newest_chunk(stores / "radar_1km.zarr")
    with pytest.raises(DamageError, match=f"present/{lost.name}: .* run `jma-ingest repair`"):
        call(*point)
    call("repair", "--stores", stores, "--config", small_config)
    assert call(*point) == expected


@pytest.mark.parametrize("name", ["epsg_japan_surface", "epsg_japan_surface_latest"])
def test_a_forecast_is_called_damaged(inbox, stores, small_config, name):
    load(small.ensemble(inbox, 0, [0, 3]), stores, small_config)
    lost = lose_newest_chunk(stores / f"{name}.zarr")
    with pytest.raises(DamageError, match=f"present/{lost.name}"):
        call("point", stores / f"{name}.zarr", *PLACE)


def test_the_server_lists_it_with_an_error(inbox, stores, small_config):
    load(small.frame(inbox, 0), stores, small_config)
    lose_newest_chunk(stores / "radar_1km.zarr")
    with served(stores) as server:
        (store,) = server.json("api/stores")["stores"]
        assert "present/c.0" in store["error"]


def test_a_commit_that_has_yet_to_write_the_chunk_holds_up_no_reader(
    inbox, stores, small_config, monkeypatch
):
    load(small.frame(inbox, 0), stores, small_config)
    point = "point", stores / "radar_1km.zarr", *PLACE, "--time", "latest"
    before = call(*point)
    load(small.frame(inbox, IN_NEXT_CHUNK), stores, small_config)
    lose_newest_chunk(stores / "radar_1km.zarr")
    monkeypatch.setattr(LocalStorage, "is_committing", lambda *_: True)
    assert call(*point) == before
