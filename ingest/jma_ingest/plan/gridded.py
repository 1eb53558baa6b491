"""Plan a GRIB document for one store. Every field gets a place of its own, or the document is refused.

A field's meaning gives its slot, which is one shard, and its layer, which is one level within that shard. Its
member and its grid then say which part of the layer it fills. A file can have tens of thousands of fields but
few distinct meanings and grids, so each of those is worked out only once.
"""

import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jma_config.catalog import Catalog, Product
from jma_config.values import format_duration
from jma_ingest import grids, limits, times
from jma_ingest.errors import CorruptError, DeliveryError, LimitError, MisfitError
from jma_ingest.formats.grib.field import Field, Grid, Meaning
from jma_ingest.grids import Window
from jma_ingest.plan.axes import lead_axis, time_axis
from jma_ingest.plan.geometry import is_chosen, new_geometry
from jma_ingest.plan.naming import Named, looks_like_running_total
from jma_ingest.plan.telling_apart import NamesInUse, name_fields, warn_of_doubtful_names
from jma_ingest.stores.layout.base import RAIN, TOTAL, Layout, Slot, Variable
from jma_ingest.stores.layout.by_run import leads_of
from jma_ingest.stores.layout.gridded import GriddedLayout
from jma_ingest.stores.names import product_of
from jma_ingest.stores.observations.layout import ObservationsLayout
from jma_ingest.stores.runs.layout import RunsLayout
from jma_ingest.stores.writing.update import ShardUpdate, Update
from jma_ingest.zarr_io.geometry import Geometry
from jma_ingest.zarr_io.shard import ShardLabels

log = logging.getLogger(__name__)


class Piece(NamedTuple):
    """A piece is a field together with the part of a layer that it fills."""

    field: Field
    member: int
    """The field's ensemble member has this index in the shard."""
    window: Window
    """The field covers these cells of the product's grid."""


Layers = list[list[Piece]]
"""The pieces of one shard are grouped into a list for each of its levels."""


class Plan(NamedTuple):
    """A plan says what one document changes in one store, and which fields go into each shard."""

    update: Update
    pieces: dict[Slot, Layers]
    stems: dict[str, str]
    """Each variable's name maps to the name that the settings give its parameter."""


class _SiteStatus(NamedTuple):
    """The radar sites' status words are stored in these arrays, along a dimension with these labels."""

    arrays: tuple[str, ...]
    labels: dict[str, tuple[int, ...] | tuple[str, ...]]


