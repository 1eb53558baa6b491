"""Answer /tiles with the pictures of a web map, and /api/legend with the meaning of their colours.

Both are cached under the fingerprint of their query, which is checked against the store's files at each
request. So a correction shows at once, whoever has made it. That check is quick and has a queue of its own,
so that a tile in the cache never waits behind one that has to be drawn.
"""

import hashlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import JSONResponse

from jma_config.serving import Serving
from jma_ingest import times
from jma_ingest.errors import BusyError
from jma_ingest.output.tiles.mercator import DEEPEST_ZOOM, Tile
from jma_ingest.output.tiles.scales import MISSING
from jma_ingest.output.tiles.web_map import Survey, WebMap, query_for_map
from jma_ingest.query.fingerprint import fingerprint_of
from jma_ingest.query.planning import Plan
from jma_ingest.server import limits
from jma_ingest.server.caching import Cache, client_has, validators
from jma_ingest.server.memo import Memo
from jma_ingest.server.parameters import LegendParameters, TileParameters
from jma_ingest.server.queues import WorkQueue
from jma_ingest.server.refusals import in_terms_of_parameters
from jma_ingest.server.visits import Visit
from jma_ingest.zarr_io.regions import Rectangle

Result = TypeVar("Result")

_TRIES = 5
_SURVEYS_KEPT = 1000
_BYTES_OF_SURVEY = 4000
_BYTES_OF_PLAN = 30_000


class _Wanted(NamedTuple):
    """A request wants a tile of a store's map, or else its legend."""

    store: str
    given: TileParameters
    tile: Tile | None = None


class _Look(NamedTuple):
    """A look has the plan of a map, and the version that the stores gave it at that moment."""

    plan: Plan
    version: str
    """This changes whenever the tiles or the legend could."""


class _StoreChangedError(Exception):
    """The values that were read may not be those of the look's version."""


class _Maps:
    """This does the work of both routes, on the threads of the queues."""

    def __init__(self, serving: Serving) -> None:
        self._serving = serving
        self._looks: Memo[_Look] = Memo(_size_of)
        self.tiles: Cache[bytes] = Cache(serving.cache_megabytes * 2**20)
        self.surveys: Cache[Survey] = Cache(_SURVEYS_KEPT * _BYTES_OF_SURVEY)

    def look_and_judge(self, wanted: _Wanted, visit: Visit) -> _Look:
        """Look at a map, and judge the cost of whatever is not in the caches. No value is read."""
        look = self._look(wanted, visit)
        if wanted.tile and self.tiles.get((look.version, wanted.tile)):
            return look
        web_map = _map_of(wanted, look, visit)
        needs_survey = web_map.has_fitted_scale or not wanted.tile
        if needs_survey and self.surveys.get(look.version) is None:
            self._check_cost(web_map, web_map.surveyed_region)
        if wanted.tile and not (footprint := web_map.footprint(wanted.tile)).is_empty:
            self._check_cost(web_map, footprint.region)
        return look

    def _look(self, wanted: _Wanted, visit: Visit) -> _Look:
        def look_afresh() -> _Look:
            plan = visit.plan([wanted.store], query_for_map(wanted.given), one_quantity=True)
            if plan.question.layouts[0].version == 1:  # There the fingerprint itself opens every frame.
                web_map = WebMap(plan, wanted.given.limits)
                self._check_cost(web_map, web_map.surveyed_region)
            # The zone counts because it shows in the legend's warnings.
            parts = repr((fingerprint_of(plan), wanted.given.limits, wanted.given.tz))
            # New readers spare the memo the tables that these have read.
            return _Look(plan.through(visit.storage), hashlib.sha256(parts.encode()).hexdigest()[:32])

        return self._looks.get((wanted.store, wanted.given), wanted.given, visit, look_afresh)

    def _check_cost(self, web_map: WebMap, region: Rectangle) -> None:
        limits.check_reading(self._serving, web_map.plan, [region], "zoom in, or take a shorter period")

    def _check_unchanged(self, wanted: _Wanted, look: _Look, visit: Visit) -> None:
        if self._look(wanted, visit).version != look.version:
            raise _StoreChangedError

    def until_unchanged(
        self, make: Callable[[_Wanted, _Look, Visit], Result], wanted: _Wanted, look: _Look, visit: Visit
    ) -> tuple[_Look, Result]:
        """Return a look and what `make` gives for it. Take a new look whenever a commit has come between."""
        for _ in range(_TRIES):
            try:
                return look, make(wanted, look, visit)
            except _StoreChangedError:
                look = self.look_and_judge(wanted, visit)
        raise BusyError(f"{wanted.store} changes faster than it can be drawn; try again shortly")

    def survey(self, wanted: _Wanted, look: _Look, visit: Visit) -> Survey:
        if (survey := self.surveys.get(look.version)) is None:
            survey = _map_of(wanted, look, visit).survey()
            self._check_unchanged(wanted, look, visit)
            self.surveys.put(look.version, survey, _BYTES_OF_SURVEY)
        return survey

    def draw(self, wanted: _Wanted, look: _Look, visit: Visit) -> bytes:
        assert wanted.tile
        # Another request for the same tile may have been ahead in the queue.
        if (png := self.tiles.get((look.version, wanted.tile))) is None:
            web_map = _map_of(wanted, look, visit)
            scale = self.survey(wanted, look, visit).scale if web_map.has_fitted_scale else None
            png = web_map.draw(web_map.footprint(wanted.tile), scale)
            self._check_unchanged(wanted, look, visit)
            self.tiles.put((look.version, wanted.tile), png, len(png))
        return png


