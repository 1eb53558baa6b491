"""Assemble the server's routes into one ASGI app."""

from fastapi import FastAPI
from fastapi.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp

from jma_config.serving import Serving
from jma_config.settings import Settings
from jma_ingest.backends import open_existing
from jma_ingest.server.areas import read_areas
from jma_ingest.server.events import events_router
from jma_ingest.server.guard import Guard
from jma_ingest.server.head import HeadAsGet
from jma_ingest.server.listing import listing_router
from jma_ingest.server.maps import maps_router
from jma_ingest.server.page import page_router
from jma_ingest.server.queues import WorkQueue
from jma_ingest.server.refusals import Refusal, add_error_handlers
from jma_ingest.server.store_files import store_files_router
from jma_ingest.server.tables import WARNINGS_HEADER, tables_router
from jma_ingest.version import release

_THREADS_FOR_DISK_LOOKUPS = 2
"""A lookup on a disk holds the GIL nearly all the time, so more threads would not help."""
_THREADS_FOR_BUCKET_LOOKUPS = 16


def create_app(settings: Settings) -> ASGIApp:
    """Return the app. Raise SettingsError if the stores or the shapes cannot be read."""
    serving = settings.serve
    storage = open_existing(settings.required_stores())
    areas = read_areas(serving)
    lookup_threads = _THREADS_FOR_DISK_LOOKUPS if storage.is_local else _THREADS_FOR_BUCKET_LOOKUPS
    lookups = WorkQueue("requests", storage, lookup_threads, serving.max_waiting)
    drawing = WorkQueue("maps", storage, serving.threads, serving.max_waiting)
    tables = WorkQueue("tables", storage, serving.threads, serving.max_waiting)

    app = FastAPI(
        title="jma-ingest",
        version=release(),
        summary="The stores of the Japan Meteorological Agency's data, and answers from them.",
        servers=[{"url": "."}],  # This is relative, so that it also holds under a proxy's sub-path.
        docs_url=None,  # FastAPI's own pages would load their scripts from the internet.
        redoc_url=None,
        redirect_slashes=False,
        responses={"default": {"model": Refusal, "description": "The request is refused, or has failed."}},
    )
    add_error_handlers(app)
    app.include_router(maps_router(serving, lookups, drawing))
    app.include_router(tables_router(serving, areas, tables))
    app.include_router(listing_router(settings, lookups))
    app.include_router(events_router(settings, storage, lookups))
    app.include_router(store_files_router(storage))
    app.include_router(page_router(serving))
    return guarded(HeadAsGet(app), serving)


def guarded(app: ASGIApp, serving: Serving) -> ASGIApp:
    """Put an app behind the guard, and let the scripts of the allowed origins read its answers."""
    if not serving.origins:
        return Guard(app, serving)
    shared = CORSMiddleware(
        app,
        allow_origins=serving.origins,
        allow_methods=["GET", "HEAD"],
        allow_headers=["Range", "If-Range", "If-Match", "If-None-Match", "Last-Event-ID"],
        expose_headers=["Accept-Ranges", "Content-Range", "ETag", "Retry-After", WARNINGS_HEADER],
    )
    return Guard(shared, serving)
