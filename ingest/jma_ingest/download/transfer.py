"""One file, through a temporary name. It has its own name only once it is whole and on the disk."""

import fcntl
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, Self

import httpx

from jma_ingest import limits
from jma_ingest.backends.local import sync_path
from jma_ingest.download.client import Client, FetchError, TransientError, header_time
from jma_ingest.errors import DeliveryError, StorageError, TruncatedError
from jma_ingest.formats.grib.index import index_fields
from jma_ingest.formats.unwrap import Delivery, Signature, signature_of


class _Version(NamedTuple):
    """Which state of the server's file some bytes are from."""

    header: str
    validator: str
    """Empty if the server gives no strong one, and then the bytes cannot be added to."""
    modified: int | None

    @classmethod
    def of(cls, response: httpx.Response) -> Self:
        tag, modified = response.headers.get("ETag", ""), header_time(response, "Last-Modified")
        if tag.startswith('"'):
            return cls("ETag", tag if tag.isascii() else "", modified)
        # A file may change again within the second that its date names (RFC 9110, 8.8.2.2 and 13.1.5).
        date, sent = response.headers.get("Last-Modified", ""), header_time(response, "Date")
        is_strong = not tag.startswith("W/") and modified is not None and sent is not None and modified < sent
        return cls("Last-Modified", date if is_strong and date.isascii() else "", modified)


class _Partial:
    """The bytes so far, and beside them a note of their version, for a later run."""

    def __init__(self, target: Path) -> None:
        self.path = target.with_name(f".{target.name}.part")
        self._note = target.with_name(f".{target.name}.note")

    def size(self) -> int:
        return found.size if (found := signature_of(self.path)) else 0

    def version(self) -> _Version | None:
        """None if there is nothing to resume."""
        try:
            version = _Version(*json.loads(self._note.read_bytes()))
        except (FileNotFoundError, ValueError, TypeError):
            return None
        return version if version.validator and self.size() else None

    def begin(self, version: _Version) -> None:
        self.remove()
        self._note.write_text(json.dumps(version))

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)
        self._note.unlink(missing_ok=True)

    def publish(self, target: Path, modified: int | None) -> None:
        if modified is not None:
            os.utime(self.path, (modified, modified))
        sync_path(self.path)
        self.path.replace(target)
        self.remove()


def download(client: Client, path: str, target: Path, seen: Signature | None) -> int | None:
    """The file's size, or None if another process has brought it since `seen` was there."""
    partial = _Partial(target)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with _locked(target.parent):
            if signature_of(target) != seen:
                return None
            version = client.persist(path, lambda: _transfer(client, path, partial), partial.size)
            size = partial.size()
            partial.publish(target, version.modified)
            return size
    except OSError as error:
        raise StorageError(f"cannot write {target}: {error.strerror}") from None


def has_changed(client: Client, path: str, target: Path) -> bool:
    """Whether the server's file is other than our copy, as far as its headers tell."""

    def ask() -> httpx.Response:
        with client.request("HEAD", path) as response:
            return response

    response, ours = client.persist(path, ask), signature_of(target)
    return (
        ours is None
        or (not _is_encoded(response, path) and _length(response) not in (None, ours.size))
        or header_time(response, "Last-Modified") not in (None, ours.modified_ns // 10**9)
    )


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Two fetches must not write one temporary file."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # NFS locks no folder
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _transfer(client: Client, path: str, partial: _Partial) -> _Version:
    version = partial.version()
    headers = {"Range": f"bytes={partial.size()}-", "If-Range": version.validator} if version else None
    with client.request("GET", path, headers) as response:
        encoded = _is_encoded(response, path)
        if response.status_code == 200:
            version, total = _Version.of(response), None if encoded else _length(response)
            partial.begin(version._replace(validator="") if encoded else version)
        elif (
            encoded or not version or (total := _total_if_resumed(response, version, partial.size())) is None
        ):
            partial.remove()
            raise TransientError("the server cannot resume the transfer")
        _append(response.iter_bytes() if encoded else response.iter_raw(), partial)
    if _is_page(partial.path, path, response) or not partial.size():
        found = "an HTML page" if partial.size() else "nothing"
        partial.remove()
        raise FetchError(f"the server sent {found} in place of the file")
    if _ends_early(partial.path) if total is None else partial.size() != total:
        raise TransientError("the transfer was cut")
    return version


def _is_encoded(response: httpx.Response, path: str) -> bool:
    """If so, its length and ranges count other bytes than the file's."""
    # Some servers call a .gz file's own compression an encoding. That one stays.
    return response.headers.get("Content-Encoding", "identity") != "identity" and not path.endswith("gz")


def _length(response: httpx.Response) -> int | None:
    text = response.headers.get("Content-Length", "")
    return int(text) if text.isdecimal() else None


def _total_if_resumed(response: httpx.Response, version: _Version, offset: int) -> int | None:
    """The whole file's size, if the response goes on where our bytes end."""
    span = re.fullmatch(r"bytes (\d{1,18})-\d+/(\d{1,18})", response.headers.get("Content-Range", ""))
    # Not every server that knows Range heeds If-Range.
    same = response.headers.get(version.header, version.validator) == version.validator
    return int(span[2]) if response.status_code == 206 and span and int(span[1]) == offset and same else None


def _append(blocks: Iterator[bytes], partial: _Partial) -> None:
    with partial.path.open("ab") as file:
        for block in blocks:
            file.write(block)
            file.flush()
            if file.tell() > limits.FILE_BYTES:
                partial.remove()
                raise FetchError(f"larger than {limits.FILE_BYTES >> 30} GiB")


def _is_page(file: Path, name: str, response: httpx.Response) -> bool:
    """The type alone does not tell: some servers call every file HTML."""
    with file.open("rb") as opened:
        head = opened.read(1024)
    said_so = response.headers.get("Content-Type", "").startswith("text/html") and not name.endswith(".csv")
    return b"\0" not in head and (said_so or head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"))


def _ends_early(file: Path) -> bool:
    """Where the server states no length, a cut looks like the end, and only the content can tell."""
    try:
        with Delivery(file) as delivery:
            for document in delivery.documents():
                index_fields(delivery.open(document))
    except DeliveryError as error:
        return isinstance(error, TruncatedError)
    return False
