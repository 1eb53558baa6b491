"""The field of a GRIB1 message: a regular grid in simple packing."""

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

_HAS_GRID, _HAS_BITMAP, _OBLATE, _NOT_SIMPLE = 0x80, 0x40, 0x40, 0xD0
_METHODS = {2: "", 3: "mean", 4: "sum"}  # by time range indicator
_LOCAL_SURFACES = 1000  # keeps GRIB1's other level types apart from GRIB2's


def grib1_field(source: Source, message: Message, number: int) -> Field:
    offset, end = message.offset + 8, message.offset + message.size - 4

    def section(template: Template) -> tuple[bytes, Span]:
        nonlocal offset
        start, size = offset, int.from_bytes(source.read(offset, 3))
        if size < template.length or start + size > end:
            raise CorruptError(f"a section cannot be {size:,} octets long", offset=start)
        offset += size
        return source.read(start, template.length), Span(start + template.length, size - template.length)

    product = PRODUCT.read(section(PRODUCT)[0])
    if not product["flags"] & _HAS_GRID:
        raise UnsupportedError(f"GRIB1 predefined grid {product['grid']}")
    grid = _grid(GRID.read(section(GRID)[0]))
    values, bitmap = grid.points, None
    if product["flags"] & _HAS_BITMAP:
        header, bitmap = section(BITMAP)
        if predefined := BITMAP.read(header)["predefined"]:
            raise UnsupportedError(f"GRIB1 predefined bitmap {predefined}")
        if bitmap.size * 8 < grid.points:
            raise CorruptError(f"the bitmap is too short for {grid.points} points")
        values = int(np.count_nonzero(np.unpackbits(source.octets(*bitmap), count=grid.points)))
    header, span = section(DATA)
    data = DATA.read(header)
    if data["flags"] & _NOT_SIMPLE:
        raise UnsupportedError(f"GRIB1 packing other than simple (flags {data['flags'] & 0xF0:#04x})")
    # No section states how many values there are, so this is the only check on the grid's size.
    if data["width"] and not 0 <= span.size * 8 - values * data["width"] < 32:
        raise CorruptError(f"{span.size} octets do not hold {values} values of {data['width']} bits")
    scaling = Scaling(data["reference"], data["binary"], product["decimal"])
    return Field(number, _meaning(product), None, grid, Simple(data["width"]), scaling, values, bitmap, span)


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
    first, last, indicator, unit = product["p1"], product["p2"], product["range"], product["unit"]
    if unit == 13:  # a quarter of an hour here, but a second in GRIB2
        raise UnsupportedError(f"GRIB1 time unit {unit}")
    period, method, statistic = None, "", ""
    if indicator in _METHODS:
        if last < first:
            raise CorruptError(f"a period from {first} to {last}")
        in_whole_days = product["centre"] == TOKYO and unit == 2  # JMA names the first and the last day
        lead, period, method = last, duration(last - first + in_whole_days, unit), _METHODS[indicator]
        statistic = method if in_whole_days else ""
    elif indicator in (0, 1, 10):
        lead = first << 8 | last if indicator == 10 else first
    else:
        raise UnsupportedError(f"GRIB1 time range indicator {indicator}")
    level = float(product["level"])
    surfaces = {
        1: Surface(GROUND, None),
        100: Surface(ISOBARIC, level * 100),
        102: Surface(SEA_LEVEL, None),
        105: Surface(ABOVE_GROUND, level),
    }
    return Meaning(
        edition=1,
        codes=(product["centre"], product["table"], product["parameter"]),
        template=None,
        reference_time=reference_time,
        valid_time=reference_time + duration(lead, unit),
        surface=surfaces.get(product["level_type"], Surface(_LOCAL_SURFACES + product["level_type"], level)),
        period=period,
        method=method,
        statistic=statistic,
    )
