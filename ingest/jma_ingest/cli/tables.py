"""The `point` and `area` commands print a table of a store's values as CSV."""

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
    from jma_ingest.query.timeline import Timeline
    from jma_ingest.zarr_io.geometry import Geometry

_MANY_FRAMES = 5000  # Reading more frames than this earns a progress bar.

AnySampler = TypeVar("AnySampler", bound="Sampler")

log = logging.getLogger(__name__)


@dataclass
class TableForm:
    """A table's form covers its leads, its time zone and its encoding."""

    lead: Annotated[
        str | None,
        Option("--lead", metavar="LEAD", help="Of a store of runs: 24h, or a range such as 1h..12h."),
    ] = None
    zone: Zone = "UTC"
    bom: Annotated[bool, Option("--bom", help="Mark the output as UTF-8, which Excel needs.")] = False

    def leads(self) -> tuple[int, int] | None:
        """Return the first and last lead of `--lead` in seconds, or None if it was not given."""
        if self.lead is None:
            return None
        first, dots, last = self.lead.partition("..")
        if not dots:
            last = first
        return duration(first, "--lead") or 0, duration(last, "--lead") or 0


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
    if places is not None and place is None:
        chosen = read_places(places)
    elif place is not None and places is None:
        chosen = [place]
    else:
        raise BadParameter("give one of --lat with --lon, --mesh, or --places")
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

    sampler = print_table(store, areas, fields, question, over_members, form)
    sampler.warn_of_blanks()


def print_table(
    store: str,
    sampler_for: Callable[["Geometry", list[str]], AnySampler],
    fields: Fields,
    question: Question,
    over_members: OverMembers,
    form: TableForm,
) -> AnySampler:
    """Print the table that the options ask for, and return the sampler that took its values.

    `sampler_for` makes that sampler. It is given the store's geometry, and the names of the chosen variables
    that are directions.
    """
    from jma_ingest.output.table import Table
    from jma_ingest.query.past_runs import spans_of_runs

    leads = form.leads()
    every_run = question.run is not None and question.run.lower() == ALL_RUNS
    if every_run:
        question = replace(question, run=None)
    timeline = question.timeline(store, form.zone, warn=not every_run)
    quantities = fields.quantities(timeline, question)
    if every_run or leads:
        spans = spans_of_runs(timeline, every_run, question.bounds(timeline), leads, question.period)
    else:
        spans = [(timeline, question.moments(timeline))]
    members = timeline.members(fields.members or ())
    statistic = over_members.statistic(timeline)
    directions = [quantity.variable for quantity in quantities if timeline.is_direction(quantity)]
    sampler = sampler_for(timeline.geometry, directions)
    table = Table(sampler, quantities, members, statistic, shows_run=every_run)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8-sig" if form.bom else "utf-8")
    is_slow = sum(run.frames_to_read(moments, quantities) for run, moments in spans) > _MANY_FRAMES
    if is_slow and timeline.run is None:
        _suggest_series_store(timeline)
    total = sum(moments.size for _, moments in spans)
    with progress("Reading", total, wanted=is_slow and not sys.stdout.isatty()) as advance:
        table.write(spans, sys.stdout, advance)
    return sampler


def _suggest_series_store(timeline: "Timeline") -> None:
    name = timeline.reader.store.rpartition("/")[2]
    command = shlex.join(["jma-ingest", "series", name, "--stores", timeline.reader.storage.location])
    log.info("this span is read frame by frame; after `%s` it takes a fraction of the time", command)
