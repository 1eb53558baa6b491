import os
import time

import numpy as np
import pytest

from tests import small
from tests.deliveries import RUN, stamp
from tests.processes import call, run_here
from tests.stores import contents, load, open_store


def age_at(hours):
    return f"{int(time.time() - RUN.timestamp() - hours * 3600)}s"


def test_prune_frees_shards_moves_no_index_and_is_remembered(inbox, stores, small_config):
    for step in (0, 1, 1100, 1101, 1103):
        small.frame(inbox, step)
    load(inbox, stores, small_config)
    before, axis = contents(stores), open_store(stores, "radar_1km").time
    flags = "prune", "--stores", stores, "--older-than", age_at(1101.2 / 6)
    assert "would prune 4 times in 4 shards" in call(*flags, "--dry-run")
    assert contents(stores) == before
    assert "pruned 4 times" in call(*flags)

    os.remove(stores / ".state/ledger.sqlite")
    small.frame(inbox, -5)
    report = load(inbox, stores, small_config)
    assert report.pruned == 5
    assert report.stored == 1
    radar = open_store(stores, "radar_1km")
    assert radar.time.equals(axis.assign_coords(present=radar.present))
    assert list(radar.time[radar.present].values) == [stamp(small.frame_time(1103))]
    assert len(list(stores.glob("radar_1km.zarr/precipitation_rate/c.*"))) == 1
    call("verify", "--stores", stores, "--config", small_config)


def test_runs_go_by_init_time_and_the_view_by_valid_time(inbox, stores, small_config):
    load([small.ensemble(inbox, 0, [0, 3, 6, 9]), small.ensemble(inbox, 12, [0, 3])], stores, small_config)
    call("prune", "epsg_japan_surface", "--stores", stores, "--older-than", age_at(5))
    runs, latest = open_store(stores, "epsg_japan_surface"), open_store(stores, "epsg_japan_surface_latest")
    assert runs.present.any(["lead_time", "member"]).values.tolist() == [False, True]
    assert latest.present.any("member").values.tolist() == [False, False, True, True, True, True]
    np.testing.assert_array_equal(latest.temperature_2m[2].sel(member=1), small.temperature(0, 6, 1))
    links = [shard.stat().st_nlink for shard in sorted(stores.glob("*_latest.zarr/temperature_2m/c.*"))]
    assert links == [1, 1, 2, 2]
    call("verify", "--stores", stores, "--config", small_config)


@pytest.mark.integration
def test_the_daemon_applies_retain(watch, inbox, stores, config):
    settings = config(small.SETTINGS.replace("[products.radar_1km]", '[products.radar_1km]\nretain = "30d"'))
    load([small.tar(inbox, 0), small.tar(inbox, small.NOW)], stores, settings)
    watch("--config", settings).wait_for("radar_1km: pruned 1 time")
    assert open_store(stores, "radar_1km").present[[0, -1]].values.tolist() == [False, True]
    assert open_store(stores, "radar_echo_top").present[[0, -1]].all()


def test_prune_wants_an_age_with_a_unit(stores):
    assert "give a unit" in run_here("prune", "--stores", stores, "--older-than", "30", status=2).stderr
    assert "give an age" in run_here("prune", "--stores", stores, status=2).stderr
