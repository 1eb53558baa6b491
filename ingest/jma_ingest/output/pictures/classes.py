"""Give colours and labels to values that are classes and not amounts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jma_ingest.zarr_io.array import Attributes
from jma_kernels.types import Floats

# The colours run from the quiet class upwards.
_COLOURS = (
    *("#ffffff", "#f2e700", "#ff2800", "#50005a", "#c878e6", "#0041ff"),
    *("#00a060", "#ff9900", "#00c8dc", "#8c5a28", "#ff9ec8", "#000000"),
)
# JMA's classes below zero cover the sea, so their colours are pale. They run from -1 downwards.
_BELOW_ZERO = ("#e6d8be", "#dcebf7", "#d2e6d2")


class Class(NamedTuple):
    value: int
    colour: str
    label: str


def meanings_of(attributes: Attributes) -> dict[int, str] | None:
    """Return the meaning of each class that has a known one, or None if the values are not classes."""
    if attributes.get("value_type") != "class":
        return None
    listed = attributes.get("flag_values")
    words = [word.replace("_", " ") for word in str(attributes.get("flag_meanings", "")).split()]
    return dict(zip(listed, words, strict=True)) if isinstance(listed, list) else {}


def classes_of(attributes: Attributes, frames: Sequence[Floats]) -> list[Class]:
    """Return the classes that the attributes list or the frames hold, in ascending order.

    The list is empty if the values cannot be drawn as classes.
    """
    if (meanings := meanings_of(attributes)) is None:
        return []
    found = {value for frame in frames for value in np.unique(frame[~np.isnan(frame)]).tolist()}
    if not all(value.is_integer() for value in found):
        return []
    values = sorted({*meanings, *map(int, found)})
    quiet = 1 if values and values[0] > 0 else 0  # The nowcasts count from 1.
    if not all(-len(_BELOW_ZERO) <= value < len(_COLOURS) + quiet for value in values):
        return []
    classes = []
    for value in values:
        colour = _BELOW_ZERO[-value - 1] if value < 0 else _COLOURS[value - quiet]
        label = f"{value}: {meanings[value]}" if value in meanings else f"class {value}"
        classes.append(Class(value, colour, label))
    return classes
