"""Each store has a log of its events, in a folder beside the stores.

A bucket cannot append to a file, and a commit can only replace whole files. So the log is cut into numbered
segments. The newest is the file `head`, which each commit replaces with a slightly longer one. Once it is
full or a day old, it is kept under its number, and a new head begins. A commit therefore costs the same
however long the log is, and a reader has just one file to watch.

    00000007   follows 0     entries 101, 102, 103
    00000008   follows 103   entries 104, 105
    head       follows 105   entries 106             (its number is 9, and it says that the oldest is 7)

Each entry has a serial, which is the time in nanoseconds at which it was recorded, and each segment names the
serial that it follows. A reader remembers the last serial that it has handled. If that is not where it should
be in this chain, the reader knows that it has missed something.

A head that is damaged or missing must not stop a commit. An empty one stands in for it, which follows a
negative number, so that every reader finds the chain broken there.

Nor must a log that cannot be written, as when its folder belongs to another user. Such a commit leaves an
empty file in the folder `lost_events` instead. The next commit that can write the log turns that file into a
`reset` event.
"""

import errno
import json
import logging
import time
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from jma_ingest.backends import Storage
from jma_ingest.backends.base import WORK
from jma_ingest.commit.events import Event, EventKind
from jma_ingest.errors import StorageError
from jma_ingest.times import DAY
from jma_ingest.zarr_io.checksum import CHECKSUM_SIZE, checksum_of, without_checksum

EVENTS = f"{WORK}/events"
_LOST_EVENTS = f"{WORK}/lost_events"
NANOSECONDS = 10**9
"""A second has this many of the units in which serials count."""

_KEPT_FOR = 30 * DAY * NANOSECONDS
_LONGEST_SPAN_OF_HEAD = DAY * NANOSECONDS
_ENTRIES_IN_FULL_HEAD = 200
_MOST_EXPIRED_AT_ONCE = 100

log = logging.getLogger(__name__)


class Entry(NamedTuple):
    """An entry is an event as its store's log keeps it."""

    serial: int
    kind: EventKind
    time: int | None
    details: dict[str, Any]


@dataclass(frozen=True)
class Segment:
    number: int = 0
    follows: int = 0
    """The first entry follows this serial. It is 0 at the start of the log, and negative after a loss."""
    oldest: int = 0
    """While the segment is the head, this is the number of the oldest segment that has not expired."""
    entries: tuple[Entry, ...] = ()
    is_stand_in: bool = False
    """A stand-in takes the place of a file that is damaged or missing. It has no entries."""

    @property
    def serials(self) -> list[int]:
        """Return the segment's part of the chain: the serial that it follows, and then its entries'."""
        return [self.follows, *(entry.serial for entry in self.entries)]

    def encode(self) -> bytes:
        """Return the bytes of the segment's file. Its keys are part of the format."""
        keys = {"number": self.number, "follows": self.follows, "oldest": self.oldest, "events": self.entries}
        content = json.dumps(keys, separators=(",", ":")).encode()
        return content + checksum_of(content)

    @classmethod
    def decode(cls, data: bytes | None) -> "Segment | None":
        """Return the segment in a file, or None if the file is missing or damaged."""
        if not data or not (content := without_checksum(data)):
            return None
        keys = json.loads(content)
        return cls(keys["number"], keys["follows"], keys["oldest"], tuple(map(Entry._make, keys["events"])))


class Appended(NamedTuple):
    """Appending events changes these files of a log. They must be published in this order."""

    finished: Segment | None
    """The old head is to be kept under its number, if a new one begins."""
    head: Segment
    expired: range
    """The segments with these numbers are to be deleted."""


