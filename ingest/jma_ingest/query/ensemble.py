"""Make one value from an ensemble's members.

An absent member is left out. It never counts as one that stays below a threshold.
"""

import warnings
from typing import Any, Literal, NamedTuple

import numpy as np

from jma_kernels.types import Floats


class Statistic(NamedTuple):
    """A statistic is the members' mean, their standard deviation, or the percentage above a threshold."""

    kind: Literal["mean", "spread", "above"] = "mean"
    threshold: float = 0.0

    @property
    def name(self) -> str:
        return f"above_{self.threshold:g}" if self.kind == "above" else self.kind

    def of(self, values: Floats, axis: int, is_direction: bool) -> Floats:
        """Return the statistic of the values along `axis`, which is the axis of the members."""
        if values.shape[axis] == 1 and self.kind == "mean":
            return values.squeeze(axis)
        # NumPy warns wherever no member has a value.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            if self.kind == "above":
                result = 100 * (values > self.threshold).sum(axis) / (~np.isnan(values)).sum(axis)
            elif is_direction:
                mean = np.nanmean(unit_vectors(values), axis)
                result = _circular_deviation(mean) if self.kind == "spread" else direction_of(mean)
            elif self.kind == "spread":
                result = np.nanstd(values, axis, dtype=np.float64)
            else:
                result = np.nanmean(values, axis, dtype=np.float64)
        return np.asarray(result, np.float32)


def unit_vectors(degrees: Floats) -> Any:
    """Return directions as complex numbers of length 1, so that 350 and 10 average to 0 and not to 180."""
    return np.exp(1j * np.radians(degrees, dtype=np.float64))


def direction_of(mean: Any) -> Floats:
    """Return the direction of a mean of unit vectors in degrees, or NaN where the directions cancel."""
    degrees = np.round(np.angle(mean, deg=True), 4) % 360
    return np.where(np.abs(mean) > 1e-6, degrees, np.nan).astype(np.float32)


def _circular_deviation(mean: Any) -> Any:
    """Return the standard deviation of directions in degrees, from the mean of their unit vectors."""
    length = np.minimum(np.abs(mean), 1)
    return np.degrees(np.sqrt(-2 * np.log(length))) + 0.0  # Adding zero turns -0.0 into 0.0.
