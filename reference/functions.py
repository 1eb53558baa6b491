"""Describe the public functions, from their signatures and their docstrings, which are in NumPy's style."""

import inspect
import re
from collections.abc import Callable
from typing import Any

import jma_ingest
from reference.markdown import listed, paragraph, table

_GUIDES = {
    "fetch": "[fetching from an archive](fetch.md)",
    "load": "[loading the files that you have](deliveries.md)",
    "point": "[series and maps](reading.md#in-python)",
    "area": "[places and areas](places.md)",
    "grid": "[series and maps](reading.md#in-python)",
    "open_store": "[how it differs from xarray's own reader](reading.md#open_store)",
    "read_events": "[reacting to new data](events.md#in-python)",
    "read_grib": "[what is read](products.md#what-is-read)",
}
"""The functions are described in this order, and each links to the page that explains its use."""


def _sections(documented: object) -> dict[str, str]:
    """Return the text under each heading of a docstring. What comes before the first is under ""."""
    pieces = ["", *re.split(r"(?m)^([\w ]+)\n-+\n", inspect.getdoc(documented) or "")]
    return dict(zip(pieces[::2], pieces[1::2], strict=True))


def _entries(section: str) -> list[tuple[str, str]]:
    """Return each line of a section that is not indented, with the indented text below it."""
    return re.findall(r"(?m)^(\S.*)\n((?: .*\n?)+)", section)


def _table(heading: str, section: str) -> str:
    rows = []
    for line, meaning in _entries(section):
        names, _, kind = line.partition(" : ")
        if names == "options":
            names, meaning = "**options", "These are the [query keywords](#query-keywords)."
        # The signature already shows which arguments are optional.
        kind = kind.removesuffix(", optional")
        rows.append((", ".join(f"`{name}`" for name in names.split(", ")), kind, meaning))
    return table((heading, "type", "meaning"), rows)


def _signature(name: str, function: Callable[..., Any]) -> str:
    """Return the function's signature without its annotations, on more lines than one if it is long."""
    parameters = inspect.signature(function).parameters.values()
    bare = inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in parameters])
    opening = f"jma_ingest.{name}("
    lines = [opening]
    for word in str(bare).removeprefix("(").replace("'", '"').split():
        if len(lines[-1] + word) > 100:
            lines.append(" " * len(opening))
        lines[-1] += f"{word} "
    return "\n".join(line.rstrip() for line in lines)


def _section(name: str) -> str:
    function = getattr(jma_ingest, name)
    sections = _sections(function)
    [(result_type, result)] = _entries(sections["Returns"])
    raised = [f"`{exception}`" for exception, _ in _entries(sections["Raises"])]
    blocks = [
        f"## {name}",
        f"```python\n{_signature(name, function)}\n```",
        paragraph(f"{sections['']} See also {_GUIDES[name]}."),
        _table("argument", sections["Parameters"]),
        paragraph(f"The result's type is `{result_type}`. {result}"),
        paragraph(f"The [exceptions](#exceptions) that it may raise are {listed(raised)}."),
        f"```pycon\n{sections['Examples'].strip()}\n```",
    ]
    return "\n\n".join(blocks)


def parts() -> dict[str, str]:
    """Return the generated parts of docs/python.md."""
    summaries = [
        (f"[`{name}`](#{name})", _sections(getattr(jma_ingest, name))[""].partition("\n")[0])
        for name in _GUIDES
    ]
    return {
        "overview": table(("function", "what it does"), summaries),
        "functions": "\n\n".join(map(_section, _GUIDES)),
        "query": _table("keyword", _sections(jma_ingest.point)["Other Parameters"]),
        "fetch_result": _table("attribute", _sections(jma_ingest.FetchResult)["Attributes"]),
    }
