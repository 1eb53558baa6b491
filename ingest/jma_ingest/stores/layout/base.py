"""A layout is the description of one store, from which all of its arrays and Zarr metadata follow.

Each kind of store has its own type of layout, in `stores/<kind>/layout.py`. This module has what all of them
share. A layout never changes: when a store grows, `dataclasses.replace` makes a new one.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from jma_config.values import Model
from jma_ingest import times
from jma_ingest.stores.layout.arrays import ArrayBuilder, padded_chunk
from jma_ingest.stores.layout.axis import TimeAxis
from jma_ingest.zarr_io.array import Array, Attributes

FORMAT_VERSION = 2
"""New stores get this format version. A store keeps the version that it was created with."""
RAIN = "precipitation"
"""The rain of one step is stored under this name."""
TOTAL = "total_precipitation"
"""The rain since the start of the run is stored under this name."""
PROCESSING = "grib_processing"
"""This attribute of a variable says how its values were formed over their period, such as "maximum"."""
FIRST_PERIODS = "grib_first_periods"
"""This attribute sums up the periods in a variable's first file, as `summary_of` in periods.py does."""
NEWEST_COMPLETE_RUN = "newest_complete_run"
"""This root attribute of a forecast's stores has the time of that run, in UTC."""

Labels = dict[str, Sequence[Any] | NDArray[Any]]
"""Labels map the name of a dimension to the values along it."""


class Slot(NamedTuple):
    """A slot is the place of one shard in a store. It is given by labels, which stay when an axis moves."""

    variable: str
    time: int
    """The time is that of the frame, or the start of the run."""
    lead: int | None = None
    shard_number: int = 0
    """The number picks one of that time's shards, in a series or where each level has its own."""

    @property
    def valid_time(self) -> int:
        return self.time + (self.lead or 0)


class Variable(Model):
    attributes: Attributes
    on_levels: bool = False
    has_period: bool = False
    """If this is True, the table `<name>_period` gives the length of each value's interval."""
    dimensions: tuple[str, ...] = ()
    """In a store without a grid, the variable has these dimensions after those of time."""


