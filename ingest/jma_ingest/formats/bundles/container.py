"""Zips and tars share one interface, by which a bundle lists and reads their members."""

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
"""A heartbeat is called often during long work. It may raise an error to end that work."""


class Member(NamedTuple):
    """A member is one file in a zip or a tar."""

    number: int
    """Members are numbered in the container's own order."""
    path: str
    size: int
    modified_ns: int
    offset: int
    unsupported: str = ""
    """A member that cannot be read has the reason here, and any other has ""."""
    zoneless_date: int | None = None
    """A time that the archive gives with no zone is kept in nanoseconds, as if it were UTC."""

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]


class Container(ABC):
    """A container lists and reads the members of one archive."""

    def __init__(self, source: Source, heartbeat: Heartbeat) -> None:
        self._source = source
        self._heartbeat = heartbeat
        self.damage: DeliveryError | None = None
        """Damage that is found while listing is kept here if it hides some members but spares the rest."""

    @abstractmethod
    def members(self) -> Iterator[Member]:
        """Yield every member that is not a folder.

        Raise DeliveryError if none of them can be trusted, which may only become clear at the very end.
        """

    @abstractmethod
    def read(self, member: Member, spool: Spool) -> Source:
        """Return a member's bytes. If the archive compresses them, decompress them into the spool."""

    def arrange(self, members: Sequence[Member], spool: Spool) -> list[Member]:
        """Return the members in the order in which they should be read."""
        return sorted(members, key=lambda member: oldest_first(member.path))


def check_count(count: int) -> None:
    if count > limits.BUNDLE_MEMBERS:
        raise LimitError(f"more than {limits.BUNDLE_MEMBERS:,} members; split the bundle")


def member_path(raw: bytes) -> str:
    """Return a member's path as text, for use in names and messages. Nothing is ever extracted to it.

    A path that is longer than file systems allow is shortened here, so that nothing else has to hold it.
    """
    parts = _decode_path(raw).replace("\\", "/").split("/")
    path = "/".join(part for part in parts if part not in ("", ".", ".."))
    folder, slash, name = path.rpartition("/")
    return shortened(folder, limits.FOLDER_CHARACTERS) + slash + shortened(name, limits.NAME_CHARACTERS)


def _decode_path(raw: bytes) -> str:
    """Decode UTF-8, or the Shift_JIS that Japanese Windows writes. Failing both, write odd bytes as %xx."""
    for encoding in ("utf-8", "cp932"):
        with suppress(UnicodeDecodeError):
            return raw.decode(encoding)
    return raw.decode("ascii", "backslashreplace").replace("\\x", "%")
