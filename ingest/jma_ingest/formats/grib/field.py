"""A `Field` and its parts hold what the headers say, in terms that serve both editions of GRIB."""

from typing import NamedTuple

from jma_config.catalog import GridSpec
from jma_ingest import limits
from jma_ingest.errors import CorruptError, LimitError, UnsupportedError
from jma_ingest.grids import Earth
from jma_kernels.complex_packing import Groups
from jma_kernels.types import Floats, Scaling

# The flags of the scanning mode give the order of the points in the file (flag table 3.4).
WESTWARD, NORTHWARD, BY_COLUMN, ALTERNATING = 0x80, 0x40, 0x20, 0x10
# Code table 4.5 numbers the types of surface.
GROUND, ISOBARIC, SEA_LEVEL, ABOVE_GROUND, NO_SURFACE = 1, 100, 101, 103, 255


class Grid(NamedTuple):
    spec: GridSpec
    earth: Earth
    scanning: int
    """The scanning flags order the points. With none set, rows run eastward, starting in the north."""

    @property
    def points(self) -> int:
        return self.spec.rows * self.spec.columns


class Surface(NamedTuple):
    type: int
    value: float | None


class TimeRange(NamedTuple):
    """Over a time range, values are combined by a process from code table 4.10, such as a sum."""

    process: int
    length: int | None
    """The length is in seconds. An inner range may leave it open."""


class Meaning(NamedTuple):
    """A meaning is all that identifies a field except its member, so an ensemble's members share one."""

    edition: int
    codes: tuple[int, ...]
    """The codes are discipline, category and number in GRIB2, and centre, table and number in GRIB1."""
    template: int | None
    reference_time: int
    valid_time: int
    surface: Surface
    second_surface: Surface | None = None
    period: int | None = None
    """The values cover a period of this many seconds. It is None if they hold at an instant."""
    method: str = ""
    """The CF cell method says how the values were formed over the period."""
    time_ranges: tuple[TimeRange, ...] = ()
    """In GRIB2, the first range is the period. Any further one lies within the range before it."""
    statistic: str = ""
    """The statistic names a derived quantity, such as an ensemble's "mean" or "probability_above_1"."""
    test: bool = False
    synthetic: bool = False
    status_words: tuple[int, ...] = ()

    @property
    def lead(self) -> int:
        return self.valid_time - self.reference_time

    @property
    def pressure(self) -> float | None:
        """Return the pressure in hPa if the field lies on one pressure level, and otherwise None."""
        kind, value = self.surface
        return value / 100 if kind == ISOBARIC and value is not None and not self.second_surface else None


class Simple(NamedTuple):
    width: int


class RunLength(NamedTuple):
    width: int
    highest_level: int
    table: Floats


Packing = Simple | Groups | RunLength


class Span(NamedTuple):
    offset: int
    size: int


class Field(NamedTuple):
    """A field is one grid of values, known by its headers and by where in the file its data lies."""

    number: int
    """Fields are numbered from 1, in the order of the file."""
    meaning: Meaning
    member: int | None
    grid: Grid
    packing: Packing
    scaling: Scaling
    values: int
    """The data packs this many values. Under a bitmap they may be fewer than the grid's points."""
    bitmap: Span | None
    data: Span


def make_grid(
    shape: tuple[int, int],
    first: tuple[float, float],
    last: tuple[float, float],
    increments: tuple[float, float],
    scanning: int,
    earth: Earth,
) -> Grid:
    """Return the grid whose first and last points, in scanning order, are these.

    `shape` is the number of rows and of columns. The other pairs are a latitude and a longitude, in degrees.
    """
    rows, columns = shape
    if scanning & 0x0F:
        raise UnsupportedError(f"staggered grid (scanning mode {scanning:#04x})")
    if rows * columns > limits.GRID_POINTS:
        raise LimitError(f"{columns} x {rows} is more than {limits.GRID_POINTS:,} grid points")
    north, south = (last[0], first[0]) if scanning & NORTHWARD else (first[0], last[0])
    west, east = (last[1], first[1]) if scanning & WESTWARD else (first[1], last[1])
    if scanning & ALTERNATING:
        # An even number of lines ends on the side where it began, so the increments must give the far side.
        height = increments[0] * (rows - 1)
        width = increments[1] * (columns - 1)
        if north == south:
            north, south = (south + height, south) if scanning & NORTHWARD else (north, north - height)
        if west == east:
            west, east = (east - width, east) if scanning & WESTWARD else (west, west + width)
    if east < west or (east == west and columns > 1):
        east += 360
    are_edges_in_order = -90 <= south <= north <= 90 and west <= east
    do_rows_fit_edges = (north == south) == (rows == 1)
    if not (rows and columns and are_edges_in_order and do_rows_fit_edges):
        raise CorruptError(
            f"no grid of {columns} x {rows} in scanning mode {scanning:#04x} runs from {first} to {last}"
        )
    spec = GridSpec(rows=rows, columns=columns, north=north, south=south, west=west, east=east)
    return Grid(spec, earth, scanning)
