"""Apply moves to a large part of the grid, tile by tile and on all cores.

A whole frame is never put together. A tile's sums stay in one core's cache while dozens of its chunks are
decompressed and added, one after another. A step that leaves a sliding total is decompressed again, so memory
does not grow with the length of the window. A tile that has only ever had constant chunks, as out at sea, is
handled as a single cell.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import lru_cache
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from jma_ingest.query.progress import Advance
from jma_ingest.query.steps import Steps
from jma_ingest.query.values import Values
from jma_ingest.tasks import Inline, run_all
from jma_ingest.zarr_io.compression import decompress_floats
from jma_ingest.zarr_io.geometry import Geometry
from jma_ingest.zarr_io.regions import Part
from jma_kernels.totals import NONE, Moves, Peaks, Totals
from jma_kernels.types import Floats

State = TypeVar("State", Totals, Peaks)

_MOST_MOVES_IN_A_BATCH = 96
_MOST_BYTES_IN_A_BATCH = 2**24
_REQUESTS_AT_ONCE = 16
_LONGEST_CONSTANT = 200
"""A chunk of more compressed bytes than this is not tested for being constant."""
_DRY = np.empty(0, np.float32)


class _Frame(NamedTuple):
    """A frame has a step's compressed chunk for each part, or None where that is all NaN."""

    geometry: Geometry
    chunks: Sequence[bytes | None]


class _Move(NamedTuple):
    single: Moves
    """This array has the one move, in which each step is row 0 of its values."""
    entering: _Frame | None
    leaving: _Frame | None


def apply_by_tile(
    values: Values,
    steps: Steps,
    moves: Moves,
    parts: Sequence[Part],
    start: Callable[[int], State],
    threads: int,
    advance: Advance,
) -> list[State]:
    """Apply the moves to a state for each part, which has either that part's cells or one for all of them."""
    tile_shape = values.readings[0].layout.geometry.tile
    tiles = [_Tile(number, part, tile_shape, start(1)) for number, part in enumerate(parts)]

    def read_frame(step: int) -> _Frame | None:
        if step == NONE:
            return None
        source_number = int(steps.source_numbers[step])
        chunks = values.chunks(int(steps.ends[step]), source_number, parts)
        return _Frame(values.readings[source_number].layout.geometry, chunks)

    with ExitStack() as stack:
        workers = stack.enter_context(ThreadPoolExecutor(threads))
        stack.callback(workers.shutdown, cancel_futures=True)
        is_local = all(reading.values.reader.storage.is_local for reading in values.readings)
        readers = Inline() if is_local else stack.enter_context(ThreadPoolExecutor(_REQUESTS_AT_ONCE))
        under_way: list[Future[None]] = []
        for batch in _batches(moves, read_frame, readers):  # Each is read while the one before it is applied.
            for future in under_way:
                future.result()
            together = np.concatenate([move.single for move in batch])
            under_way = [workers.submit(tile.apply, batch, together) for tile in tiles]
            advance(len(batch) / moves.size)
        for future in under_way:
            future.result()
    return [tile.state for tile in tiles]


def _batches(
    moves: Moves, read_frame: Callable[[int], _Frame | None], readers: Executor
) -> Iterator[list[_Move]]:
    """Yield the moves with their frames, as many at once as a fixed amount of memory holds."""
    batch: list[_Move] = []
    size = 0
    at_once = 1 if isinstance(readers, Inline) else _REQUESTS_AT_ONCE
    for first in range(0, moves.size, at_once):
        some = moves[first : first + at_once].copy()
        frames = []
        for side in ("entering", "leaving"):
            frames.append(run_all(readers, read_frame, some[side].tolist()))
            some[side] = np.minimum(some[side], 0)
        for at, (entering, leaving) in enumerate(zip(*frames, strict=True)):
            batch.append(_Move(some[at : at + 1], entering, leaving))
            size += sum(sum(map(len, filter(None, frame.chunks))) for frame in (entering, leaving) if frame)
        if len(batch) >= _MOST_MOVES_IN_A_BATCH or size >= _MOST_BYTES_IN_A_BATCH:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


class _Tile(Generic[State]):
    """A tile keeps the state of the cells that one chunk of each frame gives to the region."""

    def __init__(self, number: int, part: Part, shape: tuple[int, int], state: State) -> None:
        self.state: State = state
        self._number = number
        self._shape = shape
        self._inside = part.inside
        self._cells = np.broadcast_to(0, shape)[part.inside].size

    def apply(self, batch: Sequence[_Move], moves: Moves) -> None:
        """Apply a batch of moves. `moves` has them all in one array."""
        if self.state.cells == 1:
            if self._apply_as_one_cell(batch, moves):
                return
            self.state.widen(self._cells)
        for single, entering, leaving in batch:
            self.state.apply(single, self._values(entering), self._values(leaving))

    def _apply_as_one_cell(self, batch: Sequence[_Move], moves: Moves) -> bool:
        """Apply the moves if each of their chunks is constant, and say whether that was so."""
        constants = [self._constant(frame) for move in batch for frame in (move.entering, move.leaving)]
        if None in constants:
            return False
        values = np.array(constants, np.float32)
        moves = moves.copy()
        for offset, side in enumerate(("entering", "leaving")):
            moves[side] = np.where(moves[side] == NONE, NONE, np.arange(offset, values.size, 2))
        self.state.apply(moves, values, values)
        return True

    def _values(self, frame: _Frame | None) -> Floats:
        """Return the values of the tile's cells in a frame, in the form that the kernels take."""
        constant = self._constant(frame)
        if constant == 0:
            return _DRY
        if constant is not None:
            return _filled(constant, self._cells)
        assert frame
        chunk = frame.chunks[self._number]
        assert chunk
        values = decompress_floats(frame.geometry.codec, self._shape, chunk)
        return values if values.size == self._cells else np.ascontiguousarray(values[self._inside])

    def _constant(self, frame: _Frame | None) -> float | None:
        """Return the value that the whole tile has in a frame, or None if its values may differ."""
        if frame is None:
            return 0
        chunk = frame.chunks[self._number]
        if chunk is None:
            return math.nan
        return (
            _constant_in(frame.geometry.codec, self._shape, chunk)
            if len(chunk) <= _LONGEST_CONSTANT
            else None
        )


@lru_cache(maxsize=256)
def _constant_in(codec: str, shape: tuple[int, int], chunk: bytes) -> float | None:
    values = decompress_floats(codec, shape, chunk)
    return float(values[0, 0]) if (values == values[0, 0]).all() else None


@lru_cache(maxsize=8)
def _filled(value: float, cells: int) -> Floats:
    return np.full(cells, value, np.float32)
