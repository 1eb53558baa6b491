"""The `plot` command draws maps, animations and plumes."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import BadParameter, Option

from jma_ingest.cli.asking import Box, Output, OverMembers, Position, Question, Store, Zone, cut, written
from jma_ingest.cli.console import progress
from jma_ingest.cli.options import moment

if TYPE_CHECKING:
    from jma_ingest.query.timeline import Timeline
    from jma_ingest.stores.reading.values import Times

_MOST_FRAMES = 500
_FORMATS_BY_SUFFIX = {
    ".png": "png",
    ".jpg": "jpg",
    ".jpeg": "jpg",
    ".svg": "svg",
    ".pdf": "pdf",
    ".gif": "gif",
}


def plot(
    *,
    store: Store,
    output: Output,
    variable: Annotated[
        str | None, Option("--var", metavar="NAME", help="[default: the only one, or rain]")
    ] = None,
    level: Annotated[float | None, Option(metavar="HPA", help="A pressure level.")] = None,
    time: Annotated[
        str | None, Option(metavar="TIME", help="The valid time, in --tz. [default: the newest]")
    ] = None,
    question: Question,
    box: Box = None,
    member: Annotated[int | None, Option(metavar="N", help="Draw one member. [default: the mean]")] = None,
    over_members: OverMembers,
    position: Position,
    zone: Zone = "Asia/Tokyo",
) -> None:
    """Draw a map, an animation or a plume.

    A span of time gives an animation (.gif), and a place gives a plume.

    jma-ingest plot stores/radar_1km.zarr -o now.png --box 34,37,138,141
    """
    from jma_ingest.extras import require
    from jma_ingest.output.pictures import coastlines

    require("read", "matplotlib", coastlines.PACKAGE)
    from jma_ingest.output.pictures.maps import Map
    from jma_ingest.output.pictures.plumes import save_plume
    from jma_ingest.query.ensemble import Statistic

    place = position.place()
    file_format = _format_of(output, is_plume=bool(place))
    if place and (time or box or over_members.spread or over_members.above is not None):
        raise BadParameter("a plume takes no --time, --box, --spread or --above")
    if (question.first or question.last) and not place and (time or file_format != "gif"):
        raise BadParameter("--from and --to make an animation: write a .gif, and give no --time")
    timeline = question.timeline(store, zone)
    statistic = over_members.statistic(timeline)
    if statistic and member is not None:
        raise BadParameter("give only one of --member, --mean, --spread and --above")
    quantity = question.in_units(timeline.one_quantity(variable, level, question.period))
    members = timeline.members([] if member is None else [member])
    with written(output) as partial:
        if place:
            save_plume(timeline, quantity, place, members, question.moments(timeline), partial, file_format)
            return
        animated = file_format == "gif" and not time
        if animated:
            moments = _frames(question, timeline)
        else:
            moments = timeline.at(moment(time, "--time", timeline.zone))
        picture = Map(timeline, quantity, cut(timeline, box), members, statistic or Statistic())
        with progress("Drawing", len(moments), wanted=animated) as advance:
            picture.save(partial, file_format, moments, advance)


def _format_of(output: Path, *, is_plume: bool) -> str:
    file_format = _FORMATS_BY_SUFFIX.get(output.suffix.lower())
    if file_format is None or (is_plume and file_format == "gif"):
        raise BadParameter(
            "end the name in .png, .jpg, .svg or .pdf, or for an animated map in .gif", param_hint="-o"
        )
    return file_format


def _frames(question: Question, timeline: "Timeline") -> "Times":
    """Return the times of an animation's frames, and refuse if there are too many."""
    moments = question.moments(timeline)
    if len(moments) > _MOST_FRAMES:
        raise BadParameter(
            f"that is {len(moments):,} frames; choose at most {_MOST_FRAMES} with --from and --to"
        )
    return moments
