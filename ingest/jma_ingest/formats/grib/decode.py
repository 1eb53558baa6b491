"""Read the data of an indexed field, and have the right kernel turn it into values.

The module of each kernel, in `jma_kernels`, has a worked example of its packing.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, assert_never

import numpy as np

from jma_ingest.errors import CorruptError
from jma_ingest.formats.grib.field import (
    ALTERNATING,
    BY_COLUMN,
    NORTHWARD,
    WESTWARD,
    Field,
    RunLength,
    Simple,
)
from jma_ingest.formats.source import Source
from jma_kernels.bitmap import spread_values
from jma_kernels.bits import SLACK
from jma_kernels.complex_packing import Groups, unpack_complex, unpack_complex_rows
from jma_kernels.run_length import Runs, fill_runs, read_runs
from jma_kernels.simple import unpack_simple, unpack_simple_rows
from jma_kernels.types import Floats, PackingError

_MOST_OCTETS_AT_ONCE = 2**24


def decode(source: Source, field: Field, out: Floats | None = None) -> Floats:
    """Return a field's values, with rows from north to south, columns from west to east, and NaN for missing.

    If `out` is given, it must be contiguous, and it receives the values.
    """
    spec, scanning = field.grid.spec, field.grid.scanning
    if out is None:
        out = np.empty((spec.rows, spec.columns), np.float32)
    scanned = np.empty(out.size, np.float32) if scanning else out.reshape(-1)
    # Under a bitmap there are fewer values than points. `spread_values` expects them at the end.
    packed = scanned[scanned.size - field.values :]
    try:
        match field.packing:
            case RunLength():
                fill_runs(decode_runs(source, field, field.packing), packed)
            case Simple(width):
                unpack_simple(source.octets(*field.data, SLACK), width, field.scaling, packed)
            case Groups():
                unpack_complex(source.octets(*field.data, SLACK), field.packing, field.scaling, packed)
            case other:
                assert_never(other)
        if field.bitmap:
            spread_values(source.octets(*field.bitmap), field.values, scanned)
    except PackingError as error:
        raise CorruptError(str(error), field.number, field.data.offset) from None
    if scanning:
        out[:] = _north_up(scanned, spec.rows, spec.columns, scanning)
    return out


def decode_all(source: Source, fields: Sequence[Field], out: Floats) -> None:
    """Decode several fields into `out`, whose axes are field, row and column.

    Where they allow it, as an ensemble's members do, they take one read and one kernel call between them.
    """
    with suppress(PackingError):  # The loop below meets the error again, and says which field has it.
        if _decode_together(source, fields, out.reshape(len(fields), -1)):
            return
    for field, values in zip(fields, out, strict=True):
        decode(source, field, values)


def _decode_together(source: Source, fields: Sequence[Field], out: Floats) -> bool:
    """Decode all the fields in one kernel call, or return False if they must be decoded one by one."""
    kind = type(fields[0].packing)
    if kind not in (Simple, Groups):
        return False
    for field in fields:
        if type(field.packing) is not kind or field.bitmap or field.grid.scanning:
            return False
    spans = [field.data for field in fields]
    if sum(size for _, size in spans) > _MOST_OCTETS_AT_ONCE:
        return False
    if (data := source.gather(spans, SLACK)) is None:
        return False
    packed: list[Any] = [(field.data.size, field.packing, field.scaling) for field in fields]
    if kind is Simple:
        unpack_simple_rows(data, [(size, simple.width, scaling) for size, simple, scaling in packed], out)
    else:
        unpack_complex_rows(data, packed, out)
    return True


def decode_runs(source: Source, field: Field, packing: RunLength) -> Runs:
    """Return a run-length field's runs of equal values, in the file's order, without filling its points."""
    try:
        return read_runs(source.octets(*field.data, SLACK), *packing, field.values)
    except PackingError as error:
        raise CorruptError(str(error), field.number, field.data.offset) from None


def _north_up(scanned: Floats, rows: int, columns: int, scanning: int) -> Floats:
    """Arrange values that are in the order of the file so that north is up and west is left."""
    lines = scanned.reshape((columns, rows) if scanning & BY_COLUMN else (rows, columns))
    if scanning & ALTERNATING:
        lines[1::2] = lines[1::2, ::-1]
    grid = lines.T if scanning & BY_COLUMN else lines
    if scanning & NORTHWARD:
        grid = grid[::-1]
    if scanning & WESTWARD:
        grid = grid[:, ::-1]
    return grid
