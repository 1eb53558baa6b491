"""Reading while commits land: look at the tables, read, look again, and repeat whatever changed.

A commit clears `present` before it exchanges a time's run or period, and sets it again afterwards. So a time
whose tables agree, and are equal on both looks, was read from one run, with that run's period.
"""

import time as clock
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from jma_config.values import SettingsError
from jma_ingest import times
from jma_ingest.backends.base import JOURNALS, Storage
from jma_ingest.errors import StorageError, StoreError
from jma_ingest.stores.layout.arrays import MANIFEST, PRESENT
from jma_ingest.stores.layout.base import AnyLayout
from jma_ingest.stores.layout.files import read_layout
from jma_ingest.stores.names import source_of
from jma_ingest.stores.reading.listing import is_series
from jma_ingest.stores.reading.locate import locate
from jma_ingest.stores.reading.reader import AnyReader, StoreReader
from jma_ingest.tasks import backoff
from jma_ingest.zarr_io.array import NOT_A_TIME
from jma_ingest.zarr_io.metadata import folder_of
from jma_ingest.zarr_io.regions import Indices, as_slice

PATIENCE = 60.0
"""Seconds without progress, after which a commit is taken to have stopped halfway."""

Result = TypeVar("Result")
Span = tuple[int, int]
"""The first and last time, or run, that a read depends on."""
NO_SPAN = (0, -1)


def open_consistently(location: str) -> AnyReader:
    """The store at a path; for a series, its source. While its axis moves it may be absent or half there."""
    storage, folder = locate(location)
    if is_series(storage, name := folder.removesuffix(".zarr")):
        folder = folder_of(source_of(name))
        location = f"{storage.location}/{folder}"
    waiting = _Waiting(lambda: storage.names(JOURNALS))
    while True:
        try:
            if layout := read_layout(storage, folder):
                return StoreReader(storage, folder, layout)
            obstacle: Exception = _no_such_store(location, storage, folder)
        except StoreError as error:
            obstacle = error
        waiting.look()
        waiting.pause(obstacle, changing=False)


def _no_such_store(location: str, storage: Storage, folder: str) -> SettingsError:
    within = ""
    with suppress(StorageError):
        within = ", ".join(sorted(name for name in storage.names(folder) if name.endswith(".zarr")))
    remedy = f"add one of those in it: {within}" if within else "give the path of a .zarr folder"
    return SettingsError(f"{location}: no such store; {remedy}")


def read_consistently(
    reader: StoreReader[AnyLayout], span: Span, read: Callable[[StoreReader[AnyLayout]], Result]
) -> Result:
    """`read` may be called again with a newer view, and must find its data by label."""
    out = np.empty(1, object)

    def read_one(reader: StoreReader[AnyLayout], _: Indices) -> NDArray[Any]:
        (result := np.empty(1, object))[0] = read(reader)
        return result

    gather_consistently(reader, np.array(span[:1]), np.array(span[1:]), read_one, out)
    return cast(Result, out[0])


