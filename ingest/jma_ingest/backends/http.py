"""Read stores from `serve`, or from any web server that answers requests for ranges.

Only a 404 or a 410 means that there is no such file. Every other answer is checked to be the bytes that were
asked for, so that neither a refusal nor a web page can pass for missing data or for damage.
"""

import json
import re
from collections.abc import Collection
from contextlib import suppress
from functools import partial
from urllib.parse import quote

import httpx

from jma_ingest.backends.base import COMMIT_STATE, RefusedError
from jma_ingest.backends.http_client import Client, PassingError
from jma_ingest.backends.http_location import HttpLocation
from jma_ingest.backends.read_only import ReadOnlyStorage
from jma_ingest.errors import StorageError
from jma_ingest.text import printable

_REMEDY = "serve the stores with `jma-ingest serve`, nginx or Apache"


class _NoRangeError(StorageError):
    """The server will not give a range of a file. The file's `length` is None if the server does not say."""

    def __init__(self, message: str, length: int | None = None) -> None:
        super().__init__(message)
        self.length = length


class HttpStorage(ReadOnlyStorage):
    is_local = False
    is_web_server = True

    def __init__(self, location: HttpLocation) -> None:
        self.location = location.root
        self._location = location
        self._client = Client(location)

    def address_of(self, folder: str) -> str:
        return f"{self._location.with_login()}/{quote(folder, errors='surrogateescape')}"

    def read(self, key: str) -> bytes | None:
        return self._client.get(key, {}, partial(self._whole, key))

    def read_tail(self, key: str, size: int) -> bytes | None:
        try:
            return self._client.get(key, {"Range": f"bytes=-{size}"}, partial(self._part, key, None, size))
        except _NoRangeError as error:
            # Some servers answer ranges, but not one that counts from the end or is longer than the file.
            if error.length is not None:
                return self.read_range(key, max(error.length - size, 0), size)
            start = self.read_range(key, 0, size)
            if start is not None and len(start) == size:  # The file may go on, so this need not be its end.
                raise
            return start

    def read_range(self, key: str, offset: int, size: int) -> bytes | None:
        asked = max(size, 1)  # HTTP has no empty range.
        headers = {"Range": f"bytes={offset}-{offset + asked - 1}"}
        content = self._client.get(key, headers, partial(self._part, key, offset, asked))
        return None if content is None else content[:size]

    def is_committing(self, folder: str) -> bool | None:
        """Return what `serve` says. Another server cannot tell."""
        with suppress(StorageError, ValueError, KeyError, TypeError):
            answer = json.loads(self.read(f"{folder}/{COMMIT_STATE}") or b"")["in_progress"]
            return answer if isinstance(answer, bool) else None
        return None

    def _whole(self, key: str, response: httpx.Response) -> bytes:
        """Return the body of an answer to a request without a range."""
        self._check_kind(key, response, encodings=("identity", "gzip"))
        if response.status_code != 200:
            raise StorageError(f"{self._client.name(key)}: the server sent a part when asked for the whole")
        content = response.read()
        if content.lstrip().startswith(b"<"):  # No file of a store does.
            raise self._web_page_error(key)
        return content

    def _part(self, key: str, offset: int | None, size: int, response: httpx.Response) -> bytes:
        """Return the body of an answer to a request for a range. Without an offset, it is the file's end."""
        if response.status_code == 416:
            return self._beyond_the_end(key, offset, response)
        # A range of a compressed answer is a range of other bytes than the file's.
        self._check_kind(key, response, encodings=("identity",))
        if response.status_code == 200:
            return self._whole_for_part(key, offset, size, response)
        found = re.fullmatch(r"bytes (\d{1,19})-(\d{1,19})/(\d{1,19}|\*)", _content_range(response))
        if not found:
            raise StorageError(f"{self._client.name(key)}: the server sent another range than was asked for")
        first, last = int(found[1]), int(found[2])
        # A server may leave out the file's length. Then nothing excuses fewer bytes after an offset.
        least_length = last + 1 if offset is None else offset + size
        length = least_length if found[3] == "*" else int(found[3])
        start = max(length - size, 0) if offset is None else offset
        if (first, last + 1) != (start, min(start + size, length)):
            raise StorageError(f"{self._client.name(key)}: the server sent another range than was asked for")
        content = response.read()
        if len(content) != last + 1 - first:
            raise PassingError("the transfer was cut or garbled")
        return content

    def _beyond_the_end(self, key: str, offset: int | None, response: httpx.Response) -> bytes:
        """Return no bytes for a 416, or raise if it may only mean that the server rejects such a range."""
        found = re.fullmatch(r"bytes \*/(\d{1,19})", _content_range(response))
        length = int(found[1]) if found else None
        is_beyond = offset is not None if length is None else length <= (offset or 0)
        if is_beyond:
            return b""
        raise _NoRangeError(
            f"{self._client.name(key)}: the server rejects a range that the file has (HTTP 416); {_REMEDY}",
            length,
        )

    def _whole_for_part(self, key: str, offset: int | None, size: int, response: httpx.Response) -> bytes:
        """Take a whole file that is no longer than the range. Otherwise raise, and download nothing."""
        stated = response.headers.get("Content-Length", "")
        length = int(stated) if stated.isdecimal() else None
        if length is not None and length <= size:
            return response.read()[offset:]
        raise _NoRangeError(
            f"{self.location}: this server ignores requests for a range of a file, as "
            f"`python -m http.server` does; {_REMEDY}",
            length,
        )

    def _check_kind(self, key: str, response: httpx.Response, encodings: Collection[str]) -> None:
        """Raise an error if an answer is a web page, or is compressed in a way that we cannot undo."""
        if response.headers.get("Content-Type", "").lower().startswith("text/html"):
            raise self._web_page_error(key)
        encoding = response.headers.get("Content-Encoding", "").lower() or "identity"
        if encoding not in encodings:
            raise StorageError(
                f"{self._client.name(key)}: the server compresses its answers ({printable(encoding)}), "
                "though asked not to; ask whoever runs it to turn that off for the stores"
            )

    def _web_page_error(self, key: str) -> RefusedError:
        return RefusedError(
            f"{self._client.name(key)}: the server sent a web page in the place of this file, such as an "
            "index or a form to log in; check the address, and that any login is HTTP's basic one"
        )

    def names(self, folder: str) -> list[str]:
        raise StorageError(f"{self.location}: the folders of a web server cannot be listed")


def _content_range(response: httpx.Response) -> str:
    """Return the header in lower case, since its unit may be written in any."""
    return str(response.headers.get("Content-Range", "")).lower()
