"""The catalog describes what JMA delivers: the products, and the parameters in them.

It starts from the TOML files of this package, and `catalog_with` lays the user's own entries over those.

An upgrade must not take files or names away from entries that a user wrote before it. So the products and
parameters that were packaged after the first release are marked as "later", and give way to the user's.
"""

import fnmatch
import re
import tomllib
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from jma_config.reach import Reach, SentOnly
from jma_config.values import (
    Interval,
    Leads,
    Members,
    Model,
    Moment,
    Name,
    SettingsError,
    merged,
    parse_moment,
)


class GridSpec(Model):
    """A regular grid is given by its size and the centres of its corner cells."""

    rows: int = Field(gt=0)
    columns: int = Field(gt=0)
    north: float = Field(ge=-90, le=90)
    south: float = Field(ge=-90, le=90)
    west: float
    east: float

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.north < self.south or self.east < self.west:
            raise ValueError("north must not be below south, nor east below west")
        return self


def _named_grid(grid: object) -> object:
    """Replace the name of a built-in grid with its table. Leave anything else alone."""
    if not isinstance(grid, str):
        return grid
    grids = _packaged()["grids"]
    if grid not in grids:
        raise ValueError(
            f"no built-in grid is called {grid!r}; choose from {', '.join(grids)}, or give a table"
        )
    return grids[grid]


class Box(Model):
    north: float = Field(ge=-90, le=90)
    south: float = Field(ge=-90, le=90)
    west: float = Field(ge=0, le=360)
    east: float = Field(ge=0, le=360)

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.north <= self.south or self.east <= self.west:
            raise ValueError("north must be above south, and east above west")
        return self