def _map_of(wanted: _Wanted, look: _Look, visit: Visit) -> WebMap:
    """Return a look's map, to be read for this visit. The look may have been taken for another."""
    return WebMap(look.plan.through(visit.storage), wanted.given.limits)


def _size_of(look: _Look) -> int:
    (schedule,) = look.plan.row_sets[0].schedules.values()
    return _BYTES_OF_PLAN + sum(array.nbytes for array in schedule.samples)


def maps_router(serving: Serving, lookups: WorkQueue, drawing: WorkQueue) -> APIRouter:
    router = APIRouter()
    maps = _Maps(serving)

    @router.get(
        "/tiles/{name:path}/{z}/{x}/{y}.png",
        response_class=Response,
        responses={200: {"description": "The tile.", "content": {"image/png": {}}}},
        openapi_extra=TileParameters.openapi(),
    )
    async def tile(request: Request, name: str, z: int, x: int, y: int) -> Response:
        """Give a Web Mercator tile of a query. By default that is the rain, at the newest time."""
        given = TileParameters.of_request(request)
        if not (tile := Tile(z, x, y)).exists:
            raise HTTPException(
                404, f"there is no such tile; z is at most {DEEPEST_ZOOM}, and x and y are below 2^z"
            )
        wanted = _Wanted(name, given, tile)
        look = await lookups.run(request, partial(maps.look_and_judge, wanted))
        if client_has(request, look.version):
            return Response(None, 304, validators(look.version))
        if (png := maps.tiles.get((look.version, tile))) is None:
            draw = partial(maps.until_unchanged, maps.draw, wanted, look)
            look, png = await drawing.run(request, draw)
        return Response(png, 200, validators(look.version), "image/png")

    @router.get("/api/legend", openapi_extra=LegendParameters.openapi())
    async def legend(request: Request) -> JSONResponse:
        """Say what the colours of the tiles of the same query mean."""
        given = LegendParameters.of_request(request)
        wanted = _Wanted(given.store, given)
        look = await lookups.run(request, partial(maps.look_and_judge, wanted))
        if (survey := maps.surveys.get(look.version)) is None:
            look, survey = await drawing.run(
                request, partial(maps.until_unchanged, maps.survey, wanted, look)
            )
        (rows,) = look.plan.row_sets
        content = {
            "units": survey.units,
            "time": times.iso(rows.times[0]),
            "run": None if rows.run is None else times.iso(rows.run),
            "period_seconds": survey.period,
            "range": survey.scale.range,
            "missing_colour": MISSING,
            "classes": [shade._asdict() for shade in survey.scale.shades],
            "warnings": [*lookups.visit_of(request).warnings, *map(in_terms_of_parameters, survey.warnings)],
        }
        return JSONResponse(content, headers={"Cache-Control": "no-store"})

    return router
