"""Lay out an answer as the dimensions, coordinates and variables of a dataset."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jma_ingest.query.cut import Cut
from jma_ingest.query.planning import Plan
from jma_ingest.query.quantities import Output
from jma_ingest.query.rows import Rows
from jma_ingest.stores.layout.arrays import COORDINATES, GRID
from jma_ingest.zarr_io.array import Attributes
from jma_ingest.zarr_io.regions import Indices, as_slice


class Coordinate(NamedTuple):
    values: NDArray[Any]
    attributes: Attributes


class Axes:
    """The dimensions are those of time, then any members and levels, and then the places or the grid."""

    def __init__(self, plan: Plan, space: Sequence[str], cut: Cut | None = None) -> None:
        """`space` names the last dimensions. If they are the grid's, `cut` gives their coordinates."""
        self._question = question = plan.question
        self._space = tuple(space)
        labels: dict[str, Any]
        if question.query.every_run:
            leads = np.unique(np.concatenate([rows.times - (rows.run or 0) for rows in plan.row_sets]))
            labels = {"init_time": [rows.run for rows in plan.row_sets], "lead_time": leads}
        else:
            labels = {"time": plan.row_sets[0].times}
        self.time_dimensions = tuple(labels)
        if any(output.by_member for output in question.outputs):
            labels["member"] = question.members
        if question.levels:
            labels["level"] = question.levels
        if cut:
            labels |= zip(GRID, (cut.latitudes, cut.longitudes), strict=True)
        self.coordinates = {
            name: Coordinate(np.array(values, COORDINATES[name][0]), COORDINATES[name][1])
            for name, values in labels.items()
        }
        self.variables: dict[str, list[Output]] = {}
        """Each variable has one output, or else one for each level, in the order of that coordinate."""
        for output in question.outputs:
            self.variables.setdefault(output.name, []).append(output)
        for outputs in self.variables.values():
            outputs.sort(key=self.level_position)

    def dimensions(self, output: Output) -> tuple[str, ...]:
        members = ("member",) if output.by_member else ()
        levels = () if output.quantity.level is None else ("level",)
        return (*self.time_dimensions, *members, *levels, *self._space)

    def size(self, dimension: str) -> int:
        return self.coordinates[dimension].values.size

    def level_position(self, output: Output) -> tuple[int, ...]:
        """Return an output's position on the level axis, or nothing if it has no such axis."""
        level = output.quantity.level
        return () if level is None else (self._question.levels.index(level),)

    def time_position(self, rows: Rows) -> tuple[tuple[int, ...], Indices]:
        """Return the position of the rows' run, which is empty without an axis of runs, and of each row."""
        if self.time_dimensions == ("time",):
            return (), self.coordinates["time"].values.searchsorted(rows.times)
        assert rows.run is not None
        run = int(self.coordinates["init_time"].values.searchsorted(rows.run))
        return (run,), self.coordinates["lead_time"].values.searchsorted(rows.times - rows.run)

    def index(self, output: Output, rows: Rows, some: slice = slice(None)) -> tuple[Any, ...]:
        """Return the index of an output's values for a slice of some rows, up to the axes of space."""
        run, positions = self.time_position(rows)
        members = (slice(None),) if output.by_member else ()
        return (*run, as_slice(positions[some]), *members, *self.level_position(output))


def source_attributes(names: Sequence[str]) -> Attributes:
    """Return the attributes of a variable that gives, by its number, the store in which each time ends."""
    return {
        "long_name": "The store in which the time ends",
        "flag_values": list(range(len(names))),
        "flag_meanings": " ".join(re.sub(r"[^\w.+@-]", "_", name, flags=re.ASCII) for name in names),
    }


def grid_mapping(plan: Plan) -> Attributes:
    """Return the attributes of the variable `crs`, which describes the earth."""
    return plan.row_sets[0].sources[0].reader.arrays["crs"].attributes
