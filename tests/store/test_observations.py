import json
import os
from datetime import UTC, datetime

import numpy as np
import pytest
import tensorstore

import jma_ingest
from jma_ingest.synthetic.grib2 import Surface
from tests import small
from tests.deliveries import MOSAIC, RADAR_1KM, RADAR_TAR, TEMPERATURE, deliver, flat, retimed, stamp
from tests.processes import call
from tests.stores import contents, digest, load, open_store, present_part, refusal


@pytest.fixture
def expected(samples):
    return json.loads((samples / "expected.json").read_text())


STORES_OF_SAMPLES = {
    "Prr10lv": "radar_1km",
    "Gll2p5km": "radar_echo_top",
    "Prr05lv": "radar_1km_5min",
    "Ggis1km_Phhlv": "radar_echo_top_1km",
    "Pri60lv": "radar_250m",
    "Prr60lv_Aper10min": "rain_analysis_10min",
    "Fper10min": "rain_forecast_10min",
    "Psw": "soil_water",
    "Jdosha": "landslide_risk",
    "Pphw10": "tornado_nowcast",
    "MEPS": "meps_pressure",
}


def stored_field(dataset, field):
    labels = {
        "time": field.valid_time,
        "valid_time": field.valid_time,
        "init_time": field.reference_time,
        "lead_time": field.valid_time - field.reference_time,
        "member": field.member,
        "level": field.level,
    }
    variable = dataset[field.variable]
    return variable.sel({name: labels[name] for name in variable.dims[:-2]})


@pytest.mark.integration
def test_every_real_file_bit_for_bit_with_no_settings(samples, expected, stores):
    assert load(samples / "jma", stores).ignored == []
    # The guidance has two stores, and so a test of its own.
    for name in (name for name in expected if name.startswith("jma/") and "MSM_GUID" not in name):
        (store,) = (store for part, store in STORES_OF_SAMPLES.items() if part in name)
        entry, fields = expected[name], jma_ingest.read_grib(samples / name)
        if name == MOSAIC:
            fields, entry = fields[:1], {"fields": [entry["mosaic"]]}
        datasets = [open_store(stores, store)]
        if "init_time" in datasets[0].dims:
            datasets.append(open_store(stores, f"{store}_latest"))
        for dataset in datasets:
            found = [digest(stored_field(dataset, field)) for field in fields]
            assert found == [field["sha256"] for field in entry["fields"]], name

    words = open_store(stores, "radar_250m").status_words
    assert words.values.tolist() == [[0xF0FFADF91CF0FFFF, 0xC0E3A21B00000000, 2**64 - 1]]
    meps = open_store(stores, "meps_pressure").isel(init_time=0, lead_time=0)
    assert meps.member[meps.present].values.tolist() == [0]


def test_status_grid_and_attributes_of_the_real_tar(samples, stores):
    load(samples / RADAR_TAR, stores)
    radar = open_store(stores, "radar_1km")
    status = radar.radar_status[0].to_series()
    assert status.pop("Sendai") == 2
    assert set(status) == {1}
    assert len(status) == 21
    assert set(radar.calibration_status.values.ravel()) == {1}
    assert "calibration_status" not in open_store(stores, "radar_echo_top")
    assert radar.crs.attrs["inverse_flattening"] == 298.257222101
    np.testing.assert_allclose(radar.latitude, 48 - (np.arange(3360) + 0.5) / 120, atol=1e-6)
    assert {
        "units": "mm/h",
        "cell_methods": "time: mean",
        "period_seconds": 600,
    }.items() <= radar.precipitation_rate.attrs.items()


def test_2016_after_2022(samples, expected, inbox, stores):
    load(samples / RADAR_1KM, stores)
    load(retimed(samples / RADAR_1KM, datetime(2016, 11, 21, 0, 10, tzinfo=UTC), inbox), stores)
    radar = open_store(stores, "radar_1km")
    found = present_part(radar)
    assert found.time.values.astype("M8[m]").astype(str).tolist() == ["2016-11-21T00:10", "2022-08-08T00:00"]
    assert {digest(radar.precipitation_rate.sel(time=time)) for time in found.time} == {
        expected[RADAR_1KM]["fields"][0]["sha256"]
    }
    assert found.radar_status.sel(site="Sendai").values.tolist() == [2, 2]
    assert set(np.diff(radar.time)) == {np.timedelta64(10, "m")}
    array = tensorstore.open(
        {"driver": "zarr3", "kvstore": f"file://{stores}/radar_1km.zarr/precipitation_rate"}
    ).result()
    assert digest(array[radar.time.size - 1].read().result()) == expected[RADAR_1KM]["fields"][0]["sha256"]


