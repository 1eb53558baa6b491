import json

import pytest
import xarray as xr

from jma_ingest.errors import CorruptError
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


def test_the_real_mosaic(samples):
    expected = json.loads((samples / "expected.json").read_text())[MOSAIC]["mosaic"]["sha256"]
    assert digest(xr.open_dataset(samples / MOSAIC, engine="jma").precipitation_rate) == expected


def test_values_are_decoded_only_when_asked_for(inbox, small_config):
    path = small.frame(inbox, 0)
    path.write_bytes(path.read_bytes()[:-6] + b"\xff\xff7777")
    opened = xr.open_dataset(path, engine="jma", config=small_config, chunks={})
    with pytest.raises(CorruptError, match=path.name):
        opened.compute()
