"""Hold the options of a query, and refuse those that make no sense whatever the stores hold."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from datetime import date, timedelta, tzinfo
from functools import cached_property
from typing import Annotated, Any, Final, Literal, Self, TypeVar

import numpy as np
from pydantic import BeforeValidator, Field, ValidationError, model_validator

from jma_config.values import Model, SettingsError, format_duration, parse_interval
from jma_ingest.query.ensemble import Statistic
from jma_ingest.query.moments import Moment, local, time_zone
from jma_ingest.query.quantities import Period
from jma_ingest.times import DAY

Parsed = TypeVar("Parsed")

ALL: Final = "all"
COMPLETE: Final = "complete"
_SHORTEST = {"month": 28 * DAY, "year": 365 * DAY}
_LONGEST_DURATION = 36_500 * DAY
_FLAGS = {"start": "--from", "end": "--to"}


def flag_of(keyword: str) -> str:
    """Return the command line's name for an option."""
    return _FLAGS.get(keyword, f"--{keyword.replace('_', '-')}")


def explain(problem: Mapping[str, Any], keyword: str, known: Iterable[str]) -> str:
    """Put into words the problem that pydantic has found with an option, given all that are known."""
    if problem["type"] == "extra_forbidden":
        return f"there is no option {keyword}; the query takes {', '.join(known)}"
    cause = problem["msg"].removeprefix("Value error, ").replace("Input", "it")
    if problem["type"] == "string_type":
        cause = f'give a text, such as "24h", "1h..12h" or "2022-08-08", and not {problem["input"]!r}'
    return f"{flag_of(keyword)}: {cause}"


def _as_text(value: object) -> object:
    """Write Python's own times, durations and zones as a user would type them."""
    if isinstance(value, np.ndarray) or hasattr(value, "dims"):  # It may be one label of a dataset.
        value = np.asarray(value)[()]
    if isinstance(value, np.datetime64):
        return f"{value.astype('M8[s]')}Z"  # It has no zone, and the datasets that we return are in UTC.
    if isinstance(value, np.timedelta64):
        return format_duration(value / np.timedelta64(1, "s"))
    if isinstance(value, timedelta):
        return format_duration(value.total_seconds())
    if isinstance(value, tzinfo):
        return str(value).removeprefix("UTC") or "UTC"
    return value.isoformat() if isinstance(value, date) else value


def _as_several(value: object) -> object:
    """Let one value stand for a list of one, and None for an empty list."""
    if value is None:
        return ()
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


def parse_share(value: object) -> float:
    """Return the share from 0 to 1 in a number, or in a text such as "0.05" or "5%"."""
    try:
        is_percentage = isinstance(value, str) and value.endswith("%")
        share = float(str(value).removesuffix("%")) / (100 if is_percentage else 1)
    except ValueError:
        share = -1
    if not 0 <= share <= 1:
        raise ValueError("give a percentage such as 5%, or a share from 0 to 1")
    return share


Text = Annotated[str, BeforeValidator(_as_text)]
Share = Annotated[float, BeforeValidator(parse_share)]
Rank = Annotated[float, Field(ge=0, le=100)]
Several = Annotated[tuple[Parsed, ...], BeforeValidator(_as_several)]


