"""Tell the format of a GIS file from its first bytes. This needs none of the `gis` extra."""

import codecs
import re
import zipfile
from collections.abc import Collection
from pathlib import Path, PurePosixPath
from typing import Literal

Format = Literal["shapefile", "geopackage", "json", "kml", "zip"]

HEAD_BYTES = 4096
"""This many of a file's first bytes are enough to tell its format."""

# Files in a zip count only if it has none of an earlier group. A group's preferred format comes last.
_SUFFIX_GROUPS = ((".geojson", ".gpkg", ".shp"), (".json",), (".kmz", ".kml", ".topojson"))
# A declaration, comments and a document type may come before the root element.
_KML = re.compile(
    r"(?:<\?.*?\?>\s*|<!--.*?-->\s*)*+<(!DOCTYPE\s+)?(\w+:)?(kml|Document|Folder|Placemark)\b", re.S
)


def is_gis_file(path: Path) -> bool:
    """Return whether a file is in a format that `read_layer` takes. A file that cannot be opened is not."""
    try:
        if not path.is_file():  # To look into a pipe would use up its first bytes.
            return False
        with path.open("rb") as file:
            found = format_of(file.read(HEAD_BYTES))
        if found != "zip":
            return found is not None
        with zipfile.ZipFile(path) as archive:
            return bool(gis_members(archive.namelist()))
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return False


def format_of(head: bytes) -> Format | None:
    """Return the format of a file that starts with these bytes. GeoJSON and TopoJSON are both "json"."""
    if head.startswith(b"PK") and head[2:4] in (b"\3\4", b"\5\6", b"\7\x08", b"00"):
        return "zip"
    if head.startswith(b"\0\0\x27\x0a"):
        return "shapefile"
    if head.startswith(b"SQLite format 3\0") and head[68:70] == b"GP":
        return "geopackage"
    is_utf16 = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = head.decode("utf-16" if is_utf16 else "utf-8-sig", "replace").lstrip()
    if text.startswith("{"):
        return "json"
    return "kml" if _KML.match(text) else None


def gis_members(names: Collection[str]) -> list[str]:
    """Return the names of the files in a zip that may hold layers.

    The government's zips hold the same layer in several formats under one name, so only one file of each name
    is kept.
    """
    if "[Content_Types].xml" in names:  # The zip is an Office document, such as an .xlsx.
        return []
    # macOS adds a shadow of each file, whose name starts with "._".
    files = [name for name in names if not PurePosixPath(name).name.startswith("._")]
    for suffixes in _SUFFIX_GROUPS:
        by_stem = {}
        for suffix in suffixes:
            for name in files:
                if name.lower().endswith(suffix):
                    by_stem[name[: -len(suffix)]] = name
        if by_stem:
            return sorted(by_stem.values())
    return []
