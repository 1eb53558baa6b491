"""Answer a query in the slowest and plainest way, by the rules of docs/totals.md and docs/reading.md.

Nothing here comes from the engine. A query is a dictionary of the keywords that `jma_ingest.point` takes.
"""

import functools
import warnings
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from tests.query.records import RAIN_NAMES, calendar_periods, duration, from_local, local

CALENDAR = "month", "year"
STATISTICS = "mean", "spread", "percentile", "above", "below"


class Refused(Exception):
    """The documents give the query no answer."""


@dataclass
class Row:
    values: dict[str, np.ndarray] = field(default_factory=dict)
    """Each variable has the dimensions `member, level`, and then the sampler's."""
    source: str | None = None
    candidates: dict[str, dict[int, np.ndarray]] = field(default_factory=dict)
    """For each variable of peak times, these are the values that competed, by their times."""


def answer(stores, query, sampler):
    """Return the rows by their runs and times. Each of the stores is given as the list of its records."""
    if query.get("run") != "all":
        records = [_chosen_run(runs, query) for runs in stores]
        rows = {(None, time): row for time, row in _Course(records, query, sampler).rows().items()}
    else:
        (runs,) = stores
        rows = {
            (run.run, time): row
            for run in runs
            for time, row in _Course([run], query, sampler, latest=max(runs[-1].present)).rows().items()
        }
    if not rows:
        raise Refused("no row")
    return rows


def _chosen_run(runs, query):
    if runs[0].run is None or "run" not in query:
        return runs[-1]
    wanted = _moment(query["run"], query.get("tz", "UTC"), latest=runs[-1].run)
    for run in runs:
        if run.run == wanted:
            return run
    raise Refused("no such run")


def _moment(text, zone, latest):
    if text.startswith("latest"):
        return latest + duration(text.removeprefix("latest") or "0h")
    return from_local(datetime.fromisoformat(text), zone)


