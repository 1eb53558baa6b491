"""Write GRIB2 as JMA does, with many fields in one message.

Sections 4 to 7 are repeated for each field, and section 3 whenever the grid changes.
"""

import io
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import chain
from typing import BinaryIO, Literal

import numpy as np

from jma_ingest.synthetic.grid import Grid, Values
from jma_ingest.synthetic.octets import signed, unsigned
from jma_ingest.synthetic.packing import Packing, Simple

__all__ = ["SYNTHETIC_SUBCENTRE", "Field", "Grid", "Process", "Surface", "message", "write_message"]

TOKYO = 34
SYNTHETIC_SUBCENTRE = 65534  # The subcentre marks a file as generated. JMA's own files say 0.

Codes = tuple[int, int, int]
"""A parameter's codes are its discipline, its category and its number."""

# Code table 4.4 numbers the units of time.
MINUTE, HOUR, DAY, SIX_HOURS, SECOND = 0, 1, 2, 11, 13
_SECONDS = {MINUTE: 60, HOUR: 3600, DAY: 86400, 10: 10800, SIX_HOURS: 21600, 12: 43200, SECOND: 1}

# Each product template adds these labels to template 4.0.
_TEMPLATES: dict[int, tuple[str, ...]] = {
    0: (),
    1: ("member",),
    2: ("derived",),
    8: ("period",),
    9: ("threshold", "period"),
    11: ("member", "period"),
    12: ("derived", "period"),
    50000: (),
    **dict.fromkeys((50008, 50009, 50011, 50012), ("period",)),
}
# Unless a field gives its own `tail`, JMA's local templates end with these octets.
_LOCAL_TAILS = {50008: b"\xff" * 24, 50009: b"\xff" * 24 + bytes(3), 50011: b"\xff" * 24}

_NO_BITMAP = b"\xff"
_PREVIOUS_BITMAP = b"\xfe"

_GRS80_AXES = b"\xff" * 5 + struct.pack(">BIBI", 1, 63781370, 1, 63567523)


@dataclass(frozen=True)
class Surface:
    """A surface has a type from code table 4.5, and lies at `value / 10**scale` pascals or metres."""

    type: int
    scale: int | None = None
    value: int | None = None

    @classmethod
    def pressure(cls, hectopascals: int) -> "Surface":
        return cls(100, -2, hectopascals)

    @classmethod
    def height(cls, metres: float) -> "Surface":
        if metres == int(metres):
            return cls(103, 0, int(metres))
        return cls(103, 1, round(metres * 10))


GROUND, SEA_LEVEL = Surface(1), Surface(101)


@dataclass(frozen=True)
class Process:
    """A process says what made a field, in octets 12 to 17 of section 4."""

    type: int = 2
    """In code table 4.3, 0 is an analysis, 2 is a forecast and 4 is an ensemble forecast."""
    model: int = 31
    cutoff_minutes: int = 50


@dataclass(frozen=True, eq=False)
class Field:
    """A field holds the values on one grid, and everything that sections 2 to 7 say about them."""

    codes: Codes
    grid: Grid
    values: Values
    lead: timedelta = timedelta(0)
    """The lead runs to the valid time, which is the end of any period."""
    surface: Surface = GROUND
    member: int | None = None
    """Member 0 is the control. A negative member is written with type 2, and a positive one with type 3."""
    period: timedelta | None = None
    packing: Packing = Simple()  # noqa: RUF009 (frozen)
    derived: int | None = None
    """Code table 4.7 says how the field is derived from an ensemble's members."""
    threshold: int | None = None
    """With a threshold, the field is the probability of exceeding it."""
    template: int | None = None
    """By default the product template is the WMO's one that holds the labels above."""
    tail: bytes | None = None
    """The octets of `tail` follow the WMO's part of a local template."""
    statistic: int = 1
    """In code table 4.10, 0 is a mean and 1 is an accumulation."""
    inner_ranges: tuple[tuple[int, timedelta], ...] = ()
    """Each further time range has a statistic and a length, and lies within the range before it."""
    time_unit: int = HOUR
    """The unit is from code table 4.4. A finer one is used for a time that it does not divide."""
    period_unit: int | None = None
    """By default the period is written in `time_unit`."""
    forecast_time: timedelta | None = None
    """By default the forecast time is the start of the period."""
    control_type: int = 1
    ensemble_size: int = 51
    process: Process = Process()
    bitmap: Literal["auto", "own", "previous"] = "auto"
    """With "auto", the field refers to the last bitmap (indicator 254) if that fits.

    With "own" it always has a bitmap of its own. With "previous" it refers to the last one regardless, which
    lets it refer across messages.
    """
    local_use: bytes | None = None
    """Any octets given here are written as a section 2 before the field."""


def write_message(
    file: BinaryIO,
    reference_time: datetime,
    fields: Iterable[Field],
    *,
    status: int = 0,
    master_table: int = 2,
) -> None:
    """Append one message to a seekable file, holding one field in memory at a time."""
    fields = iter(fields)
    first = next(fields, None)
    if first is None:
        raise ValueError("a message needs a field")
    # The meaning of the reference time (code table 1.2) and the type of data (1.4) follow from the process.
    significance, data_type = {0: (0, 0), 4: (1, 5)}.get(first.process.type, (1, 1))
    origin = struct.pack(">HHBBB", TOKYO, SYNTHETIC_SUBCENTRE, master_table, 1, significance)
    discipline = first.codes[0]

    start = file.tell()
    file.write(b"GRIB\xff\xff" + bytes([discipline, 2]) + bytes(8))  # The length is filled in at the end.
    file.write(_section(1, origin, _time(reference_time), bytes([status, data_type])))
    file.writelines(_field_sections(reference_time, discipline, chain([first], fields)))
    file.write(b"7777")
    end = file.tell()
    file.seek(start + 8)
    file.write(unsigned(end - start, 8))
    file.seek(end)


