"""Estimate what a query costs, from the stores' tables alone, before any value is read.

The cost is counted in values decompressed. A chunk counts in full however few of its cells are wanted, and
opening a file counts as FILE_COST values.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from jma_ingest.query import adding
from jma_ingest.query.planning import Plan, Question
from jma_ingest.query.quantities import Quantity
from jma_ingest.query.rows import Rows, Samples
from jma_ingest.query.sources import Reading, Readings
from jma_ingest.query.tables import Table
from jma_ingest.stores.layout.by_run import leads_of
from jma_ingest.stores.layout.gridded import FramesLayout
from jma_ingest.stores.reading.values import Times
from jma_ingest.stores.series.reading import built_blocks, open_series
from jma_ingest.stores.series.values import FILE_COST, frames_worth_a_block
from jma_ingest.zarr_io.geometry import Geometry
from jma_ingest.zarr_io.regions import Region

_MOST_READS_OF_A_TIME = 2
"""A wind has two components, and a sliding total has two passes. No quantity is both."""

_Batches = Callable[[Rows], Iterator[tuple[Quantity, Samples]]]
"""This splits rows into the samples that are worked out together. Each batch reads its windows afresh."""


def values_answered(plan: Plan, places: int) -> int:
    """Return how many values a table has for this many places."""
    question = plan.question
    columns = sum(len(question.members) if output.by_member else 1 for output in question.outputs)
    return sum(rows.times.size for rows in plan.row_sets) * places * columns


def table_costs_more(table: Table, most: int) -> bool:
    """Say whether reading a table costs more than `most` values."""

    def batches(rows: Rows) -> Iterator[tuple[Quantity, Samples]]:
        for numbers in table.groups_of(rows):
            for quantity, schedule in rows.take(numbers).schedules.items():
                count = schedule.samples.ends.size
                # The peak of an area is sought among a few totals at a time, and that of a cell in one go.
                at_once = max(adding.VALUES_AT_ONCE // table.values_per_row if table.has_areas else count, 1)
                for first in range(0, count, at_once):
                    yield quantity, schedule.samples.take(slice(first, first + at_once))

    return _costs_more(table.plan, table.regions, batches, most)


def map_costs_more(plan: Plan, region: Region, most: int) -> bool:
    """Say whether a map, which has one store, row and quantity, costs more than `most` values."""
    (rows,) = plan.row_sets
    (source,) = rows.sources
    layout, span = source.layout, int(rows.times[-1] - rows.firsts().min())
    frames = span // layout.time.step + 1 if source.run is None else len(leads_of(layout))
    cost_of_frame = _cost_of_frame(layout.geometry, len(region.parts(*layout.geometry.tile)))
    if frames * cost_of_frame * _MOST_READS_OF_A_TIME <= most:
        return False  # Nearly every map is cheap even without a gap or a series, and then no table is read.

    def batches(rows: Rows) -> Iterator[tuple[Quantity, Samples]]:
        return ((quantity, schedule.samples) for quantity, schedule in rows.schedules.items())

    return _costs_more(plan, [region], batches, most)


def _costs_more(plan: Plan, regions: Sequence[Region], batches: _Batches, most: int) -> bool:
    def cost_of(rows: Rows, enough: float, readings: Readings) -> float:
        """Add up the batches only until the cost is more than enough, since there may be very many."""
        cost = 0.0
        for quantity, samples in batches(rows):
            for reading, region, count in zip(readings, regions, chunks, strict=True):
                cost += _cost_of_batch(plan.question, quantity, samples, reading, region, count)
            if cost > enough:
                break
        return cost

    geometries = (layout.geometry for layout in plan.question.layouts)
    chunks = [len(region.parts(*one.tile)) for region, one in zip(regions, geometries, strict=True)]
    left = float(most)
    for rows in plan.row_sets:
        left -= rows.read_whole(partial(cost_of, rows, left))
        if left < 0:
            return True
    return False


def _cost_of_batch(
    question: Question, quantity: Quantity, samples: Samples, reading: Reading, region: Region, chunks: int
) -> float:
    variables = reading.stored_variables(quantity)
    frames = _frames_worth(_times_within(samples, reading, variables[0]), reading, region, chunks)
    # A sliding total reads each frame as it enters the window, and again as it leaves.
    passes = 2 if question.query.stride and quantity.total else 1
    cost_of_frames = _cost_of_frame(reading.layout.geometry, chunks) * frames * len(variables) * passes
    # Even where no frame has come, the answer's cells are filled in.
    return cost_of_frames + samples.ends.size * math.prod(region.shape)


def _cost_of_frame(geometry: Geometry, chunks: int) -> int:
    return FILE_COST + chunks * math.prod(geometry.tile) * geometry.depth


def _times_within(samples: Samples, reading: Reading, variable: str) -> Times:
    """Return the times at which a variable was delivered, and that lie in the window of some sample."""
    if not samples.ends.size:
        return samples.ends
    times = reading.times_between(int(samples.starts[0]) + 1, int(samples.ends[-1]))
    times = times[samples.starts[samples.ends.searchsorted(times)] < times]
    return times[reading.has(variable, times)]


def _frames_worth(times: Times, reading: Reading, region: Region, chunks: int) -> float:
    """Return the number of frames that cost as much as reading these times, with the help of any series."""
    frames = reading.values.reader.of_kind(FramesLayout)
    if frames is None or times.size < 2 or (series := open_series(frames)) is None:
        return times.size
    starts, counts = np.unique(series.layout.blocks.floor(times), return_counts=True)
    cheapest = np.minimum(counts, frames_worth_a_block(frames, series.layout, region, chunks))
    return float(np.where(np.isin(starts, built_blocks(series)), cheapest, counts).sum())
