"""Dask workers run these tasks. Each stages under its own keys, and returns only labels and keys."""

import logging
import pickle
import threading
import traceback
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from jma_ingest.backends import Storage, open_storage
from jma_ingest.errors import ChangedError, StorageError, StoreError
from jma_ingest.formats.bundles.bundle import Copied
from jma_ingest.formats.delivery import Delivery, Signature
from jma_ingest.pipeline.attempt import REFUSALS, Attempt
from jma_ingest.pipeline.preparer import DocumentToPrepare, Preparer
from jma_ingest.pipeline.route import follow_route
from jma_ingest.pipeline.stagers import Stager
from jma_ingest.stores.layout.base import Layout, Slot
from jma_ingest.stores.layout.gridded import FramesLayout
from jma_ingest.stores.reading.reader import StoreReader
from jma_ingest.stores.series.layout import SeriesLayout
from jma_ingest.stores.series.reading import tables_digest
from jma_ingest.stores.series.writing import Shards, stage_block
from jma_ingest.stores.writing.update import Ranking
from jma_ingest.tasks import Inline
from jma_ingest.version import release

storage_at = cache(open_storage)
_unpickled = lru_cache(maxsize=32)(pickle.loads)


def with_plain_errors(task: Callable[[], Any]) -> Any:
    """Run a task, and turn any unexpected error into a RuntimeError that has the traceback as text.

    Dask's client would wait for ever for an error whose traceback could not be pickled.
    """
    try:
        return task()
    except (StorageError, StoreError):
        raise
    except Exception:
        fault = RuntimeError(f"on a worker:\n{traceback.format_exc()}")
    raise fault


class Destination(NamedTuple):
    """A destination tells workers where to stage, and which release of jma-ingest they must have."""

    location: str
    folder: str
    release: str

    def open(self) -> tuple[Storage, Callable[[], str]]:
        """Return the storage, and a function that makes new keys in it.

        Each call gets keys of its own, since a worker that was given up for lost may still be writing.
        """
        if self.release != release():
            raise StorageError(f"a worker has jma-ingest {release()}; install {self.release} there")
        storage = storage_at(self.location, for_writer=True)
        if storage.is_local and not Path(self.location, self.folder).parent.is_dir():
            raise StorageError(f"a worker does not see {self.location}; mount it there at the same path")
        prefix = f"{self.folder}/{uuid.uuid4().hex}"
        numbers = count()
        return storage, lambda: f"{prefix}.{next(numbers)}"


class Order(NamedTuple):
    """An order describes one delivery as the caller saw it."""

    path: str
    signature: Signature
    ranking: Ranking
    copy: Copied | None
    """A bundle's member comes with its content, or a worker would have to list or decompress the bundle."""

    def open(self) -> Attempt:
        """Open the delivery on a worker. The attempt is refused if the file is not what the caller saw."""
        attempt = Attempt(Path(self.path), ranking=self.ranking)
        try:
            attempt.open(self.copy or Delivery(attempt.path))
            if attempt.signature and not _is_same_version(attempt.signature, self.signature):
                raise ChangedError("a worker sees another version of the file")
        except REFUSALS as error:
            attempt.refuse(attempt.add_part(attempt.path.name), error)
            attempt.close()
        return attempt


def _is_same_version(one: Signature, other: Signature) -> bool:
    """Compare two signatures without their inodes, which differ from mount to mount."""
    return one.size == other.size and one.modified_ns == other.modified_ns


class Prepared(NamedTuple):
    """A worker sends back the attempts of a `PrepareTask`, and the lines that it logged on the way."""

    attempts: list[Attempt]
    log_lines: list[tuple[int, str]]


class _WorkerStager(Stager):
    """A worker feeds its deliveries to the route one at a time, and keeps their attempts to send back."""

    def __init__(self, orders: list[Order], preparer: Preparer) -> None:
        self._orders = orders
        self._preparer = preparer
        self.attempts: list[Attempt] = []

    def next_documents(self) -> Iterator[DocumentToPrepare]:
        for order in self._orders:
            attempt = order.open()
            self.attempts.append(attempt)
            yield from self._preparer.documents(attempt)
            attempt.wait()
            attempt.close()
            if attempt.decides_layout:
                break
        self.is_done = True

    def close(self) -> None:
        for attempt in self.attempts:
            attempt.close()


@dataclass
class PrepareTask:
    """A worker runs this task to take some deliveries through steps 1 to 5 of the route."""

    destination: Destination
    intake: bytes
    layouts: dict[str, bytes]
    """The caller pickles the layouts once for all tasks, since a worker could catch a store in mid-commit."""
    orders: list[Order]

    def __call__(self) -> Prepared:
        """Prepare the deliveries in order, and stop after the first that decides a layout."""
        storage, new_key = self.destination.open()
        preparer = Preparer(_unpickled(self.intake), self._layout, storage, new_key, Inline())
        stager = _WorkerStager(self.orders, preparer)
        with _gathering_logs() as lines, closing(stager):
            follow_route(stager, committer=None)
        attempts = stager.attempts
        storage.sync([key for attempt in attempts for key in attempt.staged_keys(ready_only=True)])
        return Prepared(attempts, lines)

    def _layout(self, store: str) -> Layout | None:
        """Return a store's layout as the caller read it, or raise the error that the caller met."""
        if store not in self.layouts:
            return None
        found: Layout | StoreError | None = _unpickled(self.layouts[store])
        if isinstance(found, StoreError):
            raise found.with_traceback(None)
        return found


@dataclass
class StageBlock:
    """A worker runs this task to stage some shards of one block of a series."""

    destination: Destination
    source: tuple[str, FramesLayout]
    series: tuple[str, SeriesLayout]
    slots: list[Slot]

    def __call__(self) -> tuple[Shards, int]:
        """Return the staged shards, and a digest of the source as this machine saw it."""
        storage, new_key = self.destination.open()
        source = StoreReader(storage, *self.source)
        series = StoreReader(storage, *self.series)
        shards = stage_block(source, series, {slot: new_key() for slot in self.slots}, Inline())
        return shards, tables_digest(source, self.slots[0].time, series.layout.block_shape.steps)


@contextmanager
def _gathering_logs() -> Iterator[list[tuple[int, str]]]:
    """Collect the level and the message of what this thread logs, since nobody reads a worker's log."""
    lines: list[tuple[int, str]] = []
    thread = threading.get_ident()

    class Gatherer(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.thread == thread:
                lines.append((record.levelno, record.getMessage()))

    handler = Gatherer()
    logging.getLogger("jma_ingest").addHandler(handler)
    try:
        yield lines
    finally:
        logging.getLogger("jma_ingest").removeHandler(handler)
