"""One value from an ensemble's members. An absent member is left out, and never counts as a "no"."""

import warnings
from typing import Any, Literal, NamedTuple

import numpy as np

from jma_kernels.types import Floats


class Statistic(NamedTuple):
    kind: Literal["mean", "spread", "above"] = "mean"
    threshold: float = 0.0

    @property
    def name(self) -> str:
        return f"above_{self.threshold:g}" if self.kind == "above" else self.kind

    def of(self, values: Floats, axis: int, is_direction: bool) -> Floats:
        """The spread is the standard deviation, and "above" a percentage."""
        if values.shape[axis] == 1 and self.kind == "mean":
            return values.squeeze(axis)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # where no member has a value
            if self.kind == "above":
                result = 100 * (values > self.threshold).sum(axis) / (~np.isnan(values)).sum(axis)
            elif is_direction:
                mean = np.nanmean(unit_vectors(values), axis)
                spread = np.degrees(np.sqrt(-2 * np.log(np.minimum(np.abs(mean), 1)))) + 0.0
                result = spread if self.kind == "spread" else direction_of(mean)
            else:
                result = (np.nanstd if self.kind == "spread" else np.nanmean)(values, axis, dtype=np.float64)
        return np.asarray(result, np.float32)


def unit_vectors(degrees: Floats) -> Any:
    """Directions of 350 and 10 average to 0, not 180."""
    return np.exp(1j * np.radians(degrees, dtype=np.float64))


def direction_of(mean: Any) -> Floats:
    """NaN where the directions cancel."""
    degrees = np.round(np.angle(mean, deg=True), 4) % 360
    return np.where(np.abs(mean) > 1e-6, degrees, np.nan).astype(np.float32)
