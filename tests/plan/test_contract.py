"""For every product of the catalog, xarray shows the values that ecCodes reads from a generated delivery."""

import csv
import re
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
import tensorstore
import xarray as xr

import jma_ingest
from jma_config.settings import load_settings
from jma_ingest.synthetic import generate
from tests.deliveries import RAIN, RUN, TEMPERATURE, hours, members_of, stamp
from tests.oracle import eccodes_fields
from tests.stores import load, open_store
from tests.synthetic.sizes import LESS

PRODUCTS = load_settings().catalog.products
ENSEMBLES = ("epsg_global", "epsg_japan", "epsg_reforecast", "epst", "wave", "meps", "epsw", "eps1_members")
WITHOUT_VIEW = ("epsg_statistics", "eps1_statistics", "eps1_guidance")
OBSERVATIONS = re.compile("radar.*|rain_analysis.*|soil_water|landslide_risk")
GRID = ("latitude", "longitude")
# The names are written out here, so that the parameter table is checked against something other than itself.
STEMS = {
    (0, 0, 0): "temperature",
    (0, 0, 9): "temperature_anomaly",
    (0, 1, 1): "relative_humidity",
    (0, 1, 8): "(total_)?precipitation",
    (0, 1, 52): "precipitation",
    (0, 1, 200): "precipitation",
    (0, 1, 201): "precipitation_rate",
    (0, 1, 203): "precipitation_rate",
    (0, 1, 206): "soil_water_index",
    (0, 1, 208): "landslide_risk",
    (0, 1, 210): "daily_precipitation",
    (0, 2, 2): "wind_u",
    (0, 2, 3): "wind_v",
    (0, 2, 8): "vertical_velocity",
    (0, 3, 0): "surface_pressure",
    (0, 3, 1): "sea_level_pressure",
    (0, 3, 5): "geopotential_height",
    (0, 3, 8): "sea_level_pressure_anomaly",
    (0, 3, 9): "geopotential_height_anomaly",
    (0, 4, 7): "downward_shortwave_flux",
    (0, 6, 1): "total_cloud_cover",
    (0, 6, 3): "low_cloud_cover",
    (0, 6, 4): "medium_cloud_cover",
    (0, 6, 5): "high_cloud_cover",
    (0, 15, 3): "vertically_integrated_liquid",
    (0, 15, 192): "echo_top_height",
    (0, 19, 2): "thunder_probability",
    (0, 193, 0): "tornado_likelihood",
    (0, 193, 1): "lightning_activity",
    (10, 0, 3): "significant_wave_height",
    (10, 0, 10): "wave_direction",
    (10, 0, 11): "wave_period",
    2: "sea_level_pressure_mean",
    7: "geopotential_height_mean",
    11: "temperature_mean",
    25: "temperature_anomaly_mean",
    26: "sea_level_pressure_anomaly_mean",
    27: "geopotential_height_anomaly_mean",
    33: "wind_u_mean",
    34: "wind_v_mean",
    52: "relative_humidity_mean",
    61: "precipitation_sum",
    140: "geopotential_height_large_anomaly_probability",
    141: "sea_level_pressure_spread",
    142: "geopotential_height_spread",
    143: "temperature_spread",
}


def expected_name(record):
    name = STEMS[record.codes]
    if record.surface_type == 103:
        name += f"_{record.level:g}m".replace(".", "p")
    if record.surface_type == 201:
        name += f"_tank_{record.level:g}"
    if record.derived is not None:
        name += {0: "_mean", 4: "_spread", 5: "_large_anomaly_probability"}[record.derived]
    if record.derived is not None or record.edition == 1:
        name += f"_{record.period // np.timedelta64(1, 'D')}d"
    return name


def products():
    """Yield a case for each product. One of each shape is quick, and the rest are integration tests."""
    quick = (
        "radar_echo_top",
        "tornado_nowcast",
        "epsg_japan_surface",
        "epsg_japan_pressure",
        "eps1_statistics",
    )
    with_tests_of_their_own = ("eps1_guidance", "radar_250m", "nowcast_250m")
    for name in PRODUCTS:
        if name in quick:
            yield name
        elif name not in with_tests_of_their_own:
            yield pytest.param(name, marks=pytest.mark.integration)