def message(
    reference_time: datetime, fields: Iterable[Field], *, status: int = 0, master_table: int = 2
) -> bytes:
    file = io.BytesIO()
    write_message(file, reference_time, fields, status=status, master_table=master_table)
    return file.getvalue()


def _field_sections(reference_time: datetime, discipline: int, fields: Iterable[Field]) -> Iterator[bytes]:
    """Yield sections 2 to 7 for each field, leaving out a grid or a bitmap that need not be repeated."""
    grid = None
    last_bitmap = None
    for field in fields:
        if field.codes[0] != discipline:
            raise ValueError(f"parameter {field.codes} in a message of discipline {discipline}")
        if field.local_use is not None:
            yield _section(2, field.local_use)
        if field.grid != grid:
            last_bitmap = None
        if field.grid != grid or field.local_use is not None:  # Section 3 must follow a section 2.
            grid = field.grid
            yield _grid_section(grid)
        yield _product_section(reference_time, field)

        values = field.grid.scan(field.values)
        bitmap = _NO_BITMAP
        if field.bitmap != "auto" or (field.packing.needs_bitmap and np.isnan(values).any()):
            present = ~np.isnan(values)
            values = values[present]
            bitmap = b"\0" + np.packbits(present).tobytes()
            if field.bitmap == "previous" or (field.bitmap == "auto" and bitmap == last_bitmap):
                bitmap = _PREVIOUS_BITMAP
            else:
                last_bitmap = bitmap
        template, data = field.packing.pack(values)
        yield _section(5, unsigned(values.size, 4), template)
        yield _section(6, bitmap)
        yield _section(7, data)


def _grid_section(grid: Grid) -> bytes:
    lat1, lon1, lat2, lon2, dx, dy = (signed(round(x * 1e6), 4) for x in (*grid.corners, *grid.steps))
    return _section(
        3,
        struct.pack(">BIBBHB", 0, grid.rows * grid.columns, 0, 0, 0, grid.earth),
        _GRS80_AXES if grid.earth == 4 else unsigned(None, 15),
        struct.pack(">III", grid.columns, grid.rows, 0) + unsigned(None, 4),
        lat1 + lon1 + b"\x30" + lat2 + lon2 + dx + dy + unsigned(grid.scanning),
    )


def _product_section(reference_time: datetime, field: Field) -> bytes:
    parts = dict(_labels(reference_time, field))
    fitting = [number for number, labels in _TEMPLATES.items() if labels == tuple(parts)]
    if not fitting:
        raise ValueError(f"no product template holds {' and '.join(parts)}")
    # A template given by hand is not checked, so that tests can write unsupported ones.
    template = fitting[0] if field.template is None else field.template
    start = field.forecast_time
    if start is None:
        start = field.lead - (field.period or timedelta(0))
    process, surface = field.process, field.surface
    return _section(
        4,
        struct.pack(">HHBB", 0, template, *field.codes[1:]),
        struct.pack(">BBBHB", process.type, process.model, 255, *divmod(process.cutoff_minutes, 60)),
        _duration(start, field.time_unit),
        unsigned(surface.type) + signed(surface.scale) + signed(surface.value, 4) + unsigned(None, 6),
        *parts.values(),
        _LOCAL_TAILS.get(template, b"") if field.tail is None else field.tail,
    )


def _labels(reference_time: datetime, field: Field) -> Iterator[tuple[str, bytes]]:
    """Yield the name and the octets of each label that a field adds to template 4.0."""
    if field.member is not None:
        yield (
            "member",
            bytes([_member_type(field.member, field.control_type), abs(field.member), field.ensemble_size]),
        )
    if field.derived is not None:
        yield "derived", bytes([field.derived, field.ensemble_size])
    if field.threshold is not None:
        yield "threshold", bytes([0, 1, 1]) + unsigned(None, 5) + signed(0) + signed(field.threshold, 4)
    if field.period is not None:
        unit = field.time_unit if field.period_unit is None else field.period_unit
        ranges = [(field.statistic, field.period), *field.inner_ranges]
        header = _time(reference_time + field.lead) + struct.pack(">BI", len(ranges), 0)
        yield "period", header + b"".join(_time_range(statistic, span, unit) for statistic, span in ranges)


def _time_range(statistic: int, span: timedelta, unit: int) -> bytes:
    length = _duration(span, unit)
    no_increment = length[:1] + bytes(4)  # The increment is zero, in the unit of the length.
    return bytes([statistic, 2]) + length + no_increment


def _member_type(member: int, control_type: int) -> int:
    """Return a member's type from code table 4.6, where 2 is perturbed negatively and 3 positively."""
    if member == 0:
        return control_type
    return 2 if member < 0 else 3


def _duration(span: timedelta, preferred: int) -> bytes:
    """Return a span as a unit and a count, in the preferred unit if that divides it."""
    seconds = round(span.total_seconds())
    unit = next(unit for unit in (preferred, HOUR, MINUTE, SECOND) if seconds % _SECONDS[unit] == 0)
    return unsigned(unit) + signed(seconds // _SECONDS[unit], 4)


def _time(time: datetime) -> bytes:
    return struct.pack(">HBBBBB", *time.utctimetuple()[:6])


def _section(number: int, *parts: bytes) -> bytes:
    return b"".join([struct.pack(">IB", 5 + sum(map(len, parts)), number), *parts])
