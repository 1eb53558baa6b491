"""Decode the fields of a shard. Most of the pipeline's time is spent here, without the GIL.

The work is done a band at a time. A band is one level over the whole grid, or over one row of tiles if the
grid is too large to hold at once. Its values lie in a buffer that the thread reuses for its next band.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from jma_ingest import grids
from jma_ingest.formats.grib.decode import decode, decode_all, decode_runs
from jma_ingest.formats.grib.field import RunLength
from jma_ingest.formats.source import Source
from jma_ingest.grids import Window
from jma_ingest.plan.gridded import Layers, Piece, cells_per_value
from jma_ingest.stores.runs.rain import rain_between
from jma_ingest.stores.writing.update import ShardUpdate
from jma_ingest.zarr_io.geometry import Geometry
from jma_ingest.zarr_io.tiling import can_compress_runs, compress_fields, compress_runs, scratch
from jma_kernels.run_length import Runs
from jma_kernels.types import Floats

_MOST_VALUES_AT_ONCE = 2**24


class ShardJob(NamedTuple):
    """A job describes one shard that is to be made."""

    geometry: Geometry
    shard: ShardUpdate
    layers: Layers
    earlier_total: Sequence[Piece] | None = None
    """For a step of rain, this total is subtracted from `layers`. It is empty for a run's first step."""

    @property
    def fields(self) -> int:
        return sum(map(len, self.layers))


class Band(NamedTuple):
    """A band is some rows of the grid on one level, with the pieces that fill them."""

    window: Window
    pieces: Sequence[Piece]
    earlier_total: Sequence[Piece] | None = None


Decoded = Floats | Runs | None
"""A band decodes to values by member, row and column, to run-length data, or to None if it is absent."""


def bands_of(job: ShardJob) -> Iterator[Band]:
    """Yield the bands of a shard, in the order of its chunks."""
    for pieces in job.layers:
        yield from _bands_of_level(job.geometry, pieces, job.earlier_total)


def _bands_of_level(
    geometry: Geometry, pieces: Sequence[Piece], earlier_total: Sequence[Piece] | None
) -> Iterator[Band]:
    top, left, rows, columns = geometry.window
    is_small = geometry.depth * rows * columns <= _MOST_VALUES_AT_ONCE
    needs_no_buffer = earlier_total is None and (not pieces or _can_stay_as_runs(geometry, pieces))
    height = rows if is_small or needs_no_buffer else geometry.tile[0]
    for row in range(0, rows, height):
        yield Band(Window(top + row, left, min(height, rows - row), columns), pieces, earlier_total)


def decode_band(source: Source, geometry: Geometry, band: Band) -> Decoded:
    """Return a band's values. They are valid only until this thread decodes its next band."""
    if band.earlier_total is not None:
        earlier = None
        if band.earlier_total:
            earlier = _painted("earlier", source, geometry, band.earlier_total, band.window)
        later = _painted("fields", source, geometry, band.pieces, band.window)
        return rain_between(earlier, later, out=later)
    if not band.pieces:
        return None
    field = band.pieces[0].field
    if isinstance(field.packing, RunLength) and _can_stay_as_runs(geometry, band.pieces):
        return decode_runs(source, field, field.packing)
    return _painted("fields", source, geometry, band.pieces, band.window)


def compress_band(geometry: Geometry, values: Decoded) -> Iterable[bytes | None]:
    """Return the chunks of a band. They are compressed a row of tiles at a time, as they are taken."""
    if values is None:
        return [None] * math.prod(geometry.tiles)
    if isinstance(values, Runs):
        return compress_runs(geometry, values)
    return compress_fields(geometry, values)


def encode_level(source: Source, geometry: Geometry, pieces: Sequence[Piece]) -> Iterator[bytes | None]:
    """Yield the chunks that one level of a shard would have, for comparing them with a store's."""
    for band in _bands_of_level(geometry, pieces, None):
        yield from compress_band(geometry, decode_band(source, geometry, band))


def _can_stay_as_runs(geometry: Geometry, pieces: Sequence[Piece]) -> bool:
    """Say whether a level is one run-length field on the store's grid, which can be tiled unexpanded."""
    piece, field = pieces[0], pieces[0].field
    return (
        len(pieces) == 1
        and isinstance(field.packing, RunLength)
        and not (field.bitmap or field.grid.scanning)
        and cells_per_value(piece) == 1
        and piece.window == grids.whole(geometry.grid)
        and can_compress_runs(geometry)
    )


def _painted(
    purpose: str, source: Source, geometry: Geometry, pieces: Sequence[Piece], band: Window
) -> Floats:
    """Return a band's values, in this thread's buffer for the given purpose."""
    fields = scratch(purpose, (geometry.depth, band.rows, band.columns), np.float32)
    top, bottom = band.top, band.top + band.rows
    in_band = [piece for piece in pieces if top - piece.window.rows < piece.window.top < bottom]
    paint(source, in_band, band, fields)
    return fields


def paint(source: Source, pieces: Sequence[Piece], canvas: Window, out: Floats) -> None:
    """Decode pieces into `out`, which covers `canvas` and is indexed by member, row and column.

    Where pieces overlap, the finer one wins, and then the northern one. Cells that none covers become NaN.
    """
    if _is_one_for_each_member(pieces, canvas, len(out)):
        decode_all(source, [piece.field for piece in sorted(pieces, key=attrgetter("member"))], out)
        return
    covered_members = {piece.member for piece in pieces if piece.window == canvas}
    for member in set(range(len(out))) - covered_members:
        out[member] = np.nan
    if len(pieces) > len(covered_members):
        pieces = sorted(pieces, key=_painting_order)
    for piece in pieces:
        spec = piece.field.grid.spec
        if piece.window == canvas and (spec.rows, spec.columns) == out.shape[1:]:
            decode(source, piece.field, out[piece.member])
        elif shared := piece.window.overlap(canvas):
            values = decode(source, piece.field, scratch("piece", (spec.rows, spec.columns), np.float32))
            if values.shape != (piece.window.rows, piece.window.columns):  # The piece is on a coarser grid.
                values = values.repeat(piece.window.columns // spec.columns, axis=1)
                values = values.repeat(piece.window.rows // spec.rows, axis=0)
            out[piece.member][shared.within(canvas)] = values[shared.within(piece.window)]


def _is_one_for_each_member(pieces: Sequence[Piece], canvas: Window, members: int) -> bool:
    """Say whether each member has exactly one piece, with a value for every cell of the canvas."""
    points = canvas.rows * canvas.columns
    whole = {member for field, member, window in pieces if window == canvas and field.values == points}
    return len(pieces) == len(whole) == members


def _painting_order(piece: Piece) -> tuple[int, int]:
    """Return a sort key that puts the piece that is to win last, so that it paints over the others."""
    return -cells_per_value(piece), -piece.window.top