class GriddedPlanner:
    """A planner serves one document and one store. It collects what it finds, so it cannot be used again."""

    def __init__(
        self, store: str, product: Product, stored: Layout | None, catalog: Catalog, in_use: NamesInUse
    ) -> None:
        if not isinstance(stored, GriddedLayout | None):
            raise MisfitError(f"{store} was created with another kind, grid, members or levels")
        self._store = store
        self._product = product
        self._stored = stored
        self._catalog = catalog
        self._in_use = in_use
        self._entry = f"products.{product_of(store)}"
        self._variables: dict[str, Variable] = {}
        self._pieces: dict[Slot, Layers] = {}
        self._first_meanings: dict[Slot, Meaning] = {}
        """Each slot's shard is labelled from the meaning of its first field, which is kept here."""

    def plan(self, fields: Sequence[Field], precedence: int, version: int) -> Plan | None:
        """Return the plan for these fields, or None if the selection keeps none of them.

        `version` is the format version that a new store gets.
        """
        geometry: Geometry | None
        if self._stored:
            geometry = self._stored.geometry
        else:
            geometry = new_geometry(self._store, self._product, fields, version)
        if geometry is None:
            return None
        # Fields share their Meaning and Grid objects, and hashing those by value would double the time taken.
        meanings = {id(field.meaning): field.meaning for field in fields}
        running_total = self._product.rain == "running total"
        named = name_fields(meanings.values(), self._catalog, self._in_use, running_total=running_total)
        self._assign(geometry, fields, named)
        pieces = {slot: layers for slot, layers in self._pieces.items() if any(layers)}
        if not pieces:
            return None
        shards = [self._shard(geometry, slot, layers, precedence) for slot, layers in pieces.items()]
        self._warn_of_unknown({entry.name for entry in named.values() if not entry.known})
        warn_of_doubtful_names(self._store, named, self._variables.keys(), self._in_use)
        layout = self._layout(geometry, shards, fields)
        self._warn_of_totals_as_steps(layout)
        stems = {entry.name: entry.stem for entry in named.values()}
        return Plan(Update(self._store, layout, shards), pieces, stems)

    def _assign(self, geometry: Geometry, fields: Sequence[Field], named: dict[Meaning, Named]) -> None:
        """Give each chosen field its layer of a shard, its member and its window."""
        labels: Sequence[int | None] = geometry.members or (None,)
        members = {member: index for index, member in enumerate(labels)}
        layers: dict[int, list[Piece] | None] = {}
        windows: dict[int, Window] = {}
        for field in fields:
            try:
                if id(field.meaning) not in layers:
                    layers[id(field.meaning)] = self._layer_for(geometry, field.meaning, named[field.meaning])
                if id(field.grid) not in windows:
                    windows[id(field.grid)] = self._place(geometry, field.grid)
                layer = layers[id(field.meaning)]
                if layer is not None:
                    if field.member in members:
                        layer.append(Piece(field, members[field.member], windows[id(field.grid)]))
                    elif field.member not in geometry.all_members:
                        raise self._no_such_member(geometry, field.member)
            except DeliveryError as error:
                raise error.at(field.number, field.data.offset) from None

    def _warn_of_unknown(self, unknown: set[str]) -> None:
        for name in sorted(unknown & self._variables.keys()):
            if not self._stored or name not in self._stored.variables:
                log.warning(
                    "%s: unknown parameter stored as %s; a [parameters] entry can name it", self._store, name
                )

    def _warn_of_totals_as_steps(self, layout: Layout) -> None:
        """Warn if running totals are about to be stored as rain per step.

        An entry that was drafted from a file without rain does not say which kind the product sends.
        """
        rain = [meaning for slot, meaning in self._first_meanings.items() if slot.variable == RAIN]
        first_lead = min((lead for lead in leads_of(layout) if lead > 0), default=0)
        if looks_like_running_total(rain) and any(meaning.lead > first_lead for meaning in rain):
            log.warning(
                "%s: the rain seems to count from the start of the run, so `precipitation` must not be added "
                'up; set %s.rain = "running total" and load the files into a new store',
                self._store,
                self._entry,
            )

    def _layer_for(self, geometry: Geometry, meaning: Meaning, named: Named) -> list[Piece] | None:
        """Return the layer that collects the fields of this meaning, or None if they are not selected."""
        if not is_chosen(self._product, named.name):
            return None
        variable = self._variable(meaning, named)
        shard_number, layer = geometry.shard_and_layer(self._level_index(geometry, meaning))
        slot = self._slot(named.name, meaning, shard_number)
        if self._first_meanings.setdefault(slot, meaning).period != meaning.period:
            raise MisfitError(f"two fields for one slot: {named.name} over periods of different lengths")
        if slot not in self._pieces:
            self._pieces[slot] = [[] for _ in range(geometry.layers(variable.on_levels))]
        return self._pieces[slot][layer]

    def _level_index(self, geometry: Geometry, meaning: Meaning) -> int:
        if meaning.pressure is None:
            return 0
        if meaning.pressure not in geometry.levels:
            held = ", ".join(f"{level:g}" for level in geometry.levels) or "no levels"
            raise self._misfit(f"{meaning.pressure:g} hPa is not in {self._store} ({held})", "levels")
        return geometry.levels.index(meaning.pressure)

    def _slot(self, variable: str, meaning: Meaning, shard_number: int) -> Slot:
        if self._product.kind == "forecast":
            return Slot(variable, meaning.reference_time, meaning.lead, shard_number)
        if meaning.lead != 0:
            valid, reference = times.iso(meaning.valid_time), times.iso(meaning.reference_time)
            raise self._misfit(f"an observation made at {reference} cannot be valid at {valid}", "kind")
        return Slot(variable, meaning.valid_time, None, shard_number)

    def _variable(self, meaning: Meaning, named: Named) -> Variable:
        """Return the variable that holds this meaning, as the first field of that name described it."""
        attributes = named.attributes
        if comment := self._product.comments.get(named.name):
            attributes = attributes | {"comment": comment}
        has_period = False
        if named.name == TOTAL and self._product.rain == "running total":
            self._check_is_running_total(meaning)
        elif meaning.period is not None:
            has_period = named.name == RAIN or (self._product.kind == "forecast" and not named.period_in_name)
            if not has_period:
                attributes = attributes | {"period_seconds": meaning.period}
        variable = Variable(
            attributes=attributes, on_levels=meaning.pressure is not None, has_period=has_period
        )
        first = self._variables.setdefault(named.name, variable)
        if first.has_period != has_period or first.attributes.get("units") != attributes.get("units"):
            raise MisfitError(f"two different quantities would both be stored as {named.name}")
        if len(self._variables) > limits.VARIABLES:
            raise LimitError(f"more than {limits.VARIABLES:,} variables")
        return first

    def _check_is_running_total(self, meaning: Meaning) -> None:
        if meaning.period not in (meaning.lead, None):  # The one-month files state no interval.
            span = f"{format_duration(meaning.period or 0)} at a lead of {format_duration(meaning.lead)}"
            raise self._misfit(
                f"the rain covers {span}, so it is not a total since the start of the run", "rain"
            )

    def _place(self, geometry: Geometry, grid: Grid) -> Window:
        """Return the cells of the store's grid that a field's grid covers, and raise if it does not fit."""
        window = grids.place(grid.spec, geometry.grid, coarser=self._product.mosaic)
        if window is None:
            found, held = grids.describe(grid.spec), grids.describe(geometry.grid)
            raise self._misfit(f"the grid, {found}, is not that of {self._store}, {held}", "grid")
        return window

    def _no_such_member(self, geometry: Geometry, member: int | None) -> MisfitError:
        held = geometry.all_members
        has = f"members {held[0]} to {held[-1]}" if held else "no members"
        what = "a field without a member" if member is None else f"member {member}"
        return self._misfit(f"{what} has no place in {self._store}, which has {has}", "members")

    def _misfit(self, cause: str, key: str) -> MisfitError:
        """Return an error that gives its cause, and what to do about the setting `key` of the product."""
        remedies = [f"if the file is right, set {self._entry}.{key}"]
        if key in ("grid", "levels", "members"):
            draft = "if JMA has changed the product, `jma-ingest inspect --suggest` drafts a second entry"
            remedies = [draft] if self._stored else [*remedies, draft]
        elif self._stored:
            remedies[0] += " in a second entry that `follows` it"
        return MisfitError("; ".join([cause, *remedies]))

    def _shard(self, geometry: Geometry, slot: Slot, layers: Layers, precedence: int) -> ShardUpdate:
        """Describe the shard that these pieces make, and raise if two of them overlap."""
        precedences = np.zeros((len(layers), geometry.depth), np.int64)
        for level, pieces in enumerate(layers):
            members = [piece.member for piece in pieces]
            if len(set(members)) < len(members):
                _check_apart(slot, pieces)
            precedences[level, members] = precedence
        first = self._first_meanings[slot]
        return ShardUpdate(
            slot, precedences, ShardLabels(slot.time, slot.lead, first.period, first.status_words)
        )

    def _layout(self, geometry: Geometry, shards: list[ShardUpdate], fields: Sequence[Field]) -> Layout:
        """Return the layout that the store would have if this file were its only one."""
        product = self._product
        derives_rain = product.rain == "running total" and is_chosen(product, RAIN)
        variables = self._variables_of(shards, derives_rain)
        status = self._site_status(shards)
        earth = fields[0].grid.earth
        if self._stored and self._stored.earth != earth:
            log.warning("%s: a file has another earth shape than the store's grid mapping", self._store)
        shared: dict[str, Any] = {
            "id": "",
            "title": product.title or self._store,
            "time": time_axis(self._store, product, self._stored, {shard.slot.time for shard in shards}),
            "geometry": geometry,
            "earth": earth,
            "variables": variables,
            "elements": self._elements(variables, derives_rain),
            "labels": status.labels,
            "status": status.arrays,
            "chosen_variables": product.select.variables,
            "synthetic": fields[0].meaning.synthetic,
            "version": geometry.version,
        }
        if product.kind == "observation":
            return ObservationsLayout(**shared)
        return RunsLayout(
            **shared,
            leads=lead_axis(product, {shard.slot.lead for shard in shards if shard.slot.lead is not None}),
            rain_steps=product.leads if derives_rain else (),
            has_latest=product.latest,
        )

    def _variables_of(self, shards: list[ShardUpdate], derives_rain: bool) -> dict[str, Variable]:
        """Return the variables that the shards fill, and rain per step if that is derived from them."""
        names = sorted({shard.slot.variable for shard in shards})
        variables = {name: self._variables[name] for name in names}
        if derives_rain and TOTAL in variables:
            step = variables[TOTAL].attributes | {"long_name": "Precipitation", "japanese_name": "降水量"}
            variables[RAIN] = Variable(attributes=step, has_period=True)
        return variables

    def _elements(self, variables: dict[str, Variable], derives_rain: bool) -> tuple[str, ...]:
        """Return the names of the variables that the product should have, and then the file's other ones."""
        expected = [name for name in self._product.variables if is_chosen(self._product, name)]
        if derives_rain:
            expected.append(RAIN)
        return tuple(dict.fromkeys([*expected, *variables]))

    def _site_status(self, shards: list[ShardUpdate]) -> _SiteStatus:
        """Return how the status words are stored: by site if the catalog names them, or else as they are."""
        if not any(shard.labels.status_words for shard in shards):
            return _SiteStatus((), {})
        if self._product.site_words:
            return _SiteStatus(self._product.site_words, {"site": self._catalog.sites})
        return _SiteStatus(("status_words",), {"word": (1, 2, 3)})


