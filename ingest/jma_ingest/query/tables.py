"""Answer a query at some places, or over some areas."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jma_config.values import SettingsError, usable_cores
from jma_ingest.geo.places import Place
from jma_ingest.query import adding
from jma_ingest.query.doubts import Doubts, RowFlags
from jma_ingest.query.evaluation import Arrays, Evaluator, source_numbers_of
from jma_ingest.query.grouping import group_rows
from jma_ingest.query.locating import locate
from jma_ingest.query.options import parse_share
from jma_ingest.query.planning import Plan
from jma_ingest.query.progress import Advance, part_of, unreported
from jma_ingest.query.rows import Rows
from jma_ingest.query.samplers import EachCell, Sampler
from jma_ingest.query.sources import Readings
from jma_ingest.zarr_io.regions import Indices, Region, as_slice

if TYPE_CHECKING:
    from jma_ingest.geo.shapes import Shape
    from jma_ingest.query.area import Areas


class Piece(NamedTuple):
    """A piece of a table has some of its rows, at every place."""

    rows: Rows
    arrays: Arrays
    source_numbers: Indices
    """If stores are joined, each row ends in the source with this number, or in NO_SOURCE."""


class Table:
    """A table has a value of each output for each row and place. An area counts as a place."""

    def __init__(
        self,
        plan: Plan,
        names: Sequence[str],
        on_grid: Indices,
        samplers: Sequence[Sampler],
        areas: Sequence["Areas"] = (),
    ) -> None:
        """The samplers give the places whose numbers are in `on_grid`. The other places stay empty."""
        self.plan = plan
        self.names = names
        self.doubts = Doubts(plan)
        self._on_grid = on_grid
        self._samplers = samplers
        self._areas = areas

    @classmethod
    def at_places(cls, plan: Plan, places: Sequence[Place]) -> "Table":
        on_grid, samplers = locate(
            plan,
            places,
            "place",
            lambda geometry: partial(Place.cell, geometry=geometry),
            lambda _geometry, _places, cells: EachCell.of_cells(cells),
        )
        return cls(plan, [place.name for place in places], on_grid, samplers)

    @classmethod
    def over_areas(
        cls,
        plan: Plan,
        read_shapes: Callable[[], Sequence["Shape"]],
        *,
        maximum: bool,
        min_cover: float | str,
    ) -> "Table":
        """Return the table of each shape's mean or maximum. The shapes are read after all the checks."""
        from jma_ingest.geo.coverage import Mesh
        from jma_ingest.query.area import Areas

        question = plan.question
        try:
            share = parse_share(min_cover)
        except ValueError:
            raise SettingsError("--min-cover: give a share from 0 to 1, such as 0.9, or else 90%") from None
        if maximum and (directions := list(filter(question.is_direction, question.quantities))):
            raise SettingsError(
                f"--stat max: {directions[0].variable} is a direction, which has no maximum; "
                "choose others with --var"
            )
        if maximum and question.query.periods and not question.has_one_grid:
            raise SettingsError(
                "--stat max with --sum is the wettest cell's total, and the stores have different cells; "
                "give one store, or --stat mean"
            )
        shapes = read_shapes()
        on_grid, areas = locate(
            plan,
            shapes,
            "area",
            lambda geometry: Mesh(geometry).coverage,
            partial(Areas, maximum=maximum, min_cover=share),
        )
        return cls(plan, [shape.name for shape in shapes], on_grid, areas, list(dict.fromkeys(areas)))

    @property
    def regions(self) -> list[Region]:
        """Return the cells that are read of each store."""
        return [sampler.region for sampler in self._samplers]

    @property
    def has_areas(self) -> bool:
        return bool(self._areas)

    @property
    def values_per_row(self) -> int:
        """Return how many values are in memory for each row: those that are read, or else the table's own."""
        question = self.plan.question
        pairs = zip(question.layouts, self._samplers, strict=True)
        read = max(layout.geometry.depth * math.prod(sampler.region.shape) for layout, sampler in pairs)
        columns = sum(len(question.members) if output.by_member else 1 for output in question.outputs)
        return max(read, columns * len(self.names))

    def groups_of(self, rows: Rows) -> list[Indices]:
        """Return the numbers of the rows in each piece."""
        return group_rows(rows, adding.VALUES_AT_ONCE // self.values_per_row)

    def read(self, advance: Advance = unreported) -> Iterator[Piece]:
        """Yield the table in pieces that fit in memory, in the order of the rows. Then give any warnings."""
        count = sum(rows.times.size for rows in self.plan.row_sets)
        for all_rows in self.plan.row_sets:
            for numbers in self.groups_of(all_rows):
                yield self._read_piece(all_rows.take(numbers), part_of(advance, numbers.size / count))
        self.doubts.warn()
        for areas in self._areas:
            areas.warn_of_blanks()

    def _read_piece(self, rows: Rows, advance: Advance) -> Piece:
        question, count, shape = self.plan.question, rows.times.size, [self._on_grid.size]
        arrays: Arrays = {
            output: np.empty((count, len(question.members) if output.by_member else 1, *shape), output.dtype)
            for output in question.outputs
        }
        source_numbers = np.zeros(count, np.intp)
        flags = {quantity: RowFlags.none(self.plan, rows) for quantity in question.quantities}

        def read(readings: Readings, numbers: Indices) -> None:
            some, at = rows.take(numbers), as_slice(numbers)
            its_advance = part_of(advance, numbers.size / count / len(question.quantities))
            for quantity, (has_gap, has_value) in flags.items():
                evaluator = Evaluator(question, quantity, readings, self._samplers, shape, usable_cores())
                found, has_gap[at], has_value[at] = evaluator.evaluate(some, its_advance)
                for output, values in found.items():
                    arrays[output][at] = values
            if self.plan.source_names:
                source_numbers[at] = source_numbers_of(some, readings)

        rows.read_each(read)
        self.doubts.note(rows, flags)
        arrays = {output: self._with_empty_places(values) for output, values in arrays.items()}
        return Piece(rows, arrays, source_numbers)

    def _with_empty_places(self, values: NDArray[Any]) -> NDArray[Any]:
        """Turn values of the places that are on the grid into values of all the places."""
        if self._on_grid.size == len(self.names):
            return values
        of_all = np.full((*values.shape[:-1], len(self.names)), np.nan, values.dtype)
        of_all[..., self._on_grid] = values
        return of_all
