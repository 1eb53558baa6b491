"""The templates say what the octets of GRIB2's sections 1, 3, 4 and 5 mean."""

import struct
from typing import NamedTuple

import numpy as np

from jma_ingest import times
from jma_ingest.errors import CorruptError, UnsupportedError
from jma_ingest.formats.grib.field import (
    NO_SURFACE,
    Grid,
    Meaning,
    Packing,
    RunLength,
    Simple,
    Surface,
    TimeRange,
    make_grid,
)
from jma_ingest.formats.grib.octets import MISSING, Template
from jma_ingest.grids import Earth
from jma_kernels.complex_packing import Groups

_SYNTHETIC_SUBCENTRE = 65534

IDENTIFICATION = Template(subcentre="8-9", reference_time="13-19 time", status="20")

GRID_HEADER = Template(source="6", points="7-10", list_octets="11", template="13-14")
LATITUDE_LONGITUDE = Template(
    earth="15",
    radius="16-20 scaled",
    major_axis="21-25 scaled",
    minor_axis="26-30 scaled",
    columns="31-34",
    rows="35-38",
    basic_angle="39-42",
    subdivisions="43-46",
    first_latitude="47-50 signed",
    first_longitude="51-54 signed",
    last_latitude="56-59 signed",
    last_longitude="60-63 signed",
    column_increment="64-67",
    row_increment="68-71",
    scanning="72",
)
# Code table 3.2 itself gives the axes for these shapes of the earth.
EARTHS = {
    0: Earth(6367470.0, 6367470.0),
    2: Earth(6378160.0, 6356775.0),
    4: Earth(6378137.0, 6356752.314140356),
    5: Earth(6378137.0, 6356752.314245179),
    6: Earth(6371229.0, 6371229.0),
    8: Earth(6371200.0, 6371200.0),
}

PRODUCT = Template(
    template="8-9",
    category="10",
    number="11",
    time_unit="18",
    forecast_time="19-22 signed",
    surface="23",
    surface_value="24-28 scaled",
    second_surface="29",
    second_surface_value="30-34 scaled",
)
DERIVED = Template(statistic="35")
PROBABILITY = Template(kind="37", lower="38-42 scaled", upper="43-47 scaled")
# The octets are numbered as in 4.8. Of several time ranges the first is the outermost, and gives the period.
INTERVAL = Template(end="35-41 time", ranges="42", process="47", unit="49", length="50-53")
TIME_RANGE = Template(process="47", unit="49", length="50-53")
_TIME_RANGE_OCTETS = 12
_MOST_TIME_RANGES = 8
STATUS_WORDS = Template(first="59-66", second="67-74", third="75-82")


class ProductTemplate(NamedTuple):
    """A product template is described by what it has after the octets that all of them share with 4.0."""

    extra: Template | None = None
    interval_shift: int | None = None
    """The time interval lies this many octets later than in 4.8. None means that there is no interval."""
    status_words: bool = False


_RADAR = ProductTemplate(interval_shift=0, status_words=True)
PRODUCT_TEMPLATES = {
    0: ProductTemplate(),
    1: ProductTemplate(),
    2: ProductTemplate(DERIVED),
    8: ProductTemplate(interval_shift=0),
    9: ProductTemplate(PROBABILITY, interval_shift=13),
    11: ProductTemplate(interval_shift=3),
    12: ProductTemplate(DERIVED, interval_shift=2),
    50000: ProductTemplate(),
    50008: _RADAR,
    50009: _RADAR,
    50011: _RADAR,
    50012: ProductTemplate(interval_shift=0),
}
MEMBER_TEMPLATES = (b"\x00\x01", b"\x00\x0b")
"""If octets 8-9 give one of these templates, 4.1 or 4.11, then octets 35-36 name an ensemble member."""

# The next four tables are taken from code tables 4.4, 4.7, 4.9 and 4.10, in that order.
TIME_UNITS = {0: 60, 1: 3600, 2: 86400, 10: 3 * 3600, 11: 6 * 3600, 12: 12 * 3600, 13: 1}
STATISTICS = {0: "mean", 2: "standard_deviation", 4: "spread", 5: "large_anomaly_probability"}
PROBABILITIES = {0: "below_{0}", 1: "above_{1}", 2: "between_{0}_{1}", 3: "above_{0}", 4: "below_{1}"}
PROCESSES = {0: "mean", 1: "sum", 2: "maximum", 3: "minimum", 6: "standard_deviation"}

