"""The commands that answer from stores share these options. Each field is named as in `Query`."""

from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

if TYPE_CHECKING:
    from jma_ingest.query.options import Query

StorePaths = Annotated[
    list[str],
    Argument(
        metavar="STORE...",
        help="A .zarr store: a path, or s3://, http:// or https://. Several are joined in time.",
    ),
]
Zone = Annotated[str, Option("--tz", metavar="ZONE", help="For times given and shown, such as Asia/Tokyo.")]
Box = Annotated[str | None, Option("--box", metavar="S,N,W,E", help="Degrees, such as 34,37,138,141.")]


class Units(StrEnum):
    STORED = "stored"
    FAMILIAR = "familiar"


class Peak(StrEnum):
    MONTH = "month"
    YEAR = "year"
    ALL = "all"


def _option(flag: str, metavar: str, text: str) -> Any:
    return Option(flag, metavar=metavar, help=text)


@dataclass
class QueryOptions:
    """These options say what is asked, in the same way for every command."""

    var: Annotated[list[str] | None, _option("--var", "NAME", "A variable; may be repeated.")] = None
    level: Annotated[list[float] | None, _option("--level", "HPA", "A pressure level; may be repeated.")] = (
        None
    )
    member: Annotated[list[int] | None, _option("--member", "N", "A member; may be repeated.")] = None
    units: Annotated[
        Units, _option("--units", "stored|familiar", "`familiar` gives degrees Celsius and hPa.")
    ] = Units.STORED
    start: Annotated[
        str | None,
        _option("--from", "TIME", "The first valid time, in --tz, or such as now-3h or latest-1d."),
    ] = None
    end: Annotated[str | None, _option("--to", "TIME", "The last valid time.")] = None
    time: Annotated[str | None, _option("--time", "TIME", "One valid time, or the end of one total.")] = None
    run: Annotated[
        str | None, _option("--run", "TIME", "A run's time, or `complete`, or `all`. [default: the newest]")
    ] = None
    lead: Annotated[
        str | None, _option("--lead", "LEAD", "Of a store of runs: 24h, or a range such as 1h..12h.")
    ] = None
    sum: Annotated[
        list[str] | None,
        _option(
            "--sum", "PERIOD", "Rain totals over 1h, 24h and so on, or month, year or all; may be repeated."
        ),
    ] = None
    every: Annotated[str | None, _option("--every", "STEP", "Totals end this often, and so overlap.")] = None
    allow_missing: Annotated[
        str | None, _option("--allow-missing", "SHARE", "How much a total or a peak may lack, such as 5%.")
    ] = None
    peak: Annotated[Peak | None, _option("--peak", "month|year|all", "The highest value of each period.")] = (
        None
    )
    mean: Annotated[bool, Option("--mean", help="The ensemble mean.")] = False
    spread: Annotated[bool, Option("--spread", help="The members' standard deviation.")] = False
    percentile: Annotated[
        list[float] | None, _option("--percentile", "N", "A percentile of the members; may be repeated.")
    ] = None
    above: Annotated[
        list[float] | None,
        _option("--above", "VALUE", "The chance of exceeding a value, in %; may be repeated."),
    ] = None
    below: Annotated[
        list[float] | None,
        _option("--below", "VALUE", "The chance of staying below a value; may be repeated."),
    ] = None

    def query(self, zone: str) -> "Query":
        from jma_ingest.query.options import Query

        # Older releases of pydantic do not take the member of an enumeration for its text.
        choices = {"units": self.units.value, "peak": self.peak and self.peak.value}
        return Query.of(**asdict(self) | choices, tz=zone)


@dataclass
class Position:
    """A position names one place, by its coordinates or by its mesh code."""

    lat: Annotated[float | None, _option("--lat", "DEGREES", "North.")] = None
    lon: Annotated[float | None, _option("--lon", "DEGREES", "East.")] = None
    mesh: Annotated[str | None, _option("--mesh", "CODE", "A regional mesh code, such as 53394611.")] = None
