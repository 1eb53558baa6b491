"""A store keeps its layout in a JSON file, and notes in another when its axis last moved.

All kinds of store write the keys from `id` to `version`, in the same order, so that earlier releases can read
them. A later key, such as `series`, is written only by the kind that has it. From format version 2 on, the
JSON is wrapped together with its checksum, and the store keeps a spare copy.
"""

import json
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import lru_cache
from typing import Any

from jma_config.values import Model
from jma_ingest.backends import Storage
from jma_ingest.errors import DamageError, ForeignStoreError, StoreError
from jma_ingest.grids import Earth
from jma_ingest.stores.guidance.layout import GuidanceLayout
from jma_ingest.stores.latest.layout import LatestLayout
from jma_ingest.stores.layout.arrays import PRESENT
from jma_ingest.stores.layout.axis import TimeAxis
from jma_ingest.stores.layout.base import FORMAT_VERSION, NEWEST_COMPLETE_RUN, Layout, Variable
from jma_ingest.stores.observations.layout import ObservationsLayout
from jma_ingest.stores.runs.layout import RunsLayout
from jma_ingest.stores.series.layout import BlockShape, SeriesLayout
from jma_ingest.zarr_io.checksum import checksum_of
from jma_ingest.zarr_io.geometry import Geometry
from jma_ingest.zarr_io.metadata import FORMAT_2_GROUP_FILE, METADATA_FILE, is_encoded_by_us, is_metadata

# These files lie inside arrays' folders, because only there do Zarr readers pass over a file they don't know.
LAYOUT = "crs/layout.json"
SPARE_LAYOUT = "present/layout.json"
MOVED = "crs/moved.txt"

LAYOUT_TYPES: dict[str, type[Layout]] = {
    "observation": ObservationsLayout,
    "forecast": RunsLayout,
    "latest": LatestLayout,
    "guidance": GuidanceLayout,
}
"""The `kind` in a file picks the type of layout, unless the key `series` is set."""

_STORES_REMEMBERED = 64
_ENVELOPE = b'{"crc32c":"%s","layout":%s}'
_CONTENT_START = len(_ENVELOPE % (b"0" * 8, b"")) - 1
_LATER_KEYS = {"series"}
"""Earlier releases refuse a key that they do not know, so only a layout that has one of these writes it."""
_NOT_IN_VERSION_1: Any = {"version": True, "geometry": {"version"}, **dict.fromkeys(_LATER_KEYS, True)}
"""Pydantic leaves these keys out of a file of format version 1, which the first release must still read."""


class _LayoutFile(Model):
    """A layout's JSON has these keys, which are explained in the types of layout that use them."""

    id: str
    kind: str
    title: str
    time: TimeAxis
    leads: tuple[int, ...] = ()
    rain_steps: tuple[int, ...] = ()
    geometry: Geometry | None = None
    earth: Earth | None = None
    variables: dict[str, Variable] = {}  # noqa: RUF012
    elements: tuple[str, ...] = ()
    labels: dict[str, tuple[int, ...] | tuple[str, ...]] = {}  # noqa: RUF012
    status: tuple[str, ...] = ()
    chosen_variables: tuple[str, ...] | None = None
    has_latest: bool = False
    synthetic: bool = False
    pruned_before: int | None = None
    version: int = 1
    series: BlockShape | None = None


def layout_files(layout: Layout) -> dict[str, bytes]:
    """Return the content of each file that holds a layout, by its path within the store's folder."""
    keys = layout.file_keys()
    file = _LayoutFile(**keys)
    if layout.version == 1:
        return {LAYOUT: file.model_dump_json(exclude=_NOT_IN_VERSION_1).encode()}
    # The spare leaves out the length of the time axis, so that an append need not rewrite it.
    spare = file.model_copy(update={"time": file.time._replace(length=0)})
    unused = _LATER_KEYS - keys.keys()
    return {
        SPARE_LAYOUT: _with_crc(spare.model_dump_json(exclude=unused).encode()),
        LAYOUT: _with_crc(file.model_dump_json(exclude=unused).encode()),
    }


