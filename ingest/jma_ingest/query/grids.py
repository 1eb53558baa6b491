"""Answer a query on the grid, a band of rows at a time.

All the bands of one time are read within one consistent read, so a map never shows parts of two runs.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from jma_config.values import SettingsError, usable_cores
from jma_ingest.query.cut import Cut, cut_of, parse_box
from jma_ingest.query.doubts import Doubts, RowFlags
from jma_ingest.query.evaluation import Arrays, Evaluated, Evaluator, source_numbers_of
from jma_ingest.query.grouping import group_rows
from jma_ingest.query.planning import Plan, Question
from jma_ingest.query.progress import Advance, part_of, unreported
from jma_ingest.query.quantities import Quantity
from jma_ingest.query.rows import Rows
from jma_ingest.query.samplers import EachCell
from jma_ingest.query.sources import NO_SOURCE, Readings
from jma_ingest.stores.layout.base import TOTAL
from jma_ingest.stores.reading.values import Times
from jma_ingest.zarr_io.regions import Indices, Rectangle, groups

_VALUES_AT_ONCE = 2**23
"""A task has about this many values in each of its outputs."""
_VALUES_IN_A_BAND = 5 * 2**20
"""Half of the national radar grid is a band."""


def cut_for(plan: Plan, box: str | Sequence[float] | None) -> Cut:
    """Return the part of the stores' grid that a box names, or all of it if there is no box."""
    if not plan.question.has_one_grid:
        raise SettingsError(
            "a map needs one grid, and the stores' grids differ; `point` and `area` can join them"
        )
    return cut_of(plan.question.layouts[0].geometry, None if box is None else parse_box(box))


@dataclass(frozen=True)
class Task:
    """A task is one quantity, for some rows and in one band. It can be sent to another process."""

    question: Question
    quantity: Quantity
    rows: Rows
    region: Rectangle

    def __call__(self) -> Evaluated:
        """Do the task by itself, on one thread, as a worker of a cluster should."""
        return self.rows.read_whole(lambda readings: self.evaluate(readings, 1, unreported))

    def evaluate(self, readings: Readings, threads: int, advance: Advance) -> Evaluated:
        samplers = [EachCell(self.region)] * len(readings)
        evaluator = Evaluator(self.question, self.quantity, readings, samplers, self.region.shape, threads)
        return evaluator.evaluate(self.rows, advance)


class Workers(Protocol):
    """Workers do tasks in other processes."""

    def capacity(self) -> int:
        """Return how many tasks to have under way."""

    def map(self, tasks: Iterable[Task]) -> Iterator[Evaluated]:
        """Yield the results of the tasks in order."""


Take = Callable[[slice, slice, Arrays], None]
"""This takes the arrays of one quantity, for a slice of the answer's rows and a slice of the region's rows.

It is given the same slices again if the store changed while they were being read.
"""


class Details(NamedTuple):
    """These details of some rows were read together with their values."""

    flags: dict[Quantity, RowFlags]
    periods: dict[Quantity, Times]
    """Each row's value covers this many seconds. It is 0 for an instant, and where it is not known."""
    source_numbers: Indices
    """If stores are joined, each row ends in the source with this number, or in NO_SOURCE."""


