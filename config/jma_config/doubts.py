"""Find the settings that are valid, but are unlikely to mean what their writer meant.

Earlier releases accepted them, so they get a warning and not an error.
"""

import re
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

from jma_config.catalog import Catalog


def doubts_about(given: Mapping[str, Any], catalog: Catalog) -> Iterator[str]:
    """Yield a warning for each doubtful setting. `given` has the settings as written, which were valid."""
    for name, entry in given.get("products", {}).items():
        if doubt := bare_number_in(entry.get("leads")):
            yield f"products.{name}.leads: {doubt}"
    yield from _empty_spans(catalog)


def bare_number_in(leads: object) -> str | None:
    """Explain the first number in an entry's `leads` that has no unit, if there is one. Zero needs none."""
    for lead in leads if isinstance(leads, list | tuple) else [leads]:
        parts = [part.strip() for part in re.split(r"\.\.| by ", str(lead))]
        for part in parts:
            if re.fullmatch(r"\d+(\.\d+)?", part) and float(part) != 0:
                place = f' in "{lead}"' if len(parts) > 1 else ""
                return f'{part}{place} has no unit, so it is taken as seconds; for hours, write "{part}h"'
    return None


def _empty_spans(catalog: Catalog) -> Iterator[str]:
    for name, product in catalog.products.items():
        if not (product.since and product.until) or product.since < product.until:
            continue
        end = f"`until`, {_written(product.until)}"
        for other_name, other in catalog.products.items():
            if other.follows == name and other.since == product.until:
                end = f"the `since` of {other_name}, {_written(product.until)}, which follows it"
        start = f"`since`, {_written(product.since)}"
        yield f"products.{name}: {start}, is not before {end}, so the entry takes no file"


def _written(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"