SCALING = struct.Struct(">fHH")
"""The scaling is in octets 12-19 of 5.0 to 5.3. It differs in every field, so no `Template` reads it."""
SIMPLE = Template(width="20")
COMPLEX = Template(
    reference_bits="20",
    missing_management="23",
    number="32-35",
    width_reference="36",
    width_bits="37",
    length_reference="38-41",
    length_increment="42",
    last_length="43-46",
    length_bits="47",
)
DIFFERENCING = Template(order="48", descriptor_octets="49")
RUN_LENGTH_TEMPLATE = 200
RUN_LENGTH = Template(width="12", highest_level="13-14", levels="15-16", decimal="17 signed")


def read_grid(section: bytes) -> Grid:
    """Return the grid that section 3 describes, which must be a regular one of latitude and longitude."""
    header = GRID_HEADER.read(section)
    if header["template"] != 0 or header["source"] != 0:
        raise UnsupportedError(
            f"grid template 3.{header['template']}, source of definition {header['source']}"
        )
    if header["list_octets"]:
        raise UnsupportedError("grid template 3.0 with rows of varying length")
    grid = LATITUDE_LONGITUDE.read(section)
    if grid["rows"] * grid["columns"] != header["points"]:
        raise CorruptError(
            f"a grid of {grid['columns']} x {grid['rows']} cannot have {header['points']} points"
        )
    angle, subdivisions = grid["basic_angle"], grid["subdivisions"]
    if angle in (0, MISSING[4]) or subdivisions in (0, MISSING[4]):
        angle, subdivisions = 1, 10**6  # The usual unit is a millionth of a degree.

    def degrees(latitude: str, longitude: str) -> tuple[float, float]:
        return grid[latitude] * angle / subdivisions, grid[longitude] * angle / subdivisions

    return make_grid(
        (grid["rows"], grid["columns"]),
        degrees("first_latitude", "first_longitude"),
        degrees("last_latitude", "last_longitude"),
        degrees("row_increment", "column_increment"),
        grid["scanning"],
        _earth(grid["earth"], grid["radius"], grid["major_axis"], grid["minor_axis"]),
    )


def _earth(shape: int, radius: float | None, major: float | None, minor: float | None) -> Earth:
    if shape in EARTHS:
        return EARTHS[shape]
    if shape == 1 and radius and radius > 0:
        return Earth(radius, radius)
    if shape in (3, 7) and major and minor and major >= minor > 0:
        metres = 1000 if shape == 3 else 1
        return Earth(major * metres, minor * metres)
    raise UnsupportedError(f"shape of the earth {shape}, or its size")


def read_meaning(discipline: int, identification: bytes, section: bytes) -> Meaning:
    """Return what a field is, given its section 1 as `identification` and its section 4 as `section`."""
    number = int.from_bytes(section[7:9])
    if (template := PRODUCT_TEMPLATES.get(number)) is None:
        raise UnsupportedError(f"product template 4.{number}")
    origin = IDENTIFICATION.read(identification)
    product = PRODUCT.read(section)
    reference_time = times.from_parts(*origin["reference_time"])
    if template.interval_shift is None:
        period = None
        method = ""
        time_ranges: tuple[TimeRange, ...] = ()
        valid_time = reference_time + duration(product["forecast_time"], product["time_unit"])
    else:
        interval = INTERVAL.read(section, template.interval_shift)
        if interval["ranges"] == 0 or interval["length"] == MISSING[4]:
            raise CorruptError("a statistical period of no stated length")
        period = duration(interval["length"], interval["unit"])
        method = PROCESSES.get(interval["process"], "")
        # Where the radar templates would have further ranges, they have their status words.
        count = 1 if template.status_words else interval["ranges"]
        time_ranges = _time_ranges(section, template.interval_shift, count)
        valid_time = times.from_parts(*interval["end"])
    second = Surface(product["second_surface"], product["second_surface_value"])
    has_words = template.status_words and len(section) >= STATUS_WORDS.length
    return Meaning(
        edition=2,
        codes=(discipline, product["category"], product["number"]),
        template=number,
        reference_time=reference_time,
        valid_time=valid_time,
        surface=Surface(product["surface"], product["surface_value"]),
        second_surface=None if second.type == NO_SURFACE else second,
        period=period,
        method=method,
        time_ranges=time_ranges,
        statistic=_statistic(template.extra, section),
        test=origin["status"] == 1,
        synthetic=origin["subcentre"] == _SYNTHETIC_SUBCENTRE,
        status_words=tuple(STATUS_WORDS.read(section).values()) if has_words else (),
    )


