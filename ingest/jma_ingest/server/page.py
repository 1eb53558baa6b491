"""Serve the viewer's page, and what only it needs. Nothing under /viewer is promised to other programs."""

import json
from importlib.resources import files
from pathlib import Path

from fastapi import APIRouter, HTTPException, Request, Response

from jma_config.serving import Serving
from jma_ingest.geo.typed_places import parse_place
from jma_ingest.output.tiles.coastlines import coastlines_as_geojson
from jma_ingest.server.caching import Document

_VIEWER = Path(__file__).with_name("viewer")
_LEAFLET_PACKAGE = "xstatic.pkg.leaflet"
_MEDIA_TYPES = {
    ".html": "text/html",
    ".js": "text/javascript",
    ".css": "text/css",
    ".svg": "image/svg+xml",
    ".png": "image/png",
    ".json": "application/json",
}


def _documents(serving: Serving) -> dict[str, Document]:
    """Return all that is served under /viewer, by its path. No other file can be reached from there."""
    leaflet = Path(str(files(_LEAFLET_PACKAGE))) / "data"
    paths = {path.relative_to(_VIEWER).as_posix(): path for path in _VIEWER.rglob("*")}
    for path in (leaflet / "leaflet.js", leaflet / "leaflet.css", *leaflet.glob("images/*")):
        paths[f"leaflet/{path.relative_to(leaflet).as_posix()}"] = path
    contents = {name: path.read_bytes() for name, path in paths.items() if path.suffix in _MEDIA_TYPES}
    base_map = {"url": serving.base_map, "credit": serving.base_map_credit} if serving.base_map else None
    contents["settings.json"] = json.dumps({"base_map": base_map, "has_areas": bool(serving.shapes)}).encode()
    contents["coastlines.json"] = coastlines_as_geojson()
    return {name: Document(content, _MEDIA_TYPES[Path(name).suffix]) for name, content in contents.items()}


def page_router(serving: Serving) -> APIRouter:
    router = APIRouter(include_in_schema=False)
    documents = _documents(serving)
    index = documents.pop("index.html")

    @router.get("/")
    async def page(request: Request) -> Response:
        return index.answer(request)

    @router.get("/viewer/place")
    async def place(text: str) -> dict[str, float]:
        found = parse_place(text)
        return {"latitude": found.latitude, "longitude": found.longitude}

    @router.get("/viewer/{path:path}")
    async def document(request: Request, path: str) -> Response:
        if path not in documents:
            raise HTTPException(404, "the viewer has no such file")
        return documents[path].answer(request)

    return router
