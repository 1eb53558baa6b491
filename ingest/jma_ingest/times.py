"""Convert times, which the project holds as whole seconds since 1970 in UTC."""

import re
from datetime import UTC, datetime, timedelta, tzinfo

from jma_ingest.errors import CorruptError

HOUR = 3600
DAY = 86400
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def from_parts(*parts: int) -> int:
    """Return the time for a file's year, month and day, and any hour, minute and second that follow."""
    year, month, day, hour, minute, second = (*parts, 0, 0, 0)[:6]
    try:
        return int(datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp())
    except (ValueError, OverflowError):
        raise CorruptError(
            f"no such time: {year}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}"
        ) from None


def parse(text: str, zone: tzinfo = UTC) -> int:
    """Return the time in a user's text, or raise ValueError. If it names no zone, it is in `zone`."""
    try:
        # File names write a time as 20220808090000, which needs a "T" after its date.
        spelled = re.sub(r"^(\d{8})(\d{2,6})$", r"\1T\2", text)
        spelled = spelled.replace("/", "-")
        # Python takes any character after a date for the "T", so it would read 2019-10-12+09:00 as nine
        # o'clock. Put midnight between a date and its zone.
        spelled = re.sub(r"^(\d{4}-\d\d-\d\d)(?=[+Z]|-\d\d:)", r"\1T00:00", spelled)
        parsed = datetime.fromisoformat(spelled)
        if parsed.tzinfo is None:
            parsed = parsed.replace(tzinfo=zone)
        return int(parsed.timestamp())
    except (ValueError, OverflowError):
        raise ValueError(f"{text!r} is not a time such as 2022-08-08T09:00") from None


def to_datetime(time: float) -> datetime:
    return _EPOCH + timedelta(seconds=int(time))


def iso(time: float) -> str:
    """Return a time in the form 2022-08-08T00:00:00Z, or in seconds if no calendar date can express it."""
    try:
        return to_datetime(time).isoformat().replace("+00:00", "Z")
    except OverflowError:
        return f"{time} s after 1970"
