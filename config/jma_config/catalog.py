"""What JMA delivers: products, and the parameters in them."""

import fnmatch
import re
import tomllib
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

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
    """A regular grid, by the centres of its corner cells."""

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


class Selection(Model):
    """How much of a product to keep. What is not given is kept whole."""

    variables: Annotated[tuple[Name, ...], AfterValidator(lambda names: tuple(sorted(set(names))))] | None = (
        None
    )
    members: Members | None = None
    box: Box | None = None


class Product(Model):
    """One store, and the files that feed it."""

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
    """What a reader must know of a variable's values in this product."""
    latest: bool = True
    series: bool = False
    rain: Literal["per step", "running total"] = "per step"
    mosaic: bool = False
    file_per_level: bool = False
    site_words: tuple[Literal["radar_status", "calibration_status"], ...] = ()
    every: Interval | None = None
    due: Interval | None = None
    start: Moment | None = None
    retain: Interval | None = None
    select: Selection = Selection()
    follows: Name | None = None
    """An entry whose keys it has unless it gives its own, and whose files it takes from `since` on."""
    since: Moment | None = None
    until: Moment | None = None
    """Files are taken if their names' times are from `since` and before `until`."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.kind == "observation" and (self.leads or self.members or self.rain != "per step"):
            raise ValueError("an observation has no leads, members or running total")
        if self.rain == "running total" and not self.leads:
            raise ValueError("a running total needs `leads`, which say where each step begins")
        if self.series and self.kind != "observation" and not (self.kind == "forecast" and self.latest):
            raise ValueError("only observations and views by valid time can have a series")
        if self.kind == "guidance" and self.name_time != "data":
            raise ValueError("guidance has the hour of its run only in its name")
        if self.follows and not self.since:
            raise ValueError("`follows` needs `since`, the time of the first file that this entry takes")
        if self.step % 60 or (self.offset or 0) % 60 or any(lead % 60 for lead in self.leads):
            raise ValueError("step, offset and leads must be whole minutes")
        return self

    @property
    def is_open(self) -> bool:
        """Whether the first delivery decides the store's grid or levels."""
        return self.kind != "guidance" and (self.grid is None or isinstance(self.levels, str))

    def matches(self, tail: str) -> bool:
        return _matches(self.files, tail) and not _matches(self.exclude, tail)

    def spans(self, time_digits: str) -> bool:
        """`time_digits` is a time as file names give it."""
        since, until = (
            moment and f"{moment.astimezone(UTC):%Y%m%d%H%M%S}" for moment in (self.since, self.until)
        )
        return (not since or time_digits >= since) and (not until or time_digits < until)


def _matches(patterns: tuple[str, ...], tail: str) -> bool:
    return bool(patterns and _compile(patterns).match(tail))


@cache
def _compile(patterns: tuple[str, ...]) -> re.Pattern[str]:
    return re.compile("|".join(map(fnmatch.translate, patterns)), re.IGNORECASE)


class Parameter(Model):
    name: Name
    units: str = "1"
    long_name: str = ""
    japanese_name: str = ""
    standard_name: str = ""
    comment: str = ""
    method: str = ""
    """The CF cell method, where the file's own is wrong: JMA calls rates and heights accumulations."""
    upper_air: bool = False
    """Usually on pressure levels, so that at the surface it needs another name."""
    surfaces: dict[int, Name] = {}  # noqa: RUF012
    """Words for local types of surface, to use in names."""
    classes: dict[int, Name] | None = None
    """Given if the values are classes, with the meanings that are known."""


class Grib1Parameter(Model):
    same_as: str
    statistic: str = ""


class GuidanceElement(Parameter):
    tenths: bool = False
    seasonal: bool = False
    """Computed in winter only."""
    methods: tuple[int, ...]


class Guidance(Model):
    windows: tuple[int, ...]
    methods: dict[int, str]
    regions: tuple[str, ...]
    elements: dict[int, GuidanceElement]


Codes = Annotated[str, Field(pattern=r"^\d{1,3}/\d{1,3}/\d{1,3}$")]


class Catalog(Model):
    products: dict[Name, Product]
    parameters: dict[Codes, Parameter]
    grib1: dict[int, Grib1Parameter]
    guidance: Guidance
    sites: tuple[str, ...]
    built_in: frozenset[str]
    """The names of the packaged products, but for those that a user's entry replaces."""
    later_products: frozenset[str]
    """Those of them that came after the first release. They take only files that no other entry does."""
    later_parameters: frozenset[str]
    """Likewise, the codes that a user's stores and settings may know by other names."""

    @model_validator(mode="after")
    def _distinct_stores(self) -> Self:
        if clashes := [name for name in self.products if name.endswith("_latest")]:
            raise ValueError(f"product {clashes[0]}: names ending in _latest are those of the views")
        return self


def _with_successors(products: dict[str, Any]) -> dict[str, Any]:
    """An entry that `follows` another inherits its keys, and ends it."""
    resolved, ended = dict(products), set()
    for name, entry in products.items():
        if not isinstance(entry, dict) or "follows" not in entry:
            continue
        earlier = resolved.get(followed := str(entry["follows"]))
        if not isinstance(earlier, dict) or list(resolved).index(followed) >= list(resolved).index(name):
            raise SettingsError(f"products.{name}.follows: no entry before it is called {followed}")
        if followed in ended and "until" not in products[followed]:
            raise SettingsError(f"products.{name}.follows: another entry follows {followed}; follow that one")
        ended.add(followed)
        inherited = {key: value for key, value in earlier.items() if key not in ("since", "start")}
        if _has_ended(earlier.get("until"), by=entry.get("since")):
            del inherited["until"]
        else:
            resolved[followed] = earlier | {"until": entry.get("since")}
        resolved[name] = inherited | entry
    return resolved


def _has_ended(until: object, by: object) -> bool:
    """What is no time is left for validation to name."""
    with suppress(ValueError):
        end, moment = parse_moment(until), parse_moment(by)
        return isinstance(end, datetime) and isinstance(moment, datetime) and end <= moment
    return False


def catalog_with(entries: dict[str, Any]) -> dict[str, Any]:
    """The packaged tables with the user's `products` and `parameters` laid over them, not yet validated."""
    tables = _packaged()
    products, parameters, grids = tables["products"], tables["parameters"], tables.pop("grids")
    for product in products.values():
        if "grid" in product:  # so that a user can change one of its keys
            product["grid"] = grids[product["grid"]]
    later_products = products.keys() - tables.pop("original_products")
    later_parameters = parameters.keys() - tables.pop("original_parameters")

    # A whole entry may be older than the built-in one of its name, and so takes nothing from it.
    for name, entry in _tables_in(entries.get("products")):
        if name in later_products and ("follows" in entry or entry.keys() >= {"files", "kind", "step"}):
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
    """Anything else is left for validation to name."""
    items = table.items() if isinstance(table, dict) else ()
    return [(key, entry) for key, entry in items if isinstance(entry, dict)]


def _packaged() -> dict[str, Any]:
    tables: dict[str, Any] = {}
    for name in ("products.toml", "parameters.toml", "guidance.toml"):
        tables |= tomllib.loads((Path(__file__).parent / name).read_text(encoding="utf-8"))
    return tables
