from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

import jma_ingest
from jma_ingest.errors import CorruptError, TruncatedError, UnsupportedError
from jma_ingest.formats.names import parse_name
from jma_ingest.synthetic.grib2 import Field, Surface, message
from jma_ingest.synthetic.packing import Complex, RunLength, Simple
from tests.deliveries import RAIN, RUN, TEMPERATURE, write
from tests.oracle import eccodes_fields
from tests.small import GRID

VALUES = np.random.default_rng(0).normal(280, 9, (6, 8))
HOLED = np.where(VALUES > 284, np.nan, VALUES)
FIELD = Field(TEMPERATURE, GRID, VALUES)
GOOD = message(RUN, [FIELD])
DAY = timedelta(days=1)


@pytest.fixture
def read(tmp_path):
    return lambda content: jma_ingest.read_grib(write(tmp_path / "file", content))


@pytest.mark.parametrize("scanning", range(0, 256, 16))
def test_packings_and_scanning_modes_against_eccodes(read, tmp_path, scanning):
    packings = [Simple(bits) for bits in (0, 1, 12, 32)] + [Simple(16, 2), Simple(8, -1)]
    packings += [
        Complex(order, group=5, uneven=True, missing=missing) for order in range(3) for missing in range(3)
    ]
    packings += [RunLength(tuple(range(270, 280)), bits=bits) for bits in (8, 16)]  # ecCodes refuses padding
    grid = replace(GRID, scanning=scanning)
    ours = read(
        message(
            RUN, [Field(TEMPERATURE, grid, values, packing=p) for p in packings for values in (VALUES, HOLED)]
        )
    )
    for field, expected in zip(ours, eccodes_fields(tmp_path / "file"), strict=True):
        assert field.values.tobytes() == expected.values.tobytes()
        assert field.latitude[[0, -1]].tolist() == [40, 35]
        assert field.longitude[[0, -1]].tolist() == [135, 142]


@pytest.mark.parametrize(
    ("labels", "name"),
    [
        ({"surface": Surface.height(1.5)}, "temperature_1p5m"),
        ({"surface": Surface.pressure(850)}, "temperature"),
        ({}, "temperature_surface"),
        (
            {"surface": Surface.pressure(850), "derived": 4, "period": 5 * DAY, "lead": 6 * DAY},
            "temperature_spread_5d",
        ),
        ({"surface": Surface.height(2), "derived": 0}, "temperature_2m_mean"),
        ({"codes": RAIN, "period": DAY, "lead": 2 * DAY}, "precipitation"),
        ({"codes": RAIN, "period": 2 * DAY, "lead": 2 * DAY}, "total_precipitation"),
        (
            {"codes": RAIN, "period": DAY, "lead": 2 * DAY, "threshold": 10},
            "precipitation_probability_above_10",
        ),
        ({"codes": (0, 200, 7), "surface": Surface(201, 0, 2)}, "param_0_200_7_surface201_2"),
    ],
)
def test_variable_names(read, labels, name):
    assert read(message(RUN, [replace(FIELD, **labels)]))[0].variable == name


def test_members_are_signed_and_any_control_is_zero(read):
    control = bytearray(message(RUN, [replace(FIELD, member=0, control_type=0)]))
    control[109 + 35] = 9
    content = message(RUN, [replace(FIELD, member=member) for member in (3, -3)]) + control
    assert [field.member for field in read(content)] == [3, -3, 0]


def test_a_bitmap_carries_across_messages_padding_and_bulletin_headers(read):
    first, second = (
        message(RUN, [replace(FIELD, values=HOLED, bitmap=bitmap)]) for bitmap in ("own", "previous")
    )
    fields = read(
        b"\x01\r\r\n001\r\r\nHHXA50 RJTD 101200\r\r\n"
        + first
        + bytes(5000)
        + b"\r\r\n\x03"
        + second
        + bytes(3)
    )
    assert [np.isnan(field.values).tolist() for field in fields] == [np.isnan(HOLED).tolist()] * 2
    with pytest.raises(CorruptError, match="previous bitmap"):
        read(second)


def patched(offset, octets):
    return GOOD[:offset] + octets + GOOD[offset + len(octets) :]


@pytest.mark.parametrize(
    ("content", "error", "cause"),
    [
        (b"", TruncatedError, "no GRIB message"),
        (GOOD[:-1], TruncatedError, "has only"),
        (GOOD + b"GR", TruncatedError, "where a message begins"),
        (GOOD[:-1] + b"8", CorruptError, "7777"),
        (GOOD + patched(0, b"GRIP"), CorruptError, "not a GRIB message"),
        (patched(7, b"\x03"), UnsupportedError, "edition 3"),
        (patched(30, b"\x0d"), CorruptError, "no such time"),
        (patched(37 + 12, b"\x00\x1e"), UnsupportedError, r"template 3\.30"),
        (patched(37 + 33, b"\x09"), CorruptError, "cannot have 48 points"),
        (patched(37 + 71, b"\x40"), CorruptError, "scanning mode"),
        (patched(109 + 7, b"\x00\x0f"), UnsupportedError, r"field 1, offset 109: product template 4\.15"),
        (patched(109 + 17, b"\x03"), UnsupportedError, "time unit 3"),
        (patched(143 + 9, b"\x00\x29"), UnsupportedError, r"template 5\.41"),
        (patched(143 + 19, b"\x10"), CorruptError, "do not fit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors_are_told_apart(read, content, error, cause):
    with pytest.raises(error, match=cause):
        [field.values for field in read(content)]


@pytest.mark.parametrize(
    "name",
    [
        "Z_C_RJTD_20240110120000_A_grib2.bin",
        "z__c_rjtd_20240110120000_a_GRIB2.BIN.GZ",
        "Z__C_RJTD_20240110120000_A_grib2 (1).bin.xz",
        "Z__C_RJTD_20240110120000_A_grib2.bin (12).bz2",
        "Z__C_RJTD_20240110120000_A_grib2.bin.1",
        "Z__C_RJTD_20240110120000_A_grib2.bin.gz.12",
        "Z__C_RJTD_20240110120000_A_grib2.bin.2.gz",
        "W_jp-JMA-tokyo,MODEL,JMA+gsm+gpv,C_RJTD_20240110120000_A_grib2.bin",
        "W_jp-JMA-tokyo,MODEL,JMA+gsm+gpv_C_RJTD_20240110120000_A_grib2.bin.1",
    ],
)
def test_names_of_copies(name):
    parsed = parse_name(name)
    assert parsed.time == RUN.timestamp()
    assert parsed.tail.lower() == "a_grib2.bin"
