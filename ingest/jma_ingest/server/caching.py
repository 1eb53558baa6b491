"""Keep answers, in the server and in its clients, without ever letting an old one pass for a new one."""

import gzip
import hashlib
import re
import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

from fastapi import Request, Response

Value = TypeVar("Value")

_BYTES_PER_ENTRY = 500
"""An entry takes about this much memory besides its content."""


class Cache(Generic[Value]):
    """A cache of bounded size, which threads can share. It drops what has gone unused the longest."""

    def __init__(self, most_bytes: int) -> None:
        self._room = most_bytes
        self._entries: OrderedDict[Hashable, tuple[Value, int]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Value | None:
        with self._lock:
            if key not in self._entries:
                return None
            self._entries.move_to_end(key)
            return self._entries[key][0]

    def put(self, key: Hashable, value: Value, size: int) -> None:
        with self._lock:
            _, replaced = self._entries.pop(key, (None, 0))
            self._entries[key] = value, size + _BYTES_PER_ENTRY
            self._room += replaced - size - _BYTES_PER_ENTRY
            while self._room < 0:
                _, (_, freed) = self._entries.popitem(last=False)
                self._room += freed


def validators(version: str) -> dict[str, str]:
    """Return the headers that let a client keep an answer, but make it ask each time if that still holds."""
    return {"ETag": f'"{version}"', "Cache-Control": "no-cache"}


def client_has(request: Request, version: str) -> bool:
    """Say whether the client has this version already. A proxy that compresses marks its tag as weak."""
    return any(tag.removeprefix("W/") in (f'"{version}"', "*") for tag in _listed(request, "if-none-match"))


def _accepts_gzip(request: Request) -> bool:
    """Say whether the client names gzip, with no weight or with one above 0."""
    accepted = r"gzip(\s*;\s*q=(1|0\.0*[1-9])[\d.]*)?"
    return any(re.fullmatch(accepted, coding.lower()) for coding in _listed(request, "accept-encoding"))


def _listed(request: Request, header: str) -> list[str]:
    """Return the members of a header that is a list, which may be spread over several lines."""
    return [member.strip() for line in request.headers.getlist(header) for member in line.split(",")]


class Document:
    """A document stays the same while the server runs, so it is compressed only once."""

    def __init__(self, content: bytes, media_type: str) -> None:
        self._content = content
        self._compressed = gzip.compress(content, 6, mtime=0)
        self._media_type = media_type
        self._digest = hashlib.sha256(content).hexdigest()[:32]

    def answer(self, request: Request) -> Response:
        compresses = _accepts_gzip(request)
        version = f"{self._digest}-gzip" if compresses else self._digest
        headers = validators(version) | {"Vary": "Accept-Encoding"}
        if client_has(request, version):
            return Response(None, 304, headers)
        if compresses:
            return Response(self._compressed, 200, headers | {"Content-Encoding": "gzip"}, self._media_type)
        return Response(self._content, 200, headers, self._media_type)
