"""The commands that answer from a store share these options, and turn them into the terms of a query."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, BadParameter, Option

from jma_ingest.cli.options import duration, moment, time_zone

if TYPE_CHECKING:
    from jma_ingest.geo.places import Place
    from jma_ingest.query.cut import Cut
    from jma_ingest.query.ensemble import Statistic
    from jma_ingest.query.quantities import Quantity
    from jma_ingest.query.timeline import Timeline
    from jma_ingest.stores.reading.values import Times

Store = Annotated[str, Argument(metavar="STORE", help="The path of a .zarr store, local or s3://.")]
Zone = Annotated[str, Option("--tz", metavar="ZONE", help="For times given and shown, such as Asia/Tokyo.")]
Box = Annotated[str | None, Option("--box", metavar="S,N,W,E", help="Degrees, such as 34,37,138,141.")]
Output = Annotated[Path, Option("--output", "-o", metavar="FILE", dir_okay=False, help="The file to write.")]
ALL_RUNS = "all"


class Units(StrEnum):
    STORED = "stored"
    FAMILIAR = "familiar"


@dataclass
class Question:
    """A question says which times are asked for, and in what terms."""

    first: Annotated[str | None, Option("--from", metavar="TIME", help="The first valid time, in --tz.")] = (
        None
    )
    last: Annotated[str | None, Option("--to", metavar="TIME", help="The last valid time, in --tz.")] = None
    run: Annotated[
        str | None,
        Option(
            metavar="TIME",
            help="A run's time, in --tz, or `complete`; in a table, also `all`. [default: the newest]",
        ),
    ] = None
    total: Annotated[
        str | None, Option("--sum", metavar="PERIOD", help="Rain totals over 1h, 24h and so on.")
    ] = None
    units: Annotated[
        Units, Option(metavar="stored|familiar", help="`familiar` gives degrees Celsius and hPa.")
    ] = Units.STORED

    @property
    def period(self) -> int | None:
        """Return the seconds over which `--sum` totals the rain, or None if it was not given."""
        return duration(self.total, "--sum")

    def timeline(self, store: str, zone: str, *, warn: bool = True) -> "Timeline":
        """Open a store at the run that was asked for. If none was, `warn` if the newest is not complete."""
        from jma_ingest.query.timeline import NEWEST_COMPLETE, Timeline

        if self.run is not None and self.run.lower() == NEWEST_COMPLETE:
            return Timeline(store, NEWEST_COMPLETE, time_zone(zone))
        timeline = Timeline(store, moment(self.run, "--run", time_zone(zone)), time_zone(zone))
        if self.run is None and warn:
            timeline.warn_if_run_is_partial()
        return timeline

    def bounds(self, timeline: "Timeline") -> tuple[int | None, int | None]:
        """Return the times of `--from` and `--to`, with None for one that was not given."""
        return moment(self.first, "--from", timeline.zone), moment(self.last, "--to", timeline.zone)

    def moments(self, timeline: "Timeline") -> "Times":
        """Return the store's valid times that the question covers."""
        return timeline.between(*self.bounds(timeline), self.period)

    def in_units(self, quantity: "Quantity") -> "Quantity":
        return replace(quantity, familiar=self.units is Units.FAMILIAR)


@dataclass
class Fields:
    """`--var`, `--level` and `--member` choose which of a store's fields to read."""

    variables: Annotated[
        list[str] | None, Option("--var", metavar="NAME", help="A variable; may be repeated.")
    ] = None
    levels: Annotated[
        list[float] | None, Option("--level", metavar="HPA", help="A pressure level; may be repeated.")
    ] = None
    members: Annotated[
        list[int] | None, Option("--member", metavar="N", help="A member; may be repeated.")
    ] = None

    def quantities(self, timeline: "Timeline", question: Question) -> list["Quantity"]:
        found = timeline.quantities(self.variables or (), self.levels or (), question.period)
        return list(map(question.in_units, found))


@dataclass
class OverMembers:
    """`--mean`, `--spread` and `--above` each ask for a statistic over an ensemble's members."""

    mean: Annotated[bool, Option("--mean", help="The ensemble mean.")] = False
    spread: Annotated[bool, Option("--spread", help="The members' standard deviation.")] = False
    above: Annotated[float | None, Option(metavar="VALUE", help="The chance of exceeding a value, in %.")] = (
        None
    )

    def statistic(self, timeline: "Timeline") -> "Statistic | None":
        """Return the statistic that was asked for, or None if there is none."""
        from jma_ingest.query.ensemble import Statistic

        if [self.mean, self.spread, self.above is not None].count(True) > 1:
            raise BadParameter("give only one of --mean, --spread and --above")
        if (self.spread or self.above is not None) and not timeline.geometry.members:
            raise BadParameter("--spread and --above need an ensemble")
        if self.above is not None:
            return Statistic("above", self.above)
        if self.spread:
            return Statistic("spread")
        if self.mean:
            return Statistic("mean")
        return None


@dataclass
class Position:
    """A position names one place, by its coordinates or by its mesh code."""

    latitude: Annotated[float | None, Option("--lat", metavar="DEGREES", help="North.")] = None
    longitude: Annotated[float | None, Option("--lon", metavar="DEGREES", help="East.")] = None
    mesh: Annotated[str | None, Option(metavar="CODE", help="A regional mesh code, such as 53394611.")] = None

    def place(self) -> "Place | None":
        from jma_ingest.geo.places import Place, mesh_centre

        if self.latitude is None and self.longitude is None:
            return None if self.mesh is None else Place("", *mesh_centre(self.mesh))
        if self.latitude is None or self.longitude is None or self.mesh is not None:
            raise BadParameter("give both --lat and --lon, or else --mesh")
        return Place("", self.latitude, self.longitude)


def cut(timeline: "Timeline", box: str | None) -> "Cut":
    """Return the part of a store's grid that `--box` names, or all of it if there is no box."""
    from jma_ingest.query.cut import Bounds, cut_of

    if box is None:
        return cut_of(timeline.geometry)
    try:
        south, north, west, east = map(float, box.split(","))
        # An infinity or a NaN fails these comparisons too.
        is_valid = -90 <= south < north <= 90 and 0 < abs(east - west) <= 360
    except ValueError:
        is_valid = False
    if not is_valid:
        raise BadParameter("give south,north,west,east, such as 34,37,138,141", param_hint="--box")
    return cut_of(timeline.geometry, Bounds(south, north, west, east))


@contextmanager
def written(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, and rename the file to `path` only once it is whole."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.touch()
        yield partial
        partial.replace(path)
    except OSError as error:
        raise BadParameter(f"cannot write {path}: {error.strerror}", param_hint="-o") from None
    finally:
        if partial.exists():
            partial.unlink()
