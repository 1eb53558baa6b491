"""Download one file, which gets its own name only once it is whole and on the disk.

The bytes go to `.NAME.part`, and `.NAME.note` records which version of the server's file they are from. A
later try, even in another process, asks only for the rest, on condition that the version is the same. If the
server cannot promise that, the transfer starts again, so that two versions are never joined.

A transfer that has ended may still have brought half a file, because the server was writing it. Such a copy
goes into the folder `.not-whole`, where `watch` does not see it.
"""

import codecs
import fcntl
import json
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, Self

import httpx

from jma_ingest import limits
from jma_ingest.backends.http_connection import header_time
from jma_ingest.backends.local import sync_path
from jma_ingest.download.changes import Stated, is_being_written, is_encoded
from jma_ingest.download.client import Client, FetchError, TransientError
from jma_ingest.download.wanted import Listed
from jma_ingest.errors import StorageError, TruncatedError
from jma_ingest.formats.delivery import Signature, signature_of
from jma_ingest.formats.wholeness import Finding


class NotWholeError(FetchError):
    """The server's file is not whole. Our copy of it has been set aside."""

    def __init__(self, finding: Finding) -> None:
        super().__init__(f"not whole ({finding.fault})")
        self.finding = finding


class _Version(NamedTuple):
    """A version tells which state of the server's file some bytes are from."""

    header: str
    validator: str
    """The validator is the header's value. One that is not strong is left empty, so no transfer resumes."""
    modified: int | None

    @classmethod
    def of(cls, response: httpx.Response) -> Self:
        tag = response.headers.get("ETag", "")
        modified = header_time(response, "Last-Modified")
        if tag.startswith('"'):
            return cls("ETag", tag if tag.isascii() else "", modified)
        # A file may change again within the second that its date names (RFC 9110, 8.8.2.2 and 13.1.5).
        date = response.headers.get("Last-Modified", "")
        sent = header_time(response, "Date")
        is_strong = not tag.startswith("W/") and modified is not None and sent is not None and modified < sent
        return cls("Last-Modified", date if is_strong and date.isascii() else "", modified)


class _Partial:
    """A partial download is the bytes so far, with a note of their version beside them for a later try."""

    def __init__(self, target: Path) -> None:
        self.path = target.with_name(f".{target.name}.part")
        self._note = target.with_name(f".{target.name}.note")

    def size(self) -> int:
        signature = signature_of(self.path)
        return signature.size if signature else 0

    def version(self) -> _Version | None:
        """Return the version of the bytes so far, or None if there is nothing to resume."""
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
        """Give the finished file the server's modification time, sync it, and rename it to `target`."""
        if modified is not None:
            os.utime(self.path, (modified, modified))
        sync_path(self.path)
        self.path.replace(target)
        self.remove()


def download(
    client: Client, file: Listed, target: Path, seen: Signature | None, examine: Callable[[Path], Finding]
) -> int | None:
    """Download a file to `target`, and return its size. Raise NotWholeError if `examine` finds a fault.

    `seen` is the signature that the caller saw at `target`. If that has changed, another process has brought
    the file meanwhile, and None is returned.
    """
    partial = _Partial(target)
    sizes_with_faults: set[int] = set()

    def attempt() -> tuple[httpx.Response, _Version, Finding]:
        response, version, has_length = _transfer(client, file.path, partial)
        finding = examine(partial.path)
        # Where the server states no length, a cut looks like the end, until it comes at one place twice.
        if finding.fault and not has_length and partial.size() not in sizes_with_faults:
            sizes_with_faults.add(partial.size())
            raise TransientError("the transfer was cut")
        return response, version, finding

    with _writing(target):
        if signature_of(target) != seen:
            return None
        response, version, finding = client.persist(file.path, attempt, partial.size)
        size = partial.size()
        looks_whole_but_may_go_on = not (finding.fault or file.has_end_mark)
        if looks_whole_but_may_go_on and is_being_written(client, file.path, response, size):
            finding = Finding(TruncatedError("it changed on the server just after its download"))
        aside = place_aside(target)
        if finding.fault:
            aside.parent.mkdir(exist_ok=True)
            partial.publish(aside, version.modified)
            raise NotWholeError(finding)
        partial.publish(target, version.modified)
        with suppress(OSError):  # Most often there is no such folder, or it holds other files.
            aside.unlink(missing_ok=True)
            aside.parent.rmdir()
        return size


