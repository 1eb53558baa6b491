"""Read a GeoPackage or a Shapefile with GDAL, which is given only copies that begin as those formats do."""

import codecs
import re
import struct
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial
from io import BytesIO
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import numpy as np
import shapely

from jma_config.values import SettingsError
from jma_ingest.geo.readers.features import GeometryList, Layer, Offer, Source
from jma_ingest.geo.readers.files import File, text_and_encoding

# A Shapefile's header gives one of these types.
_POLYGON_TYPES = (5, 15, 25)
_POINT_TYPES = (1, 8, 11, 18, 21, 28)
_SHX_HEADER_BYTES = 100
_SHX_RECORD_BYTES = 8
_WKB_POLYGON = 3
_WKB_MULTIPOLYGON = 6


def geopackage_offers(files: dict[str, File], name: str, stem: str, scratch: Path) -> Iterator[Offer]:
    copy = files[name].copy_to(Path(mkdtemp(dir=scratch), "layers.gpkg"))
    # The write-ahead log, if there is one, holds edits that QGIS has saved but not yet merged.
    with suppress(KeyError, FileNotFoundError):
        files[f"{name}-wal"].copy_to(Path(f"{copy}-wal"))
    for layer, kind in _with_gdal(lambda pyogrio: pyogrio.list_layers(copy)):
        if kind:
            source = Source(files[name], "geopackage", layer)
            read = partial(_read, copy, source, partial(_filled_rows, copy, layer), layer=layer)
            has_polygons = not re.search("Point|LineString", kind)
            has_points = not re.search("Polygon|Surface|LineString|Curve", kind)
            yield Offer(f"{stem}/{layer}", has_polygons, has_points, read)


def shapefile_offer(files: dict[str, File], name: str, stem: str, scratch: Path) -> Offer:
    kind = int.from_bytes(files[name].head(36)[32:], "little")
    read = partial(_read_shapefile, files, name, stem, scratch)
    return Offer(stem, kind in _POLYGON_TYPES, kind in _POINT_TYPES, read)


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


def _read(
    path: Path, source: Source, filled_among: Callable[[list[int]], Collection[int]], **options: str
) -> Layer:
    """Read a layer.

    GDAL may give no geometry both where a record has none and where it is damaged. To tell the two apart,
    `filled_among` is given the ids of such records, and returns those in which something is stored.
    """
    about, ids, shapes, columns = _with_gdal(
        lambda pyogrio: pyogrio.raw.read(path, force_2d=True, return_fids=True, **options)
    )
    absent = [int(record) for record, binary in zip(ids, shapes, strict=True) if binary is None]
    damaged = filled_among(absent) if absent else ()
    with warnings.catch_warnings(action="ignore"):  # Shapely warns of NaN, which is reported later.
        parsed = shapely.from_wkb(shapes, on_invalid="ignore")
    geometries = GeometryList()
    for record, binary, geometry in zip(ids, shapes, parsed, strict=True):
        if record in damaged:
            geometries.add_unreadable("its record is damaged")
        elif binary is not None and geometry is None:
            geometries.add_parsed(_parse_polygons, BytesIO(binary))
        else:
            geometries.add(geometry)
    fields = {name: column.tolist() for name, column in zip(about["fields"], columns, strict=True)}
    return geometries.layer(fields, about["crs"], source)


def _parse_polygons(binary: BytesIO) -> dict[str, Any]:
    """Return polygons in GeoJSON's form, from WKB that Shapely refuses because a ring is open or short."""
    order = "<" if binary.read(1) == b"\1" else ">"

    def number() -> int:
        return int(struct.unpack(f"{order}I", binary.read(4))[0])

    kind, count = number(), number()
    if kind == _WKB_MULTIPOLYGON:
        parts = [_parse_polygons(binary)["coordinates"] for _ in range(count)]
        return {"type": "MultiPolygon", "coordinates": parts}
    if kind != _WKB_POLYGON:
        raise ValueError("it is not a polygon")
    rings = [np.frombuffer(binary.read(16 * number()), f"{order}f8").reshape(-1, 2) for _ in range(count)]
    return {"type": "Polygon", "coordinates": rings}