def test_gaps_repeats_late_and_earlier_frames(inbox, stores, small_config):
    steps = [5, 9, 7, 9, 40_000, -3, 2000, -20_000]
    for order, step in enumerate(steps):
        load(small.frame(inbox / str(order), step), stores, small_config)
    radar = open_store(stores, "radar_1km")
    found = present_part(radar)
    assert list(found.time.values) == [stamp(small.frame_time(step)) for step in sorted(set(steps))]
    np.testing.assert_array_equal(
        found.precipitation_rate, [small.frame_values(step) for step in sorted(set(steps))]
    )
    assert radar.precipitation_rate.sel(time=stamp(small.frame_time(6))).isnull().all()


def test_a_delivered_frame_with_no_data_is_present(inbox, stores, small_config):
    load(small.frame(inbox, 0, values=np.full((6, 8), np.nan)), stores, small_config)
    radar = open_store(stores, "radar_1km")
    assert radar.present.item()
    assert radar.precipitation_rate.isnull().all()


@pytest.mark.parametrize("order", [1, -1])
def test_the_later_modified_wins_even_without_the_ledger(inbox, stores, small_config, order):
    old = small.frame(inbox / "old", 0, modified=1000)
    new = small.frame(inbox / "new", 0, modified=2000, values=small.frame_values(9))
    for file in [old, new][::order]:
        load(file, stores, small_config)
        os.remove(stores / ".state/ledger.sqlite")
    np.testing.assert_array_equal(
        open_store(stores, "radar_1km").precipitation_rate[0], small.frame_values(9)
    )


def test_an_append_writes_no_more_to_a_store_of_ten_years(inbox, tmp_path, small_config):
    changed = []
    for name, first in (("young", -10), ("old", -525_600)):
        load([small.frame(inbox / name, step) for step in (first, 0)], tmp_path / name, small_config)
        before = contents(tmp_path / name)
        load(small.frame(inbox / name, 1), tmp_path / name, small_config)
        changed.append(
            [len(data) for path, data in contents(tmp_path / name).items() if before.get(path) != data]
        )
    assert len(changed[0]) == len(changed[1])
    assert sum(changed[1]) < 1.05 * sum(changed[0])


def test_newest_first_moves_the_axis_rarely(inbox, stores, small_config):
    folders = []
    for step in range(0, -80, -1):
        load(small.frame(inbox, step), stores, small_config)
        folders.append((stores / "radar_1km.zarr/latitude/c.0").stat().st_mtime_ns)
    assert len(set(folders)) < 12
    assert open_store(stores, "radar_1km").present.sum() == 80


def test_a_configured_start(inbox, stores, config):
    load(small.frame(inbox, 0), stores, config("start = 2024-01-01T00:03:00\n" + small.SETTINGS))
    assert open_store(stores, "radar_1km").time[0] == np.datetime64("2024-01-01T00:00")


def test_another_period_is_not_mixed_in(inbox, stores, small_config):
    load(small.frame(inbox, 0), stores, small_config)
    assert "over 300 s, but radar_1km has it in mm/h" in refusal(
        small.frame(inbox, 1, minutes=5), stores, small_config
    )


def test_an_observation_may_come_in_a_file_for_each_level(inbox, stores, config):
    settings = config(
        '[products.aloft]\nfiles = ["ALOFT_*.bin"]\nkind = "observation"\nstep = "1h"\n'
        "levels = [850, 500]\nfile_per_level = true\n"
    )
    for level in (850, 500):
        field = flat(level, TEMPERATURE, small.GRID, surface=Surface(100, 0, level * 100), member=None)
        deliver(inbox, [field], f"ALOFT_{level}.bin")
    load(inbox, stores, settings)
    temperature = open_store(stores, "aloft").temperature
    assert temperature.level.values.tolist() == [850, 500]
    assert np.unique(temperature.sel(level=850)).tolist() == [850]
    assert np.unique(temperature.sel(level=500)).tolist() == [500]
    assert ": 0 faults" in call("verify", "--stores", stores, "--config", settings)
