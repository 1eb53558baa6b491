"""Hold the areas of `--shapes`, which visitors ask for by name."""

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING

from fastapi import HTTPException

from jma_config.serving import Serving
from jma_config.values import SettingsError
from jma_ingest.extras import GIS_MODULES, require

if TYPE_CHECKING:
    from jma_ingest.geo.shapes import Shape

_DRAWN_WITHIN = 2e-4
"""An outline is drawn to within this many degrees, which is 20 m. Its values come from the exact one."""


def read_areas(serving: Serving) -> dict[str, "Shape"]:
    """Return the shapes by name. There are none without the setting."""
    if serving.shapes is None:
        if serving.name or serving.layer:
            raise SettingsError("--name and --layer are about a file of polygons, and so need --shapes")
        return {}
    require("gis", *GIS_MODULES)
    from jma_ingest.geo.shapes import read_shapes

    return {shape.name: shape for shape in read_shapes(serving.shapes, serving.name, serving.layer)}


def choose_areas(areas: dict[str, "Shape"], names: Sequence[str]) -> list["Shape"]:
    """Return the areas with these names, or all of them if no name is given."""
    if not areas:
        raise HTTPException(404, "this server has no areas, since it was started without --shapes")
    if unknown := [name for name in names if name not in areas]:
        raise HTTPException(404, f"there is no area {unknown[0]!r}; api/areas lists them")
    return [areas[name] for name in dict.fromkeys(names or areas)]


def as_geojson(areas: dict[str, "Shape"]) -> bytes:
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": _geometry(shape)}
        for name, shape in areas.items()
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}, separators=(",", ":")).encode()


def _geometry(shape: "Shape") -> object:
    import shapely

    outline = shapely.transform(shape.outline.simplify(_DRAWN_WITHIN), lambda points: points.round(5))
    return shapely.geometry.mapping(outline)
