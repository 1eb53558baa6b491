"""A user's own entries keep working beside the built-in ones that came later."""

from datetime import timedelta

import numpy as np
import pytest
import xarray as xr

import jma_ingest
from jma_config.settings import load_settings
from jma_ingest.plan.planner import Planner
from jma_ingest.synthetic import generate
from jma_ingest.synthetic.grib2 import Surface
from tests import small
from tests.deliveries import RUN, deliver, flat, named
from tests.processes import call
from tests.stores import load, open_store, present_part, refusal

LATER = RUN + timedelta(minutes=10)
TORNADO = "NOWC_GPV_Ggis10km_Pphw10_FH0000-0100_grib2.bin"
REFORECAST = "EPSG_GPV_Rjp_Gll0p375deg_Lsurf_FD0000-3400_EM-13_grib2.bin"


def entry(store, files, kind="observation"):
    return f'[products.{store}]\nfiles = ["{files}"]\nkind = "{kind}"\nstep = "10min"\n'


def soil(folder, time):
    surfaces = Surface(200), Surface(201, 0, 1), Surface(201, 0, 2)
    fields = [flat(n, (0, 1, 206), small.GRID, surface=on, member=None) for n, on in enumerate(surfaces)]
    return deliver(folder, fields, "SRF_GPV_Ggis1km_Psw_Aper10min_ANAL_grib2.bin", time)


def gridded(dataset):
    return {name: array.units for name, array in dataset.data_vars.items() if "latitude" in array.dims}


@pytest.mark.parametrize(
    ("naming", "variable"),
    [("", {"param_0_193_0": "unknown"}), ('[parameters."0/193/0"]\nname = "gust"', {"gust": "1"})],
)
def test_a_nowcast_added_under_the_first_release(first_release, inbox, stores, config, naming, variable):
    (first,) = generate("tornado_nowcast", RUN, inbox)
    settings = config(first_release("inspect", "--suggest", first).stdout + naming)
    first_release("load", first, "--stores", stores, "--config", settings)
    (second,) = generate("tornado_nowcast", LATER, inbox)
    load(inbox, stores, settings)

    store = "nowc_ggis10km_pphw10"
    assert {path.stem for path in stores.glob("*.zarr")} == {store, f"{store}_latest"}
    dataset, (name,) = open_store(stores, store), variable
    assert gridded(dataset) == gridded(open_store(stores, f"{store}_latest")) == variable
    assert gridded(xr.open_dataset(second, engine="jma", config=settings)) == variable
    np.testing.assert_array_equal(
        dataset[name][:, 0], [jma_ingest.read_grib(f)[0].values for f in (first, second)]
    )
    call("verify", "--stores", stores, "--config", settings)


def test_stores_keep_their_names_where_the_settings_give_none(first_release, inbox, stores, config):
    """One parameter was never named; the other's entry is deleted, since it is now built in."""
    entries = entry("soil_water", "*_Psw_*") + entry("slides", "*_Jdosha_*")

    def deliveries(time):
        slides = [flat(3, (0, 1, 208), small.GRID, member=None)]
        return soil(inbox, time), deliver(inbox, slides, "MET_INF_Jdosha_Ggis1km_ANAL_grib2.bin", time)

    naming = '[parameters."0/1/208"]\nname = "dosha"\nunits = "level"'
    first_release("load", *deliveries(RUN), "--stores", stores, "--config", config(entries + naming))
    load(deliveries(LATER), stores, config(entries))
    assert gridded(open_store(stores, "slides")) == {"dosha": "level"}
    water = open_store(stores, "soil_water")
    names = ["param_0_1_206", "param_0_1_206_surface201_1", "param_0_1_206_surface201_2"]
    assert gridded(water) == dict.fromkeys(names, "unknown")
    assert [water[name][:, 0, 0].values.tolist() for name in names] == [[0, 0], [1, 1], [2, 2]]


@pytest.mark.parametrize(
    ("more", "variables"),
    [
        ('select.variables = ["param_0_1_206_surface201_1"]', {"param_0_1_206_surface201_1": "unknown"}),
        ('[select]\nvariables = ["param_0_1_206"]', {"param_0_1_206": "unknown"}),
        ('select.variables = ["soil_water_index_tank_2"]', {"soil_water_index_tank_2": "mm"}),
        ('[parameters."0/1/206"]\nname = "w"', {"w": "1", "w_surface201_1": "1", "w_surface201_2": "1"}),
        (
            'select.variables = ["soil_water_index"]\n[parameters."0/1/206"]\nunits = "kg/m2"',
            {"soil_water_index": "kg/m2"},
        ),
    ],
)
def test_the_settings_decide_the_names_in_a_new_store(inbox, stores, config, more, variables):
    for time in (RUN, LATER):
        load(soil(inbox, time), stores, config(entry("mine", "*_Psw_*") + more))
        assert gridded(open_store(stores, "mine")) == variables


def test_a_whole_entry_takes_nothing_from_a_later_built_in_of_its_name(config):
    catalog = load_settings(config(entry("lfm_surface", "LFM_*", "forecast"))).catalog
    mine = catalog.products["lfm_surface"]
    assert mine.rain == "per step"
    assert mine.leads == ()
    assert mine.due is None
    assert mine.variables == ()
    assert "lfm_surface" not in catalog.built_in


def test_other_entries_change_only_their_keys(config):
    text = '[products.lfm_surface]\nretain = "3d"\n' + entry("radar_1km", "X") + "grid.rows = 1680"
    catalog = load_settings(config(text)).catalog
    lfm, radar = catalog.products["lfm_surface"], catalog.products["radar_1km"]
    assert lfm.retain == 3 * 86400
    assert lfm.rain == "running total"
    assert radar.grid.rows == 1680
    assert radar.grid.columns == 2560
    assert radar.due == 1200
    assert {"lfm_surface", "radar_1km"} <= catalog.built_in


