"""A read that meets the replacement of what it is reading gives no wrong value."""

import io
import itertools
import os
import subprocess
import sys
import time
from contextlib import suppress
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from zarr.abc.store import SuffixByteRequest
from zarr.storage import LocalStore

from jma_ingest.errors import StoreError
from jma_ingest.query.sources import Reading
from jma_ingest.stores.reading import consistent as steady
from jma_ingest.synthetic.grib2 import Surface
from tests import small
from tests.deliveries import RAIN, RUN, deliver, flat, hours, stamp
from tests.processes import SOAK, call, eventually
from tests.stores import load, open_store

LEVELS = (1000, 850, 700, 500)
SETTINGS = f"""[products.model]
    files = ["MODEL_*"]
    kind = "forecast"
    step = "6h"
    members = [0, 1]
    levels = {list(LEVELS)}
    rain = "running total"
    leads = ["0h..24h by 3h"]"""
CORNER = "--lat", 40, "--lon", 135
LANDING = """
import itertools, sys, jma_ingest
from tests.read.test_racing_reads import model_run
for number in itertools.count(4):
    assert jma_ingest.load(model_run(sys.argv[1], number), sys.argv[2], config=sys.argv[3]).ok
"""


def model_run(folder, number, levels=None):
    """Deliver a run in which 1 mm falls each hour.

    Odd runs have hourly steps, another member and other levels, and so their shards have other sizes.
    """
    if number % 2:
        leads, members, usual_levels = hours(*range(1, 25)), [0, 1], LEVELS[1:]
    else:
        leads, members, usual_levels = hours(*range(3, 25, 3)), [0], LEVELS
    fields = [
        flat(lead / timedelta(hours=1), RAIN, small.GRID, lead=lead, period=lead, member=member)
        for lead, member in itertools.product(leads, members)
    ]
    fields += [
        flat(level, grid=small.GRID, lead=lead, surface=Surface.pressure(level))
        for lead, level in itertools.product(hours(*range(3, 25, 3)), levels or usual_levels)
    ]
    return deliver(folder, fields, "MODEL_run.bin", RUN + timedelta(hours=6 * number))


@pytest.mark.integration
@pytest.mark.soak
def test_runs_landing_without_pause(inbox, stores, tmp_path, config):
    settings, view = config(SETTINGS), stores / "model_latest.zarr"
    load([model_run(inbox, number) for number in range(4)], stores, settings)
    rounds, fronts, deadline = 0, set(), time.monotonic() + (300 if SOAK else 4)
    with subprocess.Popen([sys.executable, "-c", LANDING, inbox, stores, settings]) as writer:
        try:
            eventually(lambda: len(os.listdir(inbox)) > 5)
            while time.monotonic() < deadline or len(fronts) < 5:
                assert writer.poll() is None
                plain = xr.open_zarr(view, chunks=None).isel(valid_time=slice(-24, None))
                first = plain.valid_time.values[0]
                fronts.add(first)
                flags = "--from", str(first)[:19], "--member", 0
                sums = pd.read_csv(io.StringIO(call("point", view, *CORNER, *flags, "--sum", "6h")))
                assert set(sums.iloc[:, 1]) == {6}
                call("export", view, *flags, "--sum", "6h", "-o", tmp_path / "sums.nc")
                assert (xr.load_dataset(tmp_path / "sums.nc").precipitation_sum_6h == 6).all()
                call("export", view, *flags, "--var", "precipitation", "-o", tmp_path / "steps.nc")
                steps = xr.load_dataset(tmp_path / "steps.nc", decode_timedelta=False)
                np.testing.assert_array_equal(
                    steps.precipitation[:, 0, 0, 0], steps.precipitation_period / 3600
                )
                for level in LEVELS:
                    values = np.array([np.nan])
                    with suppress(ValueError):  # of a checksum
                        values = plain.temperature.sel(level=level, member=0).values
                    assert set(values[~np.isnan(values)]) <= {level}
                rounds += 1
        finally:
            writer.kill()
    print(rounds, "rounds of reads saw", len(fronts), "runs; in all", len(os.listdir(inbox)), "landed")


@pytest.mark.soak
def test_an_old_index_finds_no_other_chunk_in_a_new_shard(inbox, stores, config):
    """Each shard replaces each other at the worst moment. Their chunks are constant, and so of one size."""
    subsets = [levels for count in range(1, 5) for levels in itertools.combinations(LEVELS, count)]
    subsets = subsets if SOAK else subsets[::2]
    load([model_run(inbox, 2 * n, levels) for n, levels in enumerate(subsets)], stores, config(SETTINGS))
    folder = stores / "model.zarr/temperature"
    shards = [(folder / f"c.{2 * n}.1.0.0.0.0").read_bytes() for n in range(len(subsets))]

    class ReplacedAfterItsIndex(LocalStore):
        async def get(self, key, prototype=None, byte_range=None):
            if byte_range:
                (folder / key).write_bytes(old if isinstance(byte_range, SuffixByteRequest) else new)
            return await super().get(key, prototype, byte_range)

    array, right = zarr.open_array(ReplacedAfterItsIndex(folder, read_only=True), mode="r"), 0
    for old, new, at in itertools.product(shards, shards, range(4)):  # noqa: B007
        value = np.nan
        with suppress(ValueError):
            value = array[0, 1, 0, at, 0, 0]
        assert value == LEVELS[at] or np.isnan(value)
        if value == LEVELS[at]:
            right += 1
    assert right >= sum(map(len, subsets))


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("landing", ["a newer run", "an axis move"])
def test_a_commit_in_the_middle_of_a_total(inbox, stores, config, monkeypatch, version, landing):
    monkeypatch.setattr("jma_ingest.plan.planner.FORMAT_VERSION", version)
    load([model_run(inbox, 1), model_run(inbox, 2)], stores, settings := config(SETTINGS))
    files = [model_run(inbox, 3 if landing == "a newer run" else -9)]
    read = Reading.read

    def read_after_a_commit(*arguments):
        """The steps of the total have been chosen by now, from the periods that the commit replaces."""
        if files:
            load(files.pop(), stores, settings)
        return read(*arguments)

    monkeypatch.setattr(Reading, "read", read_after_a_commit)
    flags = "--sum", "6h", "--time", (RUN + timedelta(hours=30)).isoformat(), "--member", 0
    assert call("point", stores / "model_latest.zarr", *CORNER, *flags).endswith(",6.0\n")
    assert not files
    assert (
        open_store(stores, "model_latest")
        .precipitation.sel(valid_time=stamp(RUN + timedelta(hours=30)))
        .any()
    )


@pytest.mark.parametrize("folder", ["stores", "test"])  # the second is also where test products go
def test_a_commit_that_stopped_halfway_is_an_error_and_no_gap(inbox, tmp_path, config, monkeypatch, folder):
    stores = tmp_path / folder
    load(model_run(inbox, 0), stores, settings := config(SETTINGS))
    load(model_run(inbox, -1), stores, settings)
    rename = os.rename

    def failing(source, target):
        if "_latest.zarr/precipitation/" in target:
            raise OSError(5, "Input/output error")
        rename(source, target)

    with monkeypatch.context() as patch, pytest.raises(Exception, match="Input/output"):
        patch.setattr(os, "rename", failing)
        load(model_run(inbox, 1), stores, settings)
    monkeypatch.setattr(steady, "PATIENCE", 0.2)
    command = "point", stores / "model_latest.zarr", *CORNER, "--member", 0, "--sum", "6h"
    with pytest.raises(StoreError, match="a commit is unfinished"):
        call(*command)
    load([], stores, settings)
    assert call(*command).count(",6.0\n") == 6
