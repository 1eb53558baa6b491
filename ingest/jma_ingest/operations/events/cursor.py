"""A cursor says how far a reader has got in each store's log, and may be kept in a file."""

import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from jma_config.values import SettingsError
from jma_ingest.backends import Storage
from jma_ingest.commit.event_log import NANOSECONDS, EventLog, stores_with_logs
from jma_ingest.errors import BusyError, CursorError
from jma_ingest.operations.events.positions import Position, end_of, position_before
from jma_ingest.zarr_io.checksum import checksum_of

NOW = "now"


@dataclass
class Cursor:
    positions: dict[str, Position]
    """A store that is not listed had no log when the cursor was made, so all of its events are new."""
    not_before: int = 0
    """Events that were recorded before this time are passed over."""

    @classmethod
    def starting(cls, storage: Storage, since: int | str | None) -> "Cursor":
        """Return a cursor at a time, at `NOW`, or for None at the oldest events that are kept.

        It covers every store, so that one which is asked for only later does not start further back.
        """
        logs = [EventLog(storage, store) for store in stores_with_logs(storage)]
        if isinstance(since, str):  # The end of each log is exact, whatever the clocks of the machines say.
            return cls({each.store: end_of(each) for each in logs})
        serial = (since or 0) * NANOSECONDS
        return cls({each.store: position_before(each, each.head(), serial) for each in logs}, since or 0)

    def encode(self) -> bytes:
        """Return the bytes of the cursor's file, which is JSON with a checksum of its other keys."""
        keys = {"positions": self.positions, "not_before": self.not_before}
        return json.dumps(keys | {"crc32c": checksum_of(json.dumps(keys).encode()).hex()}).encode() + b"\n"

    @classmethod
    def decode(cls, content: bytes) -> "Cursor | None":
        """Return the cursor in a file, or None if the file is damaged or is something else."""
        try:
            keys = json.loads(content)
            positions = {store: Position(*position) for store, position in keys["positions"].items()}
            cursor = cls(positions, keys["not_before"])
        except (ValueError, TypeError, KeyError, AttributeError):
            return None
        return cursor if json.loads(cursor.encode()) == keys else None


class CursorFile:
    """The file keeps a cursor between readings. Only one reader may use it at a time."""

    def __init__(self, path: Path) -> None:
        self._path = Path(os.path.realpath(path))
        if os.path.exists(self._path) and not os.path.isfile(self._path):
            raise SettingsError(f"{self._path} cannot be a cursor, because it is not a plain file")

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other readers from the cursor, or raise BusyError. They would handle the same events again."""
        try:
            lock = os.open(f"{self._path}.lock", os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise SettingsError(f"cannot keep a cursor in {self._path.parent}: {error.strerror}") from None
        try:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise BusyError(f"{self._path} is in use; give each reader a cursor of its own") from None
            yield
        finally:
            os.close(lock)

    def read(self) -> Cursor | None:
        """Return the cursor, or None if there is no file yet. Raise CursorError if it is damaged."""
        try:
            cursor = Cursor.decode(self._path.read_bytes())
        except FileNotFoundError:
            return None
        except OSError as error:
            raise CursorError(f"cannot read the cursor {self._path}: {error.strerror}") from None
        if cursor is None:
            raise CursorError(
                f"{self._path} is damaged, or is not a cursor; delete it, and give --since a time before the "
                "last event that was handled"
            )
        return cursor

    def write(self, cursor: Cursor) -> None:
        """Replace the file in one step. A power cut may bring back an earlier cursor, but not half of one."""
        unfinished = self._path.with_name(f".{self._path.name}.partial")
        try:
            with unfinished.open("wb") as file:
                file.write(cursor.encode())
                file.flush()
                os.fsync(file.fileno())
            unfinished.replace(self._path)
        except OSError as error:
            raise CursorError(f"cannot write the cursor {self._path}: {error.strerror}") from None
