"""Gather and validate the settings, and explain what is wrong with them.

A flag beats a JMA_INGEST_* environment variable, which beats the TOML file. A program may give a mapping
in place of that file.

Throughout this package, the docstring under a setting is its description in docs/settings.md, which
`make reference` writes. So it is Markdown, and its links start from that page.
"""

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
from jma_config.doubts import bare_number_in, doubts_about
from jma_config.serving import Serving
from jma_config.sources import Source, built_in_sources
from jma_config.values import Model, Moment, Name, Seconds, SettingsError, merged, parse_address, usable_cores

ENV_PREFIX = "JMA_INGEST_"
_PLAINER_CAUSES = {
    "extra_forbidden": "unknown key",
    "tuple_type": 'give a list, such as ["a", "b"]',
    "string_pattern_mismatch": "a name is a letter, then letters, digits or _; codes are written 0/1/8",
}
_SPACES = {"\u3000": "full-width space", "\u00a0": "no-break space", "\u200b": "zero-width space"}
_CATALOG_TABLES = ("products", "parameters")

Config = str | os.PathLike[str] | Mapping[str, Any]
"""A `Config` is the path of a TOML file of settings, or a mapping with the content of such a file."""

# The commands show only the records of loggers below "jma_ingest".
log = logging.getLogger("jma_ingest.settings")


class Select(Selection):
    """The installation's selection applies to all products, and can also choose among them."""

    products: tuple[Name, ...] | None = None
    """Only these products are stored. By default all are. This key cannot be used in a product's own
    `select`.
    """


class Settings(Model):
    """An installation's settings are validated together with its catalog."""

    stores: str | None = None
    """The folder that holds the stores, or [`s3://bucket/prefix`](scale.md#object-storage)."""
    state: Path | None = None
    """The folder for the [ledger](terms.md), which is also used to decompress files. It must be on a local
    disk. The default is `.state` in the folder of stores. For a bucket, it is a folder under
    `~/.local/state/jma-ingest`, or under `$XDG_STATE_HOME` if that is set.
    """
    inboxes: tuple[Path, ...] = ()
    """The list of folders that `watch` watches, unless the command line names some."""
    start: Moment | None = None
    """The time at which new stores begin. An early time leaves room for older data that you will load later.
    """
    earlier_data: Literal["extend", "hold"] = "extend"
    """What happens to a file from before the start of its store. With `extend`, the store's [time axis
    moves](stores.md#when-an-axis-moves) at once. With `hold`, the file waits until you run the `extend`
    command.
    """
    after: Literal["keep", "archive", "delete"] = "keep"
    """What `watch` does with a file [once it is stored](operations.md#clearing-the-inbox): `keep`, `archive`
    or `delete`.
    """
    archive: Path | None = None
    """The folder to which `after = "archive"` moves files."""
    quarantine: Path | None = None
    """The folder to which `watch` moves the files that failed. Without it, they stay in the inbox."""
    scan_interval: Seconds = Field(10, gt=0)
    """The time between two scans of the inboxes."""
    settle: Seconds = 600
    """How long a file must stay unchanged before it is moved, if `watch` cannot see whether the sender still
    has it open. It is also how long an overdue run must receive nothing before it is announced as
    [incomplete](events.md#when-a-run-stays-incomplete).
    """
    events: bool = True
    """Whether `watch` uses inotify to notice new files at once. With `false`, only the scans find them. This
    setting has nothing to do with the `events` command.
    """
    threads: int = Field(default_factory=lambda: min(usable_cores(), 4), gt=0, le=256)
    """The number of threads that decode files. Each needs up to 60 MB of memory.
    [default: the cores, up to 4]
    """
    listen: str | None = None
    """The address of the [monitoring port](monitoring.md#the-monitoring-port) of `watch`, as `HOST:PORT`.
    With `PORT` alone, only this machine can connect. While all its connections are in use and other
    clients wait, the slowest client is cut off after 0.5 s.
    """
    log_format: Literal["plain", "json"] = "plain"
    """The format of the log: `plain` or `json`. A JSON line about a file has the keys `file`, `state`,
    `reason`, `stores` and `seconds`.
    """
    select: Select = Select()
    """The table that [limits what is stored](#taking-less)."""
    sources: dict[Name, Source] = {}  # noqa: RUF012
    """The tables that describe [your own archives](#sources) for `fetch`."""
    serve: Serving = Field(default_factory=Serving)
    """The table of [the server's settings](#serve)."""
    catalog: Catalog

    @field_validator("listen", mode="before")
    @classmethod
    def _host_and_port(cls, listen: object) -> str:
        return parse_address(listen)

    @field_validator("stores")
    @classmethod
    def _folder_or_bucket(cls, stores: str | None) -> str | None:
        if stores is None:
            return None
        is_url = "://" in stores
        # Pydantic's own check of a length is no use here, as it refuses some bytes that a path may hold.
        if stores == "" or (is_url and not re.fullmatch(r"s3://[\w.-]+(/.*)?", stores)):
            raise ValueError("give a folder or s3://bucket/prefix")
        if not is_url:
            stores = _encodable_path(stores)
        expanded = os.path.expanduser(stores)
        if os.path.exists(os.path.join(expanded, "zarr.json")):
            raise ValueError(f"{stores} is a store itself; give the folder that holds it")
        return stores if is_url else expanded

    @field_validator("state", "archive", "quarantine")
    @classmethod
    def _absolute(cls, folder: Path | None) -> Path | None:
        return None if folder is None else _resolved(folder)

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
        self._check_selected_variables()
        return self

    def _check_selected_variables(self) -> None:
        """Raise ValueError if a selected variable is neither a product's nor named after a parameter."""
        products = self.catalog.products.values()
        known = {variable for product in products for variable in product.variables}
        parameters = (*self.catalog.parameters.values(), *self.catalog.guidance.elements.values())
        stems = {parameter.name for parameter in parameters} | {"param"}
        for selection in (self.select, *(product.select for product in products)):
            for variable in set(selection.variables or ()) - known:
                if not any(re.fullmatch(rf"{stem}(_.+)?", variable) for stem in stems):
                    raise ValueError(f"select.variables names {variable}, which no product has")

    def required_stores(self) -> str:
        """Return where the stores are, and raise SettingsError if no setting says."""
        if self.stores is None:
            raise SettingsError(
                f"say where the stores are, with --stores, {ENV_PREFIX}STORES or `stores` in --config"
            )
        return self.stores

    def products(self) -> dict[str, Product]:
        """Return the chosen products, with the installation's `select` and `start` where they lack theirs."""
        chosen = {}
        for name, product in self.catalog.products.items():
            if self._is_selected(name):
                in_force = {"start": product.start or self.start, "select": self._selection(product)}
                chosen[name] = product.model_copy(update=in_force)
        return chosen

    def _is_selected(self, name: str) -> bool:
        """Tell whether a product is chosen. Choosing one also chooses the entries that follow it."""
        if self.select.products is None or name in self.select.products:
            return True
        followed = self.catalog.products[name].follows
        return followed is not None and self._is_selected(followed)

    def _selection(self, product: Product) -> Selection:
        """Return a product's own selection, with its gaps filled from that of the installation."""
        own, shared = product.select, self.select
        if product.kind == "guidance":  # Guidance has no grid, and numbers its members differently.
            shared = Select(variables=shared.variables)
        return Selection.model_construct(
            variables=shared.variables if own.variables is None else own.variables,
            members=shared.members if own.members is None else own.members,
            box=own.box or shared.box,
        )


