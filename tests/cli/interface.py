"""List what a release offers to programs, by asking the code of the release that is running."""

import inspect
from typing import get_args

import typer
from pydantic import BaseModel

import jma_ingest
from jma_config.settings import Settings, load_settings
from jma_ingest.cli import app
from jma_ingest.read.backend import JmaBackend

CATALOG_TABLES = "products", "parameters"
"""A user writes these parts of the catalog as tables of the settings. Its other parts are internal."""


def interface():
    """Return the commands, settings, stores and public functions, with their defaults."""
    program = typer.main.get_command(app)
    functions = {name: getattr(jma_ingest, name) for name in jma_ingest.__all__}
    functions["open_dataset"] = JmaBackend.open_dataset
    return {
        "commands": {name: _flags(command) for name, command in ({"": program} | program.commands).items()},
        "settings": _users_keys(),
        "stores": dict.fromkeys(load_settings().catalog.products),
        "functions": {
            name: _parameters(each) for name, each in functions.items() if inspect.isfunction(each)
        },
    }


def _flags(command):
    """Return the default of each flag under each of its spellings, and of each argument by its position."""
    arguments = [each for each in command.params if not each.opts[0].startswith("-")]
    named = {flag: each for each in command.params for flag in each.opts if flag.startswith("-")}
    named |= {f"argument {position}": each for position, each in enumerate(arguments, 1)}
    return {name: "required" if each.required else _as_typed(each.default) for name, each in named.items()}


def _as_typed(default):
    """Return a default as a user would type it, since the command line does not tell 1.0 from "1"."""
    return f"{default:g}" if isinstance(default, float) else str(default)


def _users_keys():
    tables = tuple(f"catalog.{table}." for table in CATALOG_TABLES)
    return {
        key.removeprefix("catalog."): default
        for key, default in _keys(Settings).items()
        if key.startswith(tables) or not key.startswith("catalog.")
    }


def _keys(model, prefix=""):
    """Return the default of each key of the settings, by its path. `*` stands for the name of an entry."""
    keys = {}
    for name, field in model.model_fields.items():
        if tables := list(_tables(field.annotation, prefix + name)):
            for path, table in tables:
                keys |= _keys(table, f"{path}.")
        else:
            default = "required" if field.is_required() else field.get_default(call_default_factory=True)
            keys[prefix + name] = default
    return keys


def _tables(annotation, path):
    """Yield the path and the model of each table that a key of this type can hold."""
    if getattr(annotation, "__origin__", None) is dict:
        yield from _tables(get_args(annotation)[1], f"{path}.*")
    elif get_args(annotation):
        for each in get_args(annotation):
            yield from _tables(each, path)
    elif inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        yield path, annotation


def _parameters(function):
    """Return each parameter's default, and its position unless it can only be given by name."""
    return {
        each.name: {
            "kind": each.kind.name,
            "position": None if each.kind is each.KEYWORD_ONLY else position,
            "default": "required" if each.default is each.empty else repr(each.default),
        }
        for position, each in enumerate(inspect.signature(function).parameters.values())
    }
