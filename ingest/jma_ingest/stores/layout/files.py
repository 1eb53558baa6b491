"""The files in which a store keeps its layout, and the note of when its axis last moved."""

import json
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from typing import Any

from jma_ingest.backends import Storage
from jma_ingest.errors import DamageError, StoreError
from jma_ingest.stores.layout.base import FORMAT_VERSION, Layout
from jma_ingest.zarr_io.checksum import checksum_of

ROOT = "zarr.json"
# Inside arrays' folders, the one place where Zarr readers do not ask what a file is.
LAYOUT, SPARE_LAYOUT, MOVED = "crs/layout.json", "present/layout.json", "crs/moved.txt"

_ENVELOPE = b'{"crc32c":"%s","layout":%s}'
_NOT_IN_VERSION_1: Any = {"version": True, "series": True, "geometry": {"version"}}
_CONTENT_START = len(_ENVELOPE % (b"0" * 8, b"")) - 1


def layout_files(layout: Layout) -> dict[str, bytes]:
    """The spare leaves out the length of the time axis, so that an append need not rewrite it."""
    if layout.version == 1:
        return {LAYOUT: layout.model_dump_json(exclude=_NOT_IN_VERSION_1).encode()}
    spare = layout.model_copy(update={"time": layout.time._replace(length=0)})
    return {
        key: _with_crc(content.model_dump_json(exclude=None if layout.series else {"series"}).encode())
        for key, content in ((SPARE_LAYOUT, spare), (LAYOUT, layout))
    }


def read_layout(storage: Storage, folder: str) -> Layout | None:
    """None if there is no such store."""
    root, content = storage.read(f"{folder}/{ROOT}"), storage.read(f"{folder}/{LAYOUT}")
    if root is None and content is None:
        return None
    layout, claimed = parse_layout(content or b""), version_in(root or b"")
    # A sealed layout is believed before the root, in which one flipped bit makes 2 into 3.
    version = _checked_version(content or b"") or claimed
    if version and version > FORMAT_VERSION:
        raise StoreError(
            f"{storage.location}/{folder}: format_version {version} is newer than this release's "
            f"{FORMAT_VERSION}; upgrade jma-ingest"
        )
    if layout is None or layout.version != claimed:
        key, found = (LAYOUT, content) if layout is None else (ROOT, root)
        cause = "missing" if found is None else "damaged"
        raise DamageError(storage.location, f"{folder}/{key}", f"{cause}, or this is no jma-ingest store")
    return layout


@lru_cache(maxsize=8)
def parse_layout(content: bytes) -> Layout | None:
    """None if it is damaged."""
    with suppress(ValueError):
        if pending := _without_crc(content):
            return Layout.model_validate_json(pending)
        return layout if (layout := Layout.model_validate_json(content)).version == 1 else None
    return None


@lru_cache(maxsize=8)
def version_in(root: bytes) -> int | None:
    with suppress(ValueError, KeyError, TypeError):
        return int(json.loads(root)["attributes"]["format_version"])
    return None


def last_moved(storage: Storage, folder: str) -> int | None:
    with suppress(ValueError):
        return int(datetime.fromisoformat((storage.read(f"{folder}/{MOVED}") or b"").decode()).timestamp())
    return None


def _with_crc(content: bytes) -> bytes:
    return _ENVELOPE % (checksum_of(content)[::-1].hex().encode(), content)


def _without_crc(sealed: bytes) -> bytes | None:
    content = sealed[_CONTENT_START:-1]
    return content if _with_crc(content) == sealed else None


@lru_cache(maxsize=8)
def _checked_version(sealed: bytes) -> int | None:
    content = _without_crc(sealed)
    return int(json.loads(content)["version"]) if content else None