class _Course:
    """A course is one query over records that are joined in time."""

    def __init__(self, records, query, sampler, latest=None):
        self.records, self.query, self.sampler = records, query, sampler
        self.zone, self.allowed = query.get("tz", "UTC"), query.get("allow_missing", 0)
        self.times = sorted({time for record in records for time in record.times})
        self.first, self.last = self.times[0], self.times[-1]
        self.ends = sorted({end for record in records for end in record.periods})
        self.rain_begins = min(end - record.periods[end] for record in records for end in record.periods)
        self.has_one_grid = len({record.latitudes.size for record in records}) == 1
        given = {
            name: _moment(query[name], self.zone, latest or records[0].times[-1])
            for name in ("start", "end", "time")
            if name in query
        }
        self.start, self.end = given.get("start", given.get("time")), given.get("end", given.get("time"))
        if "lead" in query:
            leads = [records[0].run + duration(lead) for lead in query["lead"].split("..")]
            self.start, self.end = max(leads[0], self.start or 0), min(leads[-1], self.end or np.inf)
        self.is_one_time = self.start is not None and self.start == self.end

    def rows(self):
        rows = {}
        for name, sum_ in self._variables():
            found = self._peaks(name, sum_) if "peak" in self.query else self._values(name, sum_)
            for time, part in found.items():
                row = rows.setdefault(time, Row())
                row.source = row.source or part.source
                row.candidates |= part.candidates
                row.values |= self._over_members(part.values)
        if self.query.get("peak") == "all" and not any(any(row.candidates.values()) for row in rows.values()):
            return {}
        return dict(sorted(rows.items()))

    def _variables(self):
        if "sum" in self.query:
            return [(f"precipitation_sum_{sum_}", sum_) for sum_ in self.query["sum"]]
        return [(name, None) for name in self.query["var"]]

    def _is_chosen(self, time):
        return (self.start is None or self.start <= time) and (self.end is None or time <= self.end)

    def _values(self, name, sum_):
        if sum_ is None:
            return {time: self._plain(name, time) for time in self._steps if self._is_chosen(time)}
        return {
            end: self._total(name, start, end) for start, end in self._periods(sum_) if self._is_chosen(end)
        }

    # Values that are not totals.

    @functools.cached_property
    def _steps(self):
        """Return the record that gives each row, or None for a row that is empty."""
        if len(self.records) == 1:
            return dict.fromkeys(self.times, self.records[0])
        steps, spans = {}, []
        has_rain = any(name in RAIN_NAMES for name in self.query["var"])
        has_others = any(name not in RAIN_NAMES for name in self.query["var"])
        for record in self.records:
            mine = []
            for end in record.present if has_others else record.periods:
                start = end - record.periods.get(end, 0) if has_rain else end
                if end not in steps and not any(
                    start < other_end and other < end for other, other_end in spans
                ):
                    steps[end] = record
                    mine.append((start, end))
            spans += mine
        for time in range(self.first, self.last + 1):
            if self._is_a_step(time) and not any(start < time < end for start, end in spans):
                steps.setdefault(time, None)
        return dict(sorted(steps.items()))

    def _is_a_step(self, time):
        """Say whether a time is a step of the first store that spans it, or else of the last to end."""
        for record in self.records:
            if record.times[0] <= time <= record.times[-1]:
                return time in record.times
        earlier = [record for record in self.records if record.times[-1] < time]
        return max(earlier, key=lambda record: record.times[-1]).is_on_a_step(time)

    def _plain(self, name, time):
        giver = self._steps.get(time)
        record = giver or self.records[0]
        values = record.fields[name][time] if giver else record.fields[name][record.times[0]] * np.nan
        if name == "temperature" and "level" in self.query:
            values = values[:, [record.levels.index(level) for level in self.query["level"]]]
        if name.startswith("temperature") and self.query.get("units") == "familiar":
            values = values - 273.15
        values = self.sampler.value(self._chosen_members(values, record), record)
        return Row({name: values}, giver and giver.store)

    def _chosen_members(self, values, record):
        """Return the chosen members' values. What was observed counts for every member."""
        members = (
            sorted(self.query.get("member", []))
            or max((each.members for each in self.records), key=len)
            or [None]
        )
        return values[[record.members.index(member) if record.members else 0 for member in members]]

    # Totals.

    def _periods(self, sum_):
        """Return the start and the end of each period that has a row, if its end is chosen."""
        if sum_ == "all":
            span = self.start or self.rain_begins, self.end or self.last
            if max(span[0], self.rain_begins) >= min(span[1], self.last):
                return []
            if not all(any(record.is_on_a_step(time) for record in self.records) for time in span):
                raise Refused("the span splits a step")
            return [span]
        if sum_ in CALENDAR:
            return self._calendar(sum_)
        length = duration(sum_)
        reach = 0 if "every" in self.query else min(int(self.allowed * length + 1e-6), length - 1)
        first = self.records[0].run + length if "lead" in self.query else self.first
        if self.is_one_time and self.start in self.times:
            return [(self.start - length, self.start)]
        return [(end - length, end) for end in self._lattice(sum_, first, self.last + reach)]

    def _calendar(self, unit):
        periods = calendar_periods(unit, self.zone)
        return [(start, end) for start, end in periods if any(start < time <= end for time in self.times)]

    def _lattice(self, sum_, first, last):
        """Return the times from `first` to `last` at which totals of a fixed length end."""
        step = duration(self.query.get("every", sum_))
        day = local(max(self.first, self.start or 0), self.zone)
        midnight = from_local(datetime(day.year, day.month, day.day), self.zone)
        runs = [record.run for record in self.records if record.run is not None]
        origins = runs if "lead" in self.query else [midnight, *runs, 0]
        origin = next(time for time in origins if all(record.is_on_a_step(time) for record in self.records))
        return range(first + (origin - first) % step, last + 1, step)

    def _total(self, name, start, end):
        intervals = self._intervals(start, end)
        first = self.records[0]
        nothing = self._rain(first, min(first.periods))
        amount, covered = np.zeros(nothing.shape), np.zeros(nothing.shape)
        for record, time in intervals:
            rain = self._rain(record, time)
            amount += np.nan_to_num(rain)
            covered += record.periods[time] * ~np.isnan(rain)
        cover = covered / (end - start)
        amount[(covered == 0) | (1 - cover > self.allowed + 1e-9)] = np.nan
        if self.has_one_grid:
            amount, cover = self.sampler.value(amount, first), self.sampler.cover(cover, first)
        row = Row({name: amount}, intervals[0][0].store if intervals and intervals[0][1] == end else None)
        if "allow_missing" in self.query:
            row.values[f"{name}_cover"] = cover
        return row

    def _rain(self, record, end):
        rain = self._chosen_members(record.rain(end), record)
        return rain if self.has_one_grid else self.sampler.value(rain, record)

    def _intervals(self, start, end):
        """Put a period together backwards, and return the record and the end of each of its intervals."""

        def choice(time, records, earliest):
            """Return the record whose interval is taken at this time, or None if none has one that fits."""
            fitting = [record for record in records if time - record.periods.get(time, np.inf) >= earliest]
            chosen = fitting[0] if fitting else None
            for later in fitting[1:]:
                earlier = records[: records.index(later)]
                if has_gap(time - later.periods[time], time, earlier):
                    chosen = later
            return chosen

        def has_gap(limit, time, records):
            """Say whether the way back from this time through these records meets a gap after `limit`."""
            # A gap is a trait of the stores, so here an interval need not fit in the period.
            while time > limit and (record := choice(time, records, earliest=0)):
                time -= record.periods[time]
            return time > limit

        intervals, time = [], end
        while time > start:
            if record := choice(time, self.records, start):
                intervals.append((record, time))
                time -= record.periods[time]
            else:
                time = max((other for other in self.ends if other < time), default=start)
        return intervals

    # Peaks.

    def _peaks(self, name, sum_):
        if self.query["peak"] in CALENDAR:
            periods = [
                (start + 1, end) for start, end in self._calendar(self.query["peak"]) if self._is_chosen(end)
            ]
        else:
            first = (
                self.start if "start" in self.query else max(self.start or 0, self._first_whole(name, sum_))
            )
            periods = [(first, self.end or self.last)]
        rows = {}
        for first, last in periods:
            times, values = self._competitors(name, sum_, first, last)
            rows[last] = self._peak(name, sum_, values, len(times))
        return rows

    def _first_whole(self, name, sum_):
        """Return the first time at which a value need not reach back before the stores."""
        if sum_ is None:
            return self.ends[0] if name in RAIN_NAMES else self.first
        if sum_ in CALENDAR:
            return min(end for start, end in calendar_periods(sum_, self.zone) if start >= self.rain_begins)
        return self.rain_begins + duration(sum_)

    def _competitors(self, name, sum_, first, last):
        """Return the times of all the values in a peak's period, and those values that the stores reach."""
        if sum_ is None:
            step = self.times[1] - self.first, self.last - self.times[-2]
            before = range(self.first - step[0], first - 1, -step[0])
            after = range(self.last + step[1], last + 1, step[1])
            steps = [*reversed(before), *self._steps, *after]
            times = [time for time in steps if first <= time <= last]
            rows = {time: self._plain(name, time) for time in times if time in self._steps}
        else:
            periods = [(start, end) for start, end in self._periods(sum_) if first <= end <= last]
            if sum_ in CALENDAR:
                ends = [end for _, end in calendar_periods(sum_, self.zone)]
            else:
                ends = self._lattice(sum_, first, last)
            times = [end for end in ends if first <= end <= last]
            rows = {end: self._total(name, start, end) for start, end in periods}
        return times, {time: row.values[name] for time, row in rows.items()}

    def _peak(self, name, sum_, values, expected_count):
        nothing = self._total(name, 0, 1) if sum_ else self._plain(name, 0)
        name, shape, expected_count = f"{name}_peak", nothing.values[name].shape, max(expected_count, 1)
        peak, when, count = np.full(shape, -np.inf), np.full(shape, np.nan), np.zeros(shape)
        for time, value in values.items():
            when[value > peak] = time
            peak = np.fmax(peak, value)
            count += ~np.isnan(value)
        is_empty = (count == 0) | (1 - count / expected_count > self.allowed + 1e-9)
        peak[is_empty] = when[is_empty] = np.nan
        row = Row({name: peak, f"{name}_time": when}, candidates={f"{name}_time": values})
        if "allow_missing" in self.query:
            row.values[f"{name}_cover"] = count / expected_count
        return row

    # Statistics of an ensemble.

    def _over_members(self, variables):
        if not any(option in self.query for option in STATISTICS):
            return variables
        name = min(variables, key=len)
        members = variables[name].astype(np.float32)
        has_value, found = ~np.isnan(members), {}
        with warnings.catch_warnings(action="ignore"):  # NumPy warns of cells in which no member has a value.
            if "mean" in self.query:
                found["mean"] = np.nanmean(members, axis=0, dtype=np.float64)
            if "spread" in self.query:
                found["spread"] = np.nanstd(members, axis=0, dtype=np.float64)
            for rank in self.query.get("percentile", []):
                found[f"p{rank:g}"] = _percentile(members, rank)
            for option, is_counted in ("above", np.greater), ("below", np.less):
                for limit in self.query.get(option, []):
                    count = is_counted(members, np.float32(limit)).sum(axis=0)
                    found[f"{option}_{limit:g}"] = 100 * count / has_value.sum(axis=0)
            if (covers := variables.get(f"{name}_cover")) is not None:
                least = np.nanmin(np.where(has_value, covers, np.nan), axis=0)
                found["cover"] = np.where(has_value.any(axis=0), least, covers.max(axis=0))
        return {f"{name}_{ending}": values[np.newaxis] for ending, values in found.items()}


def _percentile(members, rank):
    """Return what `np.nanpercentile` does, which loops over the cells in Python."""
    ordered, counts = np.sort(members.astype(np.float64), axis=0), (~np.isnan(members)).sum(axis=0)
    found = np.full(counts.shape, np.nan)
    for count in range(1, len(members) + 1):
        found = np.where(counts == count, np.percentile(ordered[:count], rank, axis=0), found)
    return found
