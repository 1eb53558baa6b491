"""Answer /tiles with the pictures of a web map, and /api/legend with the meaning of their colours.

Both are cached under the fingerprint of their query, which is taken afresh for each request. So a correction
shows at once, whoever has made it. Taking a fingerprint is quick and has a queue of its own, so that a tile
which is in the cache never waits behind one that has to be drawn.
"""

import hashlib
from collections.abc import Callable
from functools import partial
from typing import Annotated, NamedTuple, TypeVar

from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.responses import JSONResponse

from jma_config.serving import Serving
from jma_ingest import times
from jma_ingest.errors import BusyError
from jma_ingest.output.tiles.mercator import DEEPEST_ZOOM, Tile
from jma_ingest.output.tiles.scales import MISSING
from jma_ingest.output.tiles.web_map import Survey, WebMap, query_for_map
from jma_ingest.query.fingerprint import fingerprint_of
from jma_ingest.server import limits
from jma_ingest.server.caching import Cache, client_has, validators
from jma_ingest.server.parameters import LegendParameters, TileParameters, refuse_ambiguous
from jma_ingest.server.queues import WorkQueue
from jma_ingest.server.refusals import in_terms_of_parameters
from jma_ingest.server.visits import Visit
from jma_ingest.zarr_io.regions import Rectangle

Result = TypeVar("Result")

_TRIES = 5
_SURVEYS_KEPT = 1000
_BYTES_OF_SURVEY = 4000


class _Wanted(NamedTuple):
    """A request wants a tile of a store's map, or else its legend."""

    store: str
    given: TileParameters
    tile: Tile | None = None


class _Look(NamedTuple):
    """A look has the plan of a map, and the version that the stores gave it at that moment."""

    map: WebMap
    version: str


class _StoreChangedError(Exception):
    """The values that were read may not be those of the look's version."""


class _Maps:
    """This does the work of both routes, on the threads of the queues."""

    def __init__(self, serving: Serving) -> None:
        self._serving = serving
        self.tiles: Cache[bytes] = Cache(serving.cache_megabytes * 2**20)
        self.surveys: Cache[Survey] = Cache(_SURVEYS_KEPT * _BYTES_OF_SURVEY)

    def look(self, wanted: _Wanted, visit: Visit) -> _Look:
        """Plan a map, and judge the cost of whatever is not in the caches. No value is read."""
        plan = visit.plan([wanted.store], query_for_map(wanted.given), one_quantity=True)
        web_map = WebMap(plan, wanted.given.limits)
        if plan.question.layouts[0].version == 1:  # There the fingerprint itself opens every frame.
            self._check_cost(web_map, web_map.surveyed_region)
        look = _Look(web_map, _version_of(web_map))
        needs_survey = web_map.has_fitted_scale or not wanted.tile
        if needs_survey and self.surveys.get(look.version) is None:
            self._check_cost(web_map, web_map.surveyed_region)
        if wanted.tile and self.tiles.get((look.version, wanted.tile)) is None:
            footprint = web_map.footprint(wanted.tile)
            if not footprint.is_empty:
                self._check_cost(web_map, footprint.region)
        return look

    def _check_cost(self, web_map: WebMap, region: Rectangle) -> None:
        limits.check_reading(self._serving, web_map.plan, [region], "zoom in, or take a shorter period")

    def until_unchanged(
        self, make: Callable[[_Look], Result], wanted: _Wanted, look: _Look, visit: Visit
    ) -> tuple[_Look, Result]:
        """Return a look and what `make` gives for it. Take a new look whenever a commit has come between."""
        for _ in range(_TRIES):
            try:
                return look, make(look)
            except _StoreChangedError:
                look = self.look(wanted, visit)
        raise BusyError(f"{wanted.store} changes faster than it can be drawn; try again shortly")

    def survey(self, look: _Look) -> Survey:
        if (survey := self.surveys.get(look.version)) is None:
            survey = look.map.survey()
            _check_unchanged(look)
            self.surveys.put(look.version, survey, _BYTES_OF_SURVEY)
        return survey

    def draw(self, tile: Tile, look: _Look) -> bytes:
        # Another request for the same tile may have been ahead in the queue.
        if (png := self.tiles.get((look.version, tile))) is None:
            scale = self.survey(look).scale if look.map.has_fitted_scale else None
            png = look.map.draw(look.map.footprint(tile), scale)
            _check_unchanged(look)
            self.tiles.put((look.version, tile), png, len(png))
        return png


def _version_of(web_map: WebMap) -> str:
    """Return a text that changes whenever the tiles or the legend could. The zone shows in the warnings."""
    parts = fingerprint_of(web_map.plan), web_map.limits, web_map.plan.question.query.tz
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _check_unchanged(look: _Look) -> None:
    if _version_of(look.map) != look.version:
        raise _StoreChangedError


def maps_router(serving: Serving, lookups: WorkQueue, drawing: WorkQueue) -> APIRouter:
    router = APIRouter()
    maps = _Maps(serving)

    @router.get(
        "/tiles/{name:path}/{z}/{x}/{y}.png",
        response_class=Response,
        responses={200: {"description": "The tile.", "content": {"image/png": {}}}},
    )
    async def tile(
        request: Request, name: str, z: int, x: int, y: int, given: Annotated[TileParameters, Query()]
    ) -> Response:
        """Give a Web Mercator tile of a query. By default that is the rain, at the newest time."""
        refuse_ambiguous(request, TileParameters)
        if not (tile := Tile(z, x, y)).exists:
            raise HTTPException(
                404, f"there is no such tile; z is at most {DEEPEST_ZOOM}, and x and y are below 2^z"
            )
        wanted = _Wanted(name, given, tile)
        look = await lookups.run(request, partial(maps.look, wanted))
        if client_has(request, look.version):
            return Response(None, 304, validators(look.version))
        if (png := maps.tiles.get((look.version, tile))) is None:
            draw = partial(maps.until_unchanged, partial(maps.draw, tile), wanted, look)
            look, png = await drawing.run(request, draw)
        return Response(png, 200, validators(look.version), "image/png")

    @router.get("/api/legend")
    async def legend(request: Request, given: Annotated[LegendParameters, Query()]) -> JSONResponse:
        """Say what the colours of the tiles of the same query mean."""
        refuse_ambiguous(request, LegendParameters)
        wanted = _Wanted(given.store, given)
        look = await lookups.run(request, partial(maps.look, wanted))
        if (survey := maps.surveys.get(look.version)) is None:
            look, survey = await drawing.run(
                request, partial(maps.until_unchanged, maps.survey, wanted, look)
            )
        run = look.map.plan.row_sets[0].run
        content = {
            "units": look.map.units,
            "time": times.iso(look.map.time),
            "run": None if run is None else times.iso(run),
            "period_seconds": survey.period,
            "range": survey.scale.range,
            "missing_colour": MISSING,
            "classes": [shade._asdict() for shade in survey.scale.shades],
            "warnings": [*lookups.visit_of(request).warnings, *map(in_terms_of_parameters, survey.warnings)],
        }
        return JSONResponse(content, headers={"Cache-Control": "no-store"})

    return router
