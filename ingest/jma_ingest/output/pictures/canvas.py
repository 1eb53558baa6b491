"""A map is drawn on a canvas, which colours it by class, as rain, or on a continuous scale."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap, NoNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch
from numpy.typing import NDArray

from jma_ingest.output.pictures import coastlines
from jma_ingest.output.pictures.classes import Class
from jma_ingest.output.pictures.rain_classes import (
    DRY_COLOUR,
    MISSING_COLOUR,
    RAIN_COLOURS,
    bounds_for,
    classify,
)
from jma_ingest.query.cut import Bounds, Cut
from jma_kernels.types import Floats


class Canvas:
    """A canvas draws one map. Call one of the `paint` methods, and then `finish`."""

    def __init__(self, cut: Cut, spacing: tuple[float, float], cells_per_pixel: int) -> None:
        down, across = spacing
        north, west = cut.latitudes[0] + down / 2, cut.longitudes[0] - across / 2
        south, east = north - cut.rows.size * down, west + cut.columns.size * across
        self._edges = Bounds(south, north, west, east)
        self._pixel = cells_per_pixel * down, cells_per_pixel * across
        # Meridians converge, so a degree of latitude is drawn longer than one of longitude, up to a limit.
        self._stretch = 1 / max(math.cos(math.radians((north + south) / 2)), 0.3)
        height = np.clip(6.3 * self._stretch * (north - south) / (east - west) + 1.4, 3.5, 10)
        self._figure = Figure((8, height), layout="compressed")
        self._axes = self._figure.subplots()
        self._legend = [_swatch(MISSING_COLOUR, "no data")]

    def paint_classes(self, values: Floats, classes: Sequence[Class]) -> None:
        """Give each class its own colour, and list the classes in the legend."""
        palette = ListedColormap([one.colour for one in classes]).with_extremes(bad=MISSING_COLOUR)
        ranks = np.searchsorted([one.value for one in classes], values)
        self._show(np.ma.array(ranks, mask=np.isnan(values)), palette, NoNorm())
        self._legend = [_swatch(one.colour, one.label) for one in classes] + self._legend

    def paint_rain(self, values: Floats, period: int, units: str) -> None:
        """Paint rain in JMA's colours, with the bounds that suit an amount over `period` seconds."""
        bounds = bounds_for(period)
        palette = ListedColormap([MISSING_COLOUR, DRY_COLOUR, *RAIN_COLOURS])
        norm = BoundaryNorm(np.arange(palette.N + 1), palette.N)
        image = self._show(classify(values, bounds), palette, norm)
        bar = self._figure.colorbar(image, label=units, shrink=0.8)
        bar.set_ticks(list(range(2, palette.N)), labels=["0", *map(str, bounds)])
        bar.ax.set_ylim(2, palette.N)  # The first two colours are in the legend instead.
        self._legend.append(_swatch(DRY_COLOUR, "no rain"))

    def paint_scale(self, values: Floats, scheme: str, limits: tuple[float, float], units: str) -> None:
        """Paint values on a continuous scale. `scheme` names one of Matplotlib's colour maps."""
        image = self._show(values, colormaps[scheme].with_extremes(bad=MISSING_COLOUR), Normalize(*limits))
        self._figure.colorbar(image, label=units, shrink=0.8, format="%g")

    def _show(self, pixels: NDArray[Any], palette: Colormap, norm: Normalize) -> AxesImage:
        """Draw pixels from the north-western corner. The last row and column may reach past the edges."""
        north, west = self._edges.north, self._edges.west
        down, across = self._pixel
        extent = west, west + pixels.shape[1] * across, north - pixels.shape[0] * down, north
        return self._axes.imshow(pixels, palette, norm, extent=extent, interpolation="nearest")

    def finish(self, title: str) -> Figure:
        """Add the coasts, the labels, the legend and the title, and return the figure."""
        south, north, west, east = self._edges
        axes = self._axes
        coasts = coastlines.within(north, south, west, east)
        axes.add_collection(LineCollection(coasts, colors="#222222", linewidths=0.5))
        axes.set(xlim=(west, east), ylim=(south, north), aspect=self._stretch)
        axes.set(xlabel="Longitude (°E)", ylabel="Latitude (°N)")
        axes.legend(handles=self._legend, loc="upper left", fontsize="small")
        axes.set_title(title, parse_math=False)
        return self._figure


def _swatch(colour: Any, label: str) -> Patch:
    return Patch(facecolor=colour, edgecolor="grey", label=label)
