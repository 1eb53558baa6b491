"""Convert times, which the project holds as whole seconds since 1970 in UTC."""

from datetime import UTC, datetime, timedelta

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


def to_datetime(time: float) -> datetime:
    return _EPOCH + timedelta(seconds=int(time))


def iso(time: float) -> str:
    """Return a time in the form 2022-08-08T00:00:00Z, or in seconds if no calendar date can express it."""
    try:
        return to_datetime(time).isoformat().replace("+00:00", "Z")
    except OverflowError:
        return f"{time} s after 1970"
