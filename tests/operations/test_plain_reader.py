"""`verify` reads the stores with zarr-python too, which shows a fault that our writer and reader share."""

import pytest

from jma_ingest.synthetic import generate, guidance_csv
from jma_ingest.zarr_io import metadata
from tests import small
from tests.deliveries import MEPS, RADAR_TAR, RUN, hours, write
from tests.processes import call
from tests.stores import load


def test_every_kind_of_store_reads_the_same(inbox, stores, samples):
    generate("eps1_members", RUN, inbox, leads=hours(24), members=[0])
    name, text = guidance_csv(RUN, 1, leads=hours(0))
    write(inbox / name, text.encode())
    load([inbox, samples / RADAR_TAR, samples / MEPS], stores)
    call("series", "radar_echo_top", "--stores", stores)
    assert "0 faults" in call("verify", "--stores", stores)


@pytest.mark.parametrize("command", ["verify", "repair"])
def test_metadata_that_names_the_wrong_byte_order(inbox, stores, small_config, monkeypatch, command):
    monkeypatch.setitem(metadata._BYTES, "configuration", {"endian": "big"})
    load([small.frame(inbox, 0), small.ensemble(inbox, 0, [3])], stores, small_config)
    call("series", "radar_1km", "--stores", stores)
    said = call(command, "--stores", stores, status=1)
    for array in (
        "radar_1km.zarr/precipitation_rate",
        "radar_1km.zarr/time",
        "radar_1km_series.zarr/precipitation_rate",
        "epsg_japan_surface.zarr/precipitation_period",
        "epsg_japan_surface_latest.zarr/temperature_2m",
    ):
        assert f"{array}: zarr-python" in said


def test_metadata_that_zarr_python_refuses(inbox, stores, small_config, monkeypatch):
    monkeypatch.setitem(metadata._ZSTD, "name", "zstandard")
    load(small.frame(inbox, 0), stores, small_config)
    assert "cannot open it" in call("verify", "--stores", stores, status=1)
