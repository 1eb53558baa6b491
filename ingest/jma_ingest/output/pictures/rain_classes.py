"""Rain is shown in JMA's own classes and colours."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jma_ingest.times import DAY, HOUR
from jma_kernels.types import Floats

RATE_BOUNDS = (1, 5, 10, 20, 30, 50, 80)
# The first colour is darker than JMA's, which cannot be told from white.
RAIN_COLOURS = ("#dde6fa", "#a0d2ff", "#218cff", "#0041ff", "#faf500", "#ff9900", "#ff2800", "#b40068")
DRY_COLOUR, MISSING_COLOUR = "#ffffff", "#c4c4c4"


def bounds_for(period: int) -> Sequence[int]:
    """Return the bounds between the classes, in mm, for an amount that falls in `period` seconds."""
    if period <= HOUR:
        return RATE_BOUNDS
    if period <= 12 * HOUR:
        return (5, 20, 40, 60, 80, 100, 150)
    if period < 28 * DAY:
        return (10, 50, 100, 150, 200, 250, 300)
    if period <= 92 * DAY:
        return (50, 100, 150, 200, 300, 400, 600)
    return (500, 1000, 1500, 2000, 2500, 3000, 4000)


def classify(rain: Floats, bounds: Sequence[int]) -> NDArray[np.uint8]:
    """Return 0 where the value is missing, 1 where it is dry, and from 2 upwards the class of the rain."""
    classes = np.where(rain > 0, 2 + np.digitize(rain, bounds), 1)
    return np.where(np.isnan(rain), 0, classes).astype(np.uint8)


def shrink(values: Floats, factor: int) -> Floats:
    """Return the maximum of each square of `factor` cells a side, so that a small storm does not vanish."""
    for _ in range(2):  # Each pass shrinks the rows and transposes, so the second one shrinks the columns.
        shrunk = values[::factor].copy()
        for offset in range(1, factor):
            rows = values[offset::factor]
            np.fmax(shrunk[: len(rows)], rows, out=shrunk[: len(rows)])
        values = shrunk.T
    return values
