"""Parse the kinds of value in which settings and catalog entries are written, such as durations and leads."""

import os
import re
from datetime import UTC, date, datetime
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

_UNITS = {"d": 86400, "h": 3600, "min": 60, "s": 1}
_MOST_STEPS = 10_000


class SettingsError(Exception):
    """The call or the settings are wrong. The message is for the user."""


class Model(BaseModel):
    """Every table of settings derives from `Model`, and so is frozen and refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True, allow_inf_nan=False)


def usable_cores() -> int:
    """Return the number of cores on which this process may run."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def merged(base: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    """Return `base` with `over` laid on top. Tables that both have are merged in the same way."""
    result = dict(base)
    for key, value in over.items():
        if isinstance(value, dict) and isinstance(base.get(key), dict):
            result[key] = merged(base[key], value)
        else:
            result[key] = value
    return result


def parse_duration(text: object) -> float:
    """Return the seconds in a text such as "90s", "10min", "6h" or "30d". A bare number is seconds."""
    match = re.fullmatch(r"\s*(\d{1,9}(?:\.\d+)?)\s*(d|h|min|s|)\s*", str(text))
    if not match:
        raise ValueError(f"{text!r} is not a duration such as 30s, 10min, 6h or 30d")
    return float(match[1]) * _UNITS.get(match[2], 1)


def parse_interval(text: object) -> float:
    """Return the seconds in a duration that must have a unit, so that `retain = 90` is refused."""
    if re.fullmatch(r"[\d.\s]+", str(text)):
        raise ValueError(f"give a unit, as in '{text}min' or '{text}d'")
    return parse_duration(text)


def format_duration(seconds: float) -> str:
    """Write a duration in the largest unit that divides it, such as "90min"."""
    unit = next((unit for unit, size in _UNITS.items() if seconds and seconds % size == 0), "s")
    return f"{seconds / _UNITS[unit]:.10g}{unit}"


def format_hours(seconds: int) -> str:
    """Write a duration as `format_duration` does, but in no larger unit than hours, such as "24h"."""
    hours, rest = divmod(seconds, _UNITS["h"])
    return format_duration(seconds) if rest else f"{hours}h"


def _parse_leads(entries: object) -> tuple[int, ...]:
    """Return the sorted leads in seconds, given one or more durations or ranges like "0h..132h by 3h"."""
    leads: set[int] = set()
    listed = entries if isinstance(entries, list | tuple) else [entries]
    for entry in listed:
        if match := re.fullmatch(r"(.+)\.\.(.+) by (.+)", str(entry)):
            first, last, step = (int(parse_duration(part)) for part in match.groups())
            if step == 0 or not 0 <= (last - first) // step < _MOST_STEPS:
                raise ValueError(f"{entry!r} is not a range such as '0h..132h by 3h'")
            leads.update(range(first, last + 1, step))
        else:
            leads.add(int(parse_duration(entry)))
    return tuple(sorted(leads))


def _parse_members(members: object) -> object:
    if isinstance(members, str) and (match := re.fullmatch(r"(-?\d{1,3})\.\.(-?\d{1,3})", members)):
        first, last = sorted(map(int, match.groups()))
        return tuple(range(first, last + 1))
    if isinstance(members, list | tuple) and all(isinstance(member, int) for member in members):
        return tuple(sorted(set(members)))
    raise ValueError("give members as a list, [-1, 0, 1], or as a range, '-25..25'")


def parse_address(address: object) -> str:
    """Return an address to listen on as HOST:PORT. A port alone is one of this machine's loopback."""
    match = re.fullmatch(r"(?:(.*):)?(\d{1,5})", str(address))
    if not match or int(match[2]) > 65535:
        raise ValueError("give PORT or HOST:PORT")
    return f"{match[1] or '127.0.0.1'}:{match[2]}"


def host_and_port(address: str) -> tuple[str, int]:
    """Split what `parse_address` gives, and take the brackets off an IPv6 address."""
    host, _, port = address.rpartition(":")
    return host.strip("[]"), int(port)


def parse_moment(moment: object) -> object:
    """Turn a text or date into a time, which is in UTC unless it has a zone. Leave anything else alone."""
    if isinstance(moment, str | date):
        parsed = datetime.fromisoformat(str(moment))
        return parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)
    return moment


Seconds = Annotated[float, BeforeValidator(parse_duration)]
Interval = Annotated[int, BeforeValidator(parse_interval), Field(gt=0)]
Leads = Annotated[tuple[int, ...], BeforeValidator(_parse_leads)]
Members = Annotated[tuple[int, ...], BeforeValidator(_parse_members)]
Moment = Annotated[datetime, BeforeValidator(parse_moment)]
Name = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]{0,99}$")]
