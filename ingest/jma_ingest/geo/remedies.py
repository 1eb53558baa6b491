"""Write the `ogr2ogr` command that a message advises, so that it runs as it stands for the file in hand."""

import zipfile
from pathlib import PurePosixPath
from shlex import quote

from jma_ingest.geo.readers.features import Layer, Source
from jma_ingest.geo.readers.files import member_name

# The new file is of the old one's family, which keeps its fields, its ids and a KML file's folders.
_NEW_SUFFIXES = {"geojson": "geojson", "topojson": "geojson", "kml": "kml"}
_METHODS_OF_GDAL = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


def ogr2ogr_command(layer: Layer, *flags: str) -> str:
    """Return a command, in backquotes, that copies a layer from its file to a new one with these flags."""
    source = layer.source
    assert source, "a GeoDataFrame has no file"
    suffix = _NEW_SUFFIXES.get(source.format, "gpkg")
    target = f"NEWER.{suffix}" if source.file.path.stem == "NEW" else f"NEW.{suffix}"
    options = list(flags)
    if source.format == "shapefile":
        if source.encoding:
            options += ["-oo", f"ENCODING={source.encoding}"]
        if not _file_name(source)[:1].isalnum():  # A GeoPackage's layer could not be named after the file.
            options += ["-nln", "shapes"]
        if "fid" in map(str.lower, layer.fields):  # A GeoPackage would take that field for its key.
            options += ["-lco", "FID=feature_number"]

    needs_recoding = suffix != "gpkg" and source.encoding != "UTF-8"
    needs_unpacking = bool(source.file.members) and (needs_recoding or not _gdal_can_unzip(source))
    path = f"./{member_name(source.file.members[-1])}" if needs_unpacking else _gdal_path(source)
    recoding = ""
    if needs_recoding:
        recoding = f"{_recoding(source, path)} > UTF8.{source.format} && "
        path = f"UTF8.{source.format}"

    words = ["ogr2ogr", *options, target, path]
    if source.layer and source.layer.startswith("-"):  # By itself, it would be taken for an option.
        words += ["-sql", 'SELECT * FROM "{}"'.format(source.layer.replace('"', '""'))]
    elif source.layer:
        words.append(source.layer)
    command = f"`{recoding}{' '.join(map(quote, words))}`"
    return f"{command}, after you unpack the zip here" if needs_unpacking else command


def _file_name(source: Source) -> str:
    members = source.file.members
    return PurePosixPath(member_name(members[-1])).name if members else source.file.path.name


def _gdal_can_unzip(source: Source) -> bool:
    """Return whether GDAL knows the zip's compression, and finds the member under the name that we do."""
    names = [str(source.file.path.absolute()), *(member.filename for member in source.file.members)]
    return not set("{}\\") & set("".join(names)) and all(
        member.compress_type in _METHODS_OF_GDAL and member_name(member) == member.filename
        for member in source.file.members
    )


def _gdal_path(source: Source) -> str:
    path = str(source.file.path.absolute())
    for member in source.file.members:
        path = f"/vsizip/{{{path}}}/{member.filename}"
    return path


def _recoding(source: Source, path: str) -> str:
    """Return the command that prints a text file in UTF-8, the only encoding in which GDAL reads it."""
    command = f"iconv -f {quote(str(source.encoding))} -t UTF-8 {quote(path)}"
    return f"{command} | sed '1s/<?xml[^>]*>//'" if source.format == "kml" else command
