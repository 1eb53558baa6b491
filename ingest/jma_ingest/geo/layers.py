"""One layer of a GeoJSON, GeoPackage or Shapefile, loose or zipped.

GDAL opens whatever a file's content suggests, and follows paths and URLs in it. So it never sees the user's
path, only copies that begin as a Shapefile or a GeoPackage does. GeoJSON, whose `crs` may be a link, is read
without it.
"""

import codecs
import json
import lzma
import re
import shutil
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory, mkdtemp
from typing import IO, Any, NamedTuple

import numpy as np
import shapely

from jma_config.values import SettingsError
from jma_ingest.errors import LimitError
from jma_ingest.formats.zip_members import open_member
from jma_ingest.text import decode_text

Files = dict[str, Callable[[], IO[bytes]]]
"""How to open each, by its name."""

_SHAPEFILE, _SQLITE, _ZIP = b"\0\0\x27\x0a", b"SQLite format 3\0", b"PK"
_POLYGON_TYPES = (5, 15, 25)
_SUFFIXES = (".geojson", ".gpkg", ".shp")
_NOT_SHAPES = "not GeoJSON, a GeoPackage, a Shapefile's .shp, or a zip of one"
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, NotImplementedError, LimitError)
_ALWAYS_UNPACKED_BYTES, _HIGHEST_RATIO = 16 * 2**20, 1000


class Layer(NamedTuple):
    geometries: Sequence[Any]
    """None where a feature has none that can be read."""
    fields: dict[str, Sequence[Any]]
    crs: str | None


class _Offer(NamedTuple):
    name: str
    may_have_polygons: bool
    read: Callable[[], Layer]


def read_layer(path: Path, wanted: str | None) -> Layer:
    """By default the only one that has polygons."""
    try:
        with ExitStack() as stack:
            scratch = Path(stack.enter_context(TemporaryDirectory()))
            if _head(partial(_open, path)).startswith(_ZIP):
                files = _members(stack.enter_context(zipfile.ZipFile(path)))
                names = _shape_files(files)
            else:
                beside = [other for other in path.parent.iterdir() if other.stem == path.stem]
                files = {file.name: partial(_open, file) for file in (*beside, Path(f"{path}-wal"), path)}
                names = [path.name]
            offers = [offer for name in names for offer in _offers(files, name, scratch)]
            return _choose(offers, wanted).read()
    except OSError as error:
        raise SettingsError(error.strerror or str(error)) from None
    except _ZIP_ERRORS as error:
        raise SettingsError(f"the zip cannot be read: {error}") from None


def _open(path: Path) -> IO[bytes]:
    return path.open("rb")


def _head(open_file: Callable[[], IO[bytes]]) -> bytes:
    with open_file() as file:
        return file.read(100)


def _members(archive: zipfile.ZipFile) -> Files:
    files: Files = {}
    for member in archive.infolist():
        if member.flag_bits & 1:
            raise SettingsError("the zip has a password; unpack it first")
        name = member.filename
        with suppress(UnicodeError):  # Windows writes names in Shift_JIS, and does not say so
            name = name if member.flag_bits & 0x800 else decode_text(name.encode("cp437"))
        if not PurePosixPath(name).name.startswith("._"):  # macOS's shadow of each file
            files[name] = partial(_open_zipped, archive, member)
    return files


