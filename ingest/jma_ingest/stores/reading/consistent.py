"""Read a store correctly, without a lock, while another process commits to it.

A commit replaces a store's files one at a time, so a plain read could get the values of a new run with the
period of the old one. A consistent read prevents that in three steps:

    1. Take a snapshot of the tables that say what the wanted times hold, such as `present` and the manifest.
    2. Read the values of those times on which the tables agree with each other.
    3. Take a second snapshot. Keep the values of the times whose entries are still the same.

The other times are then tried again. This is sound because a commit clears a time's `present` before it
exchanges that time's run or period, and sets it again afterwards. So a time whose tables agree, and are equal
in both snapshots, was read from one run, with that run's period.

A store that is halfway through a commit looks just like a damaged one. The journals tell them apart: while
there is a journal, or the store keeps changing, the reader waits and tries again. If the same read fails
twice in a store that is at rest, the error is real and is raised. `retries.py` decides that.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from jma_config.values import SettingsError
from jma_ingest import times
from jma_ingest.backends.base import Storage
from jma_ingest.backends.http_location import no_such_address
from jma_ingest.errors import ForeignStoreError, StorageError, StoreError
from jma_ingest.stores.layout.arrays import MANIFEST, PRESENT
from jma_ingest.stores.layout.axis import TimeAxis
from jma_ingest.stores.layout.base import AnyLayout
from jma_ingest.stores.layout.files import is_foreign, read_layout
from jma_ingest.stores.names import source_of
from jma_ingest.stores.reading.listing import is_series
from jma_ingest.stores.reading.locate import locate
from jma_ingest.stores.reading.reader import AnyReader, StoreReader
from jma_ingest.stores.reading.retries import Retries
from jma_ingest.zarr_io.array import NOT_A_TIME
from jma_ingest.zarr_io.metadata import folder_of
from jma_ingest.zarr_io.regions import Indices, as_slice

PATIENCE = 60.0
"""After this many seconds without progress, a commit is taken to have stopped halfway."""

Result = TypeVar("Result")
Span = tuple[int, int]
"""A span gives the first and the last time, or run, that a read depends on."""
NO_SPAN = (0, -1)
"""A read that depends on no particular time is given this empty span."""
Flags = NDArray[np.bool_]


def open_consistently(location: str) -> AnyReader:
    """Return a reader of the store at a path or an address. For a series, return one of its source."""
    return open_in(*locate(location), location)


def open_in(storage: Storage, folder: str, location: str) -> AnyReader:
    """Return a reader of the store in one folder of a storage. Messages call that store by its `location`.

    While a store's axis moves, the store may be absent or half there, so this waits for such a commit.
    """
    name = folder.removesuffix(".zarr")
    if is_series(storage, name):
        folder = folder_of(source_of(name))
        location = f"{storage.location}/{folder}"
    retries = Retries(storage, folder, PATIENCE)
    while True:
        try:
            if layout := read_layout(storage, folder):
                return StoreReader(storage, folder, layout)
            obstacle: Exception = _no_such_store(location, storage, folder)
        except StoreError as error:
            obstacle = error
        retries.look_for_commit()
        retries.wait_or_raise(obstacle, store_changed=False)


def _no_such_store(location: str, storage: Storage, folder: str) -> SettingsError | StoreError:
    """Return the error for a path that is no store of ours. It names any stores that lie within that path."""
    within = ""
    with suppress(StorageError):
        if is_foreign(storage, folder):
            return ForeignStoreError(f"{storage.location}/{folder}")
        within = ", ".join(sorted(name for name in storage.names(folder) if name.endswith(".zarr")))
    if storage.is_web_server:
        return no_such_address(location)
    remedy = f"add one of those in it: {within}" if within else "give the path of a .zarr folder"
    return SettingsError(f"{location}: no such store; {remedy}")


def read_consistently(
    reader: StoreReader[AnyLayout], span: Span, read: Callable[[StoreReader[AnyLayout]], Result]
) -> Result:
    """Return what `read` gives when nothing in the span changes while it runs.

    `read` may be called again with a newer reader, so it must find its data by label and not by index.
    """
    out = np.empty(1, object)

    def read_one(reader: StoreReader[AnyLayout], _: Indices) -> NDArray[Any]:
        result = np.empty(1, object)
        result[0] = read(reader)
        return result

    first, last = span
    gather_consistently(reader, np.array([first]), np.array([last]), read_one, out)
    return cast(Result, out[0])


def gather_consistently(
    reader: StoreReader[AnyLayout],
    firsts: NDArray[np.int64],
    lasts: NDArray[np.int64],
    read: Callable[[StoreReader[AnyLayout], Indices], Any],
    out: NDArray[Any],
    most: int | None = None,
) -> None:
    """Fill `out` with many results, each of which is read consistently. Only the disturbed ones are repeated.

    The result `out[n]` depends on the times from `firsts[n]` to `lasts[n]`. `read` is given a reader and the
    numbers of some results, never more than `most`, and returns those results. To save a copy, it may write
    them into a slice of `out` and return that slice.
    """
    pending = np.arange(len(out))
    retries = Retries(reader.storage, reader.folder, PATIENCE)
    largest_batch = most or len(out)
    batch_size = largest_batch
    while pending.size:
        batch = pending[:batch_size]
        try:
            reader = reader.reopened()
            attempt = _read_between_snapshots(reader, firsts[batch], lasts[batch], batch, read, out, retries)
        except StoreError as error:
            retries.look_for_commit()
            attempt = _Attempt(np.zeros(batch.size, np.bool_), error, store_changed=False)
        pending = np.concatenate([batch[~attempt.succeeded], pending[batch_size:]])
        if attempt.succeeded.any():
            batch_size = min(2 * batch_size, largest_batch)
            retries.reset()
        elif attempt.obstacle:
            batch_size = max(batch.size // 2, 1)  # A long read might never fit between two commits.
            retries.wait_or_raise(attempt.obstacle, attempt.store_changed)


class _Attempt(NamedTuple):
    """An attempt tells what came of one try at reading a batch of results."""

    succeeded: Flags
    """A result has succeeded if it was read consistently."""
    obstacle: StoreError | None
    """If some results failed, the obstacle is the error to raise when trying again does not help."""
    store_changed: bool
    """The store counts as changed if it changed under any of the results while they were read."""


def _read_between_snapshots(
    reader: StoreReader[AnyLayout],
    firsts: NDArray[np.int64],
    lasts: NDArray[np.int64],
    numbers: Indices,
    read: Callable[[StoreReader[AnyLayout], Indices], Any],
    out: NDArray[Any],
    retries: Retries,
) -> _Attempt:
    """Try once to read the results with these numbers into `out`, and say which of them can be trusted."""
    needed = _NeededRows.of(reader.layout.time, firsts, lasts)

    before = _Snapshot.take(reader, needed.first, needed.stop, present_first=False)
    succeeded = ~needed.results_touching(before.disagreeing_rows)
    obstacle = None if succeeded.all() else _disagreement_error(reader, before, needed.first)

    try:
        if succeeded.any():
            out[as_slice(numbers[succeeded])] = read(reader, numbers[succeeded])
    except StoreError as error:
        succeeded[:] = False
        obstacle = error
    if obstacle:
        # Look before the second snapshot. A commit that has ended by now shows there as a change.
        retries.look_for_commit()

    # A reader remembers the tables that it has read, so the second snapshot needs a new one.
    after = _Snapshot.take(reader.afresh(), needed.first, needed.stop, present_first=True)
    axis_moved = reader.reopened().layout.moves_indices_of(reader.layout)
    changed = needed.results_touching(before.changed_rows(after)) | axis_moved
    if changed.any():
        obstacle = StoreError(f"{reader.storage.location}/{reader.folder} changes faster than it can be read")
    return _Attempt(succeeded & ~changed, obstacle, store_changed=bool(changed.any()))


class _NeededRows(NamedTuple):
    """A batch of results depends on these rows of the tables. A row is a position on the time axis."""

    starts: NDArray[np.int64]
    stops: NDArray[np.int64]
    """Each result needs the rows from its start up to, but not including, its stop."""
    first: int
    stop: int
    """All the results together need no rows but those from `first` up to `stop`."""

    @classmethod
    def of(cls, axis: TimeAxis, firsts: NDArray[np.int64], lasts: NDArray[np.int64]) -> "_NeededRows":
        starts = np.clip(axis.position_from(firsts), 0, axis.length)
        stops = np.clip(axis.position(lasts) + 1, starts, axis.length)
        return cls(starts, stops, int(starts.min()), int(stops.max()))

    def results_touching(self, flagged: Flags) -> Flags:
        """Say of each result whether it needs a flagged row. The flags are for the rows from `first` on."""
        flagged_before = np.concatenate([[0], np.cumsum(flagged)])
        return np.asarray(flagged_before[self.stops - self.first] > flagged_before[self.starts - self.first])


class _Snapshot(NamedTuple):
    """A snapshot has some rows of the tables that say what a store holds, as they were read at one moment."""

    tables: dict[str, NDArray[Any]]
    present: Flags
    """A slot, given by time and lead, is flagged if `present` shows anything there."""
    claimed: Flags
    """A slot is claimed if the other tables show anything there."""
    disagreeing_rows: Flags
    """A row disagrees if `present` and the other tables contradict each other in it."""

    @classmethod
    def take(cls, reader: AnyReader, first: int, stop: int, present_first: bool) -> "_Snapshot":
        """Read the rows from `first` up to `stop`.

        `present` vouches for the other tables, so it must be read nearest in time to the shards. That is
        last in the snapshot before them, and first in the snapshot after them.
        """
        others = reader.layout.claim_tables()
        order = [PRESENT, *others] if present_first else [*others, PRESENT]
        tables = {name: reader.table(name).read(first, stop) for name in order}
        any_by_slot = partial(_any_beyond, len(reader.layout.time_dimensions))
        present = any_by_slot(tables[PRESENT])
        if MANIFEST in tables:
            claimed = any_by_slot(tables[MANIFEST] != 0)
            disagreeing = claimed != present
        else:
            # Only a manifest lists all that is present, so here a missing claim proves nothing.
            claimed = np.zeros_like(present)
            for name in others:
                claimed |= any_by_slot(tables[name] != NOT_A_TIME)
            disagreeing = claimed & ~present
        return cls(tables, present, claimed, _any_beyond(1, disagreeing))

    def changed_rows(self, later: "_Snapshot") -> Flags:
        """Say of each row whether any table has other entries for it in a later snapshot."""
        rows = [_any_beyond(1, values != later.tables[name]) for name, values in self.tables.items()]
        return np.logical_or.reduce(rows)  # type: ignore[no-any-return]


def _any_beyond(dimensions: int, flags: Flags) -> Flags:
    """Keep this many leading dimensions, and say whether any flag is set along the others."""
    return np.asarray(flags.any(axis=tuple(range(dimensions, flags.ndim))))


def _disagreement_error(reader: AnyReader, snapshot: _Snapshot, first: int) -> StoreError:
    """Return the error that blames the table which lacks an entry in the first row where tables disagree."""
    row = int(snapshot.disagreeing_rows.argmax())
    lacking = PRESENT if (snapshot.claimed[row] & ~snapshot.present[row]).any() else MANIFEST
    time = reader.layout.time.time_at(first + row)
    key = reader.table(lacking).key_at((first + row,))
    return reader.damage(key, f"it has no entry for {times.iso(time)}")
