"""ecCodes reads what the low-level writers were given."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import eccodes
import numpy as np
import pytest

from jma_ingest.synthetic import SYNTHETIC_SUBCENTRE, grib1
from jma_ingest.synthetic.grib2 import Field, Grid, message
from jma_ingest.synthetic.packing import Complex, RunLength, Simple
from tests.oracle import eccodes_fields, single_messages

TIME = datetime(2000, 2, 28, 12, tzinfo=UTC)
HOUR = timedelta(hours=1)
GRID = Grid(23, 38, 10, -12, 100, 137)
VALUES = np.random.default_rng(0).uniform(-20, 20, (23, 38))
VALUES[12:15] = 3  # groups of no width
GAPPY = np.where(VALUES > 17, np.nan, VALUES)
GAPPY[0, 0] = GAPPY[3:10] = np.nan  # whole groups, and before the first value
FIELD = Field((0, 0, 0), GRID, VALUES)


@pytest.fixture
def read(tmp_path):
    def read(data):
        (tmp_path / "file").write_bytes(data)
        return list(eccodes_fields(tmp_path / "file"))

    return read


def keys(data, *names):
    handle = eccodes.codes_new_from_message(next(single_messages(data)))
    try:
        return [eccodes.codes_get_array(handle, name).squeeze().tolist() for name in names]
    finally:
        eccodes.codes_release(handle)


def assert_packed(decoded, values, bits):
    np.testing.assert_allclose(decoded, values, rtol=1e-7, atol=40 / (2**bits - 1))


@pytest.mark.parametrize("values", [VALUES, GAPPY], ids=["whole", "gappy"])
@pytest.mark.parametrize(
    "packing",
    [
        *(Simple(bits) for bits in (1, 7, 12, 16, 25, 31, 32)),
        *(Simple(12, decimal) for decimal in (-1, 2)),
        *(
            Complex(order, uneven=u, missing=m)
            for order in (0, 1, 2)
            for u in (False, True)
            for m in (0, 1, 2)
        ),
        Complex(bits=24, decimal=1),
        Complex(group=1),
    ],
    ids=repr,
)
def test_scaled_packings(read, packing, values):
    (record,) = read(message(TIME, [replace(FIELD, values=values, packing=packing)]))
    assert_packed(record.values, values, packing.bits)


@pytest.mark.parametrize("value", [2.5, np.nan])
@pytest.mark.parametrize(
    "packing", [Simple(0), Simple(), Complex(), Complex(0), Complex(missing=1)], ids=repr
)
def test_constant_fields(read, packing, value):
    values = np.full(VALUES.shape, value)
    (record,) = read(message(TIME, [replace(FIELD, values=values, packing=packing)]))
    np.testing.assert_array_equal(record.values, values)


def test_complex_packing_has_jmas_layout():
    data = message(TIME, [replace(FIELD, packing=Complex())])
    layout = {
        "bitsPerValue": 14,
        "numberOfBitsUsedForTheGroupWidths": 4,
        "referenceForGroupLengths": 32,
        "numberOfBitsForScaledGroupLengths": 1,
        "orderOfSpatialDifferencing": 2,
        "numberOfOctetsExtraDescriptors": 2,
    }
    assert keys(data, *layout) == list(layout.values())


@pytest.mark.parametrize("bits", [4, 8, 16])
@pytest.mark.parametrize("rows", [22, 23])
def test_run_length(read, bits, rows):
    values = np.select([np.isnan(GAPPY), GAPPY > 5, GAPPY > -5], [np.nan, 0.5, 12], 0)[:rows]
    packing = RunLength((0, 120, 5), decimal=1, bits=bits)
    (record,) = read(message(TIME, [Field((0, 1, 201), replace(GRID, rows=rows), values, packing=packing)]))
    np.testing.assert_array_equal(record.values, values)


@pytest.mark.parametrize("scanning", range(0, 256, 16), ids=hex)
def test_scanning_modes(read, scanning):
    data = message(TIME, [replace(FIELD, values=GAPPY, grid=replace(GRID, scanning=scanning))])
    (record,) = read(data)
    assert_packed(record.values, GAPPY, 12)
    np.testing.assert_allclose(record.latitude, GRID.latitude)
    np.testing.assert_allclose(record.longitude, GRID.longitude)


@pytest.mark.parametrize("scanning", [mode for mode in range(0, 256, 16) if mode & 0x30 != 0x30], ids=hex)
def test_eccodes_puts_each_value_at_its_own_coordinates(scanning):
    """The oracle undoes the scanning itself; this asks ecCodes' iterator instead."""
    values = GRID.latitude[:, None] * 100 + GRID.longitude
    data = message(TIME, [replace(FIELD, values=values, grid=replace(GRID, scanning=scanning))])
    if scanning & 0x10:  # the iterator ignores this flag, but ecCodes can undo it for rows
        handle = eccodes.codes_new_from_message(data)
        eccodes.codes_set(handle, "swapScanningAlternativeRows", 1)
        data = eccodes.codes_get_message(handle)
        eccodes.codes_release(handle)
    latitude, longitude, decoded = np.reshape(keys(data, "latLonValues"), (-1, 3)).T
    np.testing.assert_allclose(decoded, latitude * 100 + longitude)