class EventLog:
    """A log reads one store's segments, and works out new ones. A `Transaction` writes those."""

    def __init__(self, storage: Storage, store: str) -> None:
        self.storage = storage
        self.store = store
        self.folder = log_folder(store)
        self.head_key = f"{self.folder}/head"
        self.loss_key = f"{_LOST_EVENTS}/{_file_name(store)}"
        """This file exists while the log has yet to say that it could not take some events."""

    def key(self, number: int) -> str:
        """Return the key of a segment that is no longer the head."""
        return f"{self.folder}/{number:08}"

    def exists(self) -> bool:
        """Say whether the store has had any event. A log that cannot be used is taken to exist."""
        return bool(self.storage.why_unwritable(self.head_key) or self.storage.names(self.folder))

    def owes_reset(self) -> bool:
        """Say whether the log has a loss to tell of. A file that a commit could not delete is passed over."""
        has_loss = self.store in stores_with_lost_events(self.storage)
        return has_loss and not self.storage.why_unwritable(self.loss_key)

    def head_checksum(self) -> bytes | None:
        """Return a few bytes that change whenever the head does, and that are cheap to read."""
        return self._read(self.head_key, CHECKSUM_SIZE)

    def head(self) -> Segment:
        """Return the newest segment, or a stand-in for it. A log that does not exist has an empty one."""
        data = self._read(self.head_key)
        if head := Segment.decode(data):
            return head
        numbers = [int(name) for name in self.storage.names(self.folder) if name.isdecimal()]
        if data is None and not numbers:
            return Segment()
        return _stand_in(max(numbers, default=-1) + 1, data, oldest=min(numbers, default=0))

    def segment(self, number: int, head: Segment) -> Segment:
        """Return the segment with this number, or a stand-in for it."""
        if number == head.number:
            return head
        data = self._read(self.key(number))
        segment = Segment.decode(data)
        return segment if segment and segment.number == number else _stand_in(number, data)

    def newest_first(self, head: Segment) -> Iterator[Segment]:
        """Yield every segment that has not expired, reading each only when it is asked for."""
        for number in range(head.number, head.oldest - 1, -1):
            yield self.segment(number, head)

    def appended(self, events: Sequence[Event]) -> Appended:
        """Return how the log's files change when these events are added. The store must be locked."""
        now = time.time_ns()
        head = self.head()
        if head.is_stand_in:
            log.warning(
                "%s/%s was damaged or missing, and begins again; its readers get a `reset` event",
                self.storage.location,
                self.head_key,
            )
        finished, expired = None, range(0)
        if _is_finished(head, now):
            finished, expired = head, self._expired(head, now)
            head = Segment(head.number + 1, follows=head.serials[-1], oldest=expired.stop)
        added = (
            Entry(now + position, event.kind, event.time, dict(event.details))
            for position, event in enumerate(events)
        )
        return Appended(finished, replace(head, entries=(*head.entries, *added)), expired)

    def _expired(self, head: Segment, now: int) -> range:
        """Return the numbers of the oldest segments, as far as all of their entries are past keeping."""
        stop = head.oldest
        while stop < min(head.number, head.oldest + _MOST_EXPIRED_AT_ONCE):
            if self.segment(stop, head).serials[-1] > now - _KEPT_FOR:
                break
            stop += 1
        return range(head.oldest, stop)

    def _read(self, key: str, last_bytes: int | None = None) -> bytes | None:
        """Read a file or its last bytes. One that the disk cannot read comes back empty, and so damaged."""
        try:
            return self.storage.read(key) if last_bytes is None else self.storage.read_tail(key, last_bytes)
        except StorageError as error:
            if getattr(error.__cause__, "errno", None) not in (errno.EIO, errno.EISDIR):
                raise
            return b""


def _is_finished(head: Segment, now: int) -> bool:
    """Say whether a head is so full, or so old, that the next event begins a new one."""
    if not head.entries:
        return False
    return len(head.entries) >= _ENTRIES_IN_FULL_HEAD or now - head.entries[0].serial > _LONGEST_SPAN_OF_HEAD


def _stand_in(number: int, damaged: bytes | None, oldest: int = 0) -> Segment:
    """Return the segment that takes the place of a lost one.

    The negative number that it follows is worked out from the damaged bytes. A reader and the next writer
    therefore arrive at the same number, and the reader gets only one `reset` for the loss.
    """
    return Segment(number, -1 - zlib.crc32(damaged or b"", number), oldest, is_stand_in=True)


def log_folder(store: str) -> str:
    return f"{EVENTS}/{_file_name(store)}"


def stores_with_logs(storage: Storage) -> list[str]:
    return _stores_named_in(storage, EVENTS)


def head_checksums(storage: Storage) -> dict[str, bytes | None]:
    """Return a few bytes for each store that has a log. They change with each of its events."""
    return {store: EventLog(storage, store).head_checksum() for store in stores_with_logs(storage)}


def stores_with_lost_events(storage: Storage) -> list[str]:
    """Return the stores whose logs could not be written, and have had no event since.

    That only happens on a disk, so a bucket is spared the request.
    """
    try:
        return _stores_named_in(storage, _LOST_EVENTS) if storage.is_local else []
    except StorageError:  # A fault in this folder must not keep a delivery out.
        return []


def _file_name(store: str) -> str:
    """Return a store's name as that of one file or folder: `test/radar_1km` becomes `test.radar_1km`."""
    return store.replace("/", ".")


def _stores_named_in(storage: Storage, folder: str) -> list[str]:
    return sorted(name.replace(".", "/") for name in storage.names(folder) if not name.startswith("."))
