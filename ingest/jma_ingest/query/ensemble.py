"""Make one value from an ensemble's members.

An absent member is left out. It never counts as one that stays below a threshold.
"""

import warnings
from typing import Any, Literal, NamedTuple

import numpy as np

from jma_kernels.types import Floats


class Statistic(NamedTuple):
    """A statistic is the members' mean, standard deviation or percentile, or a chance in percent."""

    kind: Literal["mean", "spread", "percentile", "above", "below"] = "mean"
    number: float = 0.0
    """This is the rank of a percentile, or the threshold of a chance."""

    @property
    def name(self) -> str:
        if self.kind == "percentile":
            return f"p{self.number:g}"
        return f"{self.kind}_{self.number:g}" if self.is_chance else self.kind

    @property
    def is_chance(self) -> bool:
        return self.kind in ("above", "below")

    def describe(self, units: str) -> str:
        """Return the words for the statistic of a quantity that has these units."""
        if self.is_chance:
            comparison = "more" if self.kind == "above" else "less"
            return f"chance of {comparison} than {self.number:g} {units}".strip()
        return f"percentile {self.number:g}" if self.kind == "percentile" else self.kind

    def of(self, values: Floats, axis: int, is_direction: bool) -> Floats:
        """Return the statistic of the values along `axis`, which is the axis of the members."""
        if values.shape[axis] == 1 and self.kind == "mean":
            return values.squeeze(axis)
        # NumPy warns wherever no member has a value.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            if self.is_chance:
                passes = values > self.number if self.kind == "above" else values < self.number
                result = 100 * passes.sum(axis) / (~np.isnan(values)).sum(axis)
            elif self.kind == "percentile":
                result = _percentile(values, self.number, axis)
            elif is_direction:
                mean = np.nanmean(unit_vectors(values), axis)
                result = _circular_deviation(mean) if self.kind == "spread" else direction_of(mean)
            elif self.kind == "spread":
                result = np.nanstd(values, axis, dtype=np.float64)
            else:
                result = np.nanmean(values, axis, dtype=np.float64)
        return np.asarray(result, np.float32)


def _percentile(values: Floats, rank: float, axis: int) -> Any:
    """Return what `np.nanpercentile` does, without its loop in Python over every cell."""
    ordered = np.sort(values, axis)  # NaN comes last.
    last = np.maximum((~np.isnan(values)).sum(axis, keepdims=True) - 1, 0)
    position = last * (rank / 100)
    below = position.astype(np.intp)
    low = np.take_along_axis(ordered, below, axis).astype(np.float64)
    high = np.take_along_axis(ordered, np.minimum(below + 1, last), axis)
    return (low + (high - low) * (position - below)).squeeze(axis)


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