def _encodable_path(path: str) -> str:
    """Return the path in a form that can be opened. One that the locale cannot spell is taken as UTF-8."""
    try:
        os.fsencode(path)
    except UnicodeEncodeError:
        return os.fsdecode(path.encode(errors="surrogateescape"))
    return path


def _resolved(folder: Path) -> Path:
    try:
        return Path(_encodable_path(str(folder))).expanduser().resolve()
    except (RuntimeError, OSError) as error:  # A user after "~" is unknown, or links form a loop.
        raise ValueError(f"{folder}: {error}") from None


def load_settings(config: Config | None = None, **flags: object) -> Settings:
    """Return the settings in force. Flags that are None were not given."""
    given = gather_settings(config, **flags)
    warn_of_unknown_variables(given)
    settings = validate_settings(given)
    for doubt in doubts_about(given, settings.catalog):
        _warn_of_doubt_once(doubt)
    return settings


@cache
def _warn_of_doubt_once(doubt: str) -> None:
    """Warn once, as a program may read the settings for each file."""
    log.warning("%s", doubt)


def gather_settings(config: Config | None = None, **flags: object) -> dict[str, Any]:
    """Merge the file, the variables and the flags, without checking their values."""
    from_variables = _from_environment(os.environ)
    config_in_variables = from_variables.pop("config", None)
    if isinstance(config, Mapping):  # Even an empty one takes the place of the file.
        from_file = as_if_from_toml(config)
    elif file := os.fspath(config or "") or config_in_variables:
        from_file = _from_file(Path(_encodable_path(str(file))))
    else:
        from_file = {}
    from_flags = {key: value for key, value in flags.items() if value is not None}
    return merged(merged(from_file, from_variables), from_flags)


