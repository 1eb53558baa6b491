"""Read one quantity's stored values for the chosen members and cells, each time from its own store."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jma_ingest.query.derived import familiar_units
from jma_ingest.query.planning import Question
from jma_ingest.query.quantities import Quantity, rain_variable
from jma_ingest.query.samplers import Sampler
from jma_ingest.query.sources import NO_SOURCE, Readings
from jma_ingest.stores.reading.values import Times
from jma_ingest.zarr_io.regions import Indices, Part, Rectangle, groups
from jma_kernels.types import Floats


@dataclass(frozen=True)
class Values:
    """The values of a total are those of the rain that it adds up."""

    question: Question
    quantity: Quantity
    readings: Readings
    samplers: Sequence[Sampler]
    """Each reading has its sampler. Stores that share a grid share their sampler."""
    shape: tuple[int, ...]
    """The answer has this shape at one time: the members, and then the places or the rows and columns."""

    @cached_property
    def is_reduced(self) -> bool:
        """Say whether `read` reduces the cells to areas already.

        A total is normally taken in each cell first. That cannot be done if the stores' cells differ.
        """
        return self.quantity.total is None or len(set(map(id, self.samplers))) > 1

    @property
    def needs_no_reducing(self) -> bool:
        """Say whether what `read` returns has the places or the cells of the answer."""
        return self.is_reduced or self.samplers[0].is_by_cell

    @property
    def read_shape(self) -> tuple[int, ...]:
        """Return the shape of what `read` returns for one time."""
        return self.shape if self.is_reduced else (self.shape[0], *self.samplers[0].region.shape)

    @property
    def read_size(self) -> int:
        """Return how many values are in memory for each time that is read. A chunk has every member."""
        sizes = [
            reading.layout.geometry.depth * math.prod(sampler.region.shape)
            for reading, sampler in zip(self.readings, self.samplers, strict=True)
        ]
        return max(*sizes, math.prod(self.read_shape))

    def read(self, times: Times, source_numbers: Indices) -> Floats:
        """Return the values at some times, given the number of each one's source. Without one it is NaN."""
        if times.size and (source_numbers == source_numbers[0]).all() and source_numbers[0] != NO_SOURCE:
            return self._read_from(int(source_numbers[0]), times)
        values = np.full((times.size, *self.read_shape), np.nan, np.float32)
        for source_number, positions in groups(source_numbers):
            if source_number != NO_SOURCE:
                values[positions] = self._read_from(source_number, times[positions])
        return values

    def _read_from(self, source_number: int, times: Times) -> Floats:
        reading, sampler = self.readings[source_number], self.samplers[source_number]
        values = reading.read(self._stored(source_number), times, sampler.region)
        held, chosen = reading.layout.geometry.members, self.question.members
        if chosen != held:  # What was observed counts for every member of an ensemble that it is joined to.
            values = values[:, [held.index(member) if held else 0 for member in chosen]]
        if self.is_reduced:
            return sampler.reduce(values, self.question.is_direction(self.quantity))
        return values

    def tile_parts(self) -> list[Part] | None:
        """Return the part of each tile that is wanted, or None unless `chunks` can stand in for `read`."""
        region = self.samplers[0].region
        geometries = [reading.layout.geometry for reading in self.readings]
        (tile, depth, _), *others = {(one.tile, one.depth, one.codec) for one in geometries}
        if others or depth > 1 or not isinstance(region, Rectangle):
            return None
        if self.quantity.total is None:
            stored = [reading.layout.variables.get(self.quantity.variable) for reading in self.readings]
            for variable in stored:
                if not variable or (
                    self.quantity.familiar and familiar_units(variable.attributes.get("units"))
                ):
                    return None
        return region.parts(*tile)

    def chunks(self, time: int, source_number: int, parts: Sequence[Part]) -> list[bytes | None]:
        """Return the compressed chunk for each part at one time, or None where the chunk is all NaN."""
        return self.readings[source_number].chunks(self._stored(source_number), time, parts)

    def _stored(self, source_number: int) -> Quantity:
        """Return what is read from one source. One may have its rain as rates, and another as amounts."""
        if self.quantity.total is None:
            return self.quantity
        rain = rain_variable(self.readings[source_number].layout.variables)
        assert rain
        return replace(self.quantity, variable=rain, total=None)