@pytest.mark.parametrize(
    ("template", "labels"),
    [
        (0, {}),
        (1, {"member": -3}),
        (2, {"derived": 4}),
        (8, {"period": 6 * HOUR}),
        (9, {"period": 6 * HOUR, "threshold": 1}),
        (11, {"period": 30 * HOUR, "member": 3}),
        (12, {"period": 48 * HOUR, "derived": 5}),
        *((local, {"period": HOUR / 6, "template": local}) for local in (50008, 50009, 50011)),
    ],
)
def test_product_templates(read, template, labels):
    field = replace(FIELD, lead=30 * HOUR, **labels)
    data = message(TIME, [field], status=1)
    (record,) = read(data)
    assert int.from_bytes(data[116:118]) == template
    assert record.member == field.member
    assert record.derived == field.derived
    assert record.period == field.period
    assert record.valid_time == np.datetime64("2000-02-29T18")
    assert keys(data, "subCentre", "productionStatusOfProcessedData") == [SYNTHETIC_SUBCENTRE, 1]


def test_a_bitmap_is_written_once(read):
    field = replace(FIELD, values=GAPPY)
    data = message(TIME, [field, FIELD, field]) + message(TIME, [replace(field, bitmap="previous")])
    assert data.count(b"\0\0\0\x06\x06\xfe") == 2
    for record, values in zip(read(data), [GAPPY, VALUES, GAPPY, GAPPY], strict=True):
        assert_packed(record.values, values, 12)


@pytest.mark.parametrize("factor", [1, 1e-4, 1e5])
@pytest.mark.parametrize("values", [VALUES, GAPPY + 21], ids=["whole", "gappy"])
@pytest.mark.parametrize("packing", [Simple(), Simple(7, 1), Simple(16, -1)], ids=repr)
def test_grib1(read, packing, values, factor):
    field = grib1.Field(11, replace(GRID, scanning=0x40), values * factor, 2, 8, 100, 850, packing=packing)
    (record,) = read(grib1.message(TIME, field))
    assert_packed(record.values / np.float64(factor), values, packing.bits)
    assert record.codes == 11
    assert record.level == 850
    assert record.period == timedelta(7)
    assert record.valid_time == np.datetime64("2000-03-07T12")
    np.testing.assert_allclose(record.latitude, GRID.latitude)


def test_ibm_floats_round_down():
    assert grib1.ibm_float(-118.625) == (bytes.fromhex("c276a000"), -118.625)
    assert grib1.ibm_float(-15.99999999) == (bytes.fromhex("c2100000"), -16)
