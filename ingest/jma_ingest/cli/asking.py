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
        help="The path of a .zarr store, or its s3://, http:// or https:// address. "
        "Several stores are joined in time.",
    ),
]
Zone = Annotated[
    str, Option("--tz", metavar="ZONE", help="The time zone of the times that you give and get, such as JST.")
]
Box = Annotated[
    str | None,
    Option("--box", metavar="S,N,W,E", help="Keep only this region, in degrees, such as 34,37,138,141."),
]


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

    var: Annotated[
        list[str] | None, _option("--var", "NAME", "Read only this variable. May be repeated.")
    ] = None
    level: Annotated[
        list[float] | None, _option("--level", "HPA", "Read only this pressure level. May be repeated.")
    ] = None
    member: Annotated[
        list[int] | None, _option("--member", "N", "Read only this ensemble member. May be repeated.")
    ] = None
    units: Annotated[
        Units,
        _option("--units", "stored|familiar", "With `familiar`, you get Celsius and hPa, not K and Pa."),
    ] = Units.STORED
    start: Annotated[
        str | None,
        _option("--from", "TIME", "The first valid time, such as 2019-10-12T09:00, now-3h or latest-1d."),
    ] = None
    end: Annotated[
        str | None, _option("--to", "TIME", "The last valid time. A date alone means its 00:00.")
    ] = None
    time: Annotated[
        str | None, _option("--time", "TIME", "Read only this valid time, or the total that ends then.")
    ] = None
    run: Annotated[
        str | None,
        _option(
            "--run",
            "TIME",
            "The forecast run to read: its time, `complete` for the newest complete run, or `all`. "
            "[default: the newest]",
        ),
    ] = None
    lead: Annotated[
        str | None,
        _option("--lead", "LEAD", "Read only this lead of a run, such as 24h, or a range such as 1h..12h."),
    ] = None
    sum: Annotated[
        list[str] | None,
        _option(
            "--sum",
            "PERIOD",
            "Add up the rain over each period, such as 1h, 24h, `month`, `year` or `all`. May be repeated.",
        ),
    ] = None
    every: Annotated[
        str | None,
        _option("--every", "STEP", "Give a total this often, such as 10min, even if the totals overlap."),
    ] = None
    allow_missing: Annotated[
        str | None,
        _option(
            "--allow-missing",
            "SHARE",
            "Give a total or a peak even if this share of it is missing, such as 5%.",
        ),
    ] = None
    peak: Annotated[
        Peak | None,
        _option("--peak", "month|year|all", "Give the highest value of each such period, and its time."),
    ] = None
    mean: Annotated[bool, Option("--mean", help="Give the mean of an ensemble's members.")] = False
    spread: Annotated[bool, Option("--spread", help="Give the standard deviation of the members.")] = False
    percentile: Annotated[
        list[float] | None,
        _option("--percentile", "N", "Give this percentile of the members. May be repeated."),
    ] = None
    above: Annotated[
        list[float] | None,
        _option("--above", "VALUE", "Give the percentage of members above this value. May be repeated."),
    ] = None
    below: Annotated[
        list[float] | None,
        _option("--below", "VALUE", "Give the percentage of members below this value. May be repeated."),
    ] = None

    def query(self, zone: str) -> "Query":
        from jma_ingest.query.options import Query

        # Older releases of pydantic do not take the member of an enumeration for its text.
        choices = {"units": self.units.value, "peak": self.peak and self.peak.value}
        return Query.of(**asdict(self) | choices, tz=zone)


@dataclass
class Position:
    """A position names one place, by its coordinates or by its mesh code."""

    lat: Annotated[float | None, _option("--lat", "DEGREES", "The place's latitude (north).")] = None
    lon: Annotated[float | None, _option("--lon", "DEGREES", "The place's longitude (east).")] = None
    mesh: Annotated[
        str | None, _option("--mesh", "CODE", "The place's regional mesh code, such as 53394611.")
    ] = None
