"""A forecast's reach is the last lead of a complete run. It may depend on the hour of the run."""

from typing import Annotated

from pydantic import PlainValidator

from jma_config.values import Leads, Model, parse_interval

_HOURS = {f"{hour:02}": hour for hour in range(24)} | {str(hour): hour for hour in range(24)}


def _parse_reach(reach: object) -> dict[str, int]:
    """Return the seconds of a reach for each hour, given one duration or a table such as {"00" = "264h"}."""
    if not isinstance(reach, dict):
        reach = dict.fromkeys(range(24), reach)
    by_hour = {}
    for hour, duration in reach.items():
        if str(hour) not in _HOURS:
            raise ValueError(f'{hour!r} is not an hour in UTC; write {{ "00" = "264h", "12" = "432h" }}')
        by_hour[f"{_HOURS[str(hour)]:02}"] = int(parse_interval(duration))
    return by_hour


Reach = Annotated[dict[str, int], PlainValidator(_parse_reach)]
"""Each hour of the day in UTC, written with two digits, maps to the last lead of its runs in seconds."""


def reach_of_run(reach: Reach, run: int) -> int | None:
    """Return the last lead of the run that starts at a time, or None if the reach does not give its hour."""
    return reach.get(f"{run // 3600 % 24:02}")


class SentOnly(Model):
    """A complete run needs a variable only at these leads, or only on these levels, if any are given."""

    leads: Leads = ()
    levels: tuple[float, ...] = ()
