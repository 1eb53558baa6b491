"""The real sample of MSM's gridded guidance goes into two built-in stores."""

import json

import eccodes
import numpy as np
import pytest

import jma_ingest
from tests.processes import call
from tests.stores import digest, load, open_store

SAMPLE = "jma/Z__C_RJTD_20190304000000_MSM_GUID_Rjp_P-all_FH03-39_Toorg_grib2.bin.gz"


def units_in(stores, store):
    dataset = open_store(stores, store)
    return {name: array.units for name, array in dataset.data_vars.items() if "latitude" in array.dims}


def test_every_field_is_stored_bit_for_bit(samples, stores):
    load(samples / SAMPLE, stores)
    assert units_in(stores, "msm_guidance") == {
        "precipitation": "mm",
        "precipitation_probability_above_1": "%",
        "param_0_191_192": "unknown",
    }
    assert units_in(stores, "msm_guidance_thunder") == {"thunder_probability": "%"}

    fine, coarse = (
        open_store(stores, name).isel(init_time=0) for name in ("msm_guidance", "msm_guidance_thunder")
    )
    found = []
    for field in jma_ingest.read_grib(samples / SAMPLE):
        dataset = fine if field.variable in fine else coarse
        np.testing.assert_allclose(dataset.latitude, field.latitude)
        found.append(digest(dataset[field.variable].sel(lead_time=field.valid_time - field.reference_time)))
    expected = json.loads((samples / "expected.json").read_text())[SAMPLE]["fields"]
    assert found == [field["sha256"] for field in expected]

    place = {"latitude": 35.675, "longitude": 139.78125}
    steps = fine.precipitation.sel(place, method="nearest").dropna("lead_time")
    total = jma_ingest.point(stores / "msm_guidance.zarr", lat=35.675, lon=139.78125, sum="24h")
    assert total.precipitation_sum_24h.sel(time="2019-03-05T00:00") == pytest.approx(float(steps[:8].sum()))
    assert steps[:8].sum() > 1
    call("verify", "--stores", stores)


def described_by_eccodes(category, number, *keys):
    """Return what ecCodes says of a parameter that is accumulated over a period."""
    handle = eccodes.codes_grib_new_from_samples("GRIB2")
    eccodes.codes_set(handle, "productDefinitionTemplateNumber", 8)
    eccodes.codes_set(handle, "typeOfStatisticalProcessing", 1)
    eccodes.codes_set(handle, "parameterCategory", category)
    eccodes.codes_set(handle, "parameterNumber", number)
    found = [eccodes.codes_get(handle, key) for key in keys]
    eccodes.codes_release(handle)
    return found


def test_eccodes_confirms_the_parameters_that_we_name():
    assert described_by_eccodes(1, 52, "name", "units") == ["Total Precipitation", "kg m**-2"]
    assert described_by_eccodes(19, 2, "parameterName", "parameterUnits") == ["Thunderstorm probability", "%"]


def test_an_entry_from_the_second_release_keeps_its_files_and_names(second_release, samples, stores, config):
    load(samples / SAMPLE, stores, config(second_release("inspect", "--suggest", samples / SAMPLE).stdout))
    assert not (stores / "msm_guidance.zarr").exists()
    names = {"param_0_1_52", "param_0_1_52_probability_above_1", "param_0_191_192"}
    assert units_in(stores, "msm_guid_rjp_p_all_toorg").keys() == names
    assert units_in(stores, "msm_guid_rjp_p_all_toorg_2").keys() == {"param_0_19_2"}