def _filled_rows(path: Path, layer: str, ids: list[int]) -> set[int]:
    """Return those of a GeoPackage's rows whose geometry column is not NULL."""
    column = _with_gdal(lambda pyogrio: pyogrio.read_info(path, layer=layer))["geometry_name"]
    condition = '"{}" IS NOT NULL'.format(column.replace('"', '""'))
    _, filled, _, _ = _with_gdal(
        lambda pyogrio: pyogrio.raw.read(path, layer=layer, where=condition, return_fids=True)
    )
    return set(ids) & set(filled.tolist())


def _filled_records(path: Path, ids: list[int]) -> set[int]:
    """Return those of a Shapefile's records that are neither a null shape nor a shape without points."""
    index = path.with_suffix(".shx").read_bytes()
    filled = set()
    with path.open("rb") as file:
        for record in ids:
            offset, words = struct.unpack_from(">II", index, _SHX_HEADER_BYTES + record * _SHX_RECORD_BYTES)
            file.seek(2 * offset)
            header, content = file.read(8), file.read(min(2 * words, 44))
            # A record starts with its number, which is not 0 unless it has been wiped. Then come its type,
            # its bounds, and the numbers of its parts and points.
            is_empty = content[:4] == bytes(4) or content[36:] == bytes(8)
            if words and not (any(header) and is_empty):
                filled.add(record)
    return filled


def _read_shapefile(files: dict[str, File], name: str, stem: str, scratch: Path) -> Layer:
    """Read a Shapefile from copies of its parts, and check that no feature was lost."""
    parts = {other[len(stem) :].lower(): files[other] for other in files if other.startswith(stem)}
    if ".shx" not in parts:
        raise SettingsError(f"{stem}.shx is missing; a Shapefile needs its .shx, .dbf and .prj beside it")
    for suffix in parts.keys() & {".shx", ".dbf"}:
        parts[suffix].copy_to(scratch / f"layer{suffix}")
    copy = files[name].copy_to(scratch / "layer.shp")
    source = Source(files[name], "shapefile")
    # Latin-1 keeps the bytes as they are. GDAL would believe the .dbf's mark, which is often wrong.
    layer = _read(copy, source, partial(_filled_records, copy), encoding="ISO-8859-1")
    indexed = ((scratch / "layer.shx").stat().st_size - _SHX_HEADER_BYTES) // _SHX_RECORD_BYTES
    count = indexed - _deleted_records(scratch / "layer.dbf")
    if len(layer.geometries) != count:
        raise SettingsError(f"it is damaged: only {len(layer.geometries)} of {count} features can be read")
    fields, encoding = _decoded_fields(layer.fields, _text_of(parts.get(".cpg")))
    crs = _text_of(parts.get(".prj")) or None
    return layer._replace(fields=fields, crs=crs, source=source._replace(encoding=encoding))


def _text_of(part: File | None) -> str:
    return text_and_encoding(part.content())[0].strip() if part else ""


def _deleted_records(table: Path) -> int:
    """Count the records of a .dbf that are marked as deleted, by an asterisk in their first byte."""
    content = table.read_bytes() if table.exists() else b""
    header_size = int.from_bytes(content[8:10], "little")
    record_size = int.from_bytes(content[10:12], "little")
    return content[header_size :: max(record_size, 1)].count(b"*")


def _decoded_fields(
    fields: dict[str, Sequence[Any]], code_page: str
) -> tuple[dict[str, Sequence[Any]], str | None]:
    """Return the true form of fields that were read as Latin-1, and their encoding unless it is ASCII."""
    texts = set(fields)
    for cells in fields.values():
        texts.update(cell for cell in cells if type(cell) is str)
    if "".join(texts).isascii():
        return fields, None
    decoded, encoding = _decoded(texts, code_page)
    return {decoded[key]: [decoded.get(cell, cell) for cell in fields[key]] for key in fields}, encoding


def _decoded(texts: set[str], code_page: str) -> tuple[dict[str, str], str]:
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
            if not "".join(decoded.values()).isascii():
                return decoded, codecs.lookup(encoding).name.upper().replace("_", "-")
    raise SettingsError("its .dbf is neither UTF-8 nor Shift_JIS; name the encoding in a .cpg file beside it")
