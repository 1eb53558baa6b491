"""`point`, `area` and `grid` share these keywords, their documentation, and the wording of their errors."""

import inspect
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import date, timedelta, tzinfo
from typing import TYPE_CHECKING, Any, Literal, TypedDict, TypeVar

from jma_config.values import SettingsError
from jma_ingest.api.arguments import PathLike

if TYPE_CHECKING:
    import numpy as np

    from jma_ingest.query.planning import Plan

Function = TypeVar("Function", bound=Callable[..., Any])
Duration = str | timedelta


class QueryKeywords(TypedDict, total=False):
    """These are the keywords that `point`, `area` and `grid` share. None stands for the default."""

    var: str | Iterable[str] | None
    level: float | Iterable[float] | None
    member: int | Iterable[int] | None
    units: Literal["stored", "familiar"] | None
    start: "str | date | np.datetime64 | None"
    end: "str | date | np.datetime64 | None"
    time: "str | date | np.datetime64 | None"
    run: "str | date | np.datetime64 | None"
    lead: Duration | None
    tz: str | tzinfo | None
    sum: Duration | Iterable[Duration] | None
    every: Duration | None
    allow_missing: float | None
    peak: Literal["month", "year", "all"] | None
    mean: bool
    spread: bool
    percentile: float | Iterable[float] | None
    above: float | Iterable[float] | None
    below: float | Iterable[float] | None


_DOCUMENTATION = """Other Parameters
    ----------------
    var, level, member : one or several, optional
        These choose variables by name, pressure levels in hPa, and members. By default all are read.
    units : "stored" or "familiar", default "stored"
        "familiar" gives degrees Celsius and hPa in the place of K and Pa.
    start, end : str, datetime or numpy.datetime64, optional
        These are the first and the last valid time. A text may also be "now" or "latest", with an offset as
        in "latest-3h". A total or a peak is chosen by the end of its period.
    time : str, datetime or numpy.datetime64, optional
        This asks for one time, or for the total that ends then.
    run : str, datetime or numpy.datetime64, optional
        This chooses a forecast's run by its time, or is "complete" or "all". The default is the newest run.
    lead : str or timedelta, optional
        This chooses a forecast's lead, such as "24h", or a range of leads, such as "1h..12h".
    tz : str or tzinfo, default "UTC"
        Times that name no zone are in this one, and so are the days, months and years of totals and peaks.
        A numpy.datetime64 is always in UTC, as the times of the result are.
    sum : one or several, optional
        This asks for totals of rain in mm, over a period such as "24h", or "month", "year" or "all".
    every : str or timedelta, optional
        Totals end this often, and so overlap. By default each starts where the one before it ends.
    allow_missing : float, optional
        A total or a peak may lack this share of its period, from 0 to 1. It is never scaled up, and
        `<name>_cover` gives the share that has data. By default any gap makes it NaN, with a warning.
    peak : "month", "year" or "all", optional
        This gives the highest value of each such period, as `<name>_peak` and `<name>_peak_time`.
    mean, spread : bool, default False
        These give the mean and the standard deviation of an ensemble's members.
    percentile : one or several, optional
        These give percentiles of the members, from 0 to 100, as `<name>_p90`.
    above, below : one or several, optional
        These give the percentage of the members that are above or below a value, as `<name>_above_50`.
"""


def with_query_options(function: Function) -> Function:
    """Add the shared keywords to a function's docstring."""
    if own := inspect.getdoc(function):
        function.__doc__ = own.replace("Returns\n", f"{inspect.cleandoc(_DOCUMENTATION)}\n\nReturns\n", 1)
    return function


def planned(store: PathLike | Iterable[PathLike], options: QueryKeywords) -> "Plan":
    """Return the plan of a query of one store or several."""
    from jma_ingest.query.options import Query
    from jma_ingest.query.planning import plan_query

    is_one = isinstance(store, str | os.PathLike) or hasattr(store, "dims")  # A dataset iterates over names.
    stores: list[Any] = [store] if is_one or not isinstance(store, Iterable) else list(store)
    if not all(isinstance(one, str | os.PathLike) for one in stores):
        raise SettingsError("`store`: give the path of a .zarr folder, or a list of such paths")
    return plan_query([os.path.expanduser(one) for one in stores], Query.of(**options))


@contextmanager
def naming_keywords() -> Iterator[None]:
    """Have a SettingsError name Python's keywords, where it would name the command line's options."""
    from jma_ingest.query.options import flag_of

    own = "lat", "lon", "mesh", "places", "name", "layer", "stat", "min_cover", "box"
    keywords = {flag_of(keyword): keyword for keyword in (*QueryKeywords.__annotations__, *own)}

    def as_keyword(match: re.Match[str]) -> str:
        flag, value = match["flag"], match["value"]
        if flag not in keywords:
            return match[0]
        return f'`{keywords[flag]}="{value}"`' if value else f"`{keywords[flag]}`"

    try:
        yield
    except SettingsError as error:
        option = r"`?(?<![\w/])(?P<flag>--[a-z-]+)(?: (?P<value>all|complete|month|year|max|mean|\d+h)\b)?`?"
        raise SettingsError(re.sub(option, as_keyword, str(error))) from None