def _time_ranges(section: bytes, interval_shift: int, count: int) -> tuple[TimeRange, ...]:
    """Return as many of the `count` time ranges as section 4 has room for, from the outermost inward."""
    shifts = range(interval_shift, len(section) - TIME_RANGE.length + 1, _TIME_RANGE_OCTETS)[:count]
    if len(shifts) > _MOST_TIME_RANGES:
        raise UnsupportedError(f"more than {_MOST_TIME_RANGES} time ranges in one field")
    ranges = []
    for shift in shifts:
        process, unit, length = TIME_RANGE.read(section, shift).values()
        is_stated = unit in TIME_UNITS and length != MISSING[4]
        ranges.append(TimeRange(process, duration(length, unit) if is_stated else None))
    return tuple(ranges)


def duration(count: int, unit: int) -> int:
    """Return the seconds in `count` of a unit from code table 4.4."""
    if unit not in TIME_UNITS:
        raise UnsupportedError(f"time unit {unit}")
    return count * TIME_UNITS[unit]


def _statistic(extra: Template | None, section: bytes) -> str:
    if extra is DERIVED:
        code = DERIVED.read(section)["statistic"]
        return STATISTICS.get(code, f"statistic{code}")
    if extra is PROBABILITY:
        kind, lower, upper = PROBABILITY.read(section).values()
        if kind not in PROBABILITIES:
            raise UnsupportedError(f"probability type {kind}")
        return "probability_" + PROBABILITIES[kind].format(number_in_name(lower), number_in_name(upper))
    return ""


def number_in_name(number: float | None) -> str:
    """Write a number so that it can be part of a variable's name. For example, -1.5 becomes m1p5."""
    if number is None:
        return "missing"
    return f"{number:.10g}".replace(".", "p").replace("-", "m").replace("+", "")


def read_member(kind: int, number: int) -> int:
    """Return a member's number: 0 for the control, and otherwise signed like its perturbation.

    `kind` is from code table 4.6. In the file, both signs of a perturbation carry the same number.
    """
    if kind in (0, 1):
        return 0
    if kind in (2, 3) and number:
        return number if kind == 3 else -number
    raise UnsupportedError(f"ensemble member of type {kind} and number {number}")


def read_packing(section: bytes) -> Packing:
    """Return the packing that section 5 describes, apart from its scaling."""
    template = int.from_bytes(section[9:11])
    if template == 0:
        return Simple(**SIMPLE.read(section))
    if template == 2:
        return Groups(**COMPLEX.read(section))
    if template == 3:
        return Groups(**COMPLEX.read(section), **DIFFERENCING.read(section))
    if template == RUN_LENGTH_TEMPLATE:
        return _run_length(section)
    raise UnsupportedError(f"data representation template 5.{template}")


def _run_length(section: bytes) -> RunLength:
    """Read template 5.200, whose table gives the value of each level from 1 on. Level 0 is missing."""
    width, highest_level, levels, decimal = RUN_LENGTH.read(section).values()
    if len(section) < RUN_LENGTH.length + 2 * levels or abs(decimal) > 30:
        raise CorruptError(
            f"no table of {levels} levels with decimal scale {decimal} in {len(section)} octets"
        )
    entries = np.frombuffer(section, ">u2", levels, RUN_LENGTH.length).astype(np.int64)
    entries = np.where(entries & 0x8000, 0x8000 - entries, entries)  # The top bit is the sign.
    table = np.full(levels + 1, np.nan, np.float32)
    table[1:] = entries * 10.0 ** max(-decimal, 0) / 10.0 ** max(decimal, 0)
    return RunLength(width, highest_level, table)