def read_layout(storage: Storage, folder: str) -> Layout | None:
    """Return the layout of the store in a folder, or None if there is no such store.

    Raise StoreError if its format is too new, and DamageError if its layout or root metadata is damaged.
    Another program's store raises ForeignStoreError in Zarr format 3. In format 2 it gives None, which spares
    every commit a request, so ask `is_foreign` before writing where there seems to be no store.
    """
    root = storage.read(f"{folder}/{METADATA_FILE}")
    content = storage.read(f"{folder}/{LAYOUT}")
    if root is None and content is None:
        return None
    if content is None and is_foreign(storage, folder):
        raise ForeignStoreError(f"{storage.location}/{folder}")
    layout = parse_layout(content or b"")
    root_version, newest_complete_run = _root_facts(root or b"")
    # A layout with a checksum is believed before the root, in which one flipped bit makes 2 into 3.
    version = _checked_version(content or b"") or root_version
    if version and version > FORMAT_VERSION:
        raise StoreError(
            f"{storage.location}/{folder}: format_version {version} is newer than this release's "
            f"{FORMAT_VERSION}; upgrade jma-ingest"
        )
    if layout is None:
        raise _damage(storage, f"{folder}/{LAYOUT}", content)
    if layout.version != root_version:
        raise _damage(storage, f"{folder}/{METADATA_FILE}", root)
    return layout if newest_complete_run is None else replace(layout, newest_complete_run=newest_complete_run)


def is_foreign(storage: Storage, folder: str) -> bool:
    """Say whether a folder holds a Zarr store that another program wrote. A damaged one of ours does not.

    The attributes cannot tell, because a copy that xarray makes of our store has them all. But such a copy
    has no layout file, and none of its metadata is encoded as ours is. A store of ours that has lost its
    layout still has our root, or our `present` if zarr-python has consolidated the root anew.
    """
    if any(storage.read(f"{folder}/{key}") is not None for key in (LAYOUT, SPARE_LAYOUT)):
        return False
    root = storage.read(f"{folder}/{METADATA_FILE}")
    if root is None:
        return storage.read(f"{folder}/{FORMAT_2_GROUP_FILE}") is not None
    if not is_metadata(root) or (is_encoded_by_us(root) and b'"format_version"' in root):
        return False
    return not is_encoded_by_us(storage.read(f"{folder}/{PRESENT}/{METADATA_FILE}") or b"")


def _damage(storage: Storage, key: str, content: bytes | None) -> DamageError:
    cause = "missing" if content is None else "damaged"
    return DamageError(storage.location, key, f"{cause}, or this is no jma-ingest store")


@lru_cache(maxsize=_STORES_REMEMBERED)
def parse_layout(content: bytes) -> Layout | None:
    """Return the layout in a file, or None if the file is damaged."""
    checked = _without_crc(content)
    try:
        file = _LayoutFile.model_validate_json(checked or content)
    except ValueError:
        return None
    if file.kind not in LAYOUT_TYPES or (checked is None and file.version != 1):
        return None
    layout_type = SeriesLayout if file.series else LAYOUT_TYPES[file.kind]
    return layout_type.from_file_keys(dict(file))


@lru_cache(maxsize=_STORES_REMEMBERED)
def _root_facts(root: bytes) -> tuple[int | None, int | None]:
    """Return the format version and the newest complete run in a root's metadata, or None for either."""
    version = run = None
    with suppress(ValueError, KeyError, TypeError):
        attributes = json.loads(root)["attributes"]
        version = int(attributes["format_version"])
        run = int(datetime.fromisoformat(f"{attributes[NEWEST_COMPLETE_RUN]}Z").timestamp())
    return version, run


def last_moved(storage: Storage, folder: str) -> int | None:
    """Return the time when a store's axis last moved, or None if it has no readable note of a move."""
    with suppress(ValueError):
        note = storage.read(f"{folder}/{MOVED}") or b""
        return int(datetime.fromisoformat(note.decode()).timestamp())
    return None


def _with_crc(content: bytes) -> bytes:
    """Wrap a layout's JSON in an object that also has its checksum."""
    big_endian = checksum_of(content)[::-1]
    return _ENVELOPE % (big_endian.hex().encode(), content)


def _without_crc(wrapped: bytes) -> bytes | None:
    """Return the JSON that `_with_crc` has wrapped, or None if it is not wrapped or its checksum fails."""
    content = wrapped[_CONTENT_START:-1]
    return content if _with_crc(content) == wrapped else None


@lru_cache(maxsize=_STORES_REMEMBERED)
def _checked_version(wrapped: bytes) -> int | None:
    """Return the format version in a layout's file, or None unless a checksum vouches for it."""
    content = _without_crc(wrapped)
    return int(json.loads(content)["version"]) if content else None