def _open_zipped(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    """Shapes are read into memory whole, so refuse a member that is out of all proportion to the zip."""
    if member.file_size > max(_ALWAYS_UNPACKED_BYTES, _HIGHEST_RATIO * member.compress_size):
        raise SettingsError(f"the zip expands more than {_HIGHEST_RATIO:,} times; unpack it first")
    return open_member(archive, member)


def _shape_files(files: Files) -> list[str]:
    """The government's zips hold the same layer in several formats, under one name."""
    by_stem = {
        name[: -len(suffix)]: name for suffix in _SUFFIXES for name in files if name.lower().endswith(suffix)
    }
    return sorted(by_stem.values()) or [name for name in files if name.lower().endswith(".json")]


def _offers(files: Files, name: str, scratch: Path) -> Iterator[_Offer]:
    head, stem = _head(files[name]), name.removesuffix(PurePosixPath(name).suffix)
    if head.startswith(_SHAPEFILE):
        has_polygons = int.from_bytes(head[32:36], "little") in _POLYGON_TYPES
        yield _Offer(stem, has_polygons, partial(_read_shapefile, files, name, stem, scratch))
    elif head.startswith(_SQLITE) and head[68:70] == b"GP":
        copy = _copy(files[name], Path(mkdtemp(dir=scratch), "layers.gpkg"))
        with suppress(KeyError, FileNotFoundError):  # edits that QGIS has saved, but not yet merged
            _copy(files[f"{name}-wal"], Path(f"{copy}-wal"))
        for layer, kind in _with_gdal(lambda pyogrio: pyogrio.list_layers(copy)):
            if kind:
                has_polygons = not re.search("Point|LineString", kind)
                yield _Offer(f"{stem}/{layer}", has_polygons, partial(_read_with_gdal, copy, layer=layer))
    else:
        yield _Offer(stem, True, partial(_read_geojson, files[name]))


def _choose(offers: Sequence[_Offer], wanted: str | None) -> _Offer:
    """A layer goes by the last part of its name, unless another shares that."""
    ends = [offer.name.rpartition("/")[2] for offer in offers]
    names = [end if ends.count(end) == 1 else offer.name for end, offer in zip(ends, offers, strict=True)]
    if not offers:
        raise SettingsError("it holds no layer of shapes")
    if wanted in names:
        return offers[names.index(wanted)]
    if wanted is not None:
        raise SettingsError(f"no layer {wanted}; it has {', '.join(names)}")
    likely = [offer for offer in offers if offer.may_have_polygons] or offers
    if len(likely) > 1:
        raise SettingsError(f"choose a --layer: {', '.join(names)}")
    return likely[0]


def _copy(open_file: Callable[[], IO[bytes]], target: Path) -> Path:
    with open_file() as source, target.open("wb") as copy:
        shutil.copyfileobj(source, copy)
    return target


def _with_gdal(read: Callable[[Any], Any]) -> Any:
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    # A GeoPackage's views are SQL, which these would let open other files.
    pyogrio.set_gdal_config_options(
        {"OGR_SQLITE_ALLOW_EXTERNAL_ACCESS": False, "OGR_SQLITE_STATIC_VIRTUAL_OGR": False}
    )
    try:
        with warnings.catch_warnings(action="ignore"):  # the shapes are checked later, each by its name
            return read(pyogrio)
    except (DataSourceError, DataLayerError, UnicodeDecodeError) as error:
        raise SettingsError(f"it is damaged: {error}") from None


def _read_with_gdal(path: Path, **options: str) -> Layer:
    about, _, shapes, columns = _with_gdal(lambda pyogrio: pyogrio.raw.read(path, force_2d=True, **options))
    fields = {name: column.tolist() for name, column in zip(about["fields"], columns, strict=True)}
    return Layer(shapely.from_wkb(shapes, on_invalid="ignore"), fields, about["crs"])


def _read_shapefile(files: Files, name: str, stem: str, scratch: Path) -> Layer:
    parts = {other[len(stem) :].lower(): files[other] for other in files if other.startswith(stem)}
    if ".shx" not in parts:
        raise SettingsError(f"{stem}.shx is missing; a Shapefile needs its .shx, .dbf and .prj beside it")
    for suffix in parts.keys() & {".shx", ".dbf"}:
        _copy(parts[suffix], scratch / f"layer{suffix}")
    # Latin-1 keeps the bytes as they are. GDAL would believe the .dbf's mark, which is often wrong.
    layer = _read_with_gdal(_copy(files[name], scratch / "layer.shp"), encoding="ISO-8859-1")
    count = ((scratch / "layer.shx").stat().st_size - 100) // 8 - _deleted_records(scratch / "layer.dbf")
    if len(layer.geometries) != count:
        raise SettingsError(f"it is damaged: only {len(layer.geometries)} of {count} features can be read")
    crs, code_page = (_text(parts[suffix]).strip() if suffix in parts else "" for suffix in (".prj", ".cpg"))
    texts = {*layer.fields, *(cell for cells in layer.fields.values() for cell in cells if type(cell) is str)}
    decoded = _decoded(texts, code_page)
    fields = {
        decoded[key]: [decoded.get(cell, cell) for cell in cells] for key, cells in layer.fields.items()
    }
    return Layer(layer.geometries, {**fields}, crs or None)


def _deleted_records(table: Path) -> int:
    content = table.read_bytes() if table.exists() else b""
    start, size = (int.from_bytes(content[at : at + 2], "little") for at in (8, 10))
    return content[start :: size or 1].count(b"*")


def _decoded(texts: set[str], code_page: str) -> dict[str, str]:
    """All in one encoding. A field's width may have cut its last character in two."""
    declared = re.sub(r"^(ansi |oem )?(?=\d{3,4}$)", "cp", code_page.lower())
    # UTF-8 often passes for Shift_JIS, but hardly ever the other way round.
    for encoding in ("utf-8" if re.search("932|s.*jis", declared) else declared, "utf-8", "cp932"):
        with suppress(LookupError, UnicodeError):
            "a".encode(encoding)  # which refuses codecs that are not of text
            decoder = codecs.getincrementaldecoder(encoding)
            decoded = {text: decoder().decode(text.encode("latin-1")) for text in texts}
            if "".join(texts).isascii() or not "".join(decoded.values()).isascii():
                return decoded
    raise SettingsError("its .dbf is neither UTF-8 nor Shift_JIS; name the encoding in a .cpg file beside it")


def _text(open_file: Callable[[], IO[bytes]]) -> str:
    with open_file() as file:
        try:
            # In blocks, since one whole read would inflate all of a member, whatever size the zip lists.
            return decode_text(b"".join(iter(partial(file.read, 2**20), b"")))
        except UnicodeDecodeError:
            raise SettingsError(_NOT_SHAPES) from None


def _read_geojson(open_file: Callable[[], IO[bytes]]) -> Layer:
    if not (text := _text(open_file).lstrip()).startswith("{"):
        raise SettingsError(_NOT_SHAPES)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise SettingsError(f"not valid JSON: {error}") from None
    match content:
        case {"type": "FeatureCollection", "features": list(features)}:
            pass
        case {"type": "Feature"}:
            features = [content]
        case {"type": _, "coordinates": _} | {"type": _, "geometries": _}:
            features = [{"geometry": content}]
        case _:
            raise SettingsError(_NOT_SHAPES)
    features = [feature if isinstance(feature, dict) else {} for feature in features]
    rows = [row if isinstance(row := feature.get("properties"), dict) else {} for feature in features]
    keys = dict.fromkeys(key for row in rows for key in row)
    fields: dict[str, Sequence[Any]] = {key: [row.get(key) for row in rows] for key in keys}
    if any("id" in feature for feature in features):
        fields.setdefault("id", [feature.get("id") for feature in features])
    return Layer([_geometry(feature.get("geometry")) for feature in features], fields, _geojson_crs(content))


def _geometry(content: Any) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):  # of NaN, which is named later
            return shapely.force_2d(_polygons(content) or shapely.geometry.shape(content))
    except (shapely.errors.ShapelyError, AttributeError, LookupError, OverflowError, TypeError, ValueError):
        return None


def _polygons(content: dict[str, Any]) -> Any:
    """Shapely's `shape` would go through the points one by one."""
    if content["type"] not in ("Polygon", "MultiPolygon"):
        return None
    parts = [content["coordinates"]] if content["type"] == "Polygon" else content["coordinates"]
    rings = [[shapely.LinearRing(np.array(ring, np.float64)) for ring in part] for part in parts]
    return shapely.MultiPolygon([shapely.Polygon(shell, holes) for shell, *holes in rings])


def _geojson_crs(content: dict[str, Any]) -> str:
    match content.get("crs"):
        case None:
            return "OGC:CRS84"
        case {"type": "name", "properties": {"name": str(name)}}:
            return name
        case {"type": "EPSG", "properties": {"code": code}}:
            return f"EPSG:{code}"
    raise SettingsError("its crs must be a name such as EPSG:6668; a link is not followed")
