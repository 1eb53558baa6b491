"""What the headers say about one field. Nothing here depends on the GRIB edition."""

from typing import NamedTuple

from jma_config.catalog import GridSpec
from jma_ingest import limits
from jma_ingest.errors import CorruptError, LimitError, UnsupportedError
from jma_ingest.grids import Earth
from jma_kernels.complex_packing import Groups
from jma_kernels.types import Floats, Scaling

# Flag table 3.4
WESTWARD, NORTHWARD, BY_COLUMN, ALTERNATING = 0x80, 0x40, 0x20, 0x10
# Code table 4.5
GROUND, ISOBARIC, SEA_LEVEL, ABOVE_GROUND, NO_SURFACE = 1, 100, 101, 103, 255


class Grid(NamedTuple):
    spec: GridSpec
    earth: Earth
    scanning: int

    @property
    def points(self) -> int:
        return self.spec.rows * self.spec.columns


class Surface(NamedTuple):
    type: int
    value: float | None


class Meaning(NamedTuple):
    """All that identifies a field except its member. The members of an ensemble share one."""

    edition: int
    codes: tuple[int, ...]
    """GRIB2: discipline, category, number. GRIB1: centre, table version, number."""
    template: int | None
    reference_time: int
    valid_time: int
    surface: Surface
    second_surface: Surface | None = None
    period: int | None = None
    method: str = ""
    """The CF cell method over the period."""
    statistic: str = ""
    """What is derived from an ensemble: "mean", "spread", "probability_above_1"."""
    test: bool = False
    synthetic: bool = False
    status_words: tuple[int, ...] = ()

    @property
    def lead(self) -> int:
        return self.valid_time - self.reference_time

    @property
    def pressure(self) -> float | None:
        """In hPa, if the field lies on one pressure level."""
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
    number: int
    """From 1, in file order."""
    meaning: Meaning
    member: int | None
    grid: Grid
    packing: Packing
    scaling: Scaling
    values: int
    """How many are packed: fewer than the grid's points under a bitmap."""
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
    """A grid from its first and last points in scanning order. Pairs are (latitude, longitude)."""
    rows, columns = shape
    if scanning & 0x0F:
        raise UnsupportedError(f"staggered grid (scanning mode {scanning:#04x})")
    if rows * columns > limits.GRID_POINTS:
        raise LimitError(f"{columns} x {rows} is more than {limits.GRID_POINTS:,} grid points")
    north, south = (last[0], first[0]) if scanning & NORTHWARD else (first[0], last[0])
    west, east = (last[1], first[1]) if scanning & WESTWARD else (first[1], last[1])
    if scanning & ALTERNATING:  # an even number of lines ends on the side where it began
        height, width = increments[0] * (rows - 1), increments[1] * (columns - 1)
        if north == south:
            north, south = (south + height, south) if scanning & NORTHWARD else (north, north - height)
        if west == east:
            west, east = (east - width, east) if scanning & WESTWARD else (west, west + width)
    if east < west or (east == west and columns > 1):
        east += 360
    if not (rows and columns and -90 <= south <= north <= 90 and west <= east) or (north == south) != (
        rows == 1
    ):
        raise CorruptError(
            f"no grid of {columns} x {rows} in scanning mode {scanning:#04x} runs from {first} to {last}"
        )
    spec = GridSpec(rows=rows, columns=columns, north=north, south=south, west=west, east=east)
    return Grid(spec, earth, scanning)
