"""Work out one quantity's outputs for some rows, from readings of the stores.

The order is always the same. A total is taken in each cell, and the cells are reduced to areas. Then comes
the peak over time, and last the statistic over the members. So `--above 50` of an area's peak is the chance
that the area's mean exceeds 50 at some time.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jma_ingest.query import adding
from jma_ingest.query.adding import PeaksResult, TotalsResult, Work
from jma_ingest.query.moves import plan_moves
from jma_ingest.query.planning import Question
from jma_ingest.query.progress import Advance, part_of
from jma_ingest.query.quantities import Output, Quantity
from jma_ingest.query.rows import Rows, Samples, Schedule
from jma_ingest.query.samplers import Sampler
from jma_ingest.query.sources import NO_SOURCE, Readings
from jma_ingest.query.steps import Choice, Steps, choose_steps
from jma_ingest.query.values import Values
from jma_ingest.stores.reading.consistent import Flags
from jma_ingest.zarr_io.regions import Indices
from jma_kernels.types import Floats

Arrays = dict[Output, NDArray[Any]]
"""Each array is indexed by row, by member, and then by place or by the grid's row and column.

An output that is not by member has one value along that axis.
"""


class Evaluated(NamedTuple):
    arrays: Arrays
    has_gap: Flags
    """A row is flagged if its total or peak is left empty somewhere because data is lacking."""
    has_value: Flags
    """This says, by row and member, whether there is a value anywhere."""


class _ByRow(NamedTuple):
    """These arrays are as in `Arrays`, but every member is still there."""

    values: Floats
    covers: Floats | None
    has_gap: Flags
    times: NDArray[np.float64] | None = None


class Evaluator:
    """An evaluator works on one quantity. `shape` is that of the places, or of the rows and columns."""

    def __init__(
        self,
        question: Question,
        quantity: Quantity,
        readings: Readings,
        samplers: Sequence[Sampler],
        shape: Sequence[int],
        threads: int,
    ) -> None:
        self._question, self._query, self._quantity = question, question.query, quantity
        self._values = Values(question, quantity, readings, samplers, (len(question.members) or 1, *shape))
        self._threads = threads
        self._with_covers = self._query.allow_missing is not None
        stride, period = self._query.stride, quantity.total
        self._slides = isinstance(period, int) and stride is not None and stride < period

    def evaluate(self, rows: Rows, advance: Advance) -> Evaluated:
        schedule = rows.schedules[self._quantity]
        found = self._peaks(schedule, advance) if self._query.peak else self._singles(schedule, advance)
        is_missing = np.isnan(found.values).reshape(*found.values.shape[:2], -1)
        arrays = {output: self._output(output, found) for output in self._question.outputs_of(self._quantity)}
        return Evaluated(arrays, found.has_gap, np.asarray(~is_missing.all(axis=2)))

    def _output(self, output: Output, found: _ByRow) -> NDArray[Any]:
        if output.role == "time":
            assert found.times is not None
            return found.times
        if output.role == "cover":
            assert found.covers is not None
            return _least_cover(found.values, found.covers) if self._question.statistics else found.covers
        if output.statistic:
            return output.statistic.of(found.values, 1, self._question.is_direction(self._quantity))[:, None]
        return found.values

    def _singles(self, schedule: Schedule, advance: Advance) -> _ByRow:
        """Return rows that have one sample each. A row without one is empty."""
        values, covers, has_gap = self._sample(schedule.samples, advance, with_covers=self._with_covers)
        has_sample = schedule.counts > 0
        if has_sample.all():
            return _ByRow(values, covers, has_gap)
        return _ByRow(
            _with_empty_rows(values, has_sample, np.nan),
            None if covers is None else _with_empty_rows(covers, has_sample, np.nan),
            _with_empty_rows(has_gap, has_sample, False),
        )

    def _sample(self, samples: Samples, advance: Advance, *, with_covers: bool) -> TotalsResult:
        """Return the value or the total of each sample, with the cells reduced to places or areas."""
        no_gaps = np.zeros(samples.ends.size, np.bool_)
        if not samples.ends.size:
            advance(1)
            nothing = np.empty((0, *self._values.shape), np.float32)
            return TotalsResult(nothing, nothing if with_covers else None, no_gaps)
        if self._quantity.total is None:
            values = self._values.read(samples.ends, samples.source_numbers)
            advance(1)
            return TotalsResult(values, None, no_gaps)
        work, lacks_steps = self._work(samples)
        values, covers, has_gap = work.totals(advance, with_covers=with_covers)
        if not self._values.needs_no_reducing:
            sampler = self._values.samplers[0]
            values, covers = sampler.reduce(values, False), None if covers is None else sampler.mean(covers)
        return TotalsResult(values, covers, has_gap | lacks_steps)

    def _work(self, samples: Samples) -> tuple[Work, Flags]:
        """Return the work of adding up some samples, and say of each whether it lacks too many steps."""
        if self._quantity.total is None:
            steps, choice = Steps.of_values(samples), Choice.of_values(samples)
        else:
            steps = Steps.of_rain(self._values.readings, samples)
            choice = choose_steps(steps, samples)
        lengths = samples.ends - samples.starts
        allowed = self._query.allowance(lengths)
        lacks_steps = lengths - choice.covered > allowed
        if not (self._slides or self._with_covers):
            choice = choice.only_for(~lacks_steps)  # The others have no total, and need not be read.
        moves = plan_moves(steps, choice, lengths, allowed, slides=self._slides)
        return Work(self._values, steps, moves, lengths.size, self._slides, self._threads), lacks_steps

    def _peaks(self, schedule: Schedule, advance: Advance) -> _ByRow:
        shape = (schedule.counts.size, *self._values.shape)
        values, times = np.full(shape, np.nan, np.float32), np.full(shape, np.nan)
        covers = np.zeros(shape, np.float32) if self._with_covers else None
        has_gap = np.ones(len(values), np.bool_)
        for row, (samples, expected) in enumerate(zip(schedule.by_row(), schedule.expected, strict=True)):
            its_advance = part_of(advance, 1 / len(values))
            fewest = max(expected - self._query.allowance(expected), 1)
            if samples.ends.size < (1 if self._with_covers else fewest):
                its_advance(1)
                continue
            highest = self._highest(samples, its_advance)
            has_peak = highest.counts >= fewest
            np.copyto(values[row], highest.values, where=has_peak)
            np.copyto(times[row], samples.ends.astype(np.float64)[highest.window], where=has_peak)
            has_gap[row] = not has_peak.any() or (~has_peak & (highest.counts > 0)).any()
            if covers is not None:
                covers[row] = highest.counts / expected
        return _ByRow(values, covers, has_gap, times)

    def _highest(self, samples: Samples, advance: Advance) -> PeaksResult:
        """Return the highest of some samples, the first sample that has it, and how many have a value."""
        step = min(reading.layout.time.step for reading in self._values.readings)
        steps = max(samples.ends.size, (samples.ends[-1] - samples.starts[0]) // step)
        if self._values.needs_no_reducing and steps * self._values.read_size > adding.MOST_VALUES_FOR_NUMPY:
            work, _ = self._work(samples)
            return work.peaks(advance)
        shape = self._values.shape
        highest = PeaksResult(np.full(shape, -np.inf, np.float32), *np.zeros((2, *shape), np.int32))
        at_once = math.ceil(adding.VALUES_AT_ONCE / self._values.read_size)
        for first in range(0, samples.ends.size, at_once):
            some = samples.take(slice(first, first + at_once))
            its_advance = part_of(advance, some.ends.size / samples.ends.size)
            values = self._sample(some, its_advance, with_covers=False).values
            is_missing = np.isnan(values)
            values = np.where(is_missing, -np.inf, values)
            is_higher = values.max(axis=0) > highest.values
            np.copyto(highest.values, values.max(axis=0), where=is_higher)
            np.copyto(highest.window, first + values.argmax(axis=0), where=is_higher)
            np.add(highest.counts, (~is_missing).sum(axis=0), out=highest.counts)
        return highest


def source_numbers_of(rows: Rows, readings: Readings) -> Indices:
    """Return the number of the source in which each row ends, or NO_SOURCE for a row without data."""
    source_numbers = np.full(rows.times.size, NO_SOURCE)
    # Go in reverse, so that the first quantity's source overwrites those of the others.
    for quantity, schedule in reversed(list(rows.schedules.items())):
        (used,) = np.nonzero(schedule.counts)
        samples = schedule.samples.take(schedule.counts.cumsum()[used] - 1)
        if quantity.total is None:
            source_numbers[used] = samples.source_numbers
        elif used.size:
            steps = Steps.of_rain(readings, samples)
            windows, newest = choose_steps(steps, samples).newest_steps()
            source_numbers[used[windows]] = steps.source_numbers[newest]
    return source_numbers


def _with_empty_rows(by_sample: NDArray[Any], has_sample: Flags, empty: float) -> NDArray[Any]:
    """Return an array by row, in which the rows without a sample are empty."""
    by_row = np.full((has_sample.size, *by_sample.shape[1:]), empty, by_sample.dtype)
    by_row[has_sample] = by_sample
    return by_row


def _least_cover(values: Floats, covers: Floats) -> Floats:
    """Return the least cover among the members that have a value. If none has one, return the most."""
    least = np.where(np.isnan(values), np.inf, covers).min(axis=1, keepdims=True)
    return np.asarray(np.where(np.isinf(least), covers.max(axis=1, keepdims=True), least))