def gather_consistently(
    reader: StoreReader[AnyLayout],
    firsts: NDArray[np.int64],
    lasts: NDArray[np.int64],
    read: Callable[[StoreReader[AnyLayout], Indices], Any],
    out: NDArray[Any],
    most: int | None = None,
) -> None:
    """Fill `out`, each of whose rows depends on a span. `read` gives the rows of some numbers."""
    pending, waiting = np.arange(len(out)), _Waiting(lambda: reader.storage.names(JOURNALS))
    most = size = most or len(out)
    while pending.size:
        some, changing = pending[:size], False
        try:
            reader = reader.reopened()
            done, obstacle, changing = _attempt(reader, firsts[some], lasts[some], some, read, out, waiting)
        except StoreError as error:
            waiting.look()
            done, obstacle = np.zeros(some.size, np.bool_), error
        pending = np.concatenate([some[~done], pending[size:]])
        if done.any():
            size = min(2 * size, most)
            waiting.reset()
        elif obstacle:
            size = max(some.size // 2, 1)  # a long read might never find the store still
            waiting.pause(obstacle, changing)


def _attempt(
    reader: StoreReader[AnyLayout],
    firsts: NDArray[np.int64],
    lasts: NDArray[np.int64],
    numbers: Indices,
    read: Callable[[StoreReader[AnyLayout], Indices], Any],
    out: NDArray[Any],
    waiting: "_Waiting",
) -> tuple[NDArray[np.bool_], StoreError | None, bool]:
    """(which results stand, what kept another from standing, whether the store changed meanwhile)"""
    axis = reader.layout.time
    starts = np.clip(axis.position_from(firsts), 0, axis.length)
    stops = np.clip(axis.position(lasts) + 1, starts, axis.length)
    first, stop = int(starts.min()), int(stops.max())

    def marked(rows: NDArray[np.bool_]) -> NDArray[np.bool_]:
        counts = np.concatenate([[0], np.cumsum(rows)])
        return np.asarray(counts[stops - first] > counts[starts - first])

    before = _Marks.of(reader, first, stop, present_first=False)
    done = ~marked(before.disagreeing)
    obstacle = None if done.all() else _disagreement(reader, before, first)
    try:
        if done.any():
            out[as_slice(numbers[done])] = read(reader, numbers[done])
    except StoreError as error:
        done[:], obstacle = False, error
    if obstacle:
        waiting.look()
    after = _Marks.of(
        StoreReader(reader.storage, reader.folder, reader.layout), first, stop, present_first=True
    )
    changed = marked(before.differences(after)) | reader.reopened().layout.moves_indices_of(reader.layout)
    if changed.any():
        obstacle = StoreError(f"{reader.storage.location}/{reader.folder} changes faster than it can be read")
    return done & ~changed, obstacle, bool(changed.any())


class _Marks(NamedTuple):
    """The tables that say what some rows of a store hold."""

    tables: dict[str, NDArray[Any]]
    present: NDArray[np.bool_]
    """By time and lead."""
    claimed: NDArray[np.bool_]
    """The same: whether any other table says that something is there."""
    disagreeing: NDArray[np.bool_]
    """By row."""

    @classmethod
    def of(cls, reader: AnyReader, first: int, stop: int, present_first: bool) -> "_Marks":
        """`present` is read nearest in time to the shards, since it vouches for the other tables."""
        names = reader.layout.claim_tables()
        order = [PRESENT, *names] if present_first else [*names, PRESENT]
        tables = {name: reader.table(name).read(first, stop) for name in order}
        by_slot = partial(_any_beyond, len(reader.layout.time_dimensions))
        present = by_slot(tables[PRESENT])
        if MANIFEST in tables:
            claimed = by_slot(tables[MANIFEST] != 0)
            disagreeing = claimed != present
        else:
            claimed = np.zeros_like(present)
            for name in names:
                claimed |= by_slot(tables[name] != NOT_A_TIME)
            disagreeing = claimed & ~present
        return cls(tables, present, claimed, _any_beyond(1, disagreeing))

    def differences(self, later: "_Marks") -> NDArray[np.bool_]:
        """By row."""
        rows = [_any_beyond(1, values != later.tables[name]) for name, values in self.tables.items()]
        return np.logical_or.reduce(rows)  # type: ignore[no-any-return]


def _any_beyond(dimensions: int, flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return np.asarray(flags.any(axis=tuple(range(dimensions, flags.ndim))))


def _disagreement(reader: AnyReader, marks: _Marks, first: int) -> StoreError:
    row = int(marks.disagreeing.argmax())
    lacking = PRESENT if (marks.claimed[row] & ~marks.present[row]).any() else MANIFEST
    time = reader.layout.time.time_at(first + row)
    return reader.damage(
        reader.table(lacking).key_at((first + row,)), f"it has no entry for {times.iso(time)}"
    )


class _Waiting:
    """Tells a commit in progress, which is worth waiting for, from damage, which is not."""

    def __init__(self, journals: Callable[[], list[str]]) -> None:
        self._journals = journals
        self.reset()

    def reset(self) -> None:
        self._deadline, self._delays = clock.monotonic() + PATIENCE, backoff(0.002, 0.2)
        self._committing, self._quiet_tries = False, 0

    def look(self) -> None:
        self._committing = True  # for all we know, if we may not look
        with suppress(StorageError):
            self._committing = any(not name.startswith(".") for name in self._journals())

    def pause(self, obstacle: Exception, changing: bool) -> None:
        self._quiet_tries = 0 if changing or self._committing else self._quiet_tries + 1
        is_late = clock.monotonic() > self._deadline
        if is_late and self._committing and not changing:
            raise StoreError(
                f"a commit is unfinished, and the next command that writes will finish it ({obstacle})"
            )
        if is_late or self._quiet_tries > 1:
            raise obstacle
        clock.sleep(next(self._delays))
