"""Files of polygons, as GIS tools write them."""

import io
import json
import warnings
import zipfile

import numpy as np
import pandas as pd
import pyogrio.raw
import shapely

from tests.deliveries import write
from tests.processes import call


def area(store, shapes, *flags):
    return pd.read_csv(io.StringIO(call("area", store, "--shapes", shapes, *flags)), dtype={"place": str})


def geojson(path, features, field="name", encoding="utf-8", **members):
    """Write a GeoJSON file from pairs of a name and a geometry."""
    listed = [
        {
            "type": "Feature",
            "properties": {field: name},
            "geometry": getattr(shape, "__geo_interface__", shape),
        }
        for name, shape in features
    ]
    text = json.dumps({"type": "FeatureCollection", "features": listed} | members, ensure_ascii=False)
    return write(path, text.encode(encoding))


def geojson_of_rows(path, rows):
    """Write a GeoJSON file from properties. Its features are squares of one size, which do not touch."""
    listed = [
        {
            "type": "Feature",
            "properties": row,
            "geometry": shapely.box(130 + number / 512, 35, 130 + (number + 0.5) / 512, 36).__geo_interface__,
        }
        for number, row in enumerate(rows)
    ]
    return write(path, json.dumps({"type": "FeatureCollection", "features": listed}).encode())


def topojson(path, features, encoding="utf-8", layer="areas"):
    """Write a TopoJSON file from pairs of a name and polygons, with an arc for each ring."""
    arcs = []

    def add_arc(ring):
        arcs.append(list(ring.coords))
        return [len(arcs) - 1]

    geometries = [
        {
            "type": "MultiPolygon",
            "properties": {"name": name},
            "arcs": [list(map(add_arc, shapely.get_rings(part))) for part in shapely.get_parts(shape)],
        }
        for name, shape in features
    ]
    objects = {layer: {"type": "GeometryCollection", "geometries": geometries}}
    text = json.dumps({"type": "Topology", "objects": objects, "arcs": arcs}, ensure_ascii=False)
    return write(path, text.encode(encoding))


def kml(path, body, encoding="UTF-8", codec=None):
    """Write a KML file around its placemarks and folders. `codec` is the true encoding, if it differs."""
    declaration = f'<?xml version="1.0" encoding="{encoding}"?>\n'
    text = f'{declaration}<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{body}</Document></kml>'
    return write(path, text.encode(codec or encoding))


def placemark(name, shape, more=""):
    """Return the KML of a placemark. `shape` is a point, polygons, or the KML of a geometry."""
    geometry = shape if isinstance(shape, str) else kml_geometry(shape)
    return f"<Placemark><name>{name}</name>{more}{geometry}</Placemark>"


def kml_geometry(shape):
    def coordinates(line):
        return "<coordinates>\n" + "\n\t".join(f"{x},{y},0" for x, y in line.coords) + "\n</coordinates>"

    def boundary(side, ring):
        return f"<{side}BoundaryIs><LinearRing>{coordinates(ring)}</LinearRing></{side}BoundaryIs>"

    if hasattr(shape, "geoms"):
        return f"<MultiGeometry>{''.join(map(kml_geometry, shape.geoms))}</MultiGeometry>"
    if shape.geom_type != "Polygon":
        return f"<{shape.geom_type}>{coordinates(shape)}</{shape.geom_type}>"
    holes = "".join(boundary("inner", ring) for ring in shape.interiors)
    return f"<Polygon>{boundary('outer', shape.exterior)}{holes}</Polygon>"


def with_gdal(path, features, crs="EPSG:6668", field="name", **options):
    names, shapes = zip(*features, strict=True)
    column = np.array(names, object if isinstance(names[0], str) else None)
    with warnings.catch_warnings(action="ignore"):
        pyogrio.raw.write(
            path,
            shapely.to_wkb(shapes),
            [column],
            [field],
            crs=crs,
            geometry_type=shapes[0].geom_type,
            **options,
        )
    return path


def zipped(path, members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, file in members.items():
            archive.write(file, name)
    return path