class Query(Model):
    """A query has the options that `point`, `area`, `plot` and `export` share, under their Python names."""

    var: Several[str] = Field((), description="A variable.")
    level: Several[float] = Field((), description="A pressure level, in hPa.")
    member: Several[int] = Field((), description="A member of an ensemble.")
    start: Text | None = Field(None, description="The first valid time, or such as now-3h or latest-1d.")
    end: Text | None = Field(None, description="The last valid time.")
    time: Text | None = Field(None, description="One valid time, or the end of one total.")
    run: Text | None = Field(None, description="A run's time, complete or all. The default is the newest.")
    lead: Text | None = Field(None, description="Of a store of runs: 24h, or a range such as 1h..12h.")
    tz: Text = Field("UTC", description="The zone of the times given and shown, such as Asia/Tokyo.")
    sum: Several[Text] = Field((), description="Totals of rain over such as 1h, or month, year or all.")
    every: Text | None = Field(None, description="Totals end this often, and so overlap.")
    allow_missing: Share | None = Field(None, description="The share that a total or a peak may lack.")
    peak: Literal["month", "year", "all"] | None = Field(None, description="The highest of each period.")
    units: Literal["stored", "familiar"] = Field("stored", description="familiar gives Celsius and hPa.")
    mean: bool = Field(False, description="The ensemble mean.")
    spread: bool = Field(False, description="The members' standard deviation.")
    percentile: Several[Rank] = Field((), description="A percentile of the members.")
    above: Several[float] = Field((), description="The chance of exceeding a value, in percent.")
    below: Several[float] = Field((), description="The chance of staying below a value, in percent.")

    @classmethod
    def of(cls, **options: Any) -> Self:
        """Return the query with these options, or raise a SettingsError that names the faulty one."""
        try:
            return cls(**{name: value for name, value in options.items() if value is not None})
        except ValidationError as error:
            problem = error.errors()[0]
            raise SettingsError(explain(problem, str(problem["loc"][0]), cls.model_fields)) from None

    def but(self, **changes: Any) -> Self:
        """Return the same query but for some of its options."""
        return self.of(**self.model_dump() | changes)

    @cached_property
    def zone(self) -> tzinfo:
        return _parsed("tz", time_zone, self.tz)

    def time_text(self, time: int) -> str:
        """Return a time as a message gives it, which is in the query's zone."""
        return local(time, self.zone).isoformat()

    @cached_property
    def moments(self) -> dict[str, Moment]:
        """Map each of `start`, `end`, `time` and `run` that names a time to that time."""
        texts = {"start": self.start, "end": self.end, "time": self.time}
        if not (self.every_run or self.complete_run):
            texts["run"] = self.run
        return {
            name: _parsed(name, lambda text: Moment.parse(text, self.zone), text)
            for name, text in texts.items()
            if text is not None
        }

    @property
    def every_run(self) -> bool:
        return str(self.run).lower() == ALL

    @property
    def complete_run(self) -> bool:
        return str(self.run).lower() == COMPLETE

    @cached_property
    def leads(self) -> tuple[int, int] | None:
        """Return the shortest and the longest lead in seconds, or None if none was given."""
        if self.lead is None:
            return None
        first, dots, last = self.lead.partition("..")
        return _parsed("lead", _seconds, first), _parsed("lead", _seconds, last if dots else first)

    @cached_property
    def periods(self) -> tuple[Period, ...]:
        """Return the periods of the totals, each only once."""
        return tuple(dict.fromkeys(_parsed("sum", _period, text) for text in self.sum))

    @property
    def has_long_periods(self) -> bool:
        """Say whether the rows are months, years or the whole span, as peaks or as totals."""
        return bool(self.peak) or any(isinstance(period, str) for period in self.periods)

    @cached_property
    def stride(self) -> int | None:
        """Return the seconds from the end of one total to the end of the next, if `every` gives them."""
        return None if self.every is None else _parsed("every", _seconds, self.every)

    @cached_property
    def statistics(self) -> tuple[Statistic, ...]:
        asked = [Statistic("mean")] if self.mean else []
        if self.spread:
            asked.append(Statistic("spread"))
        asked += [Statistic("percentile", rank) for rank in self.percentile]
        asked += [Statistic("above", threshold) for threshold in self.above]
        asked += [Statistic("below", threshold) for threshold in self.below]
        return tuple(dict.fromkeys(asked))

    def allowance(self, whole: Any) -> Any:
        """Return how many of some seconds or samples may be missing. `whole` is a number or an array."""
        return np.floor(whole * (self.allow_missing or 0) + 1e-6).astype(np.int64)

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        _ = self.zone, self.moments, self.leads, self.periods, self.stride  # Each raises if its text is bad.
        if conflict := self._conflict_in_times() or self._conflict_in_totals():
            raise SettingsError(conflict)
        names = Counter(statistic.name for statistic in self.statistics)
        if repeated := [one for one in self.statistics if names[one.name] > 1]:
            raise SettingsError(f"two values of --{repeated[0].kind} give the one name {repeated[0].name}")
        return self

    def _conflict_in_times(self) -> str | None:
        if self.leads and self.leads[0] > self.leads[1]:
            return "--lead: give the shorter lead first, as in 1h..12h"
        if self.time is None:
            return None
        for name in ("start", "end", "every", "peak"):
            if getattr(self, name) is not None:
                return f"--time asks for one time, and so cannot go with {flag_of(name)}"
        if ALL in self.periods:
            return "--sum all runs from --from to --to, and so cannot go with --time"
        return None

    def _conflict_in_totals(self) -> str | None:
        named = [period for period in self.periods if isinstance(period, str)]
        if 0 in self.periods:
            return "--sum must be longer than 0"
        if self.stride is not None:
            if not self.periods:
                return "--every says how often totals end, and so needs --sum"
            if named:
                return f"--every needs totals of a fixed length, and so cannot go with --sum {named[0]}"
            if not self.stride:
                return "--every must be longer than 0"
        if self.allow_missing is not None and not (self.periods or self.peak):
            return "--allow-missing is about totals and peaks, and so needs --sum or --peak"
        if self.peak and ALL in named:
            return "--sum all gives a single total, and so cannot go with --peak"
        if self.peak in _SHORTEST:
            for period in self.periods:
                spacing = _SHORTEST[period] if isinstance(period, str) else self.stride or period
                if spacing > _SHORTEST[self.peak]:
                    option = "--every" if self.stride else "--sum"
                    return f"--peak {self.peak} needs a total in every {self.peak}; give a shorter {option}"
        return None


def _parsed(keyword: str, parse: Callable[[str], Parsed], text: str) -> Parsed:
    """Parse an option's text, and turn a ValueError into a SettingsError that names the option."""
    try:
        return parse(text)
    except ValueError as error:
        raise SettingsError(f"{flag_of(keyword)}: {error}") from None


def _seconds(text: str) -> int:
    if text.strip().isdigit():
        raise ValueError(f"give a unit, as in {text}h or {text}min")
    seconds = int(parse_interval(text))
    if seconds > _LONGEST_DURATION:
        raise ValueError(f"{text} is more than a century")
    return seconds


def _period(text: str) -> Period:
    names: tuple[Period, ...] = "month", "year", ALL
    for name in names:
        if text.lower() == name:
            return name
    if not text.strip()[:1].isdigit():
        raise ValueError(f"{text!r} is not a period such as 1h, 24h, month, year or all")
    return _seconds(text)
