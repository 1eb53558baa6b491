"""Convert times, which the project holds as whole seconds since 1970 in UTC."""

import re
import time as clock
from contextlib import suppress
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


def offset_from(word: str, text: str) -> int | None:
    """Return the signed seconds by which a text such as "now-3h" or "latest" lies after its first word.

    Letter case does not matter. Return None if the text does not start with that word, and raise ValueError
    if what follows the word is no offset.
    """
    match = re.fullmatch(rf"{re.escape(word.lower())}(?![a-z])\s*(.*)", text.strip().lower(), re.DOTALL)
    if match is None:
        return None
    offset = match[1]
    if not offset:
        return 0
    # This brings in pydantic, which the command line must not import as it starts.
    from jma_config.values import parse_interval

    sign, duration = offset[0], offset[1:]
    if sign in "+-":
        with suppress(ValueError):
            seconds = int(parse_interval(duration))
            return -seconds if sign == "-" else seconds
    raise ValueError(f"{text!r} is not a time such as {word}-3h or {word}+1d; the units are s, min, h and d")


def parse_or_now(text: str, zone: tzinfo = UTC) -> int:
    """Return the time in a text that `parse` takes, or in one such as "now" or "now-3h"."""
    offset = offset_from("now", text)
    if offset is None:
        return parse(text, zone)
    time = int(clock.time()) + offset
    try:
        to_datetime(time)
    except OverflowError:
        raise ValueError(f"{text!r} is not between the years 1 and 9999") from None
    return time


def to_datetime(time: float) -> datetime:
    return _EPOCH + timedelta(seconds=int(time))


def iso(time: float) -> str:
    """Return a time in the form 2022-08-08T00:00:00Z, or in seconds if no calendar date can express it."""
    try:
        return to_datetime(time).isoformat().replace("+00:00", "Z")
    except OverflowError:
        return f"{time} s after 1970"
