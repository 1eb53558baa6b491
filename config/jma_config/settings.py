"""Settings from flags, then JMA_INGEST_* variables, then a TOML file."""

import codecs
import difflib
import json
import logging
import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from jma_config.catalog import Catalog, Product, Selection, catalog_with
from jma_config.sources import Source, built_in_sources
from jma_config.values import Model, Moment, Name, Seconds, SettingsError, merged

ENV_PREFIX = "JMA_INGEST_"
_PLAINER = {
    "extra_forbidden": "unknown key",
    "tuple_type": 'give a list, such as ["a", "b"]',
    "string_pattern_mismatch": "a name is a letter, then letters, digits or _; codes are written 0/1/8",
}
_SPACES = {"\u3000": "full-width space", "\u00a0": "no-break space", "\u200b": "zero-width space"}
_CATALOG_TABLES = ("products", "parameters")

log = logging.getLogger("jma_ingest.settings")  # under the name whose records the commands show


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Select(Selection):
    products: tuple[Name, ...] | None = None


class Settings(Model):
    stores: str | None = None
    state: Path | None = None
    inboxes: tuple[Path, ...] = ()
    start: Moment | None = None
    earlier_data: Literal["extend", "hold"] = "extend"
    after: Literal["keep", "archive", "delete"] = "keep"
    archive: Path | None = None
    quarantine: Path | None = None
    scan_interval: Seconds = Field(10, gt=0)
    settle: Seconds = 600
    events: bool = True
    threads: int = Field(default_factory=lambda: min(_cores(), 4), gt=0, le=256)
    listen: str | None = None
    log_format: Literal["plain", "json"] = "plain"
    select: Select = Select()
    sources: dict[Name, Source] = {}  # noqa: RUF012
    catalog: Catalog

    @field_validator("listen", mode="before")
    @classmethod
    def _host_and_port(cls, listen: object) -> str:
        match = re.fullmatch(r"(?:(.*):)?(\d{1,5})", str(listen))
        if not match or int(match[2]) > 65535:
            raise ValueError("give PORT or HOST:PORT")
        return f"{match[1] or '127.0.0.1'}:{match[2]}"

    @field_validator("stores")
    @classmethod
    def _folder_or_bucket(cls, stores: str | None) -> str | None:
        if stores == "":  # pydantic's own check of a length refuses the bytes that a path may hold
            raise ValueError("give a folder or s3://bucket/prefix")
        if stores and "://" not in stores:
            stores = _nameable(stores)
        if stores and "://" in stores and not re.fullmatch(r"s3://[\w.-]+(/.*)?", stores):
            raise ValueError("give a folder or s3://bucket/prefix")
        if stores and os.path.exists(os.path.join(os.path.expanduser(stores), "zarr.json")):
            raise ValueError(f"{stores} is a store itself; give the folder that holds it")
        return stores if not stores or "://" in stores else os.path.expanduser(stores)

    @field_validator("state", "archive", "quarantine")
    @classmethod
    def _absolute(cls, folder: Path | None) -> Path | None:
        return folder and _resolved(folder)

    @field_validator("inboxes")
    @classmethod
    def _all_absolute(cls, folders: tuple[Path, ...]) -> tuple[Path, ...]:
        return tuple(dict.fromkeys(map(_resolved, folders)))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.after == "archive" and self.archive is None:
            raise ValueError('after = "archive" needs an `archive` folder')
        if unknown := set(self.select.products or ()) - set(self.catalog.products):
            raise ValueError(f"select.products names {min(unknown)}, which is not in the catalog")
        known = {variable for product in self.catalog.products.values() for variable in product.variables}
        parameters = (*self.catalog.parameters.values(), *self.catalog.guidance.elements.values())
        stems = {parameter.name for parameter in parameters} | {"param"}
        for selection in (self.select, *(product.select for product in self.catalog.products.values())):
            for variable in set(selection.variables or ()) - known:
                if not any(re.fullmatch(rf"{stem}(_.+)?", variable) for stem in stems):
                    raise ValueError(f"select.variables names {variable}, which no product has")
        return self

    def required_stores(self) -> str:
        if self.stores is None:
            raise SettingsError(
                f"say where the stores are, with --stores, {ENV_PREFIX}STORES or `stores` in --config"
            )
        return self.stores

    def products(self) -> dict[str, Product]:
        """The chosen products, with the site-wide `select` and `start` where they have none of their own."""
        return {
            name: product.model_copy(
                update={"start": product.start or self.start, "select": self._selection(product)}
            )
            for name, product in self.catalog.products.items()
            if self._is_selected(name)
        }

    def _is_selected(self, name: str) -> bool:
        followed, chosen = self.catalog.products[name].follows, self.select.products
        return chosen is None or name in chosen or (followed is not None and self._is_selected(followed))

    def _selection(self, product: Product) -> Selection:
        own, shared = product.select, self.select
        if product.kind == "guidance":  # it has no grid, and numbers its members differently
            shared = Select(variables=shared.variables)
        return Selection.model_construct(
            variables=shared.variables if own.variables is None else own.variables,
            members=shared.members if own.members is None else own.members,
            box=own.box or shared.box,
        )


def _nameable(path: str) -> str:
    """A name that the locale cannot spell stands for its UTF-8 bytes."""
    try:
        os.fsencode(path)
    except UnicodeEncodeError:
        return os.fsdecode(path.encode(errors="surrogateescape"))
    return path


def _resolved(folder: Path) -> Path:
    return Path(_nameable(str(folder))).expanduser().resolve()


