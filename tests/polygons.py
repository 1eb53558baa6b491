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


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, file in members.items():
            archive.write(file, name)
    return path
