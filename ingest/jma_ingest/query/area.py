"""Give each area the mean or the maximum of the cells that it covers.

The cells of all areas stand in one long list, one area after another, each weighted by how much of the area
lies in it. So a single `reduceat` sums every area at once. A cell on a border is in that list once for each
of its areas, but is read from the store only once.
"""

import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jma_ingest.geo.coverage import Coverage
from jma_ingest.geo.shapes import Shape
from jma_ingest.query.ensemble import direction_of, unit_vectors
from jma_ingest.text import counted
from jma_ingest.zarr_io.geometry import Geometry
from jma_ingest.zarr_io.regions import Cells
from jma_kernels.types import Floats

_VALUES_IN_CACHE = 2**16  # About this many values are reduced at once, to stay in the processor's cache.
_ROUNDING = 1e-6  # Comparisons allow this much error, because the shares of cells are float32.
_MOST_NAMED = 5

log = logging.getLogger(__name__)


class Areas:
    """Each area gives one value, which is NaN if less than `min_cover` of the area has data."""

    is_by_cell = False

    def __init__(
        self,
        geometry: Geometry,
        shapes: Sequence[Shape],
        coverages: Sequence[Coverage],
        *,
        maximum: bool,
        min_cover: float,
    ) -> None:
        self.names = [shape.name for shape in shapes]
        self.takes_maximum = maximum
        self._min_cover = min_cover
        cells, areas, outside = zip(*coverages, strict=True)
        # `_starts` says where each area begins in the long list, and `_sources` says which of the cells that
        # are read each entry of the list stands for.
        self._starts = np.cumsum([0, *map(len, cells[:-1])])
        distinct, self._sources = np.unique(np.concatenate(cells), return_inverse=True)
        self.region = Cells(*np.divmod(distinct, geometry.window.columns))
        self._weights = np.concatenate(areas)
        self._inside = self._sum(self._weights)
        self._outside = np.array(outside)
        # For each area, keep the least cover at which a value was left empty though it had some data.
        self._least_blanked = np.full(len(shapes), np.inf)

    def reduce(self, values: Floats, is_direction: bool) -> Floats:
        """Turn values whose last axis is `region` into values whose last axis is the areas."""
        fields = values.reshape(-1, values.shape[-1])
        out = np.empty((len(fields), len(self.names)), np.float32)
        step = max(_VALUES_IN_CACHE // self._sources.size, 1)
        for first in range(0, len(fields), step):
            some = slice(first, first + step)
            out[some] = self._reduce(fields[some].take(self._sources, axis=1), is_direction)
        return out.reshape(*values.shape[:-1], -1)

    def mean(self, values: Floats) -> Floats:
        """Return each area's mean of values that are never missing, whatever statistic `reduce` takes."""
        means = self._sum(values.take(self._sources, axis=-1) * self._weights) / self._inside
        return np.asarray(means, np.float32)

    def warn_of_blanks(self) -> None:
        """Warn of values that were left empty for too little data. A time with no data does not count."""
        blanked = np.flatnonzero(self._least_blanked <= 1)
        if not blanked.size:
            return
        covers = [
            f"{self.names[at]} ({math.floor(1000 * self._least_blanked[at]) / 1000:g})"
            for at in blanked[:_MOST_NAMED]
        ]
        if blanked.size > _MOST_NAMED:
            covers.append("...")
        log.warning(
            "values of %s are left empty, since less than --min-cover %g had data; the least cover: %s",
            counted(blanked.size, "area"),
            self._min_cover,
            ", ".join(covers),
        )

    def _reduce(self, values: Floats, is_direction: bool) -> Any:
        """Turn values of shape (field, entry of the long list) into values of shape (field, area)."""
        missing = np.isnan(values)
        has_gaps = missing.any()
        if has_gaps:
            with_data = self._sum(~missing * self._weights)
            without = self._sum(missing * self._weights) + self._outside
        else:
            with_data = self._inside
            without = self._outside
        if self.takes_maximum:
            result = np.fmax.reduceat(values, self._starts, axis=1)
        else:
            terms = unit_vectors(values) if is_direction else values.astype(np.float64)
            if has_gaps:
                terms[missing] = 0
            terms *= self._weights
            with np.errstate(invalid="ignore"):  # An area without data divides 0 by 0.
                mean = self._sum(terms) / with_data
            result = direction_of(mean) if is_direction else mean
        return self._blank_poorly_covered(result, with_data, without)

    def _blank_poorly_covered(self, result: Any, with_data: Any, without: Any) -> Any:
        """Return the result with NaN where too much of an area is without data, and note the least cover."""
        whole = self._inside + self._outside
        lacking = without > (1 - self._min_cover) * (1 + _ROUNDING) * whole
        blanked = lacking & (with_data > 0)
        if blanked.any():
            covers = np.where(blanked, np.minimum(with_data / whole, 1 - _ROUNDING), np.inf)
            self._least_blanked = np.minimum(self._least_blanked, np.atleast_2d(covers).min(axis=0))
        return np.where(lacking, np.nan, result)

    def _sum(self, terms: Any) -> Any:
        """Add up the entries of the long list for each area."""
        return np.add.reduceat(terms, self._starts, axis=-1)
