"""Whatever happens to a series store in whatever order, every way of reading gives the same."""

import io
import itertools
import os
import random
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import tensorstore
import xarray as xr

import jma_ingest
from jma_config.settings import load_settings
from jma_ingest.pipeline.session import open_session
from jma_ingest.stores.series.writing import build_block
from jma_ingest.synthetic import generate
from jma_ingest.synthetic.grib2 import Surface
from tests import small
from tests.deliveries import RADAR_TAR, RAIN, RUN, TEMPERATURE, deliver, hours, retimed, stamp, write
from tests.processes import SOAK, call, run_here, status_report
from tests.stores import leftovers, load, open_store, present_part

WEEK = 1008
PLACE = "--lat", 37, "--lon", 138
MODEL = """[products.model]
    files = ["MODEL_*"]
    kind = "forecast"
    step = "12h"
    members = [0, 1]
    levels = [850, 500]
    rain = "running total"
    leads = ["0h..24h by 6h"]
"""


@pytest.fixture
def flags(stores, small_config):
    return "--stores", stores, "--config", small_config


def model_run(folder, number, edition, chance):
    leads = sorted(chance.sample([3, 6, 12, 18, 24] if chance.random() < 0.1 else [6, 12, 18, 24], 3))
    fields = [
        small.Field(codes, small.GRID, values, lead, member=member, packing=small.Complex(), **labels)
        for member, lead in itertools.product(chance.choice([[0], [0, 1]]), hours(*leads))
        for codes, values, labels in [
            (RAIN, small.frame_values(edition) * (lead // timedelta(hours=3)), {"period": lead}),
            (
                TEMPERATURE,
                small.frame_values(number + edition),
                {"surface": Surface.pressure(chance.choice([850, 500]))},
            ),
        ]
    ]
    return deliver(folder / str(edition), fields, "MODEL_run.bin", RUN + timedelta(hours=12 * number))


def assert_all_agree(stores, name, opened_earlier):
    frames = open_store(stores, name).load()
    along = frames.present.dims[0]
    for dataset in (
        *opened_earlier,
        ours := jma_ingest.open_store(stores / f"{name}.zarr", bookkeeping=True),
    ):
        expected = frames[list(dataset.data_vars)].sel({along: dataset[along]})
        xr.testing.assert_equal(dataset[list(dataset.data_vars)].compute(), expected)
    if frames.present.any():
        table = pd.read_csv(io.StringIO(call("point", stores / f"{name}.zarr", *PLACE)), index_col="time")
        here = frames.sel(latitude=37, longitude=138).sel(
            {along: pd.to_datetime(table.index).tz_localize(None).values}
        )
        for variable in (variable for variable in frames.data_vars if "latitude" in frames[variable].dims):
            columns = table.filter(regex=f"^{variable}(_|$)").values.astype("f4")
            np.testing.assert_array_equal(
                columns,
                here[variable].transpose(..., "member", missing_dims="ignore").values.reshape(len(table), -1),
            )
    if (stores / f"{name}_series.zarr").exists():
        series = present_part(open_store(stores, f"{name}_series")).load()
        xr.testing.assert_equal(
            series, frames[[*series.data_vars, *series.coords]].sel({along: series[along]})
        )
    return ours


@pytest.mark.soak
@pytest.mark.parametrize(
    "seed", range(100) if SOAK else [2, pytest.param(33, marks=pytest.mark.integration)]
)  # Seed 33 makes the step finer.
def test_any_order_of_arrivals_corrections_prunes_moves_and_builds(
    inbox, stores, config, monkeypatch, small_blocks, blocks_read, seed
):
    chance, is_radar = random.Random(seed), seed % 2 == 0
    monkeypatch.setattr("jma_ingest.plan.planner.FORMAT_VERSION", 1 if seed % 3 == 2 else 2)
    settings = config(small.SETTINGS + MODEL)
    flags, name = ("--stores", stores, "--config", settings), "radar_1km" if is_radar else "model_latest"
    unit = timedelta(minutes=10) if is_radar else timedelta(hours=12)

    def arrive(edition):
        number = chance.randrange(-8, 16) // (1 if is_radar else 3)
        if is_radar:
            return small.frame(inbox / str(edition), number, values=small.frame_values(number + edition))
        return model_run(inbox, number, edition, chance)

    load([arrive(edition) for edition in range(8)], stores, settings)
    call("series", *flags)
    opened = [assert_all_agree(stores, name, [])]
    for edition in range(8, 20):
        action, when = (
            chance.choice(["arrive"] * 4 + ["build"] * 3 + ["prune", "extend"]),
            RUN + unit * chance.randrange(-9, 1),
        )
        if action == "arrive":
            load(arrive(edition), stores, settings)
        elif action == "build":
            call("series", *flags)
        elif action == "prune":
            call("prune", "--older-than", f"{int(time.time() - when.timestamp())}s", *flags)
        else:
            call("extend", "--to", (when - 20 * unit).isoformat(), *flags)
        opened = [opened[0], assert_all_agree(stores, name, opened)]
    steps = {
        np.diff(dataset[dataset.present.dims[0]])[0]
        for dataset in (open_store(stores, name), open_store(stores, f"{name}_series"))
    }
    if len(steps) > 1:
        assert "a finer step" in call("verify", *flags, status=1)
    else:
        assert "a finer step" not in call("verify", *flags)
    call("series", *flags)
    call("verify", *flags)
    whole, frames = (present_part(open_store(stores, store)).present for store in (f"{name}_series", name))
    assert whole.equals(frames)
    assert blocks_read


def test_real_radar_is_the_same_bit_for_bit(samples, inbox, stores, config, tmp_path, blocks_read):
    for step in range(0, 120, 2):
        retimed(samples / RADAR_TAR, small.frame_time(step), inbox)
    box = "box = { south = 42.1, north = 45.3, west = 138.2, east = 143 }"
    load(inbox, stores, config(f'[select]\nproducts = ["radar_1km"]\n{box}'))
    store = stores / "radar_1km.zarr"

    def answers():
        call("export", store, "--box", "44,44.2,140,140.3", "--sum", "10min", "-o", tmp_path / "cut.nc")
        return call("point", store, "--mesh", 66406400), xr.load_dataset(tmp_path / "cut.nc")

    table_before, cut_before = answers()
    assert "radar_1km_series.zarr: built 2 blocks" in call("series", "radar_1km", "--stores", stores)
    table_after, cut_after = answers()
    assert table_after == table_before
    assert cut_after.identical(cut_before)
    assert len(blocks_read) >= 4
    frames, series = (
        open_store(stores, name).sel(time=stamp(small.frame_time(4)))
        for name in ("radar_1km", "radar_1km_series")
    )
    assert frames.precipitation_rate.values.tobytes() == series.precipitation_rate.values.tobytes()
    xr.testing.assert_identical(series, frames)
    other = tensorstore.open(
        {"driver": "zarr3", "kvstore": f"file://{stores}/radar_1km_series.zarr/precipitation_rate"}
    ).result()
    at = open_store(stores, "radar_1km_series").get_index("time").get_loc(frames.time.values)
    np.testing.assert_array_equal(other[at, :40].read().result(), frames.precipitation_rate[:40])
    blocks_read.clear()
    assert jma_ingest.open_store(store).precipitation_rate[:3].notnull().any()
    assert not blocks_read


def test_a_model_in_its_real_chunks(inbox, stores):
    generate("msm_pressure", RUN, inbox, codes=[TEMPERATURE])
    load(inbox, stores)
    call("series", "msm_pressure", "--stores", stores)
    series, frames = (
        present_part(open_store(stores, f"msm_pressure_latest{suffix}")) for suffix in ("_series", "")
    )
    xr.testing.assert_identical(series.isel(level=[0, -1]), frames.isel(level=[0, -1]))


def test_only_finished_blocks_are_built_and_a_late_file_clears_its_own(inbox, stores, small_config, flags):
    load([small.frame(inbox, small.NOW - back) for back in (2 * WEEK, WEEK, 0)], stores, small_config)
    if (small.NOW + int(RUN.timestamp()) // 600) % WEEK == WEEK - 1:
        load(small.frame(inbox, small.NOW + 1), stores, small_config)
    blocks = int(call("series", *flags).split()[2])
    assert open_store(stores, "radar_1km_series").present.sum() == blocks == len(os.listdir(inbox)) - 1
    shards = {path: path.stat().st_ino for path in stores.glob("*_series.zarr/precipitation_rate/c.*")}
    load(small.frame(inbox / "b", small.NOW - WEEK, values=small.frame_values(9)), stores, small_config)
    assert open_store(stores, "radar_1km_series").present.sum() == blocks - 1
    assert "and 1 for `jma-ingest series` to build" in call("status", *flags, status=None)
    call("extend", "--to", "2024-01-01", *flags)
    assert {path.stat().st_ino for path in stores.glob("*_series.zarr/precipitation_rate/c.*")} == set(
        shards.values()
    )
    assert "built 1 block" in call("series", *flags)
    assert status_report(stores, status=None)["stores"][0]["series_blocks"] == blocks


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("step", [0, -2000], ids=["a correction", "an axis move"])
def test_a_commit_during_a_build(inbox, stores, small_config, monkeypatch, version, step):
    monkeypatch.setattr("jma_ingest.plan.planner.FORMAT_VERSION", version)
    load(small.frame(inbox, 0), stores, small_config)
    arriving, calls = small.frame(inbox / "b", step, values=small.frame_values(9)), itertools.count()
    start = int(RUN.timestamp()) // (WEEK * 600) * WEEK * 600
    with open_session(load_settings(stores=str(stores))) as session, ThreadPoolExecutor(1) as pool:
        assert not build_block(
            session.workspace,
            "radar_1km",
            start,
            pool,
            lambda: next(calls) == 2 and load(arriving, stores, small_config),
        )
    assert not open_store(stores, "radar_1km_series").present.any()


def test_point_says_how_to_make_it_quick_and_the_command_works(inbox, stores, small_config):
    load([small.frame(inbox, 0), small.frame(inbox, 6000)], stores, small_config)
    slow = run_here("point", stores / "radar_1km.zarr", *PLACE)
    assert slow.stderr.count("jma-ingest series") == 1
    call(*slow.stderr.split("`")[1].split()[1:])
    quick = run_here("point", stores / "radar_1km_series.zarr", *PLACE)
    assert quick.stdout == slow.stdout
    assert quick.stderr == ""


@pytest.mark.parametrize("how", ["restored", "made anew"])
def test_a_series_of_what_the_store_no_longer_has_is_not_used(
    inbox, stores, tmp_path, small_config, flags, small_blocks, how
):
    load([small.frame(inbox, step) for step in (0, 1)], stores, small_config)
    shutil.copytree(stores / "radar_1km.zarr", tmp_path / "backup")
    expected = call("point", stores / "radar_1km.zarr", *PLACE)
    load(small.frame(tmp_path, 0, values=small.frame_values(9)), stores, small_config)
    call("series", *flags)
    shutil.rmtree(stores / "radar_1km.zarr")
    shutil.rmtree(stores / ".state")
    if how == "restored":
        shutil.copytree(tmp_path / "backup", stores / "radar_1km.zarr")
    else:
        load(inbox, stores, small_config)
    assert call("point", stores / "radar_1km.zarr", *PLACE) == expected
    call("verify", *flags, status=1)
    call("repair", *flags)
    assert_all_agree(stores, "radar_1km", [])
    assert open_store(stores, "radar_1km_series").present.sum() == 2


def test_a_correction_by_the_first_release_is_found(first_release, inbox, stores, flags):
    first_release("load", small.frame(inbox, 0), *flags)
    call("series", *flags)
    shutil.rmtree(stores / ".state")
    first_release("load", small.frame(inbox, 0, values=small.frame_values(9)), *flags)
    assert "is not what its source now has" in call("verify", *flags, status=1)


def test_a_damaged_series_costs_only_time(inbox, stores, small_config, flags):
    load([small.frame(inbox, step) for step in (0, 50)], stores, small_config)
    expected = call("point", stores / "radar_1km.zarr", *PLACE)
    call("series", *flags)
    os.truncate(shard := next(stores.glob("*_series.zarr/precipitation_rate/c.*")), 20)
    done = run_here("point", stores / "radar_1km.zarr", *PLACE)
    assert done.stdout == expected
    assert done.stderr.count(str(shard)) == 1
    os.truncate(next(stores.glob("*_series.zarr/present/blocks.*")), 9)
    assert load(small.frame(inbox, 1), stores, small_config).stored == 1


def test_the_key_and_a_product_whose_name_ends_in_series(inbox, stores, config):
    own = '[products.model_series]\nfiles = ["OWN_*"]\nkind = "observation"\nstep = "1h"\n'
    settings = config(
        small.SETTINGS.replace("[products.radar_1km]", "[products.radar_1km]\nseries = true") + own
    )
    deliver(inbox, [small.Field(TEMPERATURE, small.GRID, small.frame_values(0))], "OWN_field.bin")
    load([small.tar(inbox, 0), inbox], stores, settings)
    assert open_store(stores, "radar_1km_series").present.sum() == 1
    shown = [store["store"] for store in status_report(stores, "--config", settings, status=1)["stores"]]
    assert shown == ["model_series", "radar_1km", "radar_echo_top"]
    assert not (stores / "radar_echo_top_series.zarr").exists()


@pytest.mark.integration
def test_watch_keeps_a_series_current_and_a_build_gives_way(watch, inbox, stores, config):
    settings = config(small.SETTINGS.replace("[products.radar_1km]", "[products.radar_1km]\nseries = true"))
    stalling = """
import os, sys, time
from jma_ingest.cli import main
from jma_ingest.stores.series.chunks import BlockEncoder
encode = BlockEncoder.encode
def stalled(encoder, slots):
    while os.path.exists(os.environ["STALL"]):
        print("stalled", file=sys.stderr, flush=True)
        encoder._give_way()
        time.sleep(0.1)
    return encode(encoder, slots)
BlockEncoder.encode = stalled
main()
"""
    small.frame(inbox, 0)
    stall = write(inbox.parent / "stall", b"")
    daemon = watch(
        "--config", settings, command=[sys.executable, "-c", stalling], environment={"STALL": str(stall)}
    )
    daemon.wait_for("stalled")
    small.frame(inbox, 1)
    daemon.wait_for("stored in", 2)
    stall.unlink()
    daemon.wait_for("built the block")
    assert open_store(stores, "radar_1km_series").present.sum() == 2
    write(stall, b"")
    small.frame(inbox, 2)
    daemon.wait_for("stalled", len(daemon.said("stalled")) + 1)
    daemon.stop()
    assert leftovers(stores) == []


def test_a_correction_clears_its_block_though_present_is_damaged(
    inbox, stores, small_config, flags, small_blocks, monkeypatch
):
    monkeypatch.setattr("jma_ingest.plan.planner.FORMAT_VERSION", 1)  # where no digest shows a correction
    load([small.frame(inbox, step) for step in (0, 1)], stores, small_config)
    call("series", *flags)
    os.truncate(stores / "radar_1km_series.zarr/present/c.0", 9)
    load(small.frame(inbox / "b", 0, values=small.frame_values(99)), stores, small_config)
    rain = jma_ingest.open_store(stores / "radar_1km.zarr").precipitation_rate
    assert rain[:, 0, 0].values.tolist() == [99, 1]


@pytest.mark.parametrize("remedy", ["rename", "move away"])
def test_a_renamed_series_is_reported(remedy, small_blocks, inbox, stores, small_config, tmp_path):
    flags = "--stores", stores, "--config", small_config
    load([small.frame(inbox, step) for step in range(7)], stores, small_config)
    call("series", *flags)
    own_name = stores / "radar_1km_series.zarr"
    renamed = own_name.rename(stores / "backup.zarr")
    assert "backup.zarr: this is a series under another name" in call("verify", *flags, status=1)
    renamed.rename(own_name if remedy == "rename" else tmp_path / "backup.zarr")
    assert ": 0 faults" in call("verify", *flags)
