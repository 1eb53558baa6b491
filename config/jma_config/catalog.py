"""The catalog describes what JMA delivers: the products, and the parameters in them.

It starts from the TOML files of this package, and `catalog_with` lays the user's own entries over those.
docs/adding-products.md explains each key of an entry.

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
    members: Members | None = None
    box: Box | None = None


Codes = Annotated[str, Field(pattern=r"^\d{1,3}/\d{1,3}/\d{1,3}$")]
"""A GRIB2 parameter is identified as "discipline/category/number", such as "0/1/8"."""


class Product(Model):
    """An entry of the catalog describes one store, and the files that feed it."""

    title: str = ""
    files: tuple[str, ...] = Field(min_length=1)
    exclude: tuple[str, ...] = ()
    name_time: Literal["data", "delivery"] = "data"
    kind: Literal["observation", "forecast", "guidance"]
    step: Interval
    offset: Interval | None = None
    grid: Annotated[GridSpec | None, BeforeValidator(_named_grid)] = None
    leads: Leads = ()
    members: Members = ()
    levels: tuple[float, ...] | Literal["first delivery"] = ()
    variables: tuple[Name, ...] = ()
    comments: dict[Name, str] = {}  # noqa: RUF012
    """A variable's comment says what its users must know about its values in this product."""
    same_as: dict[Codes, Codes] = {}  # noqa: RUF012
    """In this product, each of these codes stands for the parameter that has the other codes."""
    latest: bool = True
    series: bool = False
    rain: Literal["per step", "running total"] = "per step"
    mosaic: bool = False
    file_per_level: bool = False
    site_words: tuple[Literal["radar_status", "calibration_status"], ...] = ()
    every: Interval | None = None
    due: Interval | None = None
    reach: Reach = {}  # noqa: RUF012
    built_in_reach: Reach = {}  # noqa: RUF012
    """The catalog's reach counts only if the user gives none, and there are too few earlier runs to go by."""
    sent_only: dict[Name, SentOnly] = {}  # noqa: RUF012
    start: Moment | None = None
    retain: Interval | None = None
    select: Selection = Selection()
    follows: Name | None = None
    """An entry that follows an earlier one inherits its keys, and takes its files from `since` on."""
    since: Moment | None = None
    until: Moment | None = None
    """A file is taken only if the time in its name is at or after `since`, and before `until`."""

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
    units: str = "1"
    long_name: str = ""
    japanese_name: str = ""
    standard_name: str = ""
    comment: str = ""
    method: str = ""
    """A CF cell method given here replaces the file's own. JMA calls even rates and heights accumulations."""
    upper_air: bool = False
    """If true, the parameter usually lies on pressure levels, so at the surface it needs another name."""
    surfaces: dict[int, Name] = {}  # noqa: RUF012
    """Each local type of surface maps to the word that stands for it in variables' names."""
    classes: dict[int, Name] | None = None
    """If the values are classes, the known ones map to their meanings. Other parameters have None."""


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
    parameters: dict[Codes, Parameter]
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
    return catalog | {
        "built_in": frozenset(products),
        "later_products": later_products & products.keys(),
        "later_parameters": later_parameters & parameters.keys(),
    }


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