class Grid:
    """A grid has a value of each output for each row, and for each cell of a region."""

    def __init__(
        self, plan: Plan, region: Rectangle, workers: Workers | None = None, threads: int | None = None
    ) -> None:
        self.plan = plan
        self.region = region
        self.doubts = Doubts(plan)
        self._workers = workers
        self._threads = threads or usable_cores()
        self._depth = max(layout.geometry.depth for layout in plan.question.layouts)

    @property
    def band_height(self) -> int:
        """Return how many of the grid's rows are best read at once. That is whole tiles if they fit."""
        query, (height, width) = self.plan.question.query, self.region.shape
        tile_height = self.plan.question.layouts[0].geometry.tile[0]
        fitting = max(_VALUES_IN_A_BAND // (self._depth * width), 1)
        # A sliding total must first add up a whole window in each group of rows, so it gains by thin bands
        # and long groups. A few long rows need many bands if they are to keep a cluster busy.
        if (query.stride and not query.peak) or (self._workers and query.has_long_periods):
            fitting = min(fitting, tile_height)
        if fitting >= height:
            return height
        if fitting < tile_height:
            return fitting
        bands = math.ceil(height / (fitting // tile_height * tile_height))
        return math.ceil(height / bands / tile_height) * tile_height

    def rows_at_once(self, height: int) -> int:
        """Return the number of the answer's rows that are best read at once, in bands of this height."""
        return max(_VALUES_AT_ONCE // (self._depth * height * self.region.columns.size), 1)

    def read(self, rows: Rows, take: Take, height: int, advance: Advance) -> Details:
        """Pass all the arrays of some rows to `take`, in bands of this height, and return their details."""
        tasks_at_once = 4 * self._workers.capacity() if self._workers else 1
        chosen = group_rows(rows, self.rows_at_once(height))
        parts = []
        for first in range(0, len(chosen), tasks_at_once):
            together = chosen[first : first + tasks_at_once]
            group = rows.take(np.concatenate(together))
            its_advance = part_of(advance, group.times.size / rows.times.size)
            parts.append(
                group.read_whole(partial(self._read_group, group, together, take, height, its_advance))
            )
            self.doubts.note(group, parts[-1].flags)
        return _joined(parts)

    def _read_group(
        self,
        group: Rows,
        together: list[Indices],
        take: Take,
        height: int,
        advance: Advance,
        readings: Readings,
    ) -> Details:
        """Read some rows, which are split into lists of their numbers among all the rows."""
        question, offset = self.plan.question, together[0][0]
        targets, tasks = [], []
        for numbers in together:
            some = group.take(numbers - offset)
            for quantity in group.schedules:
                for top in range(0, self.region.rows.size, height):
                    band = slice(top, min(top + height, self.region.rows.size))
                    region = Rectangle(self.region.rows[band], self.region.columns)
                    targets.append((numbers, band))
                    tasks.append(Task(question, quantity, some.only(quantity), region))
        its_advance = part_of(advance, 1 / len(tasks))
        if self._workers:
            results = self._workers.map(tasks)
        else:
            results = (task.evaluate(readings, self._threads, its_advance) for task in tasks)

        flags = {quantity: RowFlags.none(self.plan, group) for quantity in group.schedules}
        for task, (numbers, band) in zip(tasks, targets, strict=True):
            arrays, has_gap, has_value = next(results)
            take(slice(numbers[0], numbers[-1] + 1), band, arrays)
            del arrays  # The next band should have this memory.
            flags[task.quantity].has_gap[numbers - offset] |= has_gap
            flags[task.quantity].has_value[numbers - offset] |= has_value
            if self._workers:
                its_advance(1)
        periods = {quantity: _periods(question, quantity, group, readings) for quantity in group.schedules}
        source_numbers = (
            source_numbers_of(group, readings) if len(readings) > 1 else np.zeros(group.times.size, np.intp)
        )
        return Details(flags, periods, source_numbers)


def is_running_total(question: Question, quantity: Quantity, rows: Rows) -> bool:
    """Say whether the rows of a quantity are the rain that has fallen since the start of a run."""
    if quantity.variable != TOTAL or question.query.peak or len(rows.sources) > 1 or rows.run is None:
        return False
    return not has_period(question, quantity)


def has_period(question: Question, quantity: Quantity) -> bool:
    """Say whether the rows of a quantity are over intervals of their own."""
    if quantity.total or question.query.peak:
        return True
    variable = question.variables[quantity.variable]
    return variable.has_period or bool(variable.attributes.get("period_seconds"))


def _periods(question: Question, quantity: Quantity, rows: Rows, readings: Readings) -> Times:
    schedule = rows.schedules[quantity]
    if quantity.total or question.query.peak:
        return rows.times - schedule.starts
    if is_running_total(question, quantity, rows):
        return rows.times - (rows.run or 0)
    periods = np.zeros_like(rows.times)
    if has_period(question, quantity):
        for source_number, at in groups(schedule.samples.source_numbers):
            if source_number != NO_SOURCE:
                periods[at] = readings[source_number].periods(quantity.variable, rows.times[at])
    return periods


def _joined(parts: Sequence[Details]) -> Details:
    """Return the details of groups of rows that follow each other, as one."""
    flags, periods = {}, {}
    for quantity in parts[0].periods:
        flags[quantity] = RowFlags(
            *map(np.concatenate, zip(*(p.flags[quantity] for p in parts), strict=True))
        )
        periods[quantity] = np.concatenate([part.periods[quantity] for part in parts])
    return Details(flags, periods, np.concatenate([part.source_numbers for part in parts]))