@pytest.mark.parametrize("product", list(products()))
def test_product(product, inbox, stores):
    run = RUN + timedelta(hours=6) if product.startswith("epst") else RUN
    few = {"codes": [TEMPERATURE, RAIN]} if product.startswith("gsm_global") else LESS.get(product, {})
    files = generate(product, run, inbox, shuffle=True, **few)
    load(inbox, stores)
    dataset = open_store(stores, product)
    times = ("time",) if OBSERVATIONS.fullmatch(product) else ("init_time", "lead_time")
    slots = (*times, "member") if product.startswith(ENSEMBLES) else times
    assert dataset.present.dims == slots
    assert (stores / f"{product}_latest.zarr").exists() == (len(times) == 2 and product not in WITHOUT_VIEW)
    check_attributes(dataset)

    shards, present = {}, xr.zeros_like(dataset.present)
    for file in files:
        for field, record in zip(jma_ingest.read_grib(file), eccodes_fields(file), strict=True):
            if record.longitude.size == dataset.longitude.size:  # else it is the other grid of the file
                assert re.fullmatch(expected_name(record), field.variable)
                labels = (
                    (record.valid_time,)
                    if len(times) == 1
                    else (record.reference_time, record.valid_time - record.reference_time)
                )
                shards.setdefault((field.variable, labels), []).append(record)
    assert shards
    for (name, labels), records in shards.items():
        when = dict(zip(times, labels, strict=True))
        stored = dataset[name].sel(when).load()
        on_levels = records[0].surface_type == 100
        field_dimensions = ("level", *GRID) if on_levels else GRID
        assert dataset[name].dims == slots + field_dimensions
        covers_period = records[0].period is not None or name == "total_precipitation"
        # None of CF's cell methods describes the chance of thunder within a period.
        assert ("cell_methods" in stored.attrs) == (covers_period and name != "thunder_probability")
        if f"{name}_period" in dataset:
            assert dataset[f"{name}_period"].sel(when) == records[0].period
        expected = xr.full_like(stored, np.nan)
        for record in sorted(records, key=lambda record: record.latitude[0]):  # the north has the equator
            member = {} if record.member is None else {"member": record.member}
            top = int(np.abs(dataset.latitude.values - record.latitude[0]).argmin())
            rows = slice(top, top + record.latitude.size)
            np.testing.assert_allclose(dataset.latitude.values[rows], record.latitude, atol=2e-6)
            np.testing.assert_allclose(dataset.longitude.values, record.longitude, atol=2e-6)
            expected.sel(member | ({"level": record.level} if on_levels else {})).values[rows] = record.values
            present.loc[when | member] = True
        assert stored.values.tobytes() == expected.values.tobytes(), (name, labels)
    np.testing.assert_array_equal(dataset.present, present)
    if PRODUCTS[product].variables:
        assert {name for name, _ in shards} <= set(PRODUCTS[product].variables)

    position = tuple(dataset.get_index(dimension).get_loc(label) for dimension, label in when.items())
    spec = {"driver": "zarr3", "kvstore": {"driver": "file", "path": str(stores / f"{product}.zarr" / name)}}
    assert tensorstore.open(spec).result()[position].read().result().tobytes() == stored.values.tobytes()
    if (stores / f"{product}_latest.zarr").exists():
        check_view(dataset, open_store(stores, f"{product}_latest"), stamp(run))


def check_attributes(dataset):
    assert dataset.attrs["format_version"] == 2
    assert "Japan Meteorological Agency" in dataset.attrs["attribution"]
    assert (
        "SYNTHETIC" in dataset.attrs["source"] or "statistics" in dataset.attrs["title"]
    )  # GRIB1 has no mark
    assert (dataset.latitude.diff("latitude") < 0).all()
    assert dataset.latitude.units == "degrees_north"
    assert dataset.longitude.units == "degrees_east"
    for variable in (variable for variable in dataset.data_vars.values() if "latitude" in variable.dims):
        assert variable.dtype == np.float32
        assert {"units", "long_name", "japanese_name", "grib_edition"} <= variable.attrs.keys()
        assert dataset[variable.attrs["grid_mapping"]].attrs["grid_mapping_name"] == "latitude_longitude"
    if "lead_time" in dataset.dims:
        assert (dataset.valid_time == dataset.init_time + dataset.lead_time).all()


def check_view(runs, latest, run):
    check_attributes(latest)
    assert set(latest.data_vars) == set(runs.data_vars) - {"total_precipitation", "status_words"}
    newest = runs.sel(init_time=run)
    lead = newest.lead_time[newest.present.any(set(newest.present.dims) - {"lead_time"})].values[-1]
    for name, variable in latest.data_vars.items():
        assert variable.dims == ("valid_time", *runs[name].dims[2:])
        assert latest.source_run.sel(valid_time=run + lead, element=name) == run
        assert (
            variable.sel(valid_time=run + lead).values.tobytes()
            == newest[name].sel(lead_time=lead).values.tobytes()
        )


@pytest.mark.integration
def test_radar_250m(inbox, stores):
    (file,) = generate("radar_250m", RUN, inbox)
    load(inbox, stores)
    dataset = open_store(stores, "radar_250m")
    check_attributes(dataset)
    assert dataset.precipitation_rate.sizes == {"time": 1, "latitude": 13440, "longitude": 10240}
    expected = np.full((13440, 10240), np.nan, np.float32)
    for tile in sorted(eccodes_fields(file), key=lambda tile: tile.values.size):
        scale = 160 // len(tile.values)
        top, left = int((48 - tile.latitude[0]) * 3) * 160, int((tile.longitude[0] - 118) * 2) * 160
        expected[top : top + 160, left : left + 160] = np.kron(
            tile.values, np.ones((scale, scale), np.float32)
        )
    assert np.array_equal(dataset.precipitation_rate.values[0].view(np.uint32), expected.view(np.uint32))


