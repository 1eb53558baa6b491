"""Planning a GRIB file for one store: every field gets a slot of its own, or the file is refused."""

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
from jma_ingest.plan.naming import Named, looks_like_running_total, name_fields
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
    field: Field
    member: int
    """Its index in the shard."""
    window: Window
    """The cells of the product's grid that it covers."""


Layers = list[list[Piece]]
"""The pieces of one shard, for each of its levels."""


class Plan(NamedTuple):
    update: Update
    pieces: dict[Slot, Layers]
    stems: dict[str, str]
    """For each variable, the name that the settings give its parameter."""


class _Target(NamedTuple):
    slot: Slot
    layer: list[Piece]


class GriddedPlanner:
    def __init__(self, store: str, product: Product, stored: Layout | None, catalog: Catalog) -> None:
        if not isinstance(stored, GriddedLayout | None):
            raise MisfitError(f"{store} was created with another kind, grid, members or levels")
        self._store, self._product, self._stored, self._catalog = store, product, stored, catalog
        self._entry = f"products.{product_of(store)}"
        self._variables: dict[str, Variable] = {}
        self._pieces: dict[Slot, Layers] = {}
        self._first: dict[Slot, Meaning] = {}

    def plan(self, fields: Sequence[Field], precedence: int, version: int) -> Plan | None:
        """None if the selection keeps nothing of these fields. `version` is for a new store."""
        geometry = (
            self._stored.geometry
            if self._stored
            else new_geometry(self._store, self._product, fields, version)
        )
        if geometry is None:
            return None
        # Fields share their Meaning and Grid objects, and hashing those by value would double the time taken.
        meanings = {id(field.meaning): field.meaning for field in fields}
        named = name_fields(
            meanings.values(), self._catalog, running_total=self._product.rain == "running total"
        )
        self._assign(geometry, fields, named)
        pieces = {slot: layers for slot, layers in self._pieces.items() if any(layers)}
        if not pieces:
            return None
        shards = [self._shard(geometry, slot, layers, precedence) for slot, layers in pieces.items()]
        self._warn_of_unknown({entry.name for entry in named.values() if not entry.known})
        layout = self._layout(geometry, shards, fields)
        self._warn_of_totals_as_steps(layout)
        return Plan(
            Update(self._store, layout, shards), pieces, {entry.name: entry.stem for entry in named.values()}
        )

    def _assign(self, geometry: Geometry, fields: Sequence[Field], named: dict[Meaning, Named]) -> None:
        """Give each chosen field its layer of a shard, its member and its window."""
        labels: Sequence[int | None] = geometry.members or (None,)
        members = {member: index for index, member in enumerate(labels)}
        targets: dict[int, _Target | None] = {}
        windows: dict[int, Window] = {}
        for field in fields:
            try:
                if id(field.meaning) not in targets:
                    targets[id(field.meaning)] = self._target(geometry, field.meaning, named[field.meaning])
                if id(field.grid) not in windows:
                    windows[id(field.grid)] = self._place(geometry, field.grid)
                if target := targets[id(field.meaning)]:
                    if field.member in members:
                        target.layer.append(Piece(field, members[field.member], windows[id(field.grid)]))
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
        """An entry that was drafted from a file without rain does not say which kind the product sends."""
        rain = [meaning for slot, meaning in self._first.items() if slot.variable == RAIN]
        first_lead = min((lead for lead in leads_of(layout) if lead > 0), default=0)
        if looks_like_running_total(rain) and any(meaning.lead > first_lead for meaning in rain):
            log.warning(
                "%s: the rain seems to count from the start of the run, so `precipitation` must not be added "
                'up; set %s.rain = "running total" and load the files into a new store',
                self._store,
                self._entry,
            )

    def _target(self, geometry: Geometry, meaning: Meaning, named: Named) -> _Target | None:
        if not is_chosen(self._product, named.name):
            return None
        variable = self._variable(meaning, named)
        level = 0
        if meaning.pressure is not None:
            if meaning.pressure not in geometry.levels:
                held = ", ".join(f"{level:g}" for level in geometry.levels) or "no levels"
                raise self._misfit(f"{meaning.pressure:g} hPa is not in {self._store} ({held})", "levels")
            level = geometry.levels.index(meaning.pressure)
        shard_number, layer = geometry.shard_and_layer(level)
        if self._product.kind == "forecast":
            slot = Slot(named.name, meaning.reference_time, meaning.lead, shard_number)
        elif meaning.lead == 0:
            slot = Slot(named.name, meaning.valid_time, None, shard_number)
        else:
            valid, reference = times.iso(meaning.valid_time), times.iso(meaning.reference_time)
            raise self._misfit(f"an observation made at {reference} cannot be valid at {valid}", "kind")
        if self._first.setdefault(slot, meaning).period != meaning.period:
            raise MisfitError(f"two fields for one slot: {named.name} over periods of different lengths")
        return _Target(
            slot,
            self._pieces.setdefault(slot, [[] for _ in range(geometry.layers(variable.on_levels))])[layer],
        )

    def _variable(self, meaning: Meaning, named: Named) -> Variable:
        attributes, has_period = named.attributes, False
        if comment := self._product.comments.get(named.name):
            attributes = attributes | {"comment": comment}
        if named.name == TOTAL and self._product.rain == "running total":
            if meaning.period not in (meaning.lead, None):  # the one-month files state no interval
                span = f"{format_duration(meaning.period or 0)} at a lead of {format_duration(meaning.lead)}"
                raise self._misfit(
                    f"the rain covers {span}, so it is not a total since the start of the run", "rain"
                )
        elif meaning.period is not None:
            has_period = named.name == RAIN or (self._product.kind == "forecast" and not named.period_in_name)
            attributes = attributes if has_period else attributes | {"period_seconds": meaning.period}
        variable = Variable(
            attributes=attributes, on_levels=meaning.pressure is not None, has_period=has_period
        )
        first = self._variables.setdefault(named.name, variable)
        if first.has_period != has_period or first.attributes.get("units") != attributes.get("units"):
            raise MisfitError(f"two different quantities would both be stored as {named.name}")
        if len(self._variables) > limits.VARIABLES:
            raise LimitError(f"more than {limits.VARIABLES:,} variables")
        return first

    def _place(self, geometry: Geometry, grid: Grid) -> Window:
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
        remedies = [f"if the file is right, set {self._entry}.{key}"]
        if key in ("grid", "levels", "members"):
            draft = "if JMA has changed the product, `jma-ingest inspect --suggest` drafts a second entry"
            remedies = [draft] if self._stored else [*remedies, draft]
        elif self._stored:
            remedies[0] += " in a second entry that `follows` it"
        return MisfitError("; ".join([cause, *remedies]))

    def _shard(self, geometry: Geometry, slot: Slot, layers: Layers, precedence: int) -> ShardUpdate:
        precedences = np.zeros((len(layers), geometry.depth), np.int64)
        for level, pieces in enumerate(layers):
            members = [piece.member for piece in pieces]
            if len(set(members)) < len(members):
                _check_apart(slot, pieces)
            precedences[level, members] = precedence
        first = self._first[slot]
        return ShardUpdate(
            slot, precedences, ShardLabels(slot.time, slot.lead, first.period, first.status_words)
        )

    def _layout(self, geometry: Geometry, shards: list[ShardUpdate], fields: Sequence[Field]) -> Layout:
        product = self._product
        variables = {
            name: self._variables[name] for name in sorted({shard.slot.variable for shard in shards})
        }
        derives_rain = product.rain == "running total" and is_chosen(product, RAIN)
        if derives_rain and TOTAL in variables:
            step = variables[TOTAL].attributes | {"long_name": "Precipitation", "japanese_name": "降水量"}
            variables[RAIN] = Variable(attributes=step, has_period=True)
        expected = [name for name in product.variables if is_chosen(product, name)] + [RAIN] * derives_rain
        status: tuple[str, ...] = ()
        labels: dict[str, tuple[int, ...] | tuple[str, ...]] = {}
        if any(shard.labels.status_words for shard in shards):
            status = product.site_words or ("status_words",)
            labels = {"site": self._catalog.sites} if product.site_words else {"word": (1, 2, 3)}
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
            "elements": tuple(dict.fromkeys([*expected, *variables])),
            "labels": labels,
            "status": status,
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


