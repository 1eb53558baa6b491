"""Decoding and compressing one shard. This is where the time goes, and it runs without the GIL."""

from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from jma_ingest import grids
from jma_ingest.backends import Storage
from jma_ingest.formats.grib.decode import decode, decode_all, decode_runs
from jma_ingest.formats.grib.field import RunLength
from jma_ingest.formats.source import Source
from jma_ingest.grids import Window
from jma_ingest.plan.gridded import Layers, Piece, cells_per_value
from jma_ingest.stores.layout.base import Geometry
from jma_ingest.stores.runs.rain import rain_between
from jma_ingest.stores.writing.update import ShardUpdate
from jma_ingest.zarr_io.shard import ShardFormat, Staged
from jma_ingest.zarr_io.tiling import can_compress_runs, compress_fields, compress_runs, scratch
from jma_kernels.types import Floats

_MOST_VALUES_AT_ONCE = 2**24


class Job(NamedTuple):
    """One shard to stage."""

    geometry: Geometry
    shard: ShardUpdate
    layers: Layers
    before: Sequence[Piece] | None = None
    """For a step of rain: the total to subtract from `layers`. It has no pieces at the start of the run."""

    @property
    def fields(self) -> int:
        return sum(map(len, self.layers))


def stage_shard(storage: Storage, key: str, source: Source, job: Job) -> Staged:
    geometry, shard = job.geometry, job.shard
    if job.before is not None:
        chunks = encode_step(source, geometry, job.before, job.layers[0])
    else:
        chunks = (chunk for pieces in job.layers for chunk in encode_level(source, geometry, pieces))
    shards = ShardFormat.of_frames(storage, geometry, len(job.layers))
    return shards.write(key, chunks, shard.precedences, shard.labels)


def encode_step(
    source: Source, geometry: Geometry, before: Sequence[Piece], after: Sequence[Piece]
) -> Iterator[bytes | None]:
    for band in _bands(geometry):
        earlier = _painted("earlier", source, geometry, before, band) if before else None
        later = _painted("fields", source, geometry, after, band)
        yield from compress_fields(geometry, rain_between(earlier, later, out=later))


def encode_level(source: Source, geometry: Geometry, pieces: Sequence[Piece]) -> Iterator[bytes | None]:
    if not pieces:
        yield from [None] * (geometry.tiles[0] * geometry.tiles[1])
        return
    field = pieces[0].field
    plain = len(pieces) == 1 and not (field.bitmap or field.grid.scanning) and cells_per_value(pieces[0]) == 1
    whole = plain and pieces[0].window == grids.whole(geometry.grid)
    if whole and isinstance(field.packing, RunLength) and can_compress_runs(geometry):
        yield from compress_runs(geometry, decode_runs(source, field, field.packing))
        return
    for band in _bands(geometry):
        yield from compress_fields(geometry, _painted("fields", source, geometry, pieces, band))


def _painted(
    purpose: str, source: Source, geometry: Geometry, pieces: Sequence[Piece], band: Window
) -> Floats:
    fields = scratch(purpose, (geometry.depth, band.rows, band.columns), np.float32)
    top, bottom = band.top, band.top + band.rows
    paint(source, [p for p in pieces if top - p.window.rows < p.window.top < bottom], band, fields)
    return fields


def _bands(geometry: Geometry) -> list[Window]:
    """The whole grid at once if it is small, or else one row of tiles at a time."""
    top, left, rows, columns = geometry.window
    height = rows if geometry.depth * rows * columns <= _MOST_VALUES_AT_ONCE else geometry.tile[0]
    return [Window(top + row, left, min(height, rows - row), columns) for row in range(0, rows, height)]


def paint(source: Source, pieces: Sequence[Piece], canvas: Window, out: Floats) -> None:
    """Fill `out` (member, row, column), which covers `canvas`. The finer piece wins, then the northern."""
    if _is_one_for_each_member(pieces, canvas, len(out)):
        decode_all(source, [piece.field for piece in sorted(pieces, key=attrgetter("member"))], out)
        return
    exact = {piece.member for piece in pieces if piece.window == canvas}
    for member in set(range(len(out))) - exact:
        out[member] = np.nan
    for piece in sorted(pieces, key=_precedence) if len(pieces) > len(exact) else pieces:
        spec = piece.field.grid.spec
        if piece.window == canvas and (spec.rows, spec.columns) == out.shape[1:]:
            decode(source, piece.field, out[piece.member])
        elif shared := piece.window.overlap(canvas):
            values = decode(source, piece.field, scratch("piece", (spec.rows, spec.columns), np.float32))
            if values.shape != piece.window[2:]:
                values = values.repeat(piece.window.columns // spec.columns, 1).repeat(
                    piece.window.rows // spec.rows, 0
                )
            out[piece.member][shared.within(canvas)] = values[shared.within(piece.window)]


def _is_one_for_each_member(pieces: Sequence[Piece], canvas: Window, members: int) -> bool:
    points = canvas.rows * canvas.columns
    whole = {member for field, member, window in pieces if window == canvas and field.values == points}
    return len(pieces) == len(whole) == members


def _precedence(piece: Piece) -> tuple[int, int]:
    return -cells_per_value(piece), -piece.window.top