@dataclass(frozen=True, kw_only=True)
class Layout(ABC):
    """The layouts of all kinds of store have these fields and methods in common."""

    id: str
    """The id is random, and tells a store from one that was deleted and made again."""
    title: str
    time: TimeAxis
    """The store grows along this axis, which has the times of its frames or the starts of its runs."""
    variables: dict[str, Variable] = field(default_factory=dict)
    labels: dict[str, tuple[int, ...] | tuple[str, ...]] = field(default_factory=dict)
    """The labels are the fixed coordinates that no grid gives, such as radar sites or guidance regions."""
    chosen_variables: tuple[str, ...] | None = None
    """The store was created with this value of the setting `select.variables`."""
    synthetic: bool = False
    pruned_before: int | None = None
    version: int = 1
    newest_complete_run: int | None = None
    """Only the root attribute keeps this, since earlier releases refuse an unknown key in a layout's file."""

    is_main_store: ClassVar[bool] = True
    """A main store takes deliveries and has events. Any other is made from a main store."""
    rows_per_chunk: ClassVar[int] = 1024
    """By default, a chunk of a table with several dimensions covers this many positions of the time axis."""

    @property
    @abstractmethod
    def kind(self) -> str:
        """Return the word by which the layout's file names this kind of store."""

    @property
    @abstractmethod
    def time_dimensions(self) -> tuple[str, ...]:
        """Return the dimensions that come first in every array of data."""

    # Finding a slot

    def has_place_for(self, slot: Slot) -> bool:
        """Say whether the store has a slot's variable, and the axes have a place for its time."""
        return slot.variable in self.variables and self.time.has(slot.time)

    def position(self, time: int, lead: int | None = None) -> tuple[int, ...]:
        """Return the indices along the `time_dimensions`."""
        return (self.time.position(time),)

    def slot_at(self, variable: str, position: Sequence[int]) -> Slot:
        """Return the slot at some indices, of which those along the `time_dimensions` are used."""
        return Slot(variable, self.time.time_at(position[0]))

    def is_pruned(self, time: int) -> bool:
        return self.pruned_before is not None and time < self.pruned_before

    # Its arrays

    def arrays(self) -> dict[str, Array]:
        """Return every array of the store, by name."""
        sizes = {self.time_dimensions[0]: self.time.length}
        sizes |= {name: len(values) for name, values in self._dimension_labels().items()}
        builder = ArrayBuilder(sizes, self.rows_per_chunk, self.version)
        arrays = [*self._coordinate_arrays(builder), *self._content_arrays(builder)]
        return {array.name: array for array in arrays}

    def coordinate_chunk(self, array: Array, chunk: Sequence[int]) -> NDArray[Any]:
        """Return one whole chunk of a coordinate.

        Times continue past the end of the axis, so that a chunk of them has to be written only once.
        """
        if not array.dimensions:
            return np.zeros((), array.dtype)
        number = chunk[0]
        length = array.chunks[0]
        if array.dimensions[0] == self.time_dimensions[0]:
            return self.time.time_at(np.arange(number * length, (number + 1) * length))
        values = padded_chunk(self._dimension_labels()[array.name], number, length, array.fill)
        return values.astype(object if array.dtype == "string" else array.dtype)

    def claim_tables(self) -> list[str]:
        """Return the tables beside `present` that have an entry for a time only while it has data."""
        return []

    def root_attributes(self) -> Attributes:
        """Return the attributes of the store as a whole."""
        if self.synthetic:
            source = "SYNTHETIC: generated data in JMA's format"
        else:
            source = "Japan Meteorological Agency deliveries, decoded by jma-ingest"
        attributes: Attributes = {
            "Conventions": "CF-1.11",
            "title": self.title,
            "institution": "Japan Meteorological Agency",
            "source": source,
            "attribution": "出典：気象庁 (Source: Japan Meteorological Agency)",
            "format_version": self.version,
        }
        if self.newest_complete_run is not None and not self.is_pruned(self.newest_complete_run):
            # xarray's times have no zone, and `sel` refuses a text that has one.
            attributes[NEWEST_COMPLETE_RUN] = times.iso(self.newest_complete_run).removesuffix("Z")
        return attributes

    def _dimension_labels(self) -> Labels:
        """Return the values along each dimension but the first. An empty dimension does not exist."""
        return {name: values for name, values in (self._own_labels() | self.labels).items() if len(values)}

    def _own_labels(self) -> Labels:
        """Return the dimensions that follow from the fields of this kind of layout."""
        return {}

    def _coordinate_arrays(self, builder: ArrayBuilder) -> Iterator[Array]:
        for name in builder.sizes:
            yield builder.coordinate(name, (name,))

    @abstractmethod
    def _content_arrays(self, builder: ArrayBuilder) -> Iterator[Array]:
        """Yield the arrays that deliveries fill: `present`, any other tables, and the variables."""

    # Growing

    def is_shaped_like(self, other: "Layout") -> bool:
        """Say whether two layouts agree in all that cannot change once a store exists."""
        return type(self) is type(other)

    def joined_with(self, other: Self) -> Self:
        """Return this layout with the variables and labels of another added. The time axis stays."""
        variables = dict(other.variables)
        for name, variable in self.variables.items():
            variables[name] = _with_newer_attributes(variable, other.variables.get(name))
        return replace(
            self,
            variables=variables,
            labels=other.labels | self.labels,
            synthetic=self.synthetic or other.synthetic,
        )

    def moves_indices_of(self, stored: "Layout") -> bool:
        """Say whether data would have other indices under this layout than under the `stored` one."""
        return (self.time.start, self.time.step) != (stored.time.start, stored.time.step)

    def new_indices(self, stored: Self) -> dict[str, NDArray[Any]]:
        """For each dimension that can move, return where this layout has each index of the `stored` one."""
        moments = stored.time.time_at(np.arange(stored.time.length))
        return {self.time_dimensions[0]: self.time.position(moments)}

    # Its file

    def file_keys(self) -> dict[str, Any]:
        """Return what the layout's file says of it. Keys that this kind does not use get their defaults."""
        return {"kind": self.kind} | {name: getattr(self, name) for name in self._fields_in_file()}

    @classmethod
    def from_file_keys(cls, keys: dict[str, Any]) -> Self:
        """Return the layout that a file describes. Keys that this kind does not use are passed over."""
        return cls(**{name: keys[name] for name in cls._fields_in_file()})

    @classmethod
    def _fields_in_file(cls) -> list[str]:
        return [each.name for each in fields(cls) if each.name != NEWEST_COMPLETE_RUN]


AnyLayout = TypeVar("AnyLayout", bound=Layout)
Layouts = dict[str, Layout | None]
"""The name of each store maps to its layout, or to None if the store does not exist."""


def _with_newer_attributes(stored: Variable, offered: Variable | None) -> Variable:
    """Give a stored variable the catalog's present comment, and any note of its meaning that it lacks."""
    if offered is None:
        return stored
    newer = {
        key: value
        for key, value in offered.attributes.items()
        if key == "comment" or (key in (PROCESSING, FIRST_PERIODS) and key not in stored.attributes)
    }
    if newer.items() <= stored.attributes.items():
        return stored
    return stored.model_copy(update={"attributes": stored.attributes | newer})
