"""Write GRIB edition 1, with one simply packed field in each message."""

import math
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from jma_ingest.synthetic.grib2 import DAY, TOKYO
from jma_ingest.synthetic.grid import Grid, Values
from jma_ingest.synthetic.octets import bit_string, signed, unsigned
from jma_ingest.synthetic.packing import Simple, quantise

MEAN, SUM = 3, 4  # Code table 5 numbers the kinds of period.
SEA_LEVEL = 102  # Code table 3 numbers the types of level.


@dataclass(frozen=True, eq=False)
class Field:
    """A field holds the values and the labels of one message."""

    parameter: int
    grid: Grid
    values: Values
    p1: int = 0
    """In JMA's files, `p1` is the first day of the period and `p2` is the last."""
    p2: int = 0
    level_type: int = 1
    """In code table 3, 1 is the ground, 100 is a pressure in hPa and 102 is sea level."""
    level: int = 0
    time_range: int = MEAN
    time_unit: int = DAY
    packing: Simple = Simple()  # noqa: RUF009 (frozen)


def ibm_float(value: float) -> tuple[bytes, float]:
    """Return the greatest IBM single that does not exceed `value`, both as octets and as a number.

    An IBM single is a sign bit, a power of 16 in 7 bits with a bias of 64, and a fraction in 24 bits.
    """
    if not value:
        return bytes(4), 0.0
    _, binary_exponent = math.frexp(value)
    exponent = max(math.ceil(binary_exponent / 4), -64)
    fraction = math.floor(math.ldexp(value, 24 - 4 * exponent))
    if fraction == -(2**24):  # Rounding down has carried into the next hexadecimal digit.
        exponent += 1
        fraction = -(2**20)
    sign = 0x80 if value < 0 else 0
    octets = unsigned(sign | (exponent + 64)) + unsigned(abs(fraction), 3)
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
    century, year = divmod(year - 1, 100)  # GRIB1 counts 2000 as year 100 of the 20th century.
    return b"".join([
        unsigned(28, 3) + bytes([3, TOKYO, 255, 255, 0xC0 if masked else 0x80]),
        bytes([field.parameter, field.level_type]) + unsigned(field.level, 2),
        bytes([year + 1, *month_to_minute, field.time_unit, field.p1, field.p2, field.time_range]),
        bytes([0, 0, 0, century + 1, 0]) + signed(field.packing.decimal, 2),
    ])  # fmt: skip


def _grid_section(grid: Grid) -> bytes:
    lat1, lon1, lat2, lon2 = (signed(round(degrees * 1000), 3) for degrees in grid.corners)
    dx, dy = (unsigned(round(degrees * 1000), 2) for degrees in grid.steps)
    head = unsigned(32, 3) + bytes([0, 255, 0]) + unsigned(grid.columns, 2) + unsigned(grid.rows, 2)
    return head + lat1 + lon1 + b"\x80" + lat2 + lon2 + dx + dy + unsigned(grid.scanning) + bytes(4)


def _padded_section(content: bytes, used_bits: int) -> bytes:
    """Return a section padded to an even length, whose octet 4 says how many bits are unused."""
    content += bytes(len(content) % 2)
    return unsigned(len(content) + 4, 3) + unsigned(8 * len(content) - used_bits) + content
