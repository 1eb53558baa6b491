"""What a zip and a tar have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from jma_ingest import limits
from jma_ingest.errors import DeliveryError, LimitError
from jma_ingest.formats.names import oldest_first
from jma_ingest.formats.source import Source
from jma_ingest.formats.spool import Spool
from jma_ingest.text import shortened

Heartbeat = Callable[[], None]
"""Called often during long work. It may raise, to end it."""


class Member(NamedTuple):
    number: int
    """Its place in the container's own order."""
    path: str
    size: int
    modified_ns: int
    offset: int
    unsupported: str = ""
    """Why it cannot be read."""
    zoneless_date: int | None = None
    """Where the archive gives a time of day with no zone: that time, in nanoseconds, as if it were UTC."""

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]


class Container(ABC):
    def __init__(self, source: Source, heartbeat: Heartbeat) -> None:
        self._source, self._heartbeat = source, heartbeat
        self.damage: DeliveryError | None = None
        """Found while listing. It hides some members, and leaves the others good."""

    @abstractmethod
    def members(self) -> Iterator[Member]:
        """All but the folders. Raises DeliveryError, perhaps at the very end, if none can be trusted."""

    @abstractmethod
    def read(self, member: Member, spool: Spool) -> Source: ...

    def arrange(self, members: Sequence[Member], spool: Spool) -> list[Member]:
        """The order to read them in."""
        return sorted(members, key=lambda member: oldest_first(member.path))


def check_count(count: int) -> None:
    if count > limits.BUNDLE_MEMBERS:
        raise LimitError(f"more than {limits.BUNDLE_MEMBERS:,} members; split the bundle")


def member_path(raw: bytes) -> str:
    """For names and messages: nothing is ever extracted to it. Japanese Windows writes Shift_JIS.

    A path that is longer than file systems allow is shortened here, so that nothing else has to hold it.
    """
    text = raw.decode("ascii", "backslashreplace").replace("\\x", "%")
    for encoding in ("cp932", "utf-8"):  # the last that fits
        with suppress(UnicodeDecodeError):
            text = raw.decode(encoding)
    path = "/".join(part for part in text.replace("\\", "/").split("/") if part not in ("", ".", ".."))
    folder, slash, name = path.rpartition("/")
    return shortened(folder, limits.FOLDER_CHARACTERS) + slash + shortened(name, limits.NAME_CHARACTERS)
