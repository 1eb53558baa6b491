"""Read the placemarks of a KML file. The whole file is one layer, and each folder is a part of it."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import numpy as np

from jma_config.values import SettingsError
from jma_ingest.geo.readers.features import GeometryList, Layer, Offer, Source, as_columns, of_one_kind
from jma_ingest.geo.readers.files import File, text_and_encoding
from jma_ingest.text import counted

_KINDS = {
    "Point": "point",
    "LineString": "line",
    "LinearRing": "line",
    "Polygon": "polygon",
    "Track": "other",
    "MultiTrack": "other",
    "Model": "other",
}
_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml[^>]*?encoding\s*=\s*["']([\w-]+)""")

log = logging.getLogger(__name__)


class _Placemark(NamedTuple):
    element: Element
    folders: tuple[str, ...]
    """These are the names of the folders around it, from the outermost."""
    geometries: list[Element]

    @property
    def kinds(self) -> set[str]:
        return {_KINDS[geometry.tag] for geometry in self.geometries}


def kml_offers(file: File, stem: str, wanted_kind: str) -> Iterator[Offer]:
    """Yield the whole file and each of its folders. Each will hold only the placemarks of the wanted kind."""
    text, encoding = _decoded(file.content())
    root = _parsed(text)
    placemarks = list(_placemarks(root, ()))
    links = len(list(root.iter("NetworkLink")))
    read = partial(_read, wanted_kind=wanted_kind, links=links, source=Source(file, "kml", None, encoding))
    kinds = {kind for placemark in placemarks for kind in placemark.kinds}
    yield Offer(stem, "polygon" in kinds, "point" in kinds, partial(read, placemarks))
    by_folder: dict[str, list[_Placemark]] = {}
    for placemark in placemarks:
        for folder in dict.fromkeys(placemark.folders):
            by_folder.setdefault(folder, []).append(placemark)
    for folder, members in by_folder.items():
        yield Offer(f"{stem}/{folder}", True, True, partial(read, members), is_part=True)


def _decoded(content: bytes) -> tuple[str, str]:
    """Return the text and its encoding. A declaration of UTF-8 or Shift_JIS is checked and not believed."""
    if match := _DECLARED_ENCODING.match(content):
        declared = match[1].decode().upper()
        if not re.search("UTF|932|31J|S.*JIS", declared):
            with suppress(LookupError, UnicodeError):
                return content.decode(declared), declared
    return text_and_encoding(content)


def _parsed(text: str) -> Element:
    """Return the root element, with all tags stripped of their prefixes.

    Namespaces are ignored, because KML has had several, and some programs use prefixes that they never
    declare. Expat fetches nothing by itself.
    """
    builder = TreeBuilder()
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler = lambda tag, attributes: builder.start(tag.rpartition(":")[2], attributes)
    parser.EndElementHandler = lambda tag: builder.end(tag.rpartition(":")[2])
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = _refuse_entity
    try:
        parser.Parse(text.lstrip(), True)
    except (expat.ExpatError, UnicodeError) as error:
        raise SettingsError(f"not valid KML: {error}") from None
    return builder.close()


def _refuse_entity(name: str, *_details: object) -> NoReturn:
    """Refuse an entity, which may stand for another file or for gigabytes of text."""
    raise SettingsError(f"it defines the XML entity {name}, and entities are not expanded")


def _placemarks(element: Element, folders: tuple[str, ...]) -> Iterator[_Placemark]:
    if element.tag == "Placemark":
        yield _Placemark(element, folders, list(_geometries(element)))
    elif element.tag in ("kml", "Document", "Folder"):
        name = _text(element, "name")
        for child in element:
            yield from _placemarks(child, (*folders, name) if name else folders)


def _geometries(parent: Element) -> Iterator[Element]:
    for child in parent:
        if child.tag in _KINDS:
            yield child
        elif child.tag in ("MultiGeometry", "MultiPolygon", "MultiPoint", "GeometryCollection"):
            yield from _geometries(child)


def _text(parent: Element, tag: str) -> str:
    return parent.findtext(tag, "").strip()


def _read(placemarks: Sequence[_Placemark], wanted_kind: str, links: int, source: Source) -> Layer:
    if links and not placemarks:
        raise SettingsError("it holds only a link, which is not followed; export the map's own data as KML")
    if links:
        log.warning("the KML file has %s, and links are not followed", counted(links, "network link"))
    kept = list(compress(placemarks, of_one_kind([placemark.kinds for placemark in placemarks], wanted_kind)))
    geometries = GeometryList()
    for placemark in kept:
        # A polygon often comes with a point that carries its label.
        wanted = [element for element in placemark.geometries if _KINDS[element.tag] == wanted_kind]
        geometries.add_parsed(_combined, wanted or placemark.geometries)
    return geometries.layer(as_columns(list(map(_fields, kept))), "OGC:CRS84", source)


def _fields(placemark: _Placemark) -> dict[str, str]:
    """Return a placemark's name, its extended data, its description and its folder, where it has them."""
    element = placemark.element
    pairs = [("name", _text(element, "name"))]
    pairs += [(data.get("name", ""), _text(data, "value")) for data in element.iter("Data")]
    pairs += [(data.get("name", ""), (data.text or "").strip()) for data in element.iter("SimpleData")]
    pairs.append(("description", _text(element, "description")))
    pairs += [("folder", folder) for folder in placemark.folders[-1:]]
    fields: dict[str, str] = {}
    for key, value in pairs:
        if key and value:
            fields.setdefault(key, value)
    return fields


def _combined(elements: list[Element]) -> dict[str, Any] | None:
    """Return a placemark's geometries as one, in GeoJSON's form."""
    parts = list(map(_geometry, elements))
    if len(parts) <= 1:
        return parts[0] if parts else None
    if all(part["type"] == "Point" for part in parts):
        return {"type": "MultiPoint", "coordinates": [part["coordinates"] for part in parts]}
    # Unlike the parts of a MultiPolygon, those of a MultiGeometry are allowed to overlap.
    return {"type": "GeometryCollection", "geometries": parts}


def _geometry(element: Element) -> dict[str, Any]:
    if element.tag == "Polygon":
        shells = element.findall("outerBoundaryIs//coordinates")
        # Some programs put all the holes in one innerBoundaryIs.
        holes = element.findall("innerBoundaryIs//coordinates")
        rings = shells + holes
        if len(rings) != len(list(element.iter("coordinates"))) or (rings and len(shells) != 1):
            raise ValueError("a polygon needs one outer boundary")
        return {"type": "Polygon", "coordinates": list(map(_positions, rings))}
    (coordinates,) = element.findall("coordinates")
    positions = _positions(coordinates)
    if element.tag != "Point":
        return {"type": "LineString", "coordinates": positions}
    if len(positions) > 1:
        raise ValueError("a point has one position")
    return {"type": "Point", "coordinates": positions[0] if len(positions) else []}


def _positions(coordinates: Element) -> Any:
    """Return the longitudes and latitudes in a text such as "139.7,35.6,0 139.8,35.6,0"."""
    # Spaces are not allowed around the commas, but Google Earth accepts them.
    text = " ".join((coordinates.text or "").split()).replace(", ", ",").replace(" ,", ",")
    positions = text.split()
    if not positions:
        return []
    if max(position.count(",") for position in positions) > 2:
        raise ValueError("a position has more than three numbers")
    return np.loadtxt(positions, delimiter=",", usecols=(0, 1), comments=None, ndmin=2)