def test_an_own_entry_is_not_held_for_its_age(inbox, stores, config):
    file = soil(inbox, RUN.replace(year=1976))
    load(file, stores, config(entry("soil_water", "*_Psw_*")))
    assert open_store(stores, "soil_water").time.dt.year.values.tolist() == [1976]


@pytest.mark.parametrize(
    ("text", "tail", "store"),
    [
        (entry("mine", "NOWC_*"), TORNADO, "mine"),
        (entry("mine", "NOWC_*") + "until = 2020-01-01", TORNADO, "tornado_nowcast"),
        (entry("mine", "NOWC_*") + 'exclude = ["*pphw10*"]', TORNADO, "tornado_nowcast"),
        ('[products.mine]\nfollows = "tornado_nowcast"\nsince = 2020-01-01', TORNADO, "mine"),
        ('[products.rain_forecast]\nfiles = ["NOWC_*"]', TORNADO, "rain_forecast"),
        (entry("mine", "*_EM-13_*"), REFORECAST, "mine"),
        ('[products.epsg_japan_surface]\nfiles = ["*_EM-13_*"]', REFORECAST, "epsg_japan_surface"),
        ('[products.epsg_japan_surface]\nretain = "9d"', REFORECAST, "epsg_reforecast_japan_surface"),
    ],
)
def test_which_entry_takes_a_file(config, text, tail, store):
    assert Planner(load_settings(config(text))).stores_of(named(RUN, tail)) == {store}


@pytest.mark.parametrize(
    ("until", "by_year"),
    [
        ("", ["old", "old", "new", "new"]),
        ("until = 2022-01-01", ["old", "old", "new", "new"]),
        ('until = "2021-01-01T09:00+09:00"', ["old", None, "new", "new"]),
        ("until = 2023-01-01T00:00:00Z", ["old", "old", "new", None]),
    ],
)
def test_a_successor_inherits_only_an_end_that_lies_ahead_of_it(config, until, by_year):
    text = entry("old", "MINE") + f'{until}\n[products.new]\nfollows = "old"\nsince = 2022-01-01\n'
    planner = Planner(load_settings(config(text + '[products.last]\nfollows = "new"\nsince = 2025-01-01')))
    for year, store in zip((2020, 2021, 2022, 2023, 2025), (*by_year, "last"), strict=True):
        expected = {store} if store else set()
        assert planner.stores_of(named(RUN.replace(year=year), "MINE")) == expected, year


def test_a_file_is_still_shared_with_an_original_built_in(inbox, stores, config):
    """The user's entry has no grid, so that it would take every field if it were asked first."""
    text = entry("mine", "GSM_GPV_Rgl_*", "forecast") + 'levels = "first delivery"\n'
    text += "[products.gsm_global]\n"
    text += "grid = { rows = 6, columns = 8, north = 40, south = 35, west = 135, east = 142 }"
    load(small.two_grids(inbox, 0), stores, config(text))
    assert present_part(open_store(stores, "gsm_global")).temperature.sel(level=500).max() == 500
    assert open_store(stores, "mine").level.values.tolist() == [50]


def test_a_built_in_grid_by_its_name(config):
    text = entry("mine", "X") + 'grid = "meso_surface"\n[products.radar_1km]\ngrid = "mesh_2500m"'
    products = load_settings(config(text)).catalog.products
    assert products["mine"].grid.columns == 481
    assert products["radar_1km"].grid.columns == 1024


def observed(folder, tail, time, name_time):
    file = deliver(folder, [flat(time.hour, grid=small.GRID, member=None)], tail, time)
    return file.rename(file.with_name(named(name_time, tail)))


@pytest.mark.parametrize(
    ("tail", "pattern", "store"),
    [
        (
            "OBS_GPV_Ggis1km_Ptt_A{0:%Y%m%d%H%M}_grib2.bin",
            "OBS_GPV_Ggis1km_Ptt_A*_grib2.bin",
            "obs_ggis1km_ptt",
        ),
        ("MSG_B{0:%Y%m%d%H%M%S}_F{0:%Y%m%d%H}-{0:%Y%m%d}.bin", "MSG_B*_F*-*.bin", "msg"),
        ("NEW_P20001300_L1000.bin", "NEW_P20001300_L1000.bin", "new_p20001300_l1000"),
    ],
)
def test_dates_in_the_tail(inbox, stores, config, tail, pattern, store):
    files = [observed(inbox, tail.format(time), time, time) for time in (RUN, RUN + timedelta(hours=25))]
    draft = call("inspect", "--suggest", files[0])
    assert f'files = ["{pattern}"]' in draft
    assert "name_time" not in draft
    load(inbox, stores, config(draft))
    assert present_part(open_store(stores, store)).temperature_surface[:, 0, 0].values.tolist() == [12, 13]


def test_a_name_with_the_time_of_delivery(inbox, stores, config):
    times = RUN, RUN + timedelta(hours=1)
    files = [observed(inbox, "OCN_Pss.bin", time, time + timedelta(seconds=9999)) for time in times]
    draft = call("inspect", "--suggest", files[0])
    strict = config(draft.replace("name_time", "# name_time"))
    assert 'set products.ocn_pss.name_time = "delivery"' in refusal(files[0], stores, strict)
    load(inbox, stores, config(draft))
    assert open_store(stores, "ocn_pss").time.dt.hour.values.tolist() == [12, 13]
    future = observed(inbox, "OCN_Pss.bin", RUN.replace(year=2999), RUN)
    assert "ahead of the clock" in refusal(future, stores, config(draft))