def cells_per_value(piece: Piece) -> int:
    """Return how many cells of the store's grid each value of a piece covers."""
    return piece.window.rows * piece.window.columns // piece.field.grid.points


def _check_apart(slot: Slot, pieces: list[Piece]) -> None:
    """Raise CorruptError if two pieces of a layer overlap that have the same member and resolution.

    Fields may share a layer only as tiles: side by side, or one finer than the other. To avoid comparing
    every pair, the pieces are sorted into groups of one member and resolution, and by their top row within
    each. A piece is then compared only with the later ones of its group that start above its bottom.
    """
    ordered = sorted(pieces, key=lambda piece: (piece.member, cells_per_value(piece), piece.window))
    group_keys = np.array([(piece.member, cells_per_value(piece)) for piece in ordered])
    starts_group = (group_keys[1:] != group_keys[:-1]).any(axis=1)
    group = np.cumsum(np.r_[0, starts_group])
    top, left, rows, columns = np.array([piece.window for piece in ordered]).T
    if pieces[0].field.meaning.edition == 1:  # GRIB1 comes by hemisphere, and both have the equator.
        rows = np.maximum(rows - 1, 1)
    group_and_top = group * 2**32 + top
    for index, stop in enumerate(np.searchsorted(group_and_top, group_and_top + rows).tolist()):
        later = slice(index + 1, stop)
        clashes = (left[later] < left[index] + columns[index]) & (left[index] < left[later] + columns[later])
        if clashes.any():
            raise _overlap_error(slot, ordered[index].field, ordered[index + 1 + clashes.argmax()].field)


def _overlap_error(slot: Slot, one: Field, other: Field) -> CorruptError:
    """Return the error for two fields that overlap, which points at the later one in the file."""
    first, second = sorted((one, other), key=lambda field: field.number)
    member = "" if first.member is None else f", member {first.member}"
    return CorruptError(
        f"two fields for one slot: field {first.number} also holds {slot.variable} at "
        f"{times.iso(first.meaning.valid_time)}{member}; remove one and deliver it again",
        second.number,
        second.data.offset,
    )
