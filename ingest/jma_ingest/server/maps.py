"""Answer /tiles with the pictures of a web map, and /api/legend with the meaning of their colours.

Both are cached under the fingerprint of their query, which is checked against the store's files at each
request. So a correction shows at once, whoever has made it. That check is quick and has a queue of its own,
so that a tile in the cache never waits behind one that has to be drawn.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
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
from jma_ingest.query.options import Query
from jma_ingest.query.planning import Plan
from jma_ingest.server import limits
from jma_ingest.server.caching import Cache, client_has, validators
from jma_ingest.server.memo import Memo
from jma_ingest.server.parameters import LegendParameters, TileParameters
from jma_ingest.server.queues import WorkQueue
from jma_ingest.server.refusals import in_terms_of_parameters
from jma_ingest.server.visits import Visit

Result = TypeVar("Result")

_TRIES = 5
_SURVEYS_KEPT = 1000
_BYTES_OF_SURVEY = 4000
_BYTES_OF_PLAN = 30_000


@dataclass
class _MapRequest:
    """A request is for a tile of a store's map, or else for its legend."""

    store: str
    given: TileParameters
    tile: Tile | None = None

    @cached_property
    def query(self) -> Query:
        """Return the map's query. It is made only once, so that `now` stands still during the request."""
        return query_for_map(self.given)


class _VersionedPlan(NamedTuple):
    """This is the plan of a map, with the version that the stores gave it when it was made."""

    plan: Plan
    version: str
    """This changes whenever the tiles or the legend could."""


class _StoreChangedError(Exception):
    """The values that were read may not be those of the plan's version."""


class _Maps:
    """This does the work of both routes, on the threads of the queues."""

    def __init__(self, serving: Serving) -> None:
        self._serving = serving
        self._plans: Memo[_VersionedPlan] = Memo(_size_of)
        self.tiles: Cache[bytes] = Cache(serving.cache_megabytes * 2**20)
        self.surveys: Cache[Survey] = Cache(_SURVEYS_KEPT * _BYTES_OF_SURVEY)

    def plan_and_check_cost(self, wanted: _MapRequest, visit: Visit) -> _VersionedPlan:
        """Plan a map, and judge the cost of whatever is not in the caches. No value is read."""
        planned = self._plan(wanted, visit)
        if wanted.tile and self.tiles.get((planned.version, wanted.tile)):
            return planned
        web_map = _map_of(wanted, planned, visit)
        needs_survey = web_map.has_fitted_scale or not wanted.tile
        if needs_survey and self.surveys.get(planned.version) is None:
            limits.check_map(self._serving, web_map.plan, web_map.surveyed_region)
        if wanted.tile and not (footprint := web_map.footprint(wanted.tile)).is_empty:
            limits.check_map(self._serving, web_map.plan, footprint.region)
        return planned

    def _plan(self, wanted: _MapRequest, visit: Visit) -> _VersionedPlan:
        def plan_afresh() -> _VersionedPlan:
            plan = visit.plan([wanted.store], wanted.query, one_quantity=True)
            if plan.question.layouts[0].version == 1:  # There the fingerprint itself opens every frame.
                web_map = WebMap(plan, wanted.given.colour_range)
                limits.check_map(self._serving, web_map.plan, web_map.surveyed_region)
            # The zone counts because it shows in the legend's warnings.
            parts = repr((fingerprint_of(plan), wanted.given.colour_range, wanted.given.tz))
            # Use fresh readers, so that the memo does not keep the tables that these have cached.
            return _VersionedPlan(
                plan.through(visit.storage), hashlib.sha256(parts.encode()).hexdigest()[:32]
            )

        return self._plans.get((wanted.store, wanted.given), wanted.given, visit, plan_afresh)

    def _check_unchanged(self, wanted: _MapRequest, planned: _VersionedPlan, visit: Visit) -> None:
        if self._plan(wanted, visit).version != planned.version:
            raise _StoreChangedError

    def until_unchanged(
        self,
        make: Callable[[_MapRequest, _VersionedPlan, Visit], Result],
        wanted: _MapRequest,
        planned: _VersionedPlan,
        visit: Visit,
    ) -> tuple[_VersionedPlan, Result]:
        """Return a plan and what `make` gives for it. Plan again whenever a commit has come between."""
        for _ in range(_TRIES):
            try:
                return planned, make(wanted, planned, visit)
            except _StoreChangedError:
                planned = self.plan_and_check_cost(wanted, visit)
        raise BusyError(f"{wanted.store} changes faster than it can be drawn; try again shortly")

    def survey(self, wanted: _MapRequest, planned: _VersionedPlan, visit: Visit) -> Survey:
        if (survey := self.surveys.get(planned.version)) is None:
            survey = _map_of(wanted, planned, visit).survey()
            self._check_unchanged(wanted, planned, visit)
            self.surveys.put(planned.version, survey, _BYTES_OF_SURVEY)
        return survey

    def draw(self, wanted: _MapRequest, planned: _VersionedPlan, visit: Visit) -> bytes:
        assert wanted.tile
        # Another request for the same tile may have been ahead in the queue.
        if (png := self.tiles.get((planned.version, wanted.tile))) is None:
            web_map = _map_of(wanted, planned, visit)
            scale = self.survey(wanted, planned, visit).scale if web_map.has_fitted_scale else None
            png = web_map.draw(web_map.footprint(wanted.tile), scale)
            self._check_unchanged(wanted, planned, visit)
            self.tiles.put((planned.version, wanted.tile), png, len(png))
        return png


def _map_of(wanted: _MapRequest, planned: _VersionedPlan, visit: Visit) -> WebMap:
    """Return a plan's map, to be read for this visit. The plan may have been made for another."""
    return WebMap(planned.plan.through(visit.storage), wanted.given.colour_range)


def _size_of(planned: _VersionedPlan) -> int:
    (schedule,) = planned.plan.row_sets[0].schedules.values()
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
        wanted = _MapRequest(name, given, tile)
        planned = await lookups.run(request, partial(maps.plan_and_check_cost, wanted))
        if client_has(request, planned.version):
            return Response(None, 304, validators(planned.version))
        if (png := maps.tiles.get((planned.version, tile))) is None:
            draw = partial(maps.until_unchanged, maps.draw, wanted, planned)
            planned, png = await drawing.run(request, draw)
        return Response(png, 200, validators(planned.version), "image/png")

    @router.get("/api/legend", openapi_extra=LegendParameters.openapi())
    async def legend(request: Request) -> JSONResponse:
        """Say what the colours of the tiles of the same query mean."""
        given = LegendParameters.of_request(request)
        wanted = _MapRequest(given.store, given)
        planned = await lookups.run(request, partial(maps.plan_and_check_cost, wanted))
        if (survey := maps.surveys.get(planned.version)) is None:
            planned, survey = await drawing.run(
                request, partial(maps.until_unchanged, maps.survey, wanted, planned)
            )
        (rows,) = planned.plan.row_sets
        content = {
            "units": survey.units,
            "time": times.iso(rows.times[0]),
            "run": None if rows.run is None else times.iso(rows.run),
            "period_seconds": survey.period,
            "shows_highest": survey.shows_highest,
            "members": survey.members,
            "range": survey.scale.range,
            "missing_colour": MISSING,
            "classes": [shade._asdict() for shade in survey.scale.shades],
            "warnings": [*lookups.visit_of(request).warnings, *map(in_terms_of_parameters, survey.warnings)],
        }
        return JSONResponse(content, headers={"Cache-Control": "no-store"})

    return router