def _sorted_once_each(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(sorted(set(names)))


class Selection(Model):
    """A selection says how much of a product to keep. What it does not mention is kept whole."""

    variables: Annotated[tuple[Name, ...], AfterValidator(_sorted_once_each)] | None = None
    """Only these variables are stored. Choosing `precipitation` also keeps the totals that it is derived
    from.
    """
    members: Members | None = None
    """Only these members of an ensemble are stored. Give a list, or a range such as `"-5..5"`."""
    box: Box | None = None
    """Only the cells whose centres lie in this box are stored. It is a table of `south`, `north`, `west` and
    `east`, in degrees. Longitudes run from 0 to 360, so unlike `--box` it cannot cross the Greenwich
    meridian.
    """


Codes = Annotated[str, Field(pattern=r"^\d{1,3}/\d{1,3}/\d{1,3}$")]
"""A GRIB2 parameter is identified as "discipline/category/number", such as "0/1/8"."""


class Product(Model):
    """An entry of the catalog describes one store, and the files that feed it."""

    title: str = ""
    """The title in the store's attributes. By default it is the store's name."""
    files: tuple[str, ...] = Field(min_length=1)
    """A list of patterns for the part of a file's name after `Z__C_RJTD_<time>_`. They may use `*`, `?` and
    `[0-9]`, and letter case does not matter. Two products may [share a
    file](adding-products.md#one-file-for-two-stores).
    """
    exclude: tuple[str, ...] = ()
    """Patterns for names to leave out, although `files` matches them. If you give a built-in product your own
    `files`, its built-in `exclude` no longer applies.
    """
    name_time: Literal["data", "delivery"] = "data"
    """What the time in a file's name means. With `data`, it is checked against the time of the data. With
    `delivery`, it is the time of delivery, and is not checked.
    """
    kind: Literal["observation", "forecast", "guidance"]
    """Either `observation` or `forecast`. The built-in one-month guidance has a kind of its own, `guidance`.
    """
    step: Interval
    """The time between two frames or runs on the store's time axis, which counts from midnight UTC."""
    offset: Interval | None = None
    """Shifts the time axis. With `step = "12h"` and `offset = "6h"`, the times are 06:00 and 18:00 UTC."""
    grid: Annotated[GridSpec | None, BeforeValidator(_named_grid)] = None
    """The name of a [built-in grid](../config/jma_config/products.toml), such as `"mesh_1km"`, or a table of
    `rows`, `columns`, `north`, `south`, `west` and `east`. The last four are the centres of the corner cells,
    in degrees. By default the first delivery decides the grid.
    """
    leads: Leads = ()
    """The leads of a forecast, such as `["0h..132h by 1h", "135h..264h by 3h"]`. Other leads are added as
    they arrive.
    """
    members: Members = ()
    """The members of an ensemble, as a list or as a range such as `"-25..25"`."""
    levels: tuple[float, ...] | Literal["first delivery"] = ()
    """A list of the pressure levels in hPa, or `"first delivery"` to take them from the first file."""
    variables: tuple[Name, ...] = ()
    """The variables that a [complete run](events.md#when-a-run-is-complete) has, in the order of the
    `element` axis. Other variables are stored too. The list also [fixes names in
    advance](adding-products.md#several-quantities-under-one-code).
    """
    comments: dict[Name, str] = {}  # noqa: RUF012
    """A table that gives variables a `comment` attribute, for what users must know about their values in this
    product.
    """
    same_as: dict[Codes, Codes] = {}  # noqa: RUF012
    """A table of GRIB codes that stand for another parameter in this product. With
    `same_as."0/1/52" = "0/1/8"`, the fields with the code 0/1/52 are stored as `precipitation`.
    """
    latest: bool = True
    """Whether a forecast also gets a `_latest` store, which is its [view by valid
    time](stores.md#the-view-by-valid-time).
    """
    series: bool = False
    """Whether a [series store](series.md) is kept up to date for this product."""
    rain: Literal["per step", "running total"] = "per step"
    """How the files give rain (the code 0/1/8): `per step`, or `running total` if it counts from the start of
    the run. A running total needs `leads`.
    """
    mosaic: bool = False
    """Give `true` if the fields are pieces of the grid, some of which may be coarser than the grid. Where
    pieces overlap, the finer one is used.
    """
    file_per_level: bool = False
    """Give `true` if each level comes in a file of its own."""
    site_words: tuple[Literal["radar_status", "calibration_status"], ...] = ()
    """A list of the status words to decode for each radar site, out of `radar_status` and
    `calibration_status`.
    """
    every: Interval | None = None
    """How often the product is sent. [default: `step`]"""
    due: Interval | None = None
    """How long after its own time a frame or run should have arrived. Without it, the product is never
    reported as late.
    """
    reach: Reach = {}  # noqa: RUF012
    """The last lead of a [complete run](events.md#when-a-run-is-complete), such as `"39h"`. If that depends
    on the run's hour in UTC, give a table such as `{ "00" = "264h", "12" = "432h" }`.
    """
    built_in_reach: Reach = {}  # noqa: RUF012
    """The catalog's reach counts only if the user gives none, and there are too few earlier runs to go by."""
    sent_only: dict[Name, SentOnly] = {}  # noqa: RUF012
    """Names the variables that a complete run has only on some `levels` or at some `leads`, as in
    `sent_only.relative_humidity.levels = [850, 500]` or `sent_only.precipitation_error_class.leads = ["0h"]`.
    """
    sent_members: Members = ()
    """The members that a complete run has, if they are only some of `members`."""
    start: Moment | None = None
    """The time at which this product's store begins when it is created. It replaces the general `start`."""
    retain: Interval | None = None
    """[How long the data is kept](scale.md#retention), such as `"90d"`. By default it is kept for ever."""
    select: Selection = Selection()
    """This product's own [selection](#taking-less)."""
    follows: Name | None = None
    """The entry that this one [takes over from](adding-products.md#when-jma-changes-a-product) at the time
    `since`. The keys that you leave out are inherited, except `start`, and an `until` that has passed by
    then. Selecting the old product selects the new one too.
    """
    since: Moment | None = None
    """A file is taken only if the time in its name is this time or later."""
    until: Moment | None = None
    """A file is taken only if the time in its name is before this time."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.kind == "observation" and (self.leads or self.members or self.rain != "per step"):
            raise ValueError("an observation has no leads, members or running total")
        if self.reach and self.kind != "forecast":
            raise ValueError('only a product of the kind "forecast" has a `reach`')
        if self.rain == "running total" and not self.leads:
            raise ValueError("a running total needs `leads`, which say where each step begins")
        has_latest_view = self.kind == "forecast" and self.latest
        if self.series and self.kind != "observation" and not has_latest_view:
            raise ValueError("only observations and views by valid time can have a series")
        if self.kind == "guidance" and self.name_time != "data":
            raise ValueError("guidance has the hour of its run only in its name")
        if self.follows and not self.since:
            raise ValueError("`follows` needs `since`, the time of the first file that this entry takes")
        if self.step % 60 or (self.offset or 0) % 60 or any(lead % 60 for lead in self.leads):
            raise ValueError("step, offset and leads must be whole minutes")
        return self

    @property
    def is_shaped_by_first_delivery(self) -> bool:
        """Tell whether the first delivery decides the store's grid or levels."""
        return self.kind != "guidance" and (self.grid is None or isinstance(self.levels, str))

    def matches(self, tail: str) -> bool:
        """Tell whether the tail of a file's name fits one of `files`, and none of `exclude`."""
        return _matches(self.files, tail) and not _matches(self.exclude, tail)

    def spans(self, time_digits: str) -> bool:
        """Tell whether a time, written as in a file's name, is at or after `since` and before `until`."""
        if self.since and time_digits < _as_in_names(self.since):
            return False
        return self.until is None or time_digits < _as_in_names(self.until)


def _as_in_names(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y%m%d%H%M%S}"


def _matches(patterns: tuple[str, ...], tail: str) -> bool:
    return bool(patterns and _compile(patterns).match(tail))


@cache
def _compile(patterns: tuple[str, ...]) -> re.Pattern[str]:
    return re.compile("|".join(map(fnmatch.translate, patterns)), re.IGNORECASE)


class Parameter(Model):
    """A parameter is a physical quantity. It gives a variable its name and its attributes."""

    name: Name
    """The variable's name. A height or a statistic may be added to it, as in `temperature_2m`."""
    units: str = "1"
    """The variable's `units` attribute."""
    long_name: str = ""
    """The variable's `long_name` attribute, which describes it in English."""
    japanese_name: str = ""
    """The variable's `japanese_name` attribute."""
    standard_name: str = ""
    """The variable's `standard_name` attribute, from the CF conventions."""
    comment: str = ""
    """The variable's `comment` attribute."""
    method: str = ""
    """A CF cell method, such as `mean`, that replaces the one in the file. JMA's files call even rates and
    heights accumulations.
    """
    upper_air: bool = False
    """Give `true` if the parameter usually lies on pressure levels. At the ground, its name then ends in
    `_surface`.
    """
    surfaces: dict[int, Name] = {}  # noqa: RUF012
    """A table of words for JMA's own types of surface. With `{ 201 = "tank" }`, a name ends in `_tank_1`
    instead of `_surface201_1`.
    """
    classes: dict[int, Name] | None = None
    """If the values are classes, this table gives their meanings, such as `{ 0 = "clear", 1 = "fog" }`. Give
    `{}` if the meanings are unknown. `plot` then draws a legend.
    """


class Grib1Parameter(Model):
    same_as: str
    statistic: str = ""


class GuidanceElement(Parameter):
    tenths: bool = False
    seasonal: bool = False
    """If true, the element is computed in winter only."""
    methods: tuple[int, ...]


class Guidance(Model):
    windows: tuple[int, ...]
    methods: dict[int, str]
    regions: tuple[str, ...]
    elements: dict[int, GuidanceElement]


class Catalog(Model):
    products: dict[Name, Product]
    """The tables that [add products](#products), or change the built-in ones."""
    parameters: dict[Codes, Parameter]
    """The tables that [name GRIB parameters](#parameters), or change the built-in ones."""
    grib1: dict[int, Grib1Parameter]
    guidance: Guidance
    sites: tuple[str, ...]
    built_in: frozenset[str]
    """A packaged product counts as built in unless a user's entry replaces it."""
    later_products: frozenset[str]
    """Products that were built in after the first release take only the files that no other product does."""
    later_parameters: frozenset[str]
    """Parameters that came after the first release may have other names in a user's stores and settings."""

    @model_validator(mode="after")
    def _distinct_stores(self) -> Self:
        if clashes := [name for name in self.products if name.endswith("_latest")]:
            raise ValueError(f"product {clashes[0]}: names ending in _latest are those of the views")
        return self

    @model_validator(mode="after")
    def _parameters_exist(self) -> Self:
        for name, product in self.products.items():
            if unknown := set(product.same_as.values()) - self.parameters.keys():
                raise ValueError(f"products.{name}.same_as: no parameter has the codes {min(unknown)}")
        return self


def _with_successors(products: dict[str, Any]) -> dict[str, Any]:
    """Return the entries with `follows` worked out.

    An entry that follows another inherits its keys. It also ends the other at its own `since`, unless that
    has ended by then.
    """
    resolved = dict(products)
    names = list(products)
    already_followed = set()
    for name, entry in products.items():
        if not isinstance(entry, dict) or "follows" not in entry:
            continue
        followed = str(entry["follows"])
        earlier = resolved.get(followed)
        if not isinstance(earlier, dict) or names.index(followed) >= names.index(name):
            raise SettingsError(f"products.{name}.follows: no entry before it is called {followed}")
        if followed in already_followed and "until" not in products[followed]:
            raise SettingsError(f"products.{name}.follows: another entry follows {followed}; follow that one")
        already_followed.add(followed)
        inherited = {key: value for key, value in earlier.items() if key not in ("since", "start")}
        if _has_ended(earlier.get("until"), by=entry.get("since")):
            del inherited["until"]
        else:
            resolved[followed] = earlier | {"until": entry.get("since")}
        resolved[name] = inherited | entry
    return resolved


def _has_ended(until: object, by: object) -> bool:
    """Tell whether `until` is no later than `by`. If either is not a time, validation reports it later."""
    with suppress(ValueError):
        end, moment = parse_moment(until), parse_moment(by)
        return isinstance(end, datetime) and isinstance(moment, datetime) and end <= moment
    return False


def catalog_with(entries: dict[str, Any]) -> dict[str, Any]:
    """Return the packaged tables with the user's `products` and `parameters` laid over them, unvalidated."""
    tables = _packaged()
    products, parameters = tables["products"], tables["parameters"]
    grids = tables.pop("grids")
    for product in products.values():
        if "grid" in product:  # The name becomes a table, so that a user can change one of its keys.
            product["grid"] = grids[product["grid"]]
        if "reach" in product:  # The user's own `reach` takes a higher rank, so the two are kept apart.
            product["built_in_reach"] = product.pop("reach")
    later_products = products.keys() - tables.pop("original_products")
    later_parameters = parameters.keys() - tables.pop("original_parameters")

    # A user's complete entry may be older than the built-in one of its name, and so takes nothing from it.
    for name, entry in _tables_in(entries.get("products")):
        is_complete = "follows" in entry or entry.keys() >= {"files", "kind", "step"}
        if name in later_products and is_complete:
            del products[name]
        elif name in products and "files" in entry:
            products[name].pop("exclude", None)
    for codes, entry in _tables_in(entries.get("parameters")):
        if codes in later_parameters and "name" in entry:
            del parameters[codes]

    catalog = merged(tables, entries)
    if isinstance(catalog["products"], dict):
        catalog["products"] = _with_successors(catalog["products"])
    for _, product in _tables_in(catalog["products"]):
        if isinstance(product.get("variables"), list):
            product["variables"] = [
                _as_named(name, entries.get("parameters")) for name in product["variables"]
            ]
    return catalog | {
        "built_in": frozenset(products),
        "later_products": later_products & products.keys(),
        "later_parameters": later_parameters & parameters.keys(),
    }


def _as_named(variable: object, parameters: object) -> object:
    """Return a name such as `param_0_1_52_3h` with the name that the user has given to its parameter, if any.

    A drafted entry lists its variables before the user has named them.
    """
    for codes, entry in _tables_in(parameters):
        unnamed = f"param_{codes.replace('/', '_')}"
        if isinstance(variable, str) and f"{variable}_".startswith(f"{unnamed}_") and "name" in entry:
            return f"{entry['name']}{variable.removeprefix(unnamed)}"
    return variable


def _tables_in(table: object) -> list[tuple[str, dict[str, Any]]]:
    """Return the entries of a table that are tables themselves. Validation reports anything else later."""
    if not isinstance(table, dict):
        return []
    return [(key, entry) for key, entry in table.items() if isinstance(entry, dict)]


def _packaged() -> dict[str, Any]:
    """Read the packaged tables afresh, so that the caller may change them."""
    tables: dict[str, Any] = {}
    for name in ("products.toml", "parameters.toml", "guidance.toml"):
        tables |= tomllib.loads((Path(__file__).parent / name).read_text(encoding="utf-8"))
    return tables
