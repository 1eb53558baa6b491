"""A scale sorts values into a few shades, each of one colour, so that a legend can be read exactly."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jma_ingest.output.pictures.classes import Class
from jma_ingest.output.pictures.rain_classes import RAIN_COLOURS, bounds_for
from jma_kernels.types import Floats

CLEAR = "#ffffff00"
MISSING = "#80808073"
"""Where there is no data, a map shows through a grey veil."""

_COLD_TO_WARM = ("#3b3d96", "#2f7fc8", "#7cc4e0", "#cfeadb", "#f8f0a8", "#f8b85c", "#e8643a", "#a81838")
_LITTLE_TO_MUCH = ("#fdf6c8", "#fbd978", "#f8a244", "#e9562e", "#b8183c", "#6a0a52")
_COMPASS = ("#2f6fd0", "#27b0b8", "#4cb050", "#c8cc38", "#f0a030", "#e04838", "#c8489c", "#7850c0")
_ROUND_STEPS = (1, 2, 5, 10)
_MOST_STEPS = 14

Range = tuple[float, float]


class Shade(NamedTuple):
    """A shade runs from `low` up to `high`, and None is no limit. If they are equal, it is that value."""

    colour: str
    low: float | None
    high: float | None
    label: str = ""


class Scale(NamedTuple):
    """The shades of a scale rise, and every number falls in one of them."""

    shades: tuple[Shade, ...]
    range: Range | None = None
    """A scale that is not fixed was made for this range of values."""

    @property
    def colours(self) -> list[str]:
        """Return the colour for each number that `classify` gives."""
        return [*(shade.colour for shade in self.shades), MISSING]

    def classify(self, values: Floats) -> NDArray[np.uint8]:
        """Return the number of each value's shade. A missing value has the number after the last shade's."""
        numbers = np.zeros(values.shape, np.uint8)
        for below, shade in pairwise(self.shades):
            # The bound is a float32, so that a value which prints as 0.7 is not below 0.7.
            low = np.float32(shade.low)
            numbers += values > low if below.low == shade.low else values >= low
        numbers[np.isnan(values)] = len(self.shades)
        return numbers


def rain_scale(period: int) -> Scale:
    """Return JMA's classes for the rain that falls in this many seconds."""
    return Scale((Shade(CLEAR, 0, 0), *_between([0, *bounds_for(period), None], RAIN_COLOURS)))


def chance_scale() -> Scale:
    bounds = [*range(0, 100, 10), None]
    return Scale((Shade(CLEAR, 0, 0), *_between(bounds, _blend(_LITTLE_TO_MUCH, len(bounds) - 1))))


def direction_scale() -> Scale:
    """Return eight points of the compass. North has both the first shade and the last."""
    bounds = [0, *(22.5 + 45 * point for point in range(len(_COMPASS))), 360]
    return Scale(_between(bounds, [*_COMPASS, _COMPASS[0]]))


def class_scale(classes: Sequence[Class]) -> Scale:
    """Return the scale of some coded classes. The quiet one, which is white in a picture, is clear."""
    colours = {"#ffffff": CLEAR}
    return Scale(
        tuple(Shade(colours.get(one.colour, one.colour), one.value, one.value, one.label) for one in classes)
    )


def even_scale(colour_range: Range, *, is_amount: bool) -> Scale:
    """Return round steps through a range, with an open shade at each end.

    An amount, such as a spread or a wind's speed, is never negative. It runs from pale to dark, and 0
    is clear.
    """
    low, high = colour_range
    step = _round_step(high - low)
    numbers = range(math.ceil(low / step - 1e-6), math.floor(high / step + 1e-6) + 1)
    bounds = [_tidy(number * step) for number in numbers]
    if is_amount and low == 0:
        colours = _blend(_LITTLE_TO_MUCH, len(bounds))
        return Scale((Shade(CLEAR, 0, 0), *_between([*bounds, None], colours)), colour_range)
    colours = _blend(_LITTLE_TO_MUCH if is_amount else _COLD_TO_WARM, len(bounds) + 1)
    return Scale(_between([None, *bounds, None], colours), colour_range)


def range_around(values: Floats) -> Range:
    """Return a round range that holds some values. If they are few or all alike, it is at least 1 wide."""
    known = values[np.isfinite(values)]
    low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 0.0)
    if high - low <= 1e-5 * abs(high):
        high = low + max(1, 1e-4 * abs(low))
    step = _round_step(high - low)
    return _tidy(math.floor(low / step) * step), _tidy(math.ceil(high / step) * step)


def _round_step(width: float) -> float:
    """Return the least round step, such as 0.2 or 50, that crosses a width in a few steps."""
    power = 10.0 ** math.floor(math.log10(width / _MOST_STEPS))
    return next(step * power for step in _ROUND_STEPS if step * power * _MOST_STEPS >= width * (1 - 1e-9))


def _tidy(number: float) -> float:
    """Turn 0.30000000000000004 into 0.3."""
    return float(f"{number:.12g}")


def _between(bounds: Sequence[float | None], colours: Sequence[str]) -> tuple[Shade, ...]:
    return tuple(Shade(colour, *pair) for colour, pair in zip(colours, pairwise(bounds), strict=True))


def _blend(anchors: Sequence[str], count: int) -> list[str]:
    """Return this many colours at even steps along a line through the anchors."""
    channels = np.array([list(bytes.fromhex(anchor[1:])) for anchor in anchors]).T
    positions = np.linspace(0, len(anchors) - 1, count)
    blended = np.rint([np.interp(positions, np.arange(len(anchors)), channel) for channel in channels])
    return [f"#{colour.astype(np.uint8).tobytes().hex()}" for colour in blended.T]
