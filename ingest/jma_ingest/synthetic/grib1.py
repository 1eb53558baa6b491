"""Writes GRIB edition 1: one simply packed field to a message."""

import math
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from jma_ingest.synthetic.grib2 import DAY, TOKYO
from jma_ingest.synthetic.grid import Grid, Values
from jma_ingest.synthetic.octets import bit_string, signed, unsigned
from jma_ingest.synthetic.packing import Simple, quantise

MEAN, SUM = 3, 4


@dataclass(frozen=True, eq=False)
class Field:
    parameter: int
    grid: Grid
    values: Values
    p1: int = 0  # JMA's periods give their first and last day
    p2: int = 0
    level_type: int = 1  # code table 3: 1 ground, 100 pressure in hPa, 102 sea level
    level: int = 0
    time_range: int = MEAN  # code table 5
    time_unit: int = DAY
    packing: Simple = Simple()  # noqa: RUF009 (frozen)


def ibm_float(value: float) -> tuple[bytes, float]:
    """The greatest IBM single that does not exceed `value`, as octets and as a number."""
    if not value:
        return bytes(4), 0.0
    exponent = max(-(-math.frexp(value)[1] // 4), -64)
    fraction = math.floor(math.ldexp(value, 24 - 4 * exponent))
    if fraction == -(2**24):  # rounding down carried into the next hexadecimal digit
        exponent, fraction = exponent + 1, -(2**20)
    octets = unsigned((value < 0) << 7 | exponent + 64) + unsigned(abs(fraction), 3)
    return octets, math.ldexp(fraction, 4 * exponent - 24)


def message(reference_time: datetime, field: Field) -> bytes:
    values = field.grid.scan(field.values)
    present = ~np.isnan(values)
    masked = not present.all()
    body = _product_section(reference_time, field, masked) + _grid_section(field.grid)
    if masked:
        body += _padded_section(bytes(2) + np.packbits(present).tobytes(), 16 + present.size)

    bits = field.packing.bits
    scaled = values[present].astype(np.float64) * 10.0**field.packing.decimal
    octets, reference = ibm_float(float(scaled.min()) if scaled.size else 0.0)
    exponent, integers = quantise(scaled, reference, bits)
    data = signed(exponent, 2) + octets + unsigned(bits) + bit_string(integers, [bits])
    body += _padded_section(data, 56 + bits * integers.size)
    return b"GRIB" + unsigned(len(body) + 12, 3) + b"\1" + body + b"7777"


def _product_section(reference_time: datetime, field: Field, masked: bool) -> bytes:
    year, *month_to_minute = reference_time.utctimetuple()[:5]
    century, year = divmod(year - 1, 100)  # 2000 is year 100 of the 20th century
    return b"".join([
        unsigned(28, 3) + bytes([3, TOKYO, 255, 255, 0xC0 if masked else 0x80]),
        bytes([field.parameter, field.level_type]) + unsigned(field.level, 2),
        bytes([year + 1, *month_to_minute, field.time_unit, field.p1, field.p2, field.time_range]),
        bytes([0, 0, 0, century + 1, 0]) + signed(field.packing.decimal, 2),
    ])  # fmt: skip


def _grid_section(grid: Grid) -> bytes:
    lat1, lon1, lat2, lon2 = (signed(round(degrees * 1000), 3) for degrees in grid.corners)
    dx, dy = (unsigned(round(degrees * 1000), 2) for degrees in grid.steps)
    size = unsigned(32, 3) + bytes([0, 255, 0]) + unsigned(grid.columns, 2) + unsigned(grid.rows, 2)
    return size + lat1 + lon1 + b"\x80" + lat2 + lon2 + dx + dy + unsigned(grid.scanning) + bytes(4)


def _padded_section(content: bytes, used_bits: int) -> bytes:
    """Sections have an even length, and say in octet 4 how many bits that wastes."""
    content += bytes(len(content) % 2)
    return unsigned(len(content) + 4, 3) + unsigned(8 * len(content) - used_bits) + content
