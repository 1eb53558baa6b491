"""Commands that print a table."""

import io
import logging
import shlex
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

from typer import BadParameter, Option

from jma_ingest.cli.asking import ALL_RUNS, Fields, OverMembers, Position, Question, Store, Zone
from jma_ingest.cli.console import progress
from jma_ingest.cli.options import duration

if TYPE_CHECKING:
    from jma_ingest.output.table import Sampler
    from jma_ingest.zarr_io.geometry import Geometry

_LONG_SPAN = 5000

AnySampler = TypeVar("AnySampler", bound="Sampler")

log = logging.getLogger(__name__)


@dataclass
class TableForm:
    lead: Annotated[
        str | None,
        Option("--lead", metavar="LEAD", help="Of a store of runs: 24h, or a range such as 1h..12h."),
    ] = None
    zone: Zone = "UTC"
    bom: Annotated[bool, Option("--bom", help="Mark the output as UTF-8, which Excel needs.")] = False

    def leads(self) -> tuple[int, int] | None:
        if self.lead is None:
            return None
        first, dots, last = self.lead.partition("..")
        return duration(first, "--lead") or 0, duration(last if dots else first, "--lead") or 0


class Stat(StrEnum):
    MEAN = "mean"
    MAX = "max"


def point(
    *,
    store: Store,
    position: Position,
    places: Annotated[
        Path | None, Option(metavar="CSV", help="Many places: name, and lat and lon or mesh.")
    ] = None,
    fields: Fields,
    question: Question,
    over_members: OverMembers,
    form: TableForm,
) -> None:
    """Print the series at a place as CSV.

    Empty cells are missing.

    jma-ingest point stores/radar_1km.zarr --mesh 53394611 --sum 1h --tz JST
    """
    from jma_ingest.geo.place_files import read_places
    from jma_ingest.query.point import Points

    place = position.place()
    if (place is None) == (places is None):
        raise BadParameter("give one of --lat with --lon, --mesh, or --places")
    chosen = read_places(places) if places else [place] if place else []
    print_table(store, lambda geometry, _: Points(chosen, geometry), fields, question, over_members, form)


def area(
    *,
    store: Store,
    shapes: Annotated[
        Path, Option(metavar="FILE", help="Polygons: GeoJSON, GeoPackage or Shapefile, also zipped.")
    ],
    name: Annotated[
        str | None, Option(metavar="FIELD", help="Names the areas. Features that share a name are one.")
    ] = None,
    layer: Annotated[str | None, Option(metavar="NAME", help="Of a file that has several.")] = None,
    stat: Annotated[Stat, Option(metavar="mean|max", help="Of an area's cells.")] = Stat.MEAN,
    min_cover: Annotated[
        float, Option(metavar="SHARE", help="How much of an area must have data, from 0 to 1.")
    ] = 1.0,
    fields: Fields,
    question: Question,
    over_members: OverMembers,
    form: TableForm,
) -> None:
    """Print the mean over each polygon as CSV.

    Empty cells are missing.

    jma-ingest area stores/radar_1km.zarr --shapes basins.gpkg --sum 1h
    """
    from jma_ingest.extras import require

    if not 0 <= min_cover <= 1:
        raise BadParameter("give a share from 0 to 1, such as 0.9", param_hint="--min-cover")
    require("gis", "exactextract", "pyogrio", "pyproj", "shapely")
    from jma_ingest.geo.shapes import read_shapes
    from jma_ingest.query.area import Areas

    def areas(geometry: "Geometry", directions: list[str]) -> Areas:
        if stat is Stat.MAX and directions:
            raise BadParameter(
                f"{directions[0]} is a direction, which has no maximum; choose others with --var",
                param_hint="--stat",
            )
        return Areas(read_shapes(shapes, name, layer), geometry, stat is Stat.MAX, min_cover)

    print_table(store, areas, fields, question, over_members, form).warn_of_blanks()


def print_table(
    store: str,
    sampler_for: Callable[["Geometry", list[str]], AnySampler],
    fields: Fields,
    question: Question,
    over_members: OverMembers,
    form: TableForm,
) -> AnySampler:
    """`sampler_for` is given the grid, and the variables asked for that are directions."""
    from jma_ingest.output.table import Table
    from jma_ingest.query.past_runs import spans_of_runs

    every_run, leads = (question.run or "").lower() == ALL_RUNS, form.leads()
    timeline = (replace(question, run=None) if every_run else question).timeline(store, form.zone)
    quantities = fields.quantities(timeline, question)
    if every_run or leads:
        spans = spans_of_runs(timeline, every_run, question.bounds(timeline), leads, question.period)
    else:
        spans = [(timeline, question.moments(timeline))]
    members, statistic = timeline.members(fields.members or ()), over_members.statistic(timeline)
    directions = [quantity.variable for quantity in quantities if timeline.is_direction(quantity)]
    sampler = sampler_for(timeline.geometry, directions)
    table = Table(sampler, quantities, members, statistic, shows_run=every_run)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8-sig" if form.bom else "utf-8")
    is_slow = sum(run.frames_to_read(moments, quantities) for run, moments in spans) > _LONG_SPAN
    if is_slow and timeline.run is None:
        storage, name = timeline.reader.storage, timeline.reader.store
        command = shlex.join(["jma-ingest", "series", name.rpartition("/")[2], "--stores", storage.location])
        log.info("this span is read frame by frame; after `%s` it takes a fraction of the time", command)
    total = sum(moments.size for _, moments in spans)
    with progress("Reading", total, wanted=is_slow and not sys.stdout.isatty()) as advance:
        table.write(spans, sys.stdout, advance)
    return sampler
