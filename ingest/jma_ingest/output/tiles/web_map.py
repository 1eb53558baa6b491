"""Draw one time of a query as PNG tiles, which all share one scale."""

import io
import math
from typing import NamedTuple

import numpy as np
from PIL import Image

from jma_config.values import SettingsError
from jma_ingest.output.pictures.classes import classes_of
from jma_ingest.output.subject import Subject
from jma_ingest.output.tiles import scales
from jma_ingest.output.tiles.mercator import SIZE, Footprint, Tile, footprint_of
from jma_ingest.output.tiles.scales import Range, Scale
from jma_ingest.query.derived import is_difference
from jma_ingest.query.evaluation import Arrays
from jma_ingest.query.grids import Details, Grid, Take
from jma_ingest.query.options import ALL, Query
from jma_ingest.query.planning import Plan
from jma_ingest.query.progress import unreported
from jma_ingest.stores.layout.base import RAIN, TOTAL
from jma_ingest.zarr_io.regions import Indices, Rectangle
from jma_kernels.types import Floats

_CELLS_SURVEYED = 256
"""A scale is fitted to at most this many rows and columns, which are spread evenly over the grid."""
_UNITS_OF_AMOUNTS = ("mm", "mm/h", "mm/day", "kg/m2", "km", "%")
_OTHER_AMOUNTS = ("wind_speed", "significant_wave_height", "soil_water_index")


def query_for_map(query: Query) -> Query:
    """Give a query the defaults of a map: the newest time, and the mean of an ensemble."""
    if query.every_run:
        raise SettingsError("a map shows one run, and so cannot go with --run all")
    if len(query.statistics) > 1 or len(query.periods) > 1:
        raise SettingsError("a map shows one thing, so give at most one --sum and one statistic")
    says_when = query.time or query.start or query.end or query.lead or query.peak or ALL in query.periods
    time = query.time if says_when else "latest"
    return query.but(time=time, mean=query.mean or not query.statistics)


class Survey(NamedTuple):
    """A look at the whole map gives its scale, and the warnings that a reader of it should have."""

    scale: Scale
    units: str
    period: int | None
    """An amount of rain has fallen in this many seconds. Any other value has None."""
    shows_highest: bool
    """A pixel that covers several cells shows the highest of them, or else the one at its centre."""
    members: int | None
    """This many members have a value. It is None without an ensemble, or if the survey has met no value."""
    warnings: list[str]


