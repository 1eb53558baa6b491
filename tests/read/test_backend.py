import json
import pickle

import psutil
import pytest
import xarray as xr

from jma_ingest import read_grib
from jma_ingest.errors import ChangedError, CorruptError
from jma_ingest.read.backend import JmaBackend
from jma_ingest.synthetic import generate
from tests import small
from tests.deliveries import MOSAIC, RADAR_TAR, RUN, hours
from tests.stores import digest, load, open_store


@pytest.mark.parametrize(
    "product",
    ["epsg_japan_surface", "epsg_japan_pressure", "eps1_statistics", "eps1_guidance", "radar_echo_top"],
)
def test_a_delivery_opens_as_its_store(inbox, stores, product):
    (file,) = generate(product, RUN, inbox, **({"leads": hours(0)} if product == "eps1_guidance" else {}))
    load(file, stores)
    with xr.open_dataset(file, engine="jma") as opened:
        first = {"lead_time": slice(4)} if "lead_time" in opened.dims else {}
        xr.testing.assert_identical(opened.isel(first), open_store(stores, product).isel(first))


def test_a_tar_needs_a_group(samples, stores):
    with pytest.raises(ValueError, match="radar_1km and radar_echo_top; name one with group="):
        xr.open_dataset(samples / RADAR_TAR, engine="jma")
    load(samples / RADAR_TAR, stores)
    opened, stored = (
        xr.open_dataset(samples / RADAR_TAR, engine="jma", group="radar_1km"),
        open_store(stores, "radar_1km"),
    )
    for cut in (
        {},
        {"time": 0, "latitude": [600, 400], "longitude": slice(1900, 1700, -3)},
        {"latitude": slice(0)},
    ):
        xr.testing.assert_identical(opened.isel(cut), stored.compute().isel(cut))


@pytest.mark.integration
def test_the_real_mosaic(samples):
    expected = json.loads((samples / "expected.json").read_text())[MOSAIC]["mosaic"]["sha256"]
    assert digest(xr.open_dataset(samples / MOSAIC, engine="jma").precipitation_rate) == expected


def test_values_are_decoded_only_when_asked_for(inbox, small_config):
    path = small.frame(inbox, 0)
    path.write_bytes(path.read_bytes()[:-6] + b"\xff\xff7777")
    opened = xr.open_dataset(path, engine="jma", config=small_config, chunks={})
    with pytest.raises(CorruptError, match=path.name):
        opened.compute()


def test_it_pickles_and_opens_again_after_close(inbox, small_config, monkeypatch):
    monkeypatch.chdir(inbox)
    with xr.open_dataset(
        small.frame(inbox, 3).name, engine="jma", config=small_config, cache=False
    ) as opened:
        pickled = pickle.dumps(opened)
    assert not [file for file in psutil.Process().open_files() if str(inbox) in file.path]
    monkeypatch.chdir("/")
    for dataset in (opened, pickle.loads(pickled)):
        assert (dataset.precipitation_rate[0] == small.frame_values(3)).all()
        dataset.close()
    small.frame(inbox, 3, modified=1000, values=small.frame_values(9))
    with pytest.raises(ChangedError, match="not as they were"):
        opened.load()


def test_a_file_overwritten_while_open_is_not_read(inbox, small_config):
    file = small.frame(inbox, 0, modified=1000)
    opened, (field,) = xr.open_dataset(file, engine="jma", config=small_config), read_grib(file)
    small.frame(inbox, 0, values=small.frame_values(9))
    for read in (opened.load, lambda: field.values):
        with pytest.raises(ChangedError, match=file.name):
            read()


def test_indices_at_and_beyond_the_ends(inbox, small_config):
    rain = xr.open_dataset(small.frame(inbox, 0), engine="jma", config=small_config).precipitation_rate
    assert rain.isel(latitude=slice(1, 2, -1)).values.shape == (1, 0, 8)
    for beyond in ({"time": 1}, {"latitude": [0, 6]}, {"longitude": -99}):
        with pytest.raises(IndexError):
            rain.variable.isel(beyond).load()


def test_it_takes_xarrays_decoding_options(inbox, small_config):
    file, options = small.ensemble(inbox, 0, [3]), {"engine": "jma", "config": small_config}
    assert xr.open_dataset(file, decode_times=False, **options).init_time.item() == RUN.timestamp()
    assert xr.open_dataset(file, decode_timedelta=False, **options).lead_time[1].item() == 3 * 3600
    assert "crs" in xr.open_dataset(file, decode_cf=False, **options).data_vars
    assert "precipitation" not in xr.open_dataset(file, drop_variables="precipitation", **options)


def test_it_does_not_claim_what_is_only_named_after_a_delivery(inbox, small_config):
    file = small.frame(inbox, 0)
    opened = xr.open_dataset(file, config=small_config)
    opened.to_zarr(f"{file}.zarr", zarr_format=2)
    opened.to_netcdf(f"{file}.nc")
    for copy in (f"{file}.zarr", f"{file}.nc"):
        assert not JmaBackend().guess_can_open(copy)
        xr.testing.assert_equal(xr.open_dataset(copy).precipitation_rate, opened.precipitation_rate)
