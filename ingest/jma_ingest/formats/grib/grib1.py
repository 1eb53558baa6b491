"""Read the one field of a GRIB1 message, which must be a regular grid in simple packing."""

from typing import Any, NamedTuple

import numpy as np

from jma_ingest import times
from jma_ingest.errors import CorruptError, UnsupportedError
from jma_ingest.formats.grib.field import (
    ABOVE_GROUND,
    GROUND,
    ISOBARIC,
    SEA_LEVEL,
    Field,
    Grid,
    Meaning,
    Simple,
    Span,
    Surface,
    make_grid,
)
from jma_ingest.formats.grib.messages import Message
from jma_ingest.formats.grib.octets import MISSING, Template
from jma_ingest.formats.grib.templates import EARTHS, duration
from jma_ingest.formats.source import Source
from jma_kernels.types import Scaling

TOKYO = 34

PRODUCT = Template(
    table="4",
    centre="5",
    grid="7",
    flags="8",
    parameter="9",
    level_type="10",
    level="11-12",
    year="13",
    month="14",
    day="15",
    hour="16",
    minute="17",
    unit="18",
    p1="19",
    p2="20",
    range="21",
    century="25",
    decimal="27-28 signed",
)
GRID = Template(
    representation="6",
    columns="7-8",
    rows="9-10",
    first_latitude="11-13 signed",
    first_longitude="14-16 signed",
    flags="17",
    last_latitude="18-20 signed",
    last_longitude="21-23 signed",
    scanning="28",
)
BITMAP = Template(predefined="5-6")
DATA = Template(flags="4", binary="5-6 signed", reference="7-10 ibm", width="11")

_HAS_GRID, _HAS_BITMAP = 0x80, 0x40  # Both flags are in the product section.
_OBLATE = 0x40  # The grid section sets this flag if the earth is not a sphere.
_NOT_SIMPLE = 0xD0  # Any of these flags in the data section rules out simple packing.
_METHODS = {2: "", 3: "mean", 4: "sum"}  # The keys are the time range indicators that describe a period.
_DAYS = 2  # GRIB1's code for the time unit of a day is 2.
_LOCAL_SURFACES = 1000  # Adding this keeps GRIB1's other level types apart from GRIB2's.


class _Timing(NamedTuple):
    """A time range is reduced to these terms. The lead and the period are in seconds."""

    lead: int
    period: int | None = None
    method: str = ""
    statistic: str = ""


def grib1_field(source: Source, message: Message, number: int) -> Field:
    """Read the headers of a message, and return its field under this number."""
    sections = _Sections(source, message)
    product, _ = sections.read_next(PRODUCT)
    if not product["flags"] & _HAS_GRID:
        raise UnsupportedError(f"GRIB1 predefined grid {product['grid']}")
    grid_header, _ = sections.read_next(GRID)
    grid = _grid(grid_header)

    values = grid.points
    bitmap = None
    if product["flags"] & _HAS_BITMAP:
        bitmap_header, bitmap = sections.read_next(BITMAP)
        if predefined := bitmap_header["predefined"]:
            raise UnsupportedError(f"GRIB1 predefined bitmap {predefined}")
        if bitmap.size * 8 < grid.points:
            raise CorruptError(f"the bitmap is too short for {grid.points} points")
        values = int(np.count_nonzero(np.unpackbits(source.octets(*bitmap), count=grid.points)))

    data, span = sections.read_next(DATA)
    if data["flags"] & _NOT_SIMPLE:
        raise UnsupportedError(f"GRIB1 packing other than simple (flags {data['flags'] & 0xF0:#04x})")
    # No section states how many values there are, so this is the only check on the grid's size.
    if data["width"] and not 0 <= span.size * 8 - values * data["width"] < 32:
        raise CorruptError(f"{span.size} octets do not hold {values} values of {data['width']} bits")
    scaling = Scaling(data["reference"], data["binary"], product["decimal"])
    return Field(number, _meaning(product), None, grid, Simple(data["width"]), scaling, values, bitmap, span)


class _Sections:
    """The sections of a message are read in turn. They carry no numbers, so their order identifies them."""

    def __init__(self, source: Source, message: Message) -> None:
        self._source = source
        self._offset = message.offset + 8
        self._end = message.offset + message.size - 4

    def read_next(self, template: Template) -> tuple[dict[str, Any], Span]:
        """Return the values in the next section's header, and the span of what follows the header."""
        start = self._offset
        size = int.from_bytes(self._source.read(start, 3))
        if size < template.length or start + size > self._end:
            raise CorruptError(f"a section cannot be {size:,} octets long", offset=start)
        self._offset += size
        header = template.read(self._source.read(start, template.length))
        return header, Span(start + template.length, size - template.length)


def _grid(grid: dict[str, int]) -> Grid:
    if grid["representation"] != 0:
        raise UnsupportedError(f"GRIB1 grid type {grid['representation']}")
    if MISSING[2] in (grid["rows"], grid["columns"]):
        raise UnsupportedError("GRIB1 grid with rows of varying length")
    return make_grid(
        (grid["rows"], grid["columns"]),
        (grid["first_latitude"] / 1000, grid["first_longitude"] / 1000),
        (grid["last_latitude"] / 1000, grid["last_longitude"] / 1000),
        (0.0, 0.0),
        grid["scanning"] & 0xE0,
        EARTHS[2 if grid["flags"] & _OBLATE else 0],
    )


def _meaning(product: dict[str, int]) -> Meaning:
    year = (product["century"] - 1) * 100 + product["year"]
    reference_time = times.from_parts(
        year, product["month"], product["day"], product["hour"], product["minute"]
    )
    timing = _timing(product)
    return Meaning(
        edition=1,
        codes=(product["centre"], product["table"], product["parameter"]),
        template=None,
        reference_time=reference_time,
        valid_time=reference_time + timing.lead,
        surface=_surface(product["level_type"], float(product["level"])),
        period=timing.period,
        method=timing.method,
        statistic=timing.statistic,
    )


def _timing(product: dict[str, int]) -> _Timing:
    first, last = product["p1"], product["p2"]
    indicator = product["range"]
    unit = product["unit"]
    if unit == 13:  # This unit is a quarter of an hour here, but a second in GRIB2, whose table we use.
        raise UnsupportedError(f"GRIB1 time unit {unit}")
    if indicator in (0, 1):
        return _Timing(duration(first, unit))
    if indicator == 10:  # The two octets together are one number.
        return _Timing(duration(first << 8 | last, unit))
    if indicator not in _METHODS:
        raise UnsupportedError(f"GRIB1 time range indicator {indicator}")
    if last < first:
        raise CorruptError(f"a period from {first} to {last}")
    lead = duration(last, unit)
    method = _METHODS[indicator]
    if product["centre"] == TOKYO and unit == _DAYS:  # JMA names the first and the last day, and both count.
        return _Timing(lead, duration(last - first + 1, unit), method, statistic=method)
    return _Timing(lead, duration(last - first, unit), method)


def _surface(level_type: int, level: float) -> Surface:
    """Return a level in the terms of GRIB2."""
    match level_type:
        case 1:
            return Surface(GROUND, None)
        case 100:
            return Surface(ISOBARIC, level * 100)
        case 102:
            return Surface(SEA_LEVEL, None)
        case 105:
            return Surface(ABOVE_GROUND, level)
        case _:
            return Surface(_LOCAL_SURFACES + level_type, level)
