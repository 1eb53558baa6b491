"""Find out whether the server's file is still the one that we have a copy of.

A file that is cut exactly between two messages looks whole. Only the server can show that there is more: by a
file that changes just after its download, or by a listing that no longer fits our copy.
"""

import logging
from pathlib import Path
from time import time
from typing import NamedTuple, Self

import httpx

from jma_ingest.backends.http_connection import header_time
from jma_ingest.download.client import Client, FetchError
from jma_ingest.download.wanted import Listed
from jma_ingest.formats.delivery import Signature, signature_of

QUIET_SECONDS = 10
"""A file that was changed less than this long ago may still be being written."""
_MINUTES_BETWEEN_ZONES = 15

log = logging.getLogger(__name__)


class Stated(NamedTuple):
    """A server states a file's size and modification time in its headers. It may leave out either."""

    size: int | None
    modified: int | None

    @classmethod
    def of(cls, response: httpx.Response, path: str) -> Self:
        length = response.headers.get("Content-Length", "")
        size = int(length) if length.isdecimal() and not is_encoded(response, path) else None
        return cls(size, header_time(response, "Last-Modified"))

    @classmethod
    def of_copy(cls, ours: Signature) -> Self:
        """Return what the server stated when we made our copy, since a copy keeps the server's time."""
        return cls(ours.size, ours.modified_ns // 10**9)

    def contradicts(self, other: Self) -> bool:
        """Say whether the size or the time is stated in both, and differs."""
        return any(None not in pair and pair[0] != pair[1] for pair in zip(self, other, strict=True))


def is_encoded(response: httpx.Response, path: str) -> bool:
    """Say whether the body is encoded, so that its length and ranges count other bytes than the file's."""
    # Some servers call a .gz file's own compression an encoding. That compression is kept.
    return response.headers.get("Content-Encoding", "identity") != "identity" and not path.endswith("gz")


def has_changed(client: Client, path: str, copy: Path) -> bool:
    """Say whether the server's file differs from our copy, as far as its headers tell."""
    stated = _ask(client, path)
    ours = signature_of(copy)
    return ours is None or stated.contradicts(Stated.of_copy(ours))


def is_surely_unchanged(client: Client, path: str, ours: Signature) -> bool:
    """Say whether the server states both the size and the time of our copy."""
    return _ask_if_possible(client, path) == Stated.of_copy(ours)


def is_being_written(client: Client, path: str, response: httpx.Response, size: int) -> bool:
    """Say whether a file has changed since `response` brought `size` bytes of it.

    Only a very fresh file is asked about, once it has had the time to change.
    """
    modified = header_time(response, "Last-Modified")
    if modified is None:
        return False
    now = header_time(response, "Date") or int(time())  # Prefer the server's clock, as ours may differ.
    age = now - modified
    if abs(age) >= QUIET_SECONDS:
        return False
    client.hold_off(QUIET_SECONDS - max(age, 0))
    return _ask_if_possible(client, path).contradicts(Stated(size, modified))


def has_grown(client: Client, file: Listed, ours: Signature) -> bool:
    """Say whether the server's file is larger than our copy. It is asked only if the listing leaves doubt."""
    if not is_listed_as_larger(file, ours) and not _may_have_grown_unseen(file, ours):
        return False
    size = _ask_if_possible(client, file.path).size
    return size is not None and size > ours.size


def is_listed_as_larger(file: Listed, ours: Signature) -> bool:
    return file.row.least_size is not None and file.row.least_size > ours.size


def _may_have_grown_unseen(file: Listed, ours: Signature) -> bool:
    """Say whether a file could have gained messages that the listing's size, which is rounded, does not show.

    Observations are left out, because each is one message and there are too many to ask about.
    """
    if file.has_end_mark or file.is_observation:
        return False
    if file.row.least_size is None or file.row.minute is None:
        return True
    # The listing's time is in a zone that it does not name, so only its minutes can be compared.
    our_minute = ours.modified_ns // (60 * 10**9)
    return (file.row.minute - our_minute) % _MINUTES_BETWEEN_ZONES != 0


def _ask(client: Client, path: str) -> Stated:
    def attempt() -> Stated:
        with client.request("HEAD", path) as response:
            return Stated.of(response, path)

    return client.persist(path, attempt)


def _ask_if_possible(client: Client, path: str) -> Stated:
    """Ask about a file. A server that refuses the question has stated nothing, which is no failure."""
    try:
        return _ask(client, path)
    except FetchError as error:
        log.warning("%s: cannot learn whether it has changed (%s)", client.url(path), error)
        return Stated(None, None)
