"""Stores as their readers see them: through plain xarray."""

import hashlib
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import jma_ingest


def load(paths, stores, config=None):
    """Load the files, check that none failed or was held, and return the report."""
    report = jma_ingest.load(paths, stores, config=config)
    assert report.ok, [str(outcome) for outcome in report.failed + report.held]
    return report


def refusal(paths, stores, config=None):
    """Load one bad file, check that it changes no store, and return the reason why it was refused."""
    before = contents(stores)
    (outcome,) = jma_ingest.load(paths, stores, config=config).failed
    assert contents(stores) == before
    return str(outcome)


def contents(stores):
    return {path: path.read_bytes() for path in Path(stores).glob("**/*.zarr/**/*") if path.is_file()}


def open_store(stores, name, **options):
    with warnings.catch_warnings(action="error"):
        return xr.open_zarr(Path(stores, f"{name}.zarr"), **({"chunks": None} | options))


def digest(values):
    return hashlib.sha256(np.ascontiguousarray(values, "<f4").tobytes()).hexdigest()


def present_part(dataset):
    present = dataset.present.load()
    along = [name for name in ("time", "valid_time", "init_time", "lead_time") if name in present.dims]
    return dataset.isel({name: present.any(set(present.dims) - {name}).values for name in along})


def snapshot(stores):
    """Read the present slots of every store into memory, and return them by the store's name."""
    names = sorted(
        str(path.relative_to(stores))[:-5]
        for path in Path(stores).glob("**/*.zarr")
        if ".work" not in path.parts
    )
    return {name: present_part(open_store(stores, name)).load() for name in names}


def assert_same(actual, expected):
    """Compare the present slots of two sets of stores. Each is given as a folder or as a snapshot."""
    actual, expected = (side if isinstance(side, dict) else snapshot(side) for side in (actual, expected))
    assert expected
    assert actual.keys() == expected.keys()
    for name in expected:
        xr.testing.assert_identical(actual[name], expected[name])


def assert_same_chunks(actual, expected):
    """Compare stores byte for byte, which is quicker for large ones. Both must have had the same files."""
    actual, expected = (
        {path.relative_to(stores): path.read_bytes() for path in Path(stores).glob("*.zarr/*/c.*")}
        for stores in (actual, expected)
    )
    assert expected
    assert [key for key in actual | expected if actual.get(key) != expected.get(key)] == []


def assert_same_values(actual, expected):
    """Compare stores without their attributes, which differ between format versions."""
    actual, expected = snapshot(actual), snapshot(expected)
    assert expected
    assert actual.keys() == expected.keys()
    for name in expected:
        xr.testing.assert_equal(actual[name], expected[name])


def leftovers(stores):
    """Return the staged files and the journals that commits have left behind."""
    return [path for folder in ("staging", "journals") for path in Path(stores, ".work", folder).glob("*")]
