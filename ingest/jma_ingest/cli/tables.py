"""The `point` and `area` commands print a table of a store's values as CSV."""

import io
import logging
import shlex
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from jma_ingest.cli.asking import Position, QueryOptions, StorePaths, Zone
from jma_ingest.cli.console import progress_by_share

if TYPE_CHECKING:
    from jma_ingest.query.sources import Source
    from jma_ingest.query.tables import Table

_MANY_FRAMES = 5000  # Reading more frames than this one by one is slow.
_MANY_VALUES = 10**8  # And so is working through more values than this.

Bom = Annotated[bool, Option("--bom", help="Mark the output as UTF-8, which Excel needs.")]

log = logging.getLogger(__name__)


class Stat(StrEnum):
    MEAN = "mean"
    MAX = "max"


def point(
    *,
    stores: StorePaths,
    position: Position,
    places: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A file of places: CSV or .xlsx with coordinates or mesh codes, or a GIS file of points.",
        ),
    ] = None,
    name: Annotated[
        str | None, Option(metavar="COLUMN", help="The column of --places that names the places.")
    ] = None,
    layer: Annotated[
        str | None, Option(metavar="NAME", help="The sheet or layer to read, if the file has several.")
    ] = None,
    options: QueryOptions,
    zone: Zone = "UTC",
    bom: Bom = False,
) -> None:
    """Print the time series at a place as CSV.

    An empty cell means that the value is missing.

    jma-ingest point stores/radar_1km.zarr --mesh 53394611 --sum 1h --tz JST
    """
    from jma_ingest.geo.place_files import choose_places
    from jma_ingest.query.planning import plan_query
    from jma_ingest.query.tables import Table

    chosen = choose_places(position.lat, position.lon, position.mesh, places, name, layer)
    _print_table(Table.at_places(plan_query(stores, options.query(zone)), chosen), bom)


def area(
    *,
    stores: StorePaths,
    shapes: Annotated[
        Path,
        Option(
            metavar="FILE",
            help="The file of polygons: GeoJSON, TopoJSON, KML, a GeoPackage or a Shapefile. "
            "It may be zipped.",
        ),
    ],
    name: Annotated[
        str | None,
        Option(
            metavar="FIELD", help="The field that names the areas. Features with the same name form one area."
        ),
    ] = None,
    layer: Annotated[
        str | None, Option(metavar="NAME", help="The layer to read, if the file has several.")
    ] = None,
    stat: Annotated[
        Stat, Option(metavar="mean|max", help="Give the mean or the maximum of each area's cells.")
    ] = Stat.MEAN,
    min_cover: Annotated[
        str, Option(metavar="SHARE", help="How much of an area must have data, such as 0.9 or 90%.")
    ] = "1",
    options: QueryOptions,
    zone: Zone = "UTC",
    bom: Bom = False,
) -> None:
    """Print the mean over each polygon as CSV.

    An empty cell means that the value is missing.

    jma-ingest area stores/radar_1km.zarr --shapes basins.gpkg --sum 1h
    """
    from jma_ingest.extras import GIS_MODULES, require

    require("gis", *GIS_MODULES)
    from jma_ingest.geo.shapes import read_shapes
    from jma_ingest.query.planning import plan_query
    from jma_ingest.query.tables import Table

    plan = plan_query(stores, options.query(zone))
    table = Table.over_areas(
        plan, lambda: read_shapes(shapes, name, layer), maximum=stat is Stat.MAX, min_cover=min_cover
    )
    _print_table(table, bom)


def _print_table(table: "Table", bom: bool) -> None:
    from jma_ingest.output.table import write_table
    from jma_ingest.query.grouping import has_many_frames

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8-sig" if bom else "utf-8")
    plan = table.plan
    rows = plan.row_sets[0]
    slow_sources = [source for source in rows.sources if has_many_frames(rows, source, _MANY_FRAMES)]
    for source in slow_sources:
        _suggest_series_store(source)
    frames = sum(all_rows.frame_count() for all_rows in plan.row_sets)
    fields = frames * len(plan.question.quantities)
    is_slow = bool(slow_sources) or frames * table.values_per_row > _MANY_VALUES
    is_slow |= rows.run is not None and fields > _MANY_FRAMES
    if is_slow and sys.stdout.isatty() and plan.question.query.has_long_periods:
        # The rows are few and far between, and on a terminal they would be mixed up with the bar.
        with progress_by_share("Reading") as advance:
            write_table(table, text := io.StringIO(), advance)
        sys.stdout.write(text.getvalue())
        return
    with progress_by_share("Reading", wanted=is_slow and not sys.stdout.isatty()) as advance:
        write_table(table, sys.stdout, advance)


def _suggest_series_store(source: "Source") -> None:
    name = source.reader.store.rpartition("/")[2]
    storage = source.reader.storage
    command = ["jma-ingest", "series", name]
    if storage.is_web_server:
        remedy = f"once whoever runs the server has run `{shlex.join(command)}`,"
    else:
        remedy = f"after `{shlex.join([*command, '--stores', storage.location])}`"
    log.info("this span is read frame by frame; %s it takes a fraction of the time", remedy)
