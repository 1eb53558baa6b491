import json
import shutil

import numpy as np
import pytest

import jma_ingest
from jma_ingest.synthetic import generate
from tests import small
from tests.deliveries import MOSAIC, RADAR_TAR, RUN, deliver, flat
from tests.processes import call, run
from tests.stores import digest, load, open_store, present_part, refusal

BOX = "box = { south = 34.5, north = 36.3, west = 132.1, east = 140.2 }"
SLICES = {"latitude": slice(36.3, 34.5), "longitude": slice(132.1, 140.2)}


def test_a_selection_is_a_cut_of_the_whole(inbox, tmp_path, config):
    generate("epsg_japan_surface", RUN, inbox)
    load(inbox, tmp_path / "whole")
    load(
        inbox,
        tmp_path / "cut",
        config(f'[select]\nvariables = ["precipitation", "wind_u_10m"]\nmembers = [0, 1]\n{BOX}'),
    )
    whole, cut = (
        present_part(open_store(tmp_path / name, "epsg_japan_surface")) for name in ("whole", "cut")
    )
    assert set(cut.data_vars) == {"precipitation", "total_precipitation", "wind_u_10m"}
    assert cut.equals(whole[list(cut.data_vars)].sel(member=[0, 1], **SLICES))


@pytest.mark.parametrize(("file", "store"), [(RADAR_TAR, "radar_1km"), (MOSAIC, "radar_250m")])
def test_a_box_of_real_radar(samples, tmp_path, config, file, store):
    load(samples / file, tmp_path / "whole")
    report = load(samples / file, tmp_path / "cut", config(f'[select]\nproducts = ["{store}"]\n{BOX}'))
    assert dict(report.stores) == {store: 1}
    assert report.ignored == []
    assert open_store(tmp_path / "cut", store).equals(open_store(tmp_path / "whole", store).sel(SLICES))


def test_one_of_two_grids(inbox, stores, config):
    report = load(
        small.two_grids(inbox, 0),
        stores,
        config('[select]\nproducts = ["gsm_global_upper"]\n' + small.SETTINGS),
    )
    assert set(report.stores) == {"gsm_global_upper", "gsm_global_upper_latest"}


@pytest.mark.parametrize("line", [BOX, "members = [0]", 'variables = ["temperature_2m"]'])
def test_another_selection_is_refused(inbox, stores, config, line):
    generate("epsg_japan_surface", RUN, inbox, codes=[(0, 0, 0)])
    load(inbox, stores)
    settings, cause = config(f"[select]\n{line}"), f"created with another select.{line.split()[0]}"
    assert cause in refusal(deliver(inbox / "next", [flat(1)]), stores, settings)
    assert cause in run("watch", inbox, "--stores", stores, "--config", settings, status=2).stderr


def test_a_file_with_nothing_selected_is_ignored(inbox, stores, config):
    (outcome,) = load(
        deliver(inbox, [flat(1)]), stores, config('[select]\nvariables = ["wave_period"]')
    ).ignored
    assert "`select`" in outcome.reason


def test_a_parameter_can_be_named(inbox, stores, config):
    load(
        deliver(inbox, [flat(3, (0, 250, 9))]),
        stores,
        config('[parameters."0/250/9"]\nname = "fog"\nunits = "%"'),
    )
    assert open_store(stores, "epsg_japan_surface").fog.units == "%"


@pytest.mark.parametrize("pattern", ["*Pphw10*", "*Psw*", "*Jdosha*", "*MSM_GUID*"])
def test_a_suggested_entry_works_unedited(samples, inbox, stores, config, pattern):
    (sample,) = samples.glob(f"jma/{pattern}")
    file = shutil.copy(sample, inbox / f"{sample.name[:25]}NEW_{sample.name[25:]}")
    assert "inspect --suggest" in load(file, stores).ignored[0].reason
    settings = config(call("inspect", "--suggest", file))
    names = [name for name in load(file, stores, settings).stores if not name.endswith("_latest")]
    found = []
    for field in jma_ingest.read_grib(file):
        (dataset,) = (
            d for name in names if (d := open_store(stores, name)).latitude.size == field.latitude.size
        )
        run_and_lead = {
            "init_time": field.reference_time,
            "lead_time": field.valid_time - field.reference_time,
        }
        found.append(
            digest(
                dataset[field.variable].sel({"time": field.valid_time} if "time" in dataset else run_and_lead)
            )
        )
        np.testing.assert_array_equal(dataset.latitude, field.latitude)
    assert found == [
        field["sha256"]
        for field in json.loads((samples / "expected.json").read_text())[f"jma/{sample.name}"]["fields"]
    ]


def test_choosing_more_products_reads_shared_files_again(inbox, stores, config):
    files = [small.tar(inbox, 0), small.two_grids(inbox, 0)]
    narrow = '[select]\nproducts = ["radar_1km", "gsm_global"]\n' + small.SETTINGS
    assert load(files, stores, config(narrow)).unchanged == 0
    assert load(files, stores, config(narrow)).unchanged == 2
    assert {"radar_echo_top", "gsm_global_upper"} <= set(load(files, stores, config(small.SETTINGS)).stores)