def as_if_from_toml(value: Any) -> Any:
    """Return a deep copy of a program's settings, with the dicts, lists and texts that TOML would give."""
    if isinstance(value, Mapping):
        return {key: as_if_from_toml(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_if_from_toml(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def warn_of_unknown_variables(given: Mapping[str, Any]) -> None:
    """Log a warning for each JMA_INGEST_* variable that is not a setting.

    Such a variable is no error, since Kubernetes sets several for a service that is called jma-ingest.
    """
    credentials = _credential_variables(given.get("sources"))
    for variable, keys in sorted(_our_variables(os.environ).items()):
        if keys[0] not in _top_level_keys() and variable not in credentials:
            _warn_once(variable)


def _credential_variables(sources: object) -> list[object]:
    """Return what the sources, which are not yet validated, give as `user_env` and `password_env`."""
    if not isinstance(sources, dict):
        return []
    variables: list[object] = []
    for source in sources.values():
        if isinstance(source, dict):
            variables += [source.get("user_env"), source.get("password_env")]
    return variables


@cache
def _warn_once(variable: str) -> None:
    """Warn once, as a program may read the settings for each file. The value may be secret, so omit it."""
    key, separator, rest = variable.removeprefix(ENV_PREFIX).lower().partition("__")
    known = [*_top_level_keys(), *(f"select__{name}" for name in Select.model_fields)]
    hint = ""
    if similar := difflib.get_close_matches(key, known, n=1, cutoff=0.8):
        hint = f"; did you mean {ENV_PREFIX}{(similar[0] + separator + rest).upper()}?"
    log.warning("%s is not a setting, and is ignored%s", variable, hint)


def validate_settings(given: dict[str, Any]) -> Settings:
    """Turn what `gather_settings` found into settings, or raise a SettingsError that lists each problem."""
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
    """Put one of Pydantic's problems into words for the user."""
    key = ".".join(str(part) for part in problem["loc"]).removeprefix("catalog").lstrip(".")
    cause: str = _PLAINER_CAUSES.get(problem["type"], problem["msg"])
    if isinstance(problem["input"], str) and (space := _odd_space(key + problem["input"])):
        cause += f"; it holds {space}"
    if doubt := _bare_number_behind(problem):
        cause += f"; in `leads`, {doubt}"
    if variable := _variable_behind(problem["type"], key.split(".")):
        cause += f" (see {variable})"
    cause = cause.removeprefix("Value error, ")
    return f"{key}: {cause}" if key else cause


def _bare_number_behind(problem: Mapping[str, Any]) -> str | None:
    """Explain the number without a unit that may have made a product's leads invalid."""
    if problem["loc"][-1:] == ("leads",):
        return bare_number_in(problem["input"])
    if "whole minutes" in problem["msg"] and isinstance(problem["input"], dict):
        return bare_number_in(problem["input"].get("leads"))
    return None


def _variable_behind(kind: str, keys: list[str]) -> str | None:
    """Find the variable that may have brought in an unknown key, or a table that lacks a required one."""
    if kind not in ("extra_forbidden", "missing"):
        return None
    place = keys[:-1] if kind == "missing" else keys
    for variable, its_keys in _our_variables(os.environ).items():
        if len(its_keys) > 1 and its_keys[: len(place)] == place:
            return variable
    return None


def _odd_space(text: str) -> str | None:
    """Name the first character that only looks like a space. Japanese input and web pages bring those."""
    for character in text:
        if character in _SPACES or (character != " " and unicodedata.category(character) == "Zs"):
            return f"a {_SPACES.get(character, 'special space')} (U+{ord(character):04X})"
    return None


def _explain_syntax(error: tomllib.TOMLDecodeError, text: str) -> str:
    """Return the message for a syntax error, naming the odd space at its position if there is one."""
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
    """Return the settings that the variables give.

    Two underscores lead into a table, so JMA_INGEST_SELECT__MEMBERS='[0]' sets `select.members`. Lists and
    tables are written in JSON.
    """
    settings: dict[str, Any] = {}
    for variable, keys in _our_variables(environment).items():
        if keys[0] not in _top_level_keys():
            continue
        text = environment[variable]
        is_json = re.match(r"\[[^:]|\{", text)  # An IPv6 address such as [::]:8080 is not a list.
        try:
            value: Any = json.loads(text) if is_json else text
        except ValueError:
            raise SettingsError(f"{variable}: a list or table must be JSON") from None
        for key in reversed(keys):
            value = {key: value}
        settings = merged(settings, value)
    return settings