def place_aside(target: Path) -> Path:
    """Return where a copy that is not whole is kept. It keeps its name, so that it can still be loaded."""
    return target.parent / ".not-whole" / target.name


def set_aside(target: Path, seen: Signature | None) -> None:
    """Move a file that is not whole out of sight, unless it has been replaced since it was `seen`."""
    with _writing(target):
        if signature_of(target) == seen:
            aside = place_aside(target)
            aside.parent.mkdir(exist_ok=True)
            target.replace(aside)
            # The damage may have happened here, so the copy must not pass for the server's by its time.
            with suppress(PermissionError):
                os.utime(aside)


@contextmanager
def _writing(target: Path) -> Iterator[None]:
    """Make and lock a file's folder, and report a failure to write there as a StorageError."""
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with _locked(target.parent):
            yield
    except OSError as error:
        raise StorageError(f"cannot write {target}: {error.strerror}") from None


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Lock a folder, so that two fetches do not write one temporary file."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # NFS cannot lock a folder.
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _transfer(client: Client, path: str, partial: _Partial) -> tuple[httpx.Response, _Version, bool]:
    """Make one try at completing a partial download.

    Return the response, the version of the file, and whether the server stated its length.
    """
    version = partial.version()
    headers = None
    if version:
        headers = {"Range": f"bytes={partial.size()}-", "If-Range": version.validator}
    with client.request("GET", path, headers) as response:
        encoded = is_encoded(response, path)
        if response.status_code == 200:
            version = _Version.of(response)
            total = Stated.of(response, path).size
            partial.begin(version._replace(validator="") if encoded else version)
        else:
            total = None
            if version and not encoded:
                total = _total_if_resumed(response, version, partial.size())
            if version is None or total is None:
                partial.remove()
                raise TransientError("the server cannot resume the transfer")
        _append(response.iter_bytes() if encoded else response.iter_raw(), partial)
    _check_received(partial, path, response, total)
    return response, version, total is not None


def _check_received(partial: _Partial, path: str, response: httpx.Response, total: int | None) -> None:
    """Raise unless the bytes received are all that the server has. `total` is the size that it stated."""
    if _is_page(partial.path, path, response) or not partial.size():
        found = "an HTML page" if partial.size() else "nothing"
        partial.remove()
        raise FetchError(f"the server sent {found} in place of the file")
    if total is not None and partial.size() != total:
        raise TransientError("the transfer was cut")


def _total_if_resumed(response: httpx.Response, version: _Version, offset: int) -> int | None:
    """Return the whole file's size if the response goes on where our bytes end, and otherwise None."""
    span = re.fullmatch(r"bytes (\d{1,18})-\d+/(\d{1,18})", response.headers.get("Content-Range", ""))
    if response.status_code != 206 or span is None:
        return None
    start, total = map(int, span.groups())
    # Check the version ourselves, because not every server that knows Range heeds If-Range.
    is_same_version = response.headers.get(version.header, version.validator) == version.validator
    return total if start == offset and is_same_version else None


def _append(pieces: Iterator[bytes], partial: _Partial) -> None:
    with partial.path.open("ab") as file:
        for piece in pieces:
            file.write(piece)
            file.flush()
            if file.tell() > limits.FILE_BYTES:
                partial.remove()
                raise FetchError(f"larger than {limits.FILE_BYTES >> 30} GiB")


def _is_page(file: Path, name: str, response: httpx.Response) -> bool:
    """Say whether the server sent a web page in place of the file.

    The content type alone does not tell, because some servers call every file HTML.
    """
    with file.open("rb") as opened:
        head = opened.read(1024)
    is_called_html = response.headers.get("Content-Type", "").startswith("text/html") and not name.endswith(
        ".csv"
    )
    is_text = b"\0" not in head
    starts_with_tag = head.lstrip(codecs.BOM_UTF8 + b" \t\r\n").startswith(b"<")
    return is_text and (is_called_html or starts_with_tag)
