"""Describe each command, from the texts that its `--help` shows.

Typer's own rendering is not used, since it changes with Typer's version and with the terminal's width.
"""

import inspect
from collections.abc import Iterable
from dataclasses import fields
from enum import Enum
from typing import Any, NamedTuple

import typer

from jma_ingest.cli import app
from jma_ingest.cli.asking import QueryOptions
from jma_ingest.cli.options import IngestOptions
from reference.markdown import listed, paragraph, split_default, table

_GUIDES = {
    "demo": "[the viewer](viewer.md)",
    "fetch": "[fetching from an archive](fetch.md)",
    "load": "[loading the files that you have](deliveries.md)",
    "watch": "[running it as a service](operations.md)",
    "events": "[reacting to new data](events.md)",
    "serve": "[the server](serve.md)",
    "init": "[installing the service](operations.md#install)",
    "point": "[series and maps](reading.md)",
    "area": "[places and areas](places.md)",
    "plot": "[series and maps](reading.md)",
    "export": "[exports](export.md)",
    "series": "[series stores](series.md)",
    "status": "[monitoring](monitoring.md)",
    "verify": "[damage](operations.md#damage)",
    "repair": "[damage](operations.md#damage)",
    "retry": "[when something goes wrong](operations.md#when-something-goes-wrong)",
    "extend": "[when an axis moves](stores.md#when-an-axis-moves)",
    "prune": "[retention](scale.md#retention)",
    "inspect": "[adding a product](adding-products.md)",
    "products": "[products](products.md)",
}
"""Each command links to the page that explains its use."""


class Row(NamedTuple):
    """A row describes one argument or option."""

    usage: str
    default: str
    meaning: str


def commands() -> dict[str, Any]:
    """Return Typer's object for each command, in the order of `--help`."""
    group: Any = typer.main.get_command(app)
    return dict(group.commands)


def rows_of(command: Any) -> dict[str, Row]:
    """Return a row for each of a command's arguments and options, by the name of its parameter."""
    declared = inspect.signature(command.callback).parameters
    return {parameter.name: _row(parameter, declared[parameter.name].default) for parameter in command.params}


def _row(parameter: Any, default: object) -> Row:
    flags = ", ".join(sorted(parameter.opts, key=len)) if parameter.param_type_name == "option" else ""
    usage = f"{flags} {parameter.metavar or ''}".strip()
    meaning, stated_default = split_default(parameter.help or "")
    if " " in stated_default:  # It is a phrase, and not a value that could be typed.
        return Row(f"`{usage}`", stated_default, meaning)
    if parameter.required:
        return Row(f"`{usage}`", "required", meaning)
    value = stated_default or (default.value if isinstance(default, Enum) else default)
    return Row(f"`{usage}`", "" if value is None or value is False else f"`{value}`", meaning)


def _rows_of_group(group: Any, command: Any) -> list[Row]:
    """Return the rows of a group of options, as a command that takes the group has them."""
    rows = rows_of(command)
    return [rows[field.name] for field in fields(group)]


def _table(rows: Iterable[Row]) -> str:
    return table(("argument or option", "default", "meaning"), rows)


def _section(name: str, command: Any, common: list[Row], query: list[Row]) -> str:
    """Describe one command. The options in `common` and `query` have their own tables, and are only named."""
    if name not in _GUIDES:
        raise ValueError(f"the command {name} needs a page to link to, in _GUIDES in {__file__}")
    rows = list(rows_of(command).values())
    shared = []
    if set(query) <= set(rows):
        rows = [row for row in rows if row not in query]
        shared.append("It also takes all the [query options](#query-options).")
    if flags := [row.usage.strip("`").split()[0] for row in common if row in rows]:
        rows = [row for row in rows if row not in common]
        takes = "also takes" if rows else "takes"
        options = "options" if len(flags) > 1 else "option"
        shared.append(f"It {takes} the [common {options}](#common-options) {listed(flags)}.")
    blocks = [
        f"## {name}",
        paragraph(f"{command.help} See also {_GUIDES[name]}."),
        f"```sh\n{command.epilog}\n```",
        _table(rows) if rows else "",
        paragraph(" ".join(shared)),
    ]
    return "\n\n".join(block for block in blocks if block)


def parts() -> dict[str, str]:
    """Return the generated parts of docs/commands.md."""
    by_name = commands()
    common = _rows_of_group(IngestOptions, by_name["load"])
    query = _rows_of_group(QueryOptions, by_name["point"])
    summaries = [(f"[`{name}`](#{name})", command.short_help) for name, command in by_name.items()]
    return {
        "overview": table(("command", "what it does"), summaries),
        "commands": "\n\n".join(_section(name, command, common, query) for name, command in by_name.items()),
        "common": _table(common),
        "query": _table(query),
    }
