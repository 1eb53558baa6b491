"""Read one layer of a GeoJSON, GeoPackage or Shapefile, loose or zipped.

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
from collections.abc import Callable, Iterator, Mapping, Sequence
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
"""The name of each file maps to a function that opens it, whether it is loose or in a zip."""

# Each format starts with these bytes.
_SHAPEFILE = b"\0\0\x27\x0a"
_SQLITE = b"SQLite format 3\0"
_ZIP = b"PK"

_POLYGON_TYPES = (5, 15, 25)  # A Shapefile's header gives one of these if it holds polygons.
_SHX_HEADER_BYTES = 100
_SHX_RECORD_BYTES = 8
_SUFFIXES = (".geojson", ".gpkg", ".shp")  # The most preferred format comes last.
_NOT_SHAPES = "not GeoJSON, a GeoPackage, a Shapefile's .shp, or a zip of one"
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, NotImplementedError, LimitError)
_ZIP_ENCRYPTED_FLAG = 0x1
_ZIP_UTF8_FLAG = 0x800
_ALWAYS_UNPACKED_BYTES = 16 * 2**20
_HIGHEST_RATIO = 1000


class Layer(NamedTuple):
    """A layer holds one geometry, and one value of every field, for each of its features."""

    geometries: Sequence[Any]
    """An entry is None where a feature has no geometry that can be read."""
    fields: dict[str, Sequence[Any]]
    crs: str | None
    unreadable: Mapping[int, str] = {}
    """The position of each feature whose geometry is there but cannot be read maps to the reason."""


class _Offer(NamedTuple):
    """An offer is a layer that a file holds, and that is read only if it is chosen."""

    name: str
    may_have_polygons: bool
    may_have_points: bool
    read: Callable[[], Layer]


def read_layer(path: Path, wanted: str | None, *, of_points: bool = False) -> Layer:
    """Return the layer called `wanted`, or by default the only layer that has polygons, or points."""
    try:
        with ExitStack() as stack:
            scratch = Path(stack.enter_context(TemporaryDirectory()))
            if _head(partial(_open, path)).startswith(_ZIP):
                files = _members(stack.enter_context(zipfile.ZipFile(path)))
                names = _shape_files(files)
            else:
                files = _files_beside(path)
                names = [path.name]
            offers = [offer for name in names for offer in _offers(files, name, scratch)]
            return _choose(offers, wanted, of_points).read()
    except OSError as error:
        raise SettingsError(error.strerror or str(error)) from None
    except _ZIP_ERRORS as error:
        raise SettingsError(f"the zip cannot be read: {error}") from None


def _files_beside(path: Path) -> Files:
    """Return a file with those that may belong to it: a Shapefile's other parts, or a GeoPackage's log."""
    beside = [other for other in path.parent.iterdir() if other.stem == path.stem]
    return {file.name: partial(_open, file) for file in (*beside, Path(f"{path}-wal"), path)}


def _open(path: Path) -> IO[bytes]:
    return path.open("rb")


def _head(open_file: Callable[[], IO[bytes]]) -> bytes:
    with open_file() as file:
        return file.read(100)


def _members(archive: zipfile.ZipFile) -> Files:
    files: Files = {}
    for member in archive.infolist():
        if member.flag_bits & _ZIP_ENCRYPTED_FLAG:
            raise SettingsError("the zip has a password; unpack it first")
        name = member.filename
        if not member.flag_bits & _ZIP_UTF8_FLAG:
            with suppress(UnicodeError):  # Windows writes names in Shift_JIS, and does not say so.
                name = decode_text(name.encode("cp437"))
        if not PurePosixPath(name).name.startswith("._"):  # macOS adds such a shadow of each file.
            files[name] = partial(_open_zipped, archive, member)
    return files


def _open_zipped(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    """Open a member, unless it is out of all proportion to the zip. Shapes are read into memory whole."""
    if member.file_size > max(_ALWAYS_UNPACKED_BYTES, _HIGHEST_RATIO * member.compress_size):
        raise SettingsError(f"the zip expands more than {_HIGHEST_RATIO:,} times; unpack it first")
    return open_member(archive, member)


def _shape_files(files: Files) -> list[str]:
    """Return the names of the files in a zip that may hold shapes.

    The government's zips hold the same layer in several formats under one name, so only one file of each name
    is kept. Files that end in .json count only if there is nothing else.
    """
    by_stem = {}
    for suffix in _SUFFIXES:
        for name in files:
            if name.lower().endswith(suffix):
                by_stem[name[: -len(suffix)]] = name
    if by_stem:
        return sorted(by_stem.values())
    return [name for name in files if name.lower().endswith(".json")]


def _offers(files: Files, name: str, scratch: Path) -> Iterator[_Offer]:
    """Yield the layers of one file, whose format is told from its first bytes."""
    head = _head(files[name])
    stem = name.removesuffix(PurePosixPath(name).suffix)
    if head.startswith(_SHAPEFILE):
        has_polygons = int.from_bytes(head[32:36], "little") in _POLYGON_TYPES
        has_points = int.from_bytes(head[32:36], "little") in (1, 8, 11, 18, 21, 28)
        yield _Offer(stem, has_polygons, has_points, partial(_read_shapefile, files, name, stem, scratch))
    elif head.startswith(_SQLITE) and head[68:70] == b"GP":
        copy = _copy(files[name], Path(mkdtemp(dir=scratch), "layers.gpkg"))
        # The write-ahead log, if there is one, holds edits that QGIS has saved but not yet merged.
        with suppress(KeyError, FileNotFoundError):
            _copy(files[f"{name}-wal"], Path(f"{copy}-wal"))
        for layer, kind in _with_gdal(lambda pyogrio: pyogrio.list_layers(copy)):
            if kind:
                has_polygons = not re.search("Point|LineString", kind)
                yield _Offer(
                    f"{stem}/{layer}",
                    has_polygons,
                    not re.search("Polygon|LineString", kind),
                    partial(_read_with_gdal, copy, layer=layer),
                )
    else:
        yield _Offer(stem, True, True, partial(_read_geojson, files[name]))


def _choose(offers: Sequence[_Offer], wanted: str | None, of_points: bool) -> _Offer:
    """Return the wanted layer, or else the only likely one, and raise SettingsError if there is none.

    A layer goes by the last part of its name, unless another layer shares that.
    """
    ends = [offer.name.rpartition("/")[2] for offer in offers]
    names = [end if ends.count(end) == 1 else offer.name for end, offer in zip(ends, offers, strict=True)]
    if not offers:
        raise SettingsError("it holds no layer of shapes")
    if wanted in names:
        return offers[names.index(wanted)]
    if wanted is not None:
        raise SettingsError(f"no layer {wanted}; it has {', '.join(names)}")
    likely = [
        offer for offer in offers if (offer.may_have_points if of_points else offer.may_have_polygons)
    ] or offers
    if len(likely) > 1:
        raise SettingsError(f"choose a --layer: {', '.join(names)}")
    return likely[0]


def _copy(open_file: Callable[[], IO[bytes]], target: Path) -> Path:
    with open_file() as source, target.open("wb") as copy:
        shutil.copyfileobj(source, copy)
    return target


def _with_gdal(read: Callable[[Any], Any]) -> Any:
    """Call `read` with the pyogrio module, set up safely, and turn its errors into SettingsError."""
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    # A GeoPackage may hold SQL, which could open other files if these options were on.
    pyogrio.set_gdal_config_options(
        {"OGR_SQLITE_ALLOW_EXTERNAL_ACCESS": False, "OGR_SQLITE_STATIC_VIRTUAL_OGR": False}
    )
    try:
        with warnings.catch_warnings(action="ignore"):  # The shapes are checked later, each by its name.
            return read(pyogrio)
    except (DataSourceError, DataLayerError, UnicodeDecodeError) as error:
        raise SettingsError(f"it is damaged: {error}") from None


def _read_with_gdal(path: Path, **options: str) -> Layer:
    about, _, shapes, columns = _with_gdal(lambda pyogrio: pyogrio.raw.read(path, force_2d=True, **options))
    fields = {name: column.tolist() for name, column in zip(about["fields"], columns, strict=True)}
    return Layer(shapely.from_wkb(shapes, on_invalid="ignore"), fields, about["crs"])


def _read_shapefile(files: Files, name: str, stem: str, scratch: Path) -> Layer:
    """Read a Shapefile from copies of its parts, and check that no feature was lost."""
    parts = {other[len(stem) :].lower(): files[other] for other in files if other.startswith(stem)}
    if ".shx" not in parts:
        raise SettingsError(f"{stem}.shx is missing; a Shapefile needs its .shx, .dbf and .prj beside it")
    for suffix in parts.keys() & {".shx", ".dbf"}:
        _copy(parts[suffix], scratch / f"layer{suffix}")
    # Latin-1 keeps the bytes as they are. GDAL would believe the .dbf's mark, which is often wrong.
    layer = _read_with_gdal(_copy(files[name], scratch / "layer.shp"), encoding="ISO-8859-1")
    indexed = ((scratch / "layer.shx").stat().st_size - _SHX_HEADER_BYTES) // _SHX_RECORD_BYTES
    count = indexed - _deleted_records(scratch / "layer.dbf")
    if len(layer.geometries) != count:
        raise SettingsError(f"it is damaged: only {len(layer.geometries)} of {count} features can be read")
    crs = _text(parts[".prj"]).strip() if ".prj" in parts else ""
    code_page = _text(parts[".cpg"]).strip() if ".cpg" in parts else ""
    return Layer(layer.geometries, _decoded_fields(layer.fields, code_page), crs or None)


def _decoded_fields(fields: dict[str, Sequence[Any]], code_page: str) -> dict[str, Sequence[Any]]:
    """Return fields that were read as Latin-1, with their names and texts in their true encoding."""
    texts = set(fields)
    for cells in fields.values():
        texts.update(cell for cell in cells if type(cell) is str)
    decoded = _decoded(texts, code_page)
    return {decoded[key]: [decoded.get(cell, cell) for cell in cells] for key, cells in fields.items()}


def _deleted_records(table: Path) -> int:
    """Count the records of a .dbf that are marked as deleted, by an asterisk in their first byte."""
    content = table.read_bytes() if table.exists() else b""
    header_size = int.from_bytes(content[8:10], "little")
    record_size = int.from_bytes(content[10:12], "little")
    return content[header_size :: max(record_size, 1)].count(b"*")


def _decoded(texts: set[str], code_page: str) -> dict[str, str]:
    """Map each text that was read as Latin-1 to its true form, in the first encoding that fits them all."""
    declared = re.sub(r"^(ansi |oem )?(?=\d{3,4}$)", "cp", code_page.lower())
    # UTF-8 often passes for Shift_JIS, but hardly ever the other way round, so it is tried first.
    first_choice = "utf-8" if re.search("932|s.*jis", declared) else declared
    for encoding in (first_choice, "utf-8", "cp932"):
        with suppress(LookupError, UnicodeError):
            "a".encode(encoding)  # Encoding raises if the codec is not one for text.
            # A field's width may have cut its last character in two, which an incremental decoder forgives.
            decoder = codecs.getincrementaldecoder(encoding)
            decoded = {text: decoder().decode(text.encode("latin-1")) for text in texts}
            # The encoding is wrong if all that was not ASCII has been dropped in that way.
            if "".join(texts).isascii() or not "".join(decoded.values()).isascii():
                return decoded
    raise SettingsError("its .dbf is neither UTF-8 nor Shift_JIS; name the encoding in a .cpg file beside it")


def _text(open_file: Callable[[], IO[bytes]]) -> str:
    with open_file() as file:
        try:
            # Read in pieces, since one whole read would inflate all of a member, whatever size the zip lists.
            return decode_text(b"".join(iter(partial(file.read, 2**20), b"")))
        except UnicodeDecodeError:
            raise SettingsError(_NOT_SHAPES) from None


def _read_geojson(open_file: Callable[[], IO[bytes]]) -> Layer:
    text = _text(open_file).lstrip()
    if not text.startswith("{"):
        raise SettingsError(_NOT_SHAPES)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise SettingsError(f"not valid JSON: {error}") from None
    features = _geojson_features(content)
    geometries = [_geometry(feature.get("geometry")) for feature in features]
    return Layer(geometries, _geojson_fields(features), _geojson_crs(content))


def _geojson_features(content: Any) -> list[dict[str, Any]]:
    """Return the features of a collection. A lone feature or geometry counts as a collection of one."""
    match content:
        case {"type": "FeatureCollection", "features": list(features)}:
            return [_dict_or_empty(feature) for feature in features]
        case {"type": "Feature"}:
            return [content]
        case {"type": _, "coordinates": _} | {"type": _, "geometries": _}:
            return [{"geometry": content}]
    raise SettingsError(_NOT_SHAPES)


def _geojson_fields(features: list[dict[str, Any]]) -> dict[str, Sequence[Any]]:
    """Return the features' properties as columns, with one for their ids if they have any."""
    rows = [_dict_or_empty(feature.get("properties")) for feature in features]
    keys = dict.fromkeys(key for row in rows for key in row)
    fields: dict[str, Sequence[Any]] = {key: [row.get(key) for row in rows] for key in keys}
    if any("id" in feature for feature in features):
        fields.setdefault("id", [feature.get("id") for feature in features])
    return fields


def _dict_or_empty(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _geometry(content: Any) -> Any:
    """Return a GeoJSON geometry in two dimensions, or None if it cannot be read."""
    try:
        with warnings.catch_warnings(action="ignore"):  # Shapely warns of NaN, which is reported later.
            return shapely.force_2d(_polygons(content) or shapely.geometry.shape(content))
    except (shapely.errors.ShapelyError, AttributeError, LookupError, OverflowError, TypeError, ValueError):
        return None


def _polygons(content: dict[str, Any]) -> Any:
    """Return a GeoJSON Polygon or MultiPolygon as a MultiPolygon, and None for any other type.

    This is quicker than Shapely's `shape`, which would go through the points one by one.
    """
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
