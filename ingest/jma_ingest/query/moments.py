"""Understand the times and the time zones that a user gives, and count calendar periods."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Literal, NamedTuple

import numpy as np

from jma_ingest import times
from jma_ingest.stores.reading.values import Times

Calendar = Literal["month", "year"]
EARLIEST, LATEST = times.from_parts(1700, 1, 1), times.from_parts(2250, 1, 1)
"""No store has a time beyond these, and xarray could not show one."""
_MONTHS = {"month": 1, "year": 12}


class Moment(NamedTuple):
    """A moment is a time as the user gave it: by its date, or in terms of `now` or of `latest`."""

    anchor: Literal["date", "now", "latest"]
    seconds: int
    """These count from a store's latest time if that is the anchor, and otherwise from 1970."""

    @classmethod
    def parse(cls, text: str, zone: tzinfo) -> "Moment":
        """Read a text such as 2022-08-08T09:00, now or latest-3h. Raise ValueError for any other."""
        if (offset := times.offset_from("latest", text)) is not None:
            return cls("latest", offset)
        is_now = times.offset_from("now", text) is not None
        return cls("now" if is_now else "date", times.parse_or_now(text, zone))

    def time(self, latest: int) -> int:
        """Return the seconds since 1970, given the time that `latest` stands for.

        A time that is far off, as in `--to 9999-12-31`, gives EARLIEST or LATEST.
        """
        time = latest + self.seconds if self.anchor == "latest" else self.seconds
        return min(max(time, EARLIEST), LATEST)


def time_zone(name: str) -> tzinfo:
    """Return the zone for a name such as Asia/Tokyo, JST, UTC or +09:00. Raise ValueError for any other."""
    from zoneinfo import ZoneInfo

    if match := re.fullmatch(r"([+-])([01]\d):?([0-5]\d)?", name):
        sign, hours, minutes = match.groups(default="0")
        offset = timedelta(hours=int(hours), minutes=int(minutes))
        return timezone(-offset if sign == "-" else offset)
    if name.upper() == "UTC":
        return UTC
    try:
        return ZoneInfo("Asia/Tokyo" if name.upper() == "JST" else name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a time zone such as Asia/Tokyo") from None


def local(time: int, zone: tzinfo) -> datetime:
    return times.to_datetime(time).astimezone(zone)


def calendar_periods(unit: Calendar, first: int, last: int, zone: tzinfo) -> tuple[Times, Times]:
    """Return the starts and the ends of the months or years that hold the times from `first` to `last`.

    A period includes its end and not its start, so midnight on the 1st belongs to the month before.
    """
    months = _MONTHS[unit]
    earliest, latest = (local(time - 1, zone) for time in (first, last))
    numbers = [(12 * date.year + date.month - 1) // months for date in (earliest, latest)]
    edges = []
    for number in range(numbers[0], numbers[1] + 2):
        year, month = divmod(number * months, 12)
        edges.append(int(datetime(year, month + 1, 1, tzinfo=zone).timestamp()))
    return np.array(edges[:-1], np.int64), np.array(edges[1:], np.int64)