def cells_per_value(piece: Piece) -> int:
    return piece.window.rows * piece.window.columns // piece.field.grid.points


def _check_apart(slot: Slot, pieces: list[Piece]) -> None:
    """Fields may share a slot only as tiles: side by side, or one finer than the other."""
    ordered = sorted(pieces, key=lambda piece: (piece.member, cells_per_value(piece), piece.window))
    kinds = np.array([(piece.member, cells_per_value(piece)) for piece in ordered])
    top, left, rows, columns = np.array([piece.window for piece in ordered]).T
    kind = np.cumsum(np.r_[0, (kinds[1:] != kinds[:-1]).any(axis=1)])
    order = kind * 2**32 + top
    if pieces[0].field.meaning.edition == 1:  # sent by hemisphere, each with the equator
        rows = np.maximum(rows - 1, 1)
    for index, stop in enumerate(np.searchsorted(order, order + rows).tolist()):
        later = slice(index + 1, stop)  # of the same kind, and starting above this piece's bottom
        clashes = (left[later] < left[index] + columns[index]) & (left[index] < left[later] + columns[later])
        if clashes.any():
            first, second = sorted(
                (ordered[index].field, ordered[index + 1 + clashes.argmax()].field), key=lambda f: f.number
            )
            member = "" if first.member is None else f", member {first.member}"
            raise CorruptError(
                f"two fields for one slot: field {first.number} also holds {slot.variable} at "
                f"{times.iso(first.meaning.valid_time)}{member}; remove one and deliver it again",
                second.number,
                second.data.offset,
            )
