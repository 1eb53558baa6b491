"""Areas, each with the mean or the maximum of the cells that it covers."""

import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jma_ingest.geo.coverage import Mesh
from jma_ingest.geo.shapes import Shape
from jma_ingest.query.ensemble import direction_of, unit_vectors
from jma_ingest.text import counted
from jma_ingest.zarr_io.geometry import Geometry
from jma_ingest.zarr_io.regions import Cells
from jma_kernels.types import Floats

_VALUES_IN_CACHE = 2**16
_ROUNDING = 1e-6  # shares are float32
_MOST_NAMED = 5

log = logging.getLogger(__name__)


class Areas:
    def __init__(self, shapes: Sequence[Shape], geometry: Geometry, maximum: bool, min_cover: float) -> None:
        self.names = [shape.name for shape in shapes]
        self._maximum, self._min_cover = maximum, min_cover
        cells, areas, outside = zip(*map(Mesh(geometry).coverage, shapes), strict=True)
        # Each area's cells stand one after another, from its start. A cell on a border is read only once.
        self._starts = np.cumsum([0, *map(len, cells[:-1])])
        distinct, self._sources = np.unique(np.concatenate(cells), return_inverse=True)
        self.cells = Cells(*np.divmod(distinct, geometry.window.columns))
        self._weights = np.concatenate(areas)
        self._inside, self._outside = self._sum(self._weights), np.array(outside)
        self._least_blanked = np.full(len(shapes), np.inf)

    def reduce(self, values: Floats, is_direction: bool) -> Floats:
        fields = values.reshape(-1, values.shape[-1])
        out = np.empty((len(fields), len(self.names)), np.float32)
        step = max(_VALUES_IN_CACHE // self._sources.size, 1)
        for first in range(0, len(fields), step):
            some = slice(first, first + step)
            out[some] = self._reduce(fields[some].take(self._sources, axis=1), is_direction)
        return out.reshape(*values.shape[:-1], -1)

    def warn_of_blanks(self) -> None:
        """Of values that some data would have given, unlike those of a time that has none."""
        if (blanked := np.flatnonzero(self._least_blanked <= 1)).size:
            covers = [
                f"{self.names[at]} ({math.floor(1000 * self._least_blanked[at]) / 1000:g})"
                for at in blanked[:_MOST_NAMED]
            ]
            log.warning(
                "values of %s are left empty, since less than --min-cover %g had data; the least cover: %s",
                counted(blanked.size, "area"),
                self._min_cover,
                ", ".join(covers + ["..."] * (blanked.size > _MOST_NAMED)),
            )

    def _reduce(self, values: Floats, is_direction: bool) -> Any:
        """From (field, each area's cells) to (field, area)."""
        missing = np.isnan(values)
        with_data, without = self._inside, self._outside
        if has_gaps := missing.any():
            with_data, without = (
                self._sum(~missing * self._weights),
                self._sum(missing * self._weights) + without,
            )
        if self._maximum:
            result = np.fmax.reduceat(values, self._starts, axis=1)
        else:
            terms = unit_vectors(values) if is_direction else values.astype(np.float64)
            if has_gaps:
                terms[missing] = 0
            terms *= self._weights
            with np.errstate(invalid="ignore"):  # where no cell has data
                mean = self._sum(terms) / with_data
            result = direction_of(mean) if is_direction else mean
        whole = self._inside + self._outside
        lacking = without > (1 - self._min_cover) * (1 + _ROUNDING) * whole
        if (blanked := lacking & (with_data > 0)).any():
            covers = np.where(blanked, np.minimum(with_data / whole, 1 - _ROUNDING), np.inf)
            self._least_blanked = np.minimum(self._least_blanked, np.atleast_2d(covers).min(axis=0))
        return np.where(lacking, np.nan, result)

    def _sum(self, terms: Any) -> Any:
        return np.add.reduceat(terms, self._starts, axis=-1)