class WebMap:
    """A web map shows the one row of a plan that has one store and one quantity."""

    def __init__(self, plan: Plan, colour_range: Range | None = None) -> None:
        """With `colour_range`, the colours run evenly through that range, whatever the quantity is."""
        self.plan = plan
        self._rows = plan.row_sets[0]
        if (count := self._rows.times.size) > 1:
            raise SettingsError(f"a map shows one time, and the query has {count:,}; give --time")
        self._colour_range = colour_range
        self._subject = subject = Subject(plan.question)
        self._geometry = plan.question.layouts[0].geometry
        self._units = str(subject.output.attributes(plan.question.variables).get("units", ""))
        self._has_classes = subject.class_attributes.get("value_type") == "class"
        self._shows_highest = subject.is_rain or subject.statistic.is_chance or self._has_classes
        is_fixed = colour_range or subject.is_rain or subject.is_direction or subject.statistic.is_chance
        self.has_fitted_scale = not is_fixed
        """A fitted scale depends on the values of the whole map, so a tile must be given it by a survey."""

    def footprint(self, tile: Tile) -> Footprint:
        """Return the cells that a tile shows. Of rain it has them all, so that no small storm vanishes."""
        return footprint_of(tile, self._geometry, every_cell=self._shows_highest)

    @property
    def surveyed_region(self) -> Rectangle:
        """Return the cells that `survey` reads. If the values do not decide the scale, one is enough."""
        window = self._geometry.window
        if not self.has_fitted_scale:
            return Rectangle(np.array([window.rows // 2]), np.array([window.columns // 2]))
        most = math.inf if self._has_classes else _CELLS_SURVEYED  # The legend must lack no class.
        rows, columns = (
            np.arange(0, count, max(math.ceil(count / most), 1)) for count in (window.rows, window.columns)
        )
        return Rectangle(rows, columns)

    def survey(self) -> Survey:
        distinct: dict[int, Floats] = {}

        def take(_: slice, band: slice, arrays: Arrays) -> None:
            values = arrays[self._subject.output]
            distinct[band.start] = np.unique(values[~np.isnan(values)])

        grid, details = self._read(self.surveyed_region, take)
        period = self._period(details)
        members = int(details.flags[self._subject.quantity].has_value.sum())
        scale = self._scale(np.concatenate(list(distinct.values())), period)
        is_amount_of_rain = self._subject.quantity.total or self._subject.quantity.variable in (RAIN, TOTAL)
        return Survey(
            scale,
            self._units,
            period if period and is_amount_of_rain else None,
            self._shows_highest,
            members if members and self.plan.question.members else None,
            grid.doubts.warnings(),
        )

    def _scale(self, values: Floats, period: int) -> Scale:
        subject = self._subject
        if self._colour_range is None:
            if subject.is_rain:
                return scales.rain_scale(subject.rain_period(period))
            if subject.is_direction:
                return scales.direction_scale()
            if subject.statistic.is_chance:
                return scales.chance_scale()
            if classes := classes_of(subject.class_attributes, [values]):
                return scales.class_scale(classes)
        colour_range = self._colour_range or scales.range_around(values)
        return scales.even_scale(colour_range, is_amount=self._is_never_negative)

    @property
    def _is_never_negative(self) -> bool:
        variable, statistic = self._subject.quantity.variable, self._subject.statistic
        if statistic.kind == "spread" or statistic.is_chance:
            return True
        is_amount = self._units in _UNITS_OF_AMOUNTS or variable.startswith(_OTHER_AMOUNTS)
        return is_amount and not is_difference(variable)

    def draw(self, footprint: Footprint, fitted_scale: Scale | None) -> bytes:
        """Return a tile as a PNG file. Each pixel shows the highest value among its cells."""
        pixels = np.full((SIZE, SIZE), np.nan, np.float32)
        if footprint.is_empty:
            return _as_png(pixels, Scale(()))
        down, across = footprint
        by_column = np.empty((down.pixels.size, across.cells.size), np.float32)

        def take(_: slice, band: slice, arrays: Arrays) -> None:
            if band.start == 0:  # The bands come again from the top if the store has changed meanwhile.
                by_column.fill(np.nan)
            in_band = (down.positions[:, 0] < band.stop) & (down.positions[:, -1] >= band.start)
            positions = np.clip(down.positions[in_band], band.start, band.stop - 1) - band.start
            highest = _highest_rows(arrays[self._subject.output][0, 0], positions)
            by_column[in_band] = np.fmax(by_column[in_band], highest)

        _, details = self._read(footprint.region, take)
        pixels[np.ix_(down.pixels, across.pixels)] = _highest_rows(by_column.T, across.positions).T
        return _as_png(pixels, fitted_scale or self._scale(pixels, self._period(details)))

    def _read(self, region: Rectangle, take: Take) -> tuple[Grid, Details]:
        grid = Grid(self.plan, region, threads=1)  # A server has many tiles to draw side by side.
        return grid, grid.read(self._rows, take, grid.band_height, unreported)

    def _period(self, details: Details) -> int:
        """Return the seconds that the values cover, or 0."""
        return int(details.periods[self._subject.quantity][0])


def _as_png(pixels: Floats, scale: Scale) -> bytes:
    image = Image.fromarray(scale.classify(pixels))
    palette = "".join(colour[1:].ljust(8, "f") for colour in scale.colours)
    image.putpalette(bytes.fromhex(palette), "RGBA")
    image.save(file := io.BytesIO(), "PNG", compress_level=3)
    return file.getvalue()


def _highest_rows(values: Floats, positions: Indices) -> Floats:
    """For each row of `positions`, return the highest of the rows of `values` that it lists."""
    highest = values[positions[:, 0]]
    for further in positions.T[1:]:
        np.fmax(highest, values[further], out=highest)
    return highest
