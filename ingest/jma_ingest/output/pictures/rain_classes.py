"""The classes and colours in which JMA shows rain."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jma_ingest.times import HOUR
from jma_kernels.types import Floats

RATE_BOUNDS = (1, 5, 10, 20, 30, 50, 80)
# The first is darker than JMA's, which cannot be told from white.
RAIN_COLOURS = ("#dde6fa", "#a0d2ff", "#218cff", "#0041ff", "#faf500", "#ff9900", "#ff2800", "#b40068")
DRY_COLOUR, MISSING_COLOUR = "#ffffff", "#c4c4c4"


def bounds_for(period: int) -> Sequence[int]:
    """For an amount in mm over so many seconds."""
    if period <= HOUR:
        return RATE_BOUNDS
    return (5, 20, 40, 60, 80, 100, 150) if period <= 12 * HOUR else (10, 50, 100, 150, 200, 250, 300)


def classify(rain: Floats, bounds: Sequence[int]) -> NDArray[np.uint8]:
    """0 missing, 1 dry, and from 2 up the classes."""
    return np.where(np.isnan(rain), 0, 1 + (rain > 0) + np.digitize(rain, bounds)).astype(np.uint8)


def shrink(values: Floats, factor: int) -> Floats:
    """The maximum of each block, so that a small storm does not vanish between pixels."""
    for _ in range(2):
        shrunk = values[::factor].copy()
        for offset in range(1, factor):
            rows = values[offset::factor]
            np.fmax(shrunk[: len(rows)], rows, out=shrunk[: len(rows)])
        values = shrunk.T
    return values
