"""One flipped bit gives an error, the right value or NaN, and never another number."""

import random
import re
import shutil
import warnings
from collections import Counter

import numpy as np
import pytest
import tensorstore
import xarray as xr

from jma_ingest.errors import StoreError
from tests import small
from tests.processes import SOAK, call
from tests.stores import load

MODEL, VIEW, RADAR = "epsg_japan_surface.zarr", "epsg_japan_surface_latest.zarr", "radar_1km.zarr"
FILES = {
    "model shard": f"{MODEL}/temperature_2m/c.0.1.0.0.0",
    "radar shard": f"{RADAR}/precipitation_rate/c.1.0.0",
    "present": f"{RADAR}/present/c.0",
    "period": f"{VIEW}/precipitation_period/c.0",
    "source_run": f"{VIEW}/source_run/c.0.0",
    "time": f"{RADAR}/time/c.0",
    "latitude": f"{RADAR}/latitude/c.0",
    "names": f"{RADAR}/site/c.0",
    "manifest": f"{MODEL}/present/shards.0.0.0",
    "layout": f"{MODEL}/crs/layout.json",
    "spare layout": f"{RADAR}/present/layout.json",
    "array metadata": f"{RADAR}/precipitation_rate/zarr.json",
    "root metadata": f"{RADAR}/zarr.json",
}


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    (folder / "settings.toml").write_text(small.SETTINGS)
    files = [small.frame(folder, 0), small.frame(folder, 1), small.ensemble(folder, 0, [0, 3, 6])]
    load(files, folder / "stores", folder / "settings.toml")
    return folder / "stores"


def with_xarray(store, _):
    with warnings.catch_warnings(action="ignore"):
        return {name: array.values for name, array in xr.open_zarr(store, chunks=None).variables.items()}


def with_tensorstore(store, array):
    spec = {"driver": "zarr3", "kvstore": f"file://{store}/{array}"}
    return {array: tensorstore.open(spec).result().read().result()}


def is_right_or_missing(found, expected):
    """Damaged metadata may also cut an array short, or leave its times undecoded; both are plain to see."""
    if found.dtype.kind == "i" and expected.dtype.kind in "Mm":
        expected = expected.astype(f"{expected.dtype.kind}8[s]").astype("i8")
    common = tuple(slice(min(sizes)) for sizes in zip(found.shape, expected.shape, strict=True))
    found, expected = found[common], expected[common]
    fill = {"b": False, "i": -1}.get(found.dtype.kind, "")
    missing = np.isnan(found) if found.dtype.kind in "fMm" else found == fill
    return bool(((found == expected) | missing).all())


@pytest.mark.soak
@pytest.mark.parametrize("kind", FILES)
def test_a_flipped_bit(sound, stores, kind):
    shutil.copytree(sound, stores)
    path = stores / FILES[kind]
    store, original = stores / FILES[kind].split("/")[0], path.read_bytes()
    array = {"names": "time", "root metadata": "precipitation_rate"}.get(kind, path.parent.name)
    point = "point", store, "--lat", 37, "--lon", 138
    expected = {reader: reader(store, array) for reader in (with_xarray, with_tensorstore)}
    table = call(*point)
    # Zarr has no checksum for JSON, and a date with another digit is still a date. The manual says so.
    epochs = [range(*found.span()) for found in re.finditer(rb"1970-01-01 00:00:00", original)]
    chance, seen = random.Random(kind), Counter()
    for _ in range(1000 if SOAK else 12):
        at, bit = divmod(chance.randrange(8 * len(original)), 8)
        path.write_bytes(original[:at] + bytes([original[at] ^ 1 << bit]) + original[at + 1 :])
        for reader, arrays in expected.items():
            try:
                found = reader(store, array)
            except Exception:
                seen[f"{reader.__name__} refused"] += 1
                continue
            wrong = [
                name
                for name in arrays
                if name in found and not is_right_or_missing(found[name], arrays[name])
            ]
            in_epoch = wrong == ["time"] and any(at in epoch for epoch in epochs)
            if in_epoch:
                seen["times shifted"] += 1
            assert not wrong or in_epoch, (at, bit, original[max(at - 30, 0) : at + 30])
        try:
            assert call(*point) == table
        except StoreError as error:
            assert str(path) in str(error)
            seen["point refused"] += 1
    print(kind, dict(seen))
    if kind.endswith("shard"):
        for name in ("with_xarray", "with_tensorstore", "point"):
            assert seen[f"{name} refused"] > 5, name