def test_nowcast_250m(inbox, stores, config):
    (file,) = generate("nowcast_250m", RUN, inbox, leads=hours(0, 0.5, 1), shuffle=True)
    load(inbox, stores, config("[select]\nbox = { north = 37, south = 35, west = 139, east = 141 }"))
    dataset = open_store(stores, "nowcast_250m")
    check_attributes(dataset)
    names = {(0, 1, 203): "precipitation_rate", (0, 1, 214): "precipitation_error_class"}
    expected = {name: np.full((13, 960, 640), np.nan, np.float32) for name in names.values()}
    for tile in sorted(eccodes_fields(file), key=lambda tile: tile.values.size):
        scale, lead = 160 // len(tile.values), (tile.valid_time - stamp(RUN)) // np.timedelta64(5, "m")
        top, left = int((37 - tile.latitude[0]) * 3) * 160, int((tile.longitude[0] - 139) * 2) * 160
        cells = tile.values.repeat(scale, 0).repeat(scale, 1)
        expected[names[tile.codes]][lead, top : top + 160, left : left + 160] = cells
    for name, values in expected.items():
        assert np.nanmax(values) > 1
        assert dataset[name].values.tobytes() == values.tobytes()
    latest = open_store(stores, "nowcast_250m_latest")
    assert latest.precipitation_rate.values.tobytes() == expected["precipitation_rate"].tobytes()


def test_eps1_guidance(inbox, stores):
    (file,) = generate("eps1_guidance", RUN, inbox)
    load(inbox, stores)
    dataset = open_store(stores, "eps1_guidance").load()
    assert dataset.temperature_anomaly.dims == (
        "init_time",
        "lead_time",
        "window",
        "method",
        "region",
        "member",
    )
    assert dataset.temperature_above_normal_probability_mean.dims == (
        "init_time",
        "lead_time",
        "window",
        "region",
    )
    assert dataset.present.dims == ("init_time", "lead_time", "region", "member")
    assert dataset.region[dataset.present.any(["init_time", "lead_time", "member"])].values.tolist() == [
        1,
        20,
        34,
    ]
    assert dataset.temperature_anomaly.units == "K"
    assert dataset.region_name.sel(region=34).item() == "沖縄地方"
    names = {v.guidance_element: name for name, v in dataset.data_vars.items() if not name.endswith("_mean")}
    assert len(names) == 15
    for text in members_of(file).values():
        for cells in list(csv.reader(text.decode().splitlines()))[1::7]:
            _, _, _, year, month, day, window, region, element, method, *values = map(int, cells[:-1])
            if element != -9999:
                lead = np.datetime64(f"{year}-{month:02}-{day:02}") - np.datetime64(RUN.date())
                labels = {"init_time": stamp(RUN), "lead_time": lead, "window": window, "region": region}
                labels |= {"method": method} if element < 10 else {}
                found = np.r_[
                    dataset[f"{names[element]}_mean"].sel(labels).item(), dataset[names[element]].sel(labels)
                ]
                expected = np.where(
                    np.array(values) == -9999,
                    np.nan,
                    np.array(values) / (10 if element in (1, 4, 5, 6) else 1),
                )
                np.testing.assert_array_equal(found, expected.astype(np.float32))


def test_the_products_page_lists_every_store():
    page = (Path(__file__).parents[2] / "docs/products.md").read_text()
    assert [name for name in PRODUCTS if f"`{name}`" not in page] == []


def test_a_slice_takes_the_rows_at_its_ends(inbox, stores):
    (file,) = generate("msm_surface", RUN, inbox, leads=[timedelta(0)], codes=[TEMPERATURE])
    load(file, stores)
    rows = open_store(stores, "msm_surface").latitude
    assert rows.sel(latitude=slice(43.05, 42.9)).values.tolist() == [43.05, 43.0, 42.95, 42.9]
    assert rows.values.tolist() == [float(f"{47.6 - 0.05 * row:.2f}") for row in range(505)]
    np.testing.assert_array_equal(jma_ingest.read_grib(file)[0].latitude, rows)


@pytest.mark.parametrize(
    ("product", "variable", "meaning"),
    [
        ("radar_1km", "precipitation_rate", "260 is 256 mm/h or more"),
        ("radar_echo_top", "echo_top_height", "15 is 14 km or more"),
        ("radar_vil", "vertically_integrated_liquid", "301 is 300 kg/m2 or more"),
        ("landslide_risk", "landslide_risk", "Do not rank them by number"),
        ("soil_water", "soil_water_index_tank_2", "Negative values are as delivered"),
        ("epsg_statistics", "temperature_mean_5d", "Corrected by JMA"),
        ("epsg_statistics", "wind_u_mean_5d", "Not corrected"),
        ("eps1_members", "temperature_2m", "Not corrected"),
        (
            "eps1_statistics",
            "geopotential_height_large_anomaly_probability_7d",
            "half the standard deviation",
        ),
    ],
)
def test_attributes_say_what_the_values_mean(inbox, product, variable, meaning):
    datasets = [xr.open_dataset(file, engine="jma") for file in generate(product, RUN, inbox)]
    (comment,) = {dataset[variable].comment for dataset in datasets if variable in dataset}
    assert meaning in comment
