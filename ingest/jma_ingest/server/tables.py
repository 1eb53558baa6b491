"""Answer /api/point and /api/area with the tables of the commands of those names."""

import io
import json
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from tempfile import SpooledTemporaryFile
from typing import TYPE_CHECKING, Any

from fastapi import APIRouter, Request, Response

from jma_config.serving import Serving
from jma_config.values import SettingsError
from jma_ingest.geo.places import place_at
from jma_ingest.output.json_table import write_json_table
from jma_ingest.output.table import write_table
from jma_ingest.query.tables import Table
from jma_ingest.server import limits
from jma_ingest.server.areas import as_geojson, choose_areas
from jma_ingest.server.caching import Document
from jma_ingest.server.parameters import AreaParameters, PointParameters, TableParameters
from jma_ingest.server.queues import WorkQueue
from jma_ingest.server.streaming import ClosingResponse
from jma_ingest.server.visits import Visit
from jma_ingest.text import shortened

if TYPE_CHECKING:
    from jma_ingest.geo.shapes import Shape

WARNINGS_HEADER = "Jma-Ingest-Warnings"
_BYTES_AT_ONCE = 2**17
"""A longer answer waits in a temporary file, so that slow clients cannot fill the memory."""
_WARNINGS_IN_HEADER = 3
_LONGEST_WARNING_IN_HEADER = 300
_EITHER_FORMAT: dict[int | str, dict[str, Any]] = {
    200: {"description": "The table.", "content": {"application/json": {}, "text/csv": {}}}
}


def tables_router(serving: Serving, areas: dict[str, "Shape"], queue: WorkQueue) -> APIRouter:
    router = APIRouter()
    outlines = Document(as_geojson(areas), "application/geo+json")

    async def answer(request: Request, given: TableParameters, make: Callable[[Visit], Table]) -> Response:
        def work(visit: Visit) -> Response:
            table = make(visit)
            limits.check_table(serving, table)
            return _written(table, given, visit)

        return await queue.run(request, work)

    @router.get("/api/point", responses=_EITHER_FORMAT, openapi_extra=PointParameters.openapi())
    async def point(request: Request) -> Response:
        """Give the series at a place, as `jma-ingest point` does."""
        given = PointParameters.of_request(request)
        if (place := place_at(given.lat, given.lon, given.mesh)) is None:
            raise SettingsError("give both lat and lon, or else mesh")

        def make(visit: Visit) -> Table:
            plan = visit.plan(given.store, given)
            limits.check_answer(serving, plan, 1)
            return Table.at_places(plan, [place])

        return await answer(request, given, make)

    @router.get("/api/area", responses=_EITHER_FORMAT, openapi_extra=AreaParameters.openapi())
    async def area(request: Request) -> Response:
        """Give the mean over each area, as `jma-ingest area` does."""
        given = AreaParameters.of_request(request)
        shapes = choose_areas(areas, given.name)

        def make(visit: Visit) -> Table:
            plan = visit.plan(given.store, given)
            limits.check_answer(serving, plan, len(shapes))
            limits.check_areas(plan, shapes)
            return Table.over_areas(
                plan, lambda: shapes, maximum=given.stat == "max", min_cover=given.min_cover
            )

        return await answer(request, given, make)

    @router.get("/api/areas")
    async def list_areas(request: Request) -> Response:
        """Give the name and the outline of each area, as GeoJSON."""
        return outlines.answer(request)

    return router


def _written(table: Table, given: TableParameters, visit: Visit) -> Response:
    """Write the whole table before any of it is sent, so that a failure cannot pass for a short answer."""
    is_csv = given.format == "csv"
    media_type = "text/csv" if is_csv else "application/json"
    headers = {"Cache-Control": "no-store"}
    with ExitStack() as stack:
        file = stack.enter_context(SpooledTemporaryFile(_BYTES_AT_ONCE))
        text = io.TextIOWrapper(file, "utf-8-sig" if is_csv and given.bom else "utf-8", newline="")
        if is_csv:
            write_table(table, text, visit.storage.check_is_wanted)
            headers |= _csv_headers(visit.warnings)
        else:
            write_json_table(table, text, visit.storage.check_is_wanted, lambda: visit.warnings)
        text.detach()
        size = file.tell()
        file.seek(0)
        if size <= _BYTES_AT_ONCE:
            return Response(file.read(), 200, headers, media_type)
        pieces = iter(partial(file.read, _BYTES_AT_ONCE), b"")
        headers["Content-Length"] = str(size)
        return ClosingResponse(pieces, headers, media_type, stack.pop_all().close)


def _csv_headers(warnings: Sequence[str]) -> dict[str, str]:
    headers = {"Content-Disposition": "attachment"}
    if warnings:
        first = [shortened(warning, _LONGEST_WARNING_IN_HEADER) for warning in warnings[:_WARNINGS_IN_HEADER]]
        headers[WARNINGS_HEADER] = json.dumps(first)
    return headers