def load_settings(config: Path | None = None, **flags: object) -> Settings:
    """Return the settings in force. Flags that are None were not given."""
    given = gather_settings(config, **flags)
    warn_of_unknown_variables(given)
    return validate_settings(given)


def gather_settings(config: Path | None = None, **flags: object) -> dict[str, Any]:
    """Merge the file, the variables and the flags, without checking their values."""
    environment = _from_environment(os.environ)
    config = config or environment.pop("config", None)
    environment.pop("config", None)
    given = merged(_from_file(Path(_nameable(str(config)))) if config else {}, environment)
    return merged(given, {key: value for key, value in flags.items() if value is not None})


def warn_of_unknown_variables(given: Mapping[str, Any]) -> None:
    """They are no error, since Kubernetes sets several for a service that is called jma-ingest."""
    sources = given.get("sources")
    credentials = [
        source.get(key)
        for source in (sources.values() if isinstance(sources, dict) else ())
        if isinstance(source, dict)
        for key in ("user_env", "password_env")
    ]
    for variable, keys in sorted(_our_variables(os.environ).items()):
        if keys[0] not in _top_level_keys() and variable not in credentials:
            _warn_once(variable)


@cache
def _warn_once(variable: str) -> None:
    """Warn once, as a program may read the settings for each file. The value may be secret, so omit it."""
    key, levels, rest = variable.removeprefix(ENV_PREFIX).lower().partition("__")
    known = [*_top_level_keys(), *(f"select__{name}" for name in Select.model_fields)]
    hint = ""
    for similar in difflib.get_close_matches(key, known, n=1, cutoff=0.8):
        hint = f"; did you mean {ENV_PREFIX}{(similar + levels + rest).upper()}?"
    log.warning("%s is not a setting, and is ignored%s", variable, hint)


def validate_settings(given: dict[str, Any]) -> Settings:
    if "catalog" in given:
        raise SettingsError("catalog: unknown key")
    given = merged({"sources": built_in_sources()}, given)
    entries = {table: given.pop(table) for table in _CATALOG_TABLES if table in given}
    catalog = catalog_with(entries)
    try:
        return Settings.model_validate(given | {"catalog": catalog})
    except ValidationError as error:
        raise SettingsError("; ".join(_explain(problem) for problem in error.errors())) from None


def _explain(problem: Mapping[str, Any]) -> str:
    key = ".".join(str(part) for part in problem["loc"]).removeprefix("catalog").lstrip(".")
    cause: str = _PLAINER.get(problem["type"], problem["msg"])
    if isinstance(problem["input"], str) and (space := _odd_space(key + problem["input"])):
        cause += f"; it holds {space}"
    if variable := _variable_behind(problem["type"], key.split(".")):
        cause += f" (see {variable})"
    return f"{key}: " * bool(key) + cause.removeprefix("Value error, ")


def _variable_behind(kind: str, keys: list[str]) -> str | None:
    """Find the variable that may have brought in an unknown key, or a table that lacks a required one."""
    if kind not in ("extra_forbidden", "missing"):
        return None
    place = keys[:-1] if kind == "missing" else keys
    variables = _our_variables(os.environ).items()
    return next((name for name, own in variables if len(own) > 1 and own[: len(place)] == place), None)


def _odd_space(text: str) -> str | None:
    """The name of the first character that only looks like a space, as Japanese input and web pages give."""
    for character in text:
        if character in _SPACES or (character != " " and unicodedata.category(character) == "Zs"):
            return f"a {_SPACES.get(character, 'special space')} (U+{ord(character):04X})"
    return None


def _explain_syntax(error: tomllib.TOMLDecodeError, text: str) -> str:
    if position := re.search(r"\(at line (\d+), column (\d+)\)$", str(error)):
        line, column = map(int, position.groups())
        if space := _odd_space(text.split("\n")[line - 1][column - 1 : column]):
            return f"line {line}, column {column} is {space}; type an ordinary space in its place"
    return str(error)


def _from_file(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = raw.decode("utf-16" if utf16 else "utf-8-sig")
        return tomllib.loads(text)
    except OSError as error:
        raise SettingsError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise SettingsError(f"{path}: not UTF-8; save it again in that encoding") from None
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"{path}: {_explain_syntax(error, text)}") from None


def _top_level_keys() -> list[str]:
    return [*(key for key in Settings.model_fields if key != "catalog"), *_CATALOG_TABLES, "config"]


def _our_variables(environment: Mapping[str, str]) -> dict[str, list[str]]:
    """Return the keys that each JMA_INGEST_* variable names, from the top down. Empty ones count as unset."""
    return {
        variable: variable.removeprefix(ENV_PREFIX).lower().split("__")
        for variable, text in environment.items()
        if variable.startswith(ENV_PREFIX) and text
    }


def _from_environment(environment: Mapping[str, str]) -> dict[str, Any]:
    """JMA_INGEST_SELECT__MEMBERS='[0]' sets select.members. Lists and tables are JSON."""
    settings: dict[str, Any] = {}
    for variable, keys in _our_variables(environment).items():
        if keys[0] not in _top_level_keys():
            continue
        text = environment[variable]
        try:
            value: Any = json.loads(text) if re.match(r"\[[^:]|\{", text) else text
        except ValueError:
            raise SettingsError(f"{variable}: a list or table must be JSON") from None
        for key in reversed(keys):
            value = {key: value}
        settings = merged(settings, value)
    return settings
