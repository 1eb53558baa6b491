"""Estimate what a query costs, from the stores' tables alone, before any value is read."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from jma_ingest.query.planning import Plan, Question
from jma_ingest.query.quantities import Quantity
from jma_ingest.query.rows import Rows, Samples
from jma_ingest.query.sources import Reading, Readings
from jma_ingest.stores.layout.by_run import leads_of
from jma_ingest.stores.layout.gridded import FramesLayout
from jma_ingest.stores.reading.values import Times
from jma_ingest.stores.series.reading import built_blocks, open_series
from jma_ingest.stores.series.values import FILE_COST, frames_worth_a_block
from jma_ingest.zarr_io.geometry import Geometry
from jma_ingest.zarr_io.regions import Region

_MOST_READS_OF_A_TIME = 2
"""A wind has two components, and a sliding total has two passes. No quantity is both."""


def values_answered(plan: Plan, places: int) -> int:
    """Return how many values a table has for this many places."""
    question = plan.question
    columns = sum(len(question.members) if output.by_member else 1 for output in question.outputs)
    return sum(rows.times.size for rows in plan.row_sets) * places * columns


def values_read(plan: Plan, regions: Sequence[Region]) -> int:
    """Return about how many values must be decompressed, given the cells that are read of each store.

    A chunk counts in full however few of its cells are wanted, and opening a file counts as FILE_COST values.
    """
    return sum(rows.read_whole(partial(_of_rows, plan.question, rows, regions)) for rows in plan.row_sets)


def most_values_read(plan: Plan, regions: Sequence[Region]) -> int:
    """Return a bound on `values_read` that needs no file, as if there were no gap and no series."""
    cost = 0
    for rows in plan.row_sets:
        span = int(rows.times[-1] - rows.firsts().min())
        for source, region in zip(rows.sources, regions, strict=True):
            layout = source.layout
            frames = span // layout.time.step + 1 if source.run is None else len(leads_of(layout))
            cost += frames * _cost_of_frame(layout.geometry, len(region.parts(*layout.geometry.tile)))
    return cost * len(plan.question.quantities) * _MOST_READS_OF_A_TIME


def _cost_of_frame(geometry: Geometry, chunks: int) -> int:
    return FILE_COST + chunks * math.prod(geometry.tile) * geometry.depth


def _of_rows(question: Question, rows: Rows, regions: Sequence[Region], readings: Readings) -> int:
    cost = 0.0
    for reading, region in zip(readings, regions, strict=True):
        geometry = reading.layout.geometry
        chunks = len(region.parts(*geometry.tile))
        for quantity, schedule in rows.schedules.items():
            variables = reading.stored_variables(quantity)
            times = _times_within(schedule.samples, reading, variables[0])
            frames = _frames_worth(times, reading, region, chunks)
            cost += _cost_of_frame(geometry, chunks) * frames * len(variables) * _passes(question, quantity)
    return int(cost)


def _passes(question: Question, quantity: Quantity) -> int:
    """Return how often each frame is read. A sliding total reads it as it enters, and again as it leaves."""
    return 2 if question.query.stride and quantity.total else 1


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
