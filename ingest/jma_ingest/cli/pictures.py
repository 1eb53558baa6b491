"""The `plot` command draws maps, animations and plumes."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import BadParameter, Option

from jma_ingest.cli.asking import Box, Position, QueryOptions, StorePaths, Zone
from jma_ingest.cli.console import progress_by_share
from jma_ingest.cli.files import written

if TYPE_CHECKING:
    from jma_ingest.geo.places import Place
    from jma_ingest.query.options import Query
    from jma_ingest.query.planning import Plan

_MOST_FRAMES = 500
_FORMATS_BY_SUFFIX = {
    ".png": "png",
    ".jpg": "jpg",
    ".jpeg": "jpg",
    ".svg": "svg",
    ".pdf": "pdf",
    ".gif": "gif",
}

log = logging.getLogger(__name__)


def plot(
    *,
    stores: StorePaths,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", dir_okay=False, help="The file to write.")
    ],
    box: Box = None,
    position: Position,
    options: QueryOptions,
    zone: Zone = "Asia/Tokyo",
) -> None:
    """Draw a map, an animation or a plume.

    An output that ends in .gif is an animation. If you give a place, the picture is a plume, which is a graph
    over time with a line for each member. A picture shows one variable, level and total. By default a map
    shows the rain at the store's last time, and for an ensemble the mean.

    jma-ingest plot stores/radar_1km.zarr -o now.png --box 34,37,138,141
    """
    from jma_ingest.extras import require
    from jma_ingest.output.pictures import coastlines

    require("read", "matplotlib", coastlines.PACKAGE)
    from jma_ingest.geo.places import place_at

    place = place_at(position.lat, position.lon, position.mesh)
    file_format = _format_of(output, is_plume=bool(place))
    single = ["var", "level", "member", "sum"]
    query = _with_last_of(options.query(zone), single if place else [*single, "percentile", "above", "below"])
    if query.every_run:
        raise BadParameter("a picture shows one run, and so cannot take --run all")
    if query.member and query.statistics:
        raise BadParameter(f"--member draws one member, and so cannot go with --{query.statistics[0].kind}")
    if place:
        if query.time or box:
            raise BadParameter("a plume is a course through time at one place, and takes no --time or --box")
        _draw_plume(stores, query, place, output, file_format)
    else:
        _draw_map(stores, query, box, output, file_format)


def _format_of(output: Path, *, is_plume: bool) -> str:
    file_format = _FORMATS_BY_SUFFIX.get(output.suffix.lower())
    if is_plume and file_format == "gif":
        raise BadParameter(
            "a plume cannot be animated; end the name in .png, .jpg, .svg or .pdf", param_hint="-o"
        )
    if file_format is None:
        raise BadParameter(
            "end the name in .png, .jpg, .svg or .pdf, or for an animated map in .gif", param_hint="-o"
        )
    return file_format


def _with_last_of(query: "Query", names: list[str]) -> "Query":
    """Keep only the last value of the options that other commands may repeat, and a picture may not."""
    for name in names:
        if len(values := getattr(query, name)) > 1:
            log.warning(
                "--%s takes one value in a picture but was given %d times; the last is used",
                name,
                len(values),
            )
            query = query.but(**{name: values[-1]})
    return query


def _draw_plume(stores: list[str], query: "Query", place: "Place", output: Path, file_format: str) -> None:
    from jma_ingest.output.pictures.plumes import save_plume
    from jma_ingest.query.planning import plan_query

    if [statistic.kind for statistic in query.statistics] == ["mean"]:
        query = query.but(mean=False)  # A plume of the members has their mean too.
    plan = plan_query(stores, query, one_quantity=True)
    with written(output) as partial:
        save_plume(plan, place, partial, file_format)


def _draw_map(stores: list[str], query: "Query", box: str | None, output: Path, file_format: str) -> None:
    from jma_ingest.output.pictures.maps import Map
    from jma_ingest.query.grids import cut_for
    from jma_ingest.query.planning import plan_query

    if len(query.statistics) > 1:
        first, second, *_ = query.statistics
        raise BadParameter(
            f"a map shows one statistic, so give only one of --{first.kind} and --{second.kind}"
        )
    if not (query.statistics or query.member):
        query = query.but(mean=True)
    is_animated = file_format == "gif" and not query.time
    if not (is_animated or query.has_long_periods):
        if query.start or query.end or query.every:
            raise BadParameter("--from, --to and --every make an animation: write a .gif, or give --time")
        if not (query.time or query.lead):
            query = query.but(time="latest")
    plan = plan_query(stores, query, one_quantity=True)
    numbers = _frames(plan) if is_animated else [_newest_row(plan)]
    with (
        written(output) as partial,
        progress_by_share("Drawing", wanted=is_animated or query.has_long_periods) as advance,
    ):
        Map(plan, cut_for(plan, box)).save(partial, file_format, numbers, advance)


def _frames(plan: "Plan") -> list[int]:
    """Return the numbers of the rows of an animation, and refuse if there are too many."""
    count = plan.row_sets[0].times.size
    if count > _MOST_FRAMES:
        raise BadParameter(f"that is {count:,} frames; choose at most {_MOST_FRAMES} with --from and --to")
    return list(range(count))


def _newest_row(plan: "Plan") -> int:
    """Return the number of the last row. A month or year that is not over counts only if it was asked for."""
    times = plan.row_sets[0].times
    is_unfinished = times[-1] > plan.last_time and plan.question.query.end is None
    return times.size - (2 if is_unfinished and times.size > 1 else 1)
