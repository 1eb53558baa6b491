"""Read one layer of a GeoJSON, TopoJSON, KML, GeoPackage or Shapefile, loose or zipped.

No link or path in a file is ever followed. GDAL opens whatever a file's content suggests, and follows paths
and URLs in it. So it never sees the user's path, only copies that begin as a Shapefile or a GeoPackage does.
The formats that are text, in which a `crs`, a style or a whole folder may be a link, are read without it.
"""

import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory, mkdtemp

from jma_config.values import SettingsError
from jma_ingest.errors import LimitError
from jma_ingest.geo.gis_formats import HEAD_BYTES, format_of, gis_members
from jma_ingest.geo.readers.features import Layer, Offer, Source
from jma_ingest.geo.readers.files import NOT_GIS, File, files_beside, files_within
from jma_ingest.geo.readers.gdal import geopackage_offers, shapefile_offer
from jma_ingest.geo.readers.geojson import parse_json, read_geojson
from jma_ingest.geo.readers.kml import kml_offers
from jma_ingest.geo.readers.topojson import topojson_offers

__all__ = ["Layer", "read_layer"]

_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, NotImplementedError, LimitError)
_DEEPEST_ZIP = 2  # A KMZ is a zip, and may itself come in one.
_TOPOLOGY = re.compile(rb"T\0?o\0?p\0?o\0?l\0?o\0?g\0?y")  # The zeros are those of UTF-16.


def read_layer(path: Path, wanted: str | None, *, of_points: bool = False) -> Layer:
    """Return the layer called `wanted`, or by default the only layer that has polygons, or points."""
    try:
        with ExitStack() as stack:
            finder = _LayerFinder(stack, "point" if of_points else "polygon")
            offers = list(finder.offers(files_beside(path), path.name))
            return _choose(offers, wanted, of_points).read()
    except OSError as error:
        raise SettingsError(error.strerror or str(error)) from None
    except _ZIP_ERRORS as error:
        raise SettingsError(f"the zip cannot be read: {error}") from None
    except RecursionError:
        raise SettingsError("its folders or geometries are nested too deeply") from None


class _LayerFinder:
    """A finder lists the layers in a file. They can be read until its stack is closed."""

    def __init__(self, stack: ExitStack, wanted_kind: str) -> None:
        self._stack = stack
        self._wanted_kind = wanted_kind
        self._scratch = Path(stack.enter_context(TemporaryDirectory()))

    def offers(self, files: dict[str, File], name: str) -> Iterator[Offer]:
        """Yield the layers of one of the files, whose format is told from its first bytes."""
        file = files[name]
        stem = name.removesuffix(PurePosixPath(name).suffix)
        match format_of(file.head(HEAD_BYTES)):
            case "zip" if len(file.members) < _DEEPEST_ZIP:
                yield from self._zip_offers(file, stem)
            case "shapefile":
                yield shapefile_offer(files, name, stem, self._scratch)
            case "geopackage":
                yield from geopackage_offers(files, name, stem, self._scratch)
            case "kml":
                yield from kml_offers(file, stem, self._wanted_kind)
            case "json":
                yield from self._json_offers(file, stem)
            case _:  # This is an error only if it is chosen, since a zip may hold other layers.
                yield Offer(stem, True, True, _refuse)

    def _zip_offers(self, file: File, stem: str) -> Iterator[Offer]:
        is_inner = bool(file.members)
        path = file.copy_to(Path(mkdtemp(dir=self._scratch), "inner.zip")) if is_inner else file.path
        files = files_within(self._stack.enter_context(zipfile.ZipFile(path)), file)
        for name in gis_members(files):
            for offer in self.offers(files, name):
                yield offer._replace(name=f"{stem}/{offer.name}") if is_inner else offer

    def _json_offers(self, file: File, stem: str) -> Iterator[Offer]:
        """Yield the layers of TopoJSON, or the one of GeoJSON, which is not parsed unless it is chosen."""
        if _TOPOLOGY.search(file.content()):
            content, encoding = parse_json(file)
            if content.get("type") == "Topology":
                source = Source(file, "topojson", None, encoding)
                yield from topojson_offers(content, source, stem, self._wanted_kind)
                return
        yield Offer(stem, True, True, partial(read_geojson, file))


def _refuse() -> Layer:
    raise SettingsError(NOT_GIS)


def _choose(offers: Sequence[Offer], wanted: str | None, of_points: bool) -> Offer:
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
    whole = [offer for offer in offers if not offer.is_part]
    likely = [offer for offer in whole if (offer.may_have_points if of_points else offer.may_have_polygons)]
    candidates = likely or whole
    if len(candidates) > 1:
        raise SettingsError(f"choose a --layer: {', '.join(names)}")
    return candidates[0]
