"""Writes GRIB2 as JMA does: one message, with sections 3 or 4 to 7 repeated for each field."""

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
SYNTHETIC_SUBCENTRE = 65534  # JMA's own files say 0

Codes = tuple[int, int, int]  # discipline, category, number

MINUTE, HOUR, DAY, SIX_HOURS, SECOND = 0, 1, 2, 11, 13
_SECONDS = {MINUTE: 60, HOUR: 3600, DAY: 86400, 10: 10800, SIX_HOURS: 21600, 12: 43200, SECOND: 1}

# What each product template adds to 4.0.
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
_LOCAL_TAILS = {50008: b"\xff" * 24, 50009: b"\xff" * 24 + bytes(3), 50011: b"\xff" * 24}

_GRS80_AXES = b"\xff" * 5 + struct.pack(">BIBI", 1, 63781370, 1, 63567523)


@dataclass(frozen=True)
class Surface:
    """A fixed surface (code table 4.5) at `value / 10**scale` pascals or metres."""

    type: int
    scale: int | None = None
    value: int | None = None

    @classmethod
    def pressure(cls, hectopascals: int) -> "Surface":
        return cls(100, -2, hectopascals)

    @classmethod
    def height(cls, metres: float) -> "Surface":
        return cls(103, 0, int(metres)) if metres == int(metres) else cls(103, 1, round(metres * 10))


GROUND, SEA_LEVEL = Surface(1), Surface(101)


@dataclass(frozen=True)
class Process:
    """What made a field: octets 12 to 17 of section 4."""

    type: int = 2  # code table 4.3: 0 analysis, 2 forecast, 4 ensemble forecast
    model: int = 31
    cutoff_minutes: int = 50


@dataclass(frozen=True, eq=False)
class Field:
    codes: Codes
    grid: Grid
    values: Values
    lead: timedelta = timedelta(0)  # to the valid time, which is the end of any period
    surface: Surface = GROUND
    member: int | None = None  # 0 is the control, -n type 2, +n type 3
    period: timedelta | None = None
    packing: Packing = Simple()  # noqa: RUF009 (frozen)
    derived: int | None = None  # code table 4.7
    threshold: int | None = None  # makes this the probability of exceeding it
    template: int | None = None  # by default the WMO template that holds the labels above
    tail: bytes | None = None  # what follows the WMO part of a local template
    statistic: int = 1  # code table 4.10: 0 mean, 1 accumulation
    time_unit: int = HOUR  # code table 4.4; a finer one is used for a time that it does not divide
    period_unit: int | None = None  # by default `time_unit`
    forecast_time: timedelta | None = None  # by default the period's start
    control_type: int = 1
    ensemble_size: int = 51
    process: Process = Process()
    # "auto" says 254 when the last bitmap fits; "previous" says so regardless, to refer across messages.
    bitmap: Literal["auto", "own", "previous"] = "auto"
    local_use: bytes | None = None  # a section 2 before this field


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
    significance, data_type = {0: (0, 0), 4: (1, 5)}.get(first.process.type, (1, 1))
    origin = struct.pack(">HHBBB", TOKYO, SYNTHETIC_SUBCENTRE, master_table, 1, significance)

    start = file.tell()
    file.write(b"GRIB\xff\xff" + bytes([first.codes[0], 2]) + bytes(8))
    file.write(_section(1, origin, _time(reference_time), bytes([status, data_type])))
    file.writelines(_field_sections(reference_time, first.codes[0], chain([first], fields)))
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
    grid, last_bitmap = None, None
    for field in fields:
        if field.codes[0] != discipline:
            raise ValueError(f"parameter {field.codes} in a message of discipline {discipline}")
        if field.local_use is not None:
            yield _section(2, field.local_use)
        if field.grid != grid or field.local_use is not None:
            grid, last_bitmap = field.grid, last_bitmap if field.grid == grid else None
            yield _grid_section(grid)
        yield _product_section(reference_time, field)

        values, bitmap = field.grid.scan(field.values), b"\xff"
        if field.bitmap != "auto" or (field.packing.needs_bitmap and np.isnan(values).any()):
            present = ~np.isnan(values)
            values, bitmap = values[present], b"\0" + np.packbits(present).tobytes()
            if field.bitmap == "previous" or (field.bitmap == "auto" and bitmap == last_bitmap):
                bitmap = b"\xfe"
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
    start = (
        field.lead - (field.period or timedelta(0)) if field.forecast_time is None else field.forecast_time
    )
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
    if field.member is not None:
        kind = field.control_type if field.member == 0 else 2 if field.member < 0 else 3
        yield "member", bytes([kind, abs(field.member), field.ensemble_size])
    if field.derived is not None:
        yield "derived", bytes([field.derived, field.ensemble_size])
    if field.threshold is not None:
        yield "threshold", bytes([0, 1, 1]) + unsigned(None, 5) + signed(0) + signed(field.threshold, 4)
    if field.period is not None:
        length = _duration(field.period, field.time_unit if field.period_unit is None else field.period_unit)
        one_range = struct.pack(">BIBB", 1, 0, field.statistic, 2)
        yield "period", _time(reference_time + field.lead) + one_range + length + length[:1] + bytes(4)


def _duration(span: timedelta, preferred: int) -> bytes:
    seconds = round(span.total_seconds())
    unit = next(unit for unit in (preferred, HOUR, MINUTE, SECOND) if seconds % _SECONDS[unit] == 0)
    return unsigned(unit) + signed(seconds // _SECONDS[unit], 4)


def _time(time: datetime) -> bytes:
    return struct.pack(">HBBBBB", *time.utctimetuple()[:6])


def _section(number: int, *parts: bytes) -> bytes:
    return b"".join([struct.pack(">IB", 5 + sum(map(len, parts)), number), *parts])
