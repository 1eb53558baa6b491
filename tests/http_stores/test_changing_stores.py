"""A store on a web server is read rightly while it changes."""

import io
import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack
from datetime import timedelta
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import jma_ingest
from jma_ingest.errors import StoreError
from jma_ingest.stores.reading import consistent, retries
from tests import small
from tests.deliveries import RUN
from tests.http_stores.web_servers import nginx
from tests.processes import SOAK, call
from tests.read.test_racing_reads import CORNER, SETTINGS, model_run
from tests.series import PLACE
from tests.server.serving import served
from tests.stores import load

CHANGING = """
import sys
from tests.http_stores.test_changing_stores import keep_changing
keep_changing(*sys.argv[1:])
"""


def corrected_frame(inbox, step, version):
    """Write a frame that has its step, modulo 20, in every cell, plus 20 for each version, modulo 9."""
    values = np.full((6, 8), step % 20 + 20 * (version % 9), np.float32)
    values[1:].flat[: version % 7] = np.nan  # Each version's shard has another size.
    return small.frame(f"{inbox}/v{version}", step, 1_700_000_000 + version, values=values)


def keep_changing(inbox, stores, settings):
    """Load a run, a frame and a correction many times, and now and then frames that move the axis."""
    for number in range(4, 600 if SOAK else 12):
        files = [model_run(inbox, number), corrected_frame(inbox, number + 8, 0)]
        files.append(corrected_frame(inbox, number % 12, number))
        if number % 3 == 0 and number < 60:
            files.append(corrected_frame(inbox, -int(1.7 ** (number // 3)), 0))
        load(files, stores, settings)


def six_hour_sums(address, *flags):
    table = call("point", address, *CORNER, "--member", 0, "--sum", "6h", *flags)
    return pd.read_csv(io.StringIO(table)).iloc[:, 1].tolist()


@pytest.mark.soak
@pytest.mark.parametrize("server", ["serve", "nginx"])
def test_runs_corrections_and_moves_without_pause(inbox, stores, tmp_path, config, tool, server):
    settings = config(SETTINGS + small.SETTINGS)
    files = [model_run(inbox, number) for number in range(4)]
    load(files + [corrected_frame(inbox, step, 0) for step in range(12)], stores, settings)
    with ExitStack() as stack:
        if server == "serve":
            url = stack.enter_context(served(stores)).url + "stores"
        else:
            url = stack.enter_context(nginx(tool("nginx"), tmp_path / "nginx", f"root {stores};"))
        opened_early = jma_ingest.open_store(f"{url}/radar_1km.zarr").precipitation_rate
        writer = stack.enter_context(
            subprocess.Popen([sys.executable, "-c", CHANGING, inbox, stores, settings])
        )
        stack.callback(writer.kill)
        first_values, first_start = opened_early[:, 0, 0].values, opened_early.time.values[0]
        is_over = False
        while not is_over:
            is_over = writer.poll() is not None
            assert set(six_hour_sums(f"{url}/model_latest.zarr", "--from", "latest-18h")) == {6}
            values = opened_early[:, 0, 0].values
            np.testing.assert_array_equal(values % 20, range(12))
        assert writer.returncode == 0
        assert (values != first_values).any()
        assert jma_ingest.open_store(f"{url}/radar_1km.zarr").time.values[0] < first_start


@pytest.mark.soak
@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("landing", ["a newer run", "an axis move"])
def test_a_commit_between_any_two_requests(
    inbox, stores, tmp_path, config, scripted, monkeypatch, version, landing
):
    monkeypatch.setattr("jma_ingest.plan.planner.FORMAT_VERSION", version)
    load([model_run(inbox, 1), model_run(inbox, 2)], stores, settings := config(SETTINGS))
    later = shutil.copytree(stores, tmp_path / "later")
    load(model_run(inbox, 3 if landing == "a newer run" else -9), later, settings)
    question = f"{scripted.url}/model_latest.zarr", "--time", (RUN + timedelta(hours=30)).isoformat()
    assert six_hour_sums(*question) == [6]

    def land_in_time(_request):
        scripted.root = later if len(scripted.requests) > before_commit else stores

    scripted.intercept = land_in_time
    for before_commit in range(len(scripted.requests) - 1, 0, -1 if SOAK else -13):  # noqa: B007
        scripted.requests.clear()
        assert six_hour_sums(*question) == [6]


def test_a_shard_that_is_replaced_between_its_index_and_its_chunk(
    inbox, stores, small_config, radar, scripted
):
    corrections = [small.frame(inbox / "later", 3, time.time() + 60, values=np.full((6, 8), 77))]

    def correct_after_the_index(request):
        if corrections and request.key.endswith("c.3.0.0") and "=-" not in request.headers["Range"]:
            load(corrections.pop(), stores, small_config)

    scripted.intercept = correct_after_the_index
    rain = jma_ingest.point(f"{scripted.url}/radar_1km.zarr", lat=40, lon=135).precipitation_rate
    assert rain.values.tolist() == [0, 1, 2, 77, *range(4, 12)]


def after_waiting(monkeypatch, seconds, action):
    """Let a reader's waits pass at once, and call `action` when they have added up to so many seconds."""
    waits = [0]

    def sleep(_delay):
        waits.append(waits[-1] + seconds / 4)
        if waits[-1] == seconds:
            action()

    monkeypatch.setattr(retries, "clock", SimpleNamespace(monotonic=lambda: waits[-1], sleep=sleep))
    return waits


def test_a_long_commit_is_waited_out(inbox, stores, config, scripted, monkeypatch):
    settings, rename = config(SETTINGS), os.rename

    def failing(source, target):
        if "_latest.zarr/precipitation/" in target:
            raise OSError(5, "Input/output error")
        rename(source, target)

    load([model_run(inbox, 0)], stores, settings)
    with served(stores) as server:
        for number, url in enumerate([f"{server.url}stores", scripted.url], 1):
            with monkeypatch.context() as patch, pytest.raises(Exception, match="Input/output"):
                patch.setattr(os, "rename", failing)
                load(model_run(inbox, number), stores, settings)
            assert server.json("stores/model_latest.zarr/commit.json") == {"in_progress": True}
            assert server.json("stores/modle.zarr/commit.json") == {"in_progress": False}

            after_waiting(monkeypatch, 4 * consistent.PATIENCE, pytest.fail)
            with pytest.raises(StoreError, match="a commit is unfinished"):
                six_hour_sums(f"{url}/model_latest.zarr")

            waits = after_waiting(monkeypatch, 40, lambda: load([], stores, settings))
            assert six_hour_sums(f"{url}/model_latest.zarr") == [6] * (3 + number)
            assert waits[-1] == 40


def test_a_store_that_is_absent_between_two_renames(radar, scripted, tmp_path, monkeypatch):
    expected = call("point", radar, *PLACE)
    radar.rename(tmp_path / "aside")
    after_waiting(monkeypatch, 0.5, lambda: (tmp_path / "aside").rename(radar))
    assert call("point", f"{scripted.url}/radar_1km.zarr", *PLACE) == expected


def test_a_cache_in_between_hides_nothing(inbox, stores, small_config, radar, scripted, tmp_path, tool):
    caching = f"location / {{ proxy_pass {scripted.url}; proxy_cache cache; proxy_cache_valid any 1h; }}"
    with nginx(tool("nginx"), tmp_path / "nginx", caching) as url:
        before = call("point", f"{url}/radar_1km.zarr", *PLACE)
        correction = small.frame(inbox / "later", 3, time.time() + 60, values=np.full((6, 8), 77))
        load([correction, small.frame(inbox, 12)], stores, small_config)
        assert call("point", f"{url}/radar_1km.zarr", *PLACE) == call("point", radar, *PLACE) != before
