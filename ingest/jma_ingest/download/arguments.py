"""Check the arguments of a fetch, and name a wrong one as its caller would: by its flag or its keyword."""

import re
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, tzinfo
from pathlib import Path
from typing import NamedTuple

from jma_config.sources import root_url
from jma_config.values import SettingsError, parse_duration
from jma_ingest import times


class ArgumentNames(NamedTuple):
    """Messages use these names for the arguments of a fetch."""

    start: str
    end: str
    source: str
    match: str
    pause: str
    discard: str
    stores: str
    follow: str | None = None
    """Only the command can follow."""


FLAGS = ArgumentNames("--from", "--to", "--source", "--match", "--pause", "--discard", "--stores", "--follow")
KEYWORDS = ArgumentNames("`start`", "`end`", "`source`", "`match`", "`pause`", "`discard`", "`stores`")


class ArgumentError(SettingsError):
    """An argument is wrong, or several do not go together."""

    def __init__(self, cause: str, argument: str | None = None) -> None:
        super().__init__(cause, argument)
        self.cause = cause
        self.argument = argument

    def __str__(self) -> str:
        return f"{self.argument}: {self.cause}" if self.argument else self.cause


class Span(NamedTuple):
    """A span holds the times to fetch, and includes both of its ends."""

    first: int
    last: int


class Request(NamedTuple):
    """A request holds the checked arguments of one fetch."""

    products: Sequence[str]
    span: Span
    pause: float
    """This many seconds pass between one request to the server and the next."""
    mirror: str | None
    into: Path
    globs: Sequence[str]
    discard: bool
    zone: tzinfo = UTC
    """Messages give times in this zone."""
    follow: bool = False
    """A fetch that follows goes on past the end of its span, until it is stopped."""


def span_of(
    start: str | None, end: str | None, zone: tzinfo, names: ArgumentNames, *, follow: bool = False
) -> Span:
    """Return the span between two times, cut off at the present so that no future day is listed.

    A time that names no zone is in `zone`, and so are the days. With `follow`, either time may be left out.
    The span then begins at today's 00:00, or ends at the present.
    """
    with _blaming(names.start):
        first = None if start is None else times.parse_or_now(start, zone)
    with _blaming(names.end):
        last = None if end is None else times.parse_or_now(end, zone)
    if not follow and (first is None or last is None):
        alternative = f", or {names.follow}" if names.follow else ""
        raise ArgumentError(f"give {names.start} and {names.end}{alternative}")
    now = int(time.time())  # The clock is read last, so that a start of "now" is not in the future.
    if first is None:
        first = times.parse(f"{times.to_datetime(now).astimezone(zone):%Y-%m-%d}", zone)
    if last is None:
        last = now
    elif day := re.fullmatch(r"(\d{4})[-/]?(\d\d)[-/]?(\d\d)", end or ""):
        last = times.parse(
            f"{'-'.join(day.groups())}T23:59:59", zone
        )  # A date alone takes in that whole day.
    if not 0 <= first <= now:
        raise ArgumentError(f"{time_text(first, zone)} is not between 1970 and now", names.start)
    if last < first:
        raise ArgumentError(f"it is before {names.start}", names.end)
    return Span(first, min(last, now))


def time_text(moment: int, zone: tzinfo) -> str:
    """Return a time as a message gives it, which is in the user's zone."""
    try:
        return times.to_datetime(moment).astimezone(zone).isoformat().replace("+00:00", "Z")
    except OverflowError:
        return times.iso(moment)


def pause_of(pause: str | float, names: ArgumentNames) -> float:
    """Return the seconds in a duration such as "1s". A bare number is seconds."""
    with _blaming(names.pause):
        return parse_duration(pause)


def mirror_of(source: str | None, names: ArgumentNames) -> str | None:
    """Return the checked address of a mirror, or None if none was given."""
    with _blaming(names.source):
        return None if source is None else root_url(source)


@contextmanager
def _blaming(argument: str) -> Iterator[None]:
    """Report a ValueError as a bad value for the argument of this name."""
    try:
        yield
    except ValueError as error:
        raise ArgumentError(str(error), argument) from None
