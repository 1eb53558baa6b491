"""Choose the rows of a query, and the samples of each. Every period is labelled, and chosen, by its end."""

import time as clock
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from jma_config.values import SettingsError, format_duration
from jma_ingest.query.joining import joined_times
from jma_ingest.query.moments import EARLIEST, LATEST, calendar_periods, local
from jma_ingest.query.options import ALL, Query, flag_of
from jma_ingest.query.quantities import Period, Quantity, rain_variable
from jma_ingest.query.rows import Rows, Samples, Schedule
from jma_ingest.query.timeline import Timeline
from jma_ingest.stores.reading.values import Times
from jma_ingest.times import HOUR

UNBOUNDED = 2**62


class Scheduler:
    """A scheduler serves one store, one run of a store, or several of those that are joined in time."""

    def __init__(
        self, timelines: Sequence[Timeline], query: Query, quantities: Sequence[Quantity], latest: int
    ) -> None:
        """`latest` is the time that the word stands for in the query's options."""
        self._timelines = timelines
        self._query = query
        self._quantities = quantities
        self._first = min(int(timeline.times[0]) for timeline in timelines)
        self._last = max(int(timeline.times[-1]) for timeline in timelines)
        self._given = {name: self._time_of(name, latest) for name in query.moments if name != "run"}
        self._from = self._given.get("time", self._given.get("start", -UNBOUNDED))
        self._to = self._given.get("time", self._given.get("end", UNBOUNDED))
        self._run = timelines[0].run or 0
        if query.leads:
            self._from = max(self._from, self._run + query.leads[0])
            self._to = min(self._to, self._run + query.leads[1])

    def rows(self) -> Rows | None:
        """Return the rows that the query asks for, or None if the stores have none of them."""
        if self._from > self._to:
            return None
        schedule = self._peaks if self._query.peak else self._singles
        times, schedules = schedule()
        return Rows(tuple(one.source for one in self._timelines), times, schedules) if times.size else None

    def why_no_rows(self) -> str:
        """Explain why `rows` found none, and say what would do."""
        query, text = self._query, self._query.time_text
        extent = f"the store runs from {text(self._first)} to {text(self._last)}"
        if query.leads:
            leads = " to ".join(format_duration(time - self._run) for time in (self._first, self._last))
            return (
                f"the run of {text(self._run)} has no row at those leads and times; its leads run from "
                f"{leads}, in steps of {format_duration(self._timelines[0].step)} or more"
            )
        if self._from > self._to:
            return f"--from is after --to; {extent}"
        if query.time is not None and not self._has_time(self._to):
            times = np.concatenate([timeline.times for timeline in self._timelines])
            nearest = text(times[np.abs(times - self._to).argmin()])
            what = "no time near enough" if query.moments["time"].anchor == "now" else "no such time"
            return f"the store has {what}; the nearest is {nearest}"
        period = query.peak or self._quantities[0].total
        if period is None or self._from > self._last or self._to < self._first:
            return f"no time lies in that span; {extent}"
        if period == ALL:
            what = "no value ends in that span" if query.peak else "--sum all needs --from before --to"
            return f"{what}; {extent}"
        earliest = max(self._from, self._first)
        if isinstance(period, int):
            following, remedy = (
                self._first_end(earliest, period),
                "--time gives the total that ends at any time",
            )
        else:
            following = int(calendar_periods(period, earliest, earliest, query.zone)[1][0])
            remedy = f"{'--peak' if query.peak else '--sum'} all takes any span from --from to --to"
        return f"no period ends in that span; the next ends at {text(following)}, and {extent}; {remedy}"

    # Rows that have one sample each

    def _singles(self) -> tuple[Times, dict[Quantity, Schedule]]:
        periods = dict.fromkeys(quantity.total for quantity in self._quantities)
        samples = {period: self._samples(period, self._from, self._to) for period in periods}
        times = reduce(np.union1d, [some.ends for some in samples.values()])
        schedules = {}
        for period, some in samples.items():
            rows = times.searchsorted(some.ends)
            counts, starts = np.bincount(rows, minlength=times.size), times.copy()
            starts[rows] = some.starts
            is_cut_off = (starts < self._rain_begins if period else False) | (times > self._last)
            schedules[period] = Schedule(some, counts, counts, starts, is_cut_off)
        return times, {quantity: schedules[quantity.total] for quantity in self._quantities}

    def _samples(self, period: Period | None, first: int, last: int) -> Samples:
        """Return the samples that end from `first` to `last`, as far as the stores reach."""
        if period is None:
            return self._values.between(first, last)
        if period == ALL:
            return self._whole_span()
        if not isinstance(period, int):
            windows = calendar_periods(period, self._first, self._last, self._query.zone)
            return Samples.of_windows(*windows).between(first, last)
        if self._from == self._to and not self._query.peak and self._has_time(last):
            ends = np.array([last])  # One time was asked for, so the total ends there.
        elif self._query.time is not None:
            ends = np.empty(0, np.int64)
        else:
            ends = self._ends(
                period, max(first, self._earliest_end(period)), min(last, self._last_end(period))
            )
        return Samples.of_windows(ends - period, ends)

    @cached_property
    def _values(self) -> Samples:
        variables = list(dict.fromkeys(quantity.variable for quantity in self._quantities))
        return Samples.of_values(*joined_times(self._timelines, variables))

    def _whole_span(self) -> Samples:
        """Return the one window of `--sum all`, which by default holds all the rain of the stores."""
        leads = self._query.leads
        start = self._from
        if leads and leads[0] == leads[1]:  # A single lead says only where the total ends.
            start = self._given.get("start", -UNBOUNDED)
        start = self._rain_begins if start == -UNBOUNDED else start
        end = self._end_of_all()
        if not (max(start, self._rain_begins) < min(end, self._last)):
            return Samples.of_windows(np.empty(0, np.int64), np.empty(0, np.int64))
        for name, time in (("start", start), ("end", end)):
            if time != self._rain_begins and not any(one.is_on_a_step(time) for one in self._timelines):
                step = format_duration(min(timeline.step for timeline in self._timelines))
                option = flag_of(name) if self._given.get(name) == time else "--lead"
                raise SettingsError(
                    f"--sum all cannot split a step of {step}, and {option} falls inside one, "
                    f"which starts at {self._query.time_text(self._floor(time))}"
                )
        return Samples.of_windows(np.array([start]), np.array([end]))

    def _end_of_all(self) -> int:
        """Return the time of the one row of `--sum all` or `--peak all`."""
        if self._from == EARLIEST or self._to == LATEST:
            raise SettingsError(
                "--from or --to is centuries away; leave it out to take all that the store has"
            )
        return self._last if self._to == UNBOUNDED else self._to

    @cached_property
    def _rain_begins(self) -> int:
        """Return the start of the first interval for which the stores have rain."""
        return min(one.first_interval(rain_variable(one.variables) or "")[0] for one in self._timelines)

    # Where totals of a fixed length end

    def _ends(self, period: int, first: int, last: int) -> Times:
        """Return the times from `first` to `last` at which totals end, also outside the stores."""
        stride = self._query.stride or period
        return np.arange(self._first_end(first, period), max(last + 1, first), stride)

    def _first_end(self, earliest: int, period: int) -> int:
        return earliest + (self._count_from - earliest) % (self._query.stride or period)

    def _earliest_end(self, period: int) -> int:
        """Return the earliest end of a total. With `--lead`, no total starts before the run."""
        return max(self._first, self._run + period) if self._query.leads else self._first

    def _last_end(self, period: int) -> int:
        """Return the latest end of a total. Without `--every`, it may overrun the stores by the allowance."""
        overhang = 0 if self._query.stride else min(int(self._query.allowance(period)), period - 1)
        return self._last + overhang

    @cached_property
    def _count_from(self) -> int:
        """Return the time from which totals are counted.

        With `--lead`, that is the run, or the lead if there is only one. Otherwise it is the first of these
        that falls on the time steps: local midnight, the run, midnight UTC, and the stores' first time.
        """
        if leads := self._query.leads:
            return self._run + (leads[0] if leads[0] == leads[1] else 0)
        earliest = local(min(max(self._from, self._first), self._last + 1), self._query.zone)
        midnight = int(earliest.replace(hour=0, minute=0, second=0).timestamp())
        runs = [timeline.run for timeline in self._timelines if timeline.run is not None]
        for candidate in (midnight, *runs, 0):
            if all(timeline.is_on_a_step(candidate) for timeline in self._timelines):
                return candidate
        return int(self._timelines[0].times[0])

    # Rows that are peaks

    def _peaks(self) -> tuple[Times, dict[Quantity, Schedule]]:
        peak = self._query.peak
        assert peak
        if peak != ALL:
            periods = Samples.of_windows(*calendar_periods(peak, self._first, self._last, self._query.zone))
            starts, ends, _ = periods.between(self._from, self._to)
            return ends, {
                quantity: self._peak_schedule(quantity, starts, ends) for quantity in self._quantities
            }
        ends = np.array([self._end_of_all()])
        schedules = {}
        for quantity in self._quantities:
            first = self._from if "start" in self._given else max(self._from, self._first_whole(quantity))
            schedules[quantity] = self._peak_schedule(quantity, np.array([first - 1]), ends)
        used = [schedule.samples for schedule in schedules.values() if schedule.counts.any()]
        if not used:
            return ends[:0], {}
        # The row is about all the rain of its totals, or else about the times from its first value on.
        starts = np.array([min((one.starts if self._query.periods else one.ends)[0] for one in used)])
        return ends, {quantity: schedule._replace(starts=starts) for quantity, schedule in schedules.items()}

    def _first_whole(self, quantity: Quantity) -> int:
        """Return the first time at which a quantity can have a value."""
        if quantity.total is None:
            return min(timeline.first_interval(quantity.variable)[1] for timeline in self._timelines)
        if isinstance(quantity.total, int):
            return self._rain_begins + quantity.total
        assert quantity.total != ALL
        begin = self._rain_begins
        return int(calendar_periods(quantity.total, begin, begin, self._query.zone)[1][0]) + 1

    def _peak_schedule(self, quantity: Quantity, starts: Times, ends: Times) -> Schedule:
        """Return the schedule of peaks whose periods follow each other without a gap."""
        first, last = (int(starts[0]) + 1, int(ends[-1])) if ends.size else (UNBOUNDED, -UNBOUNDED)
        samples = self._samples(quantity.total, first, last)
        counts = np.bincount(ends.searchsorted(samples.ends), minlength=ends.size)
        expected = [self._count(quantity.total, *pair) for pair in zip(starts, ends, strict=True)]
        is_cut_off = counts < expected
        if quantity.total:
            is_partial = (samples.starts < self._rain_begins) | (samples.ends > self._last)
            is_cut_off[ends.searchsorted(samples.ends[is_partial])] = True
        return Schedule(samples, counts, np.array(expected, np.intp), starts, is_cut_off)

    def _count(self, period: Period | None, start: int, end: int) -> int:
        """Count the samples after `start` and up to `end`, with those that the stores do not reach."""
        if end <= start:
            return 0
        if isinstance(period, int):
            return len(range(self._first_end(start + 1, period), end + 1, self._query.stride or period))
        if period is not None:
            assert period != ALL
            return int((calendar_periods(period, start + 1, end, self._query.zone)[1] <= end).sum())
        # Outside the stores, the times go on at the step that they have at the nearer end.
        times = self._values.ends
        steps = [*np.diff(times[:2]), *np.diff(times[-2:])] or [self._timelines[0].step]
        before = range(self._first - steps[0], start, -steps[0])
        after = range(self._last + steps[-1], end + 1, steps[-1])
        return self._values.between(start + 1, end).ends.size + len(before) + len(after)

    # Single times

    def _time_of(self, option: str, latest: int) -> int:
        """Return the time that an option names. Where it must be on a step, `now` is rounded down to one."""
        moment = self._query.moments[option]
        time = moment.time(latest)
        if moment.anchor != "now":
            return time
        if option == "time":
            # The newest frame is always some minutes old, so a little delay is no error.
            is_near = time <= max(self._last, min(self._last + HOUR, clock.time()))
            earlier = [one.times[one.times <= time][-1] for one in self._timelines if one.times[0] <= time]
            return int(max(earlier)) if earlier and is_near else time
        return self._floor(time) if ALL in self._query.periods else time

    def _floor(self, time: int) -> int:
        """Round a time down to a step of the first store that spans it, or else of the first store."""
        spanning = [one for one in self._timelines if one.times[0] <= time <= one.times[-1]]
        timeline = (spanning or self._timelines)[0]
        return time - (time - int(timeline.times[0])) % timeline.step

    def _has_time(self, time: int) -> bool:
        return any(time in timeline.times for timeline in self._timelines)
