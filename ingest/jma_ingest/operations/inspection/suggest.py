"""Draft product entries from sample files."""

import glob
import json
import math
import re
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from jma_config.catalog import Catalog, GridSpec
from jma_config.values import format_duration
from jma_ingest import grids
from jma_ingest.backends import open_storage
from jma_ingest.errors import DeliveryError, UnsupportedError
from jma_ingest.formats.delivery import Delivery, Document
from jma_ingest.formats.grib.field import Field, RunLength
from jma_ingest.formats.grib.index import index_fields
from jma_ingest.formats.names import CORRECTION_MARK, parse_name
from jma_ingest.formats.other_formats import format_by_tail
from jma_ingest.formats.products import products_of
from jma_ingest.operations.inspection.successor import grid_line, successors
from jma_ingest.plan.naming import looks_like_running_total
from jma_ingest.plan.planner import FindLayout
from jma_ingest.plan.telling_apart import name_fields
from jma_ingest.stores.layout.files import read_layout
from jma_ingest.text import printable
from jma_ingest.times import HOUR
from jma_ingest.zarr_io.metadata import folder_of

_LEAD_RANGE = re.compile(r"(?<=_F[HD])\d+(-\d+)?", re.IGNORECASE)
# A date in a name may have any length from yyyyMM to yyyyMMddhhmmss.
_DATE = re.compile(r"(?<!\d)(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d(\d\d){0,3})?(?!\d)")
_ANY_CORRECTION_MARK = "[nc][0-9][0-9]"
_MOST_GRIDS = 8


class Draft(NamedTuple):
    text: str
    """The text is TOML, which is ready to be used as a settings file, or appended to one."""
    samples: list[Path]
    """These files need the draft. The other samples have entries already."""


def suggest(paths: Sequence[Path], catalog: Catalog, find_layout: FindLayout) -> Draft:
    """Draft the entries that these sample files lack."""
    samples = _Samples(catalog, find_layout)
    lines: list[str] = []
    for path in paths:
        try:
            with Delivery(path) as delivery:
                for document in delivery.documents():
                    lines += samples.add(delivery, document)
        except DeliveryError as error:
            raise error.at(file=str(path)) from None
    lines += [*samples.second_entries(), *samples.new_entries(), *samples.unnamed_parameters()]
    return Draft("\n".join(lines), samples.in_need)


class _Samples:
    """The fields of all the sample files are collected first, and then their entries are drafted."""

    def __init__(self, catalog: Catalog, find_layout: FindLayout) -> None:
        self._catalog, self._find_layout = catalog, find_layout
        self._unknown: dict[str, list[Field]] = {}
        """The fields of files that match no product are grouped by the pattern of those files' names."""
        self._named_at_delivery: set[str] = set()
        """The files with these patterns have a time in their names that is not the time of their data."""
        self._changed: dict[tuple[str, ...], tuple[int, list[Field]]] = {}
        """Stores that some files no longer fit map to the earliest time and the fields of those files."""
        self.in_need: list[Path] = []
        """These files have a document that needs a new entry."""

    def add(self, delivery: Delivery, document: Document) -> Iterator[str]:
        """Take in one sample, and yield a comment if it needs no entry."""
        if (name := parse_name(document.name)) is None:
            raise UnsupportedError("a product is known by its name, which must be Z__C_RJTD_<time>_...")
        known = products_of(self._catalog, name)
        if not known and (other_format := format_by_tail(name.tail)):
            raise UnsupportedError(other_format.refusal)
        is_grib = all(product.kind != "guidance" for product in known.values())
        fields = index_fields(delivery.open(document)) if is_grib else []
        if not known:
            pattern = _pattern_for(name.tail)
            self._unknown.setdefault(pattern, []).extend(fields)
            if all(field.meaning.reference_time != name.time for field in fields):
                self._named_at_delivery.add(pattern)
        elif any(successors(known, fields, name.time, self._find_layout)):
            since, others = self._changed.get(tuple(known), (name.time, []))
            self._changed[tuple(known)] = min(since, name.time), others + fields
        else:
            yield f"# {printable(document.name)} already belongs to {', '.join(known)}."
            return
        self.in_need.append(delivery.path)

    def second_entries(self) -> Iterator[str]:
        """Yield the entries that follow products whose files have changed."""
        for stores, (since, fields) in self._changed.items():
            products = {store: self._catalog.products[store] for store in stores}
            yield from successors(products, fields, since, self._find_layout)

    def new_entries(self) -> Iterator[str]:
        """Yield an entry for each pattern of names and each grid that no product takes."""
        taken = set(self._catalog.products)
        for pattern, fields in self._unknown.items():
            for grid, share in _by_grid(fields).items():
                yield from _product(_store_name(pattern, taken), pattern, grid, share, self._catalog)
                if pattern in self._named_at_delivery:
                    yield 'name_time = "delivery"  # the time in a sample\'s name is not that of its data'
                yield ""

    def unnamed_parameters(self) -> Iterator[str]:
        """Yield a commented-out entry for each GRIB2 parameter that the catalog has no name for."""
        meanings = {field.meaning for fields in self._unknown.values() for field in fields}
        named = name_fields(meanings, self._catalog, running_total=False)
        unknown = {
            meaning.codes for meaning, entry in named.items() if not entry.known and meaning.edition == 2
        }
        for codes in sorted(unknown):
            name = "_".join(map(str, codes))
            yield f"# To name param_{name}, fill this in before the first file is stored."
            yield f'# [parameters."{"/".join(map(str, codes))}"]'
            yield from ('# name = ""', '# units = ""', "")


def _pattern_for(tail: str) -> str:
    """Return a pattern that matches a tail whatever its leads and dates, and its corrections too."""
    pattern = _DATE.sub("*", _LEAD_RANGE.sub("*", glob.escape(tail)))
    return CORRECTION_MARK.sub(_ANY_CORRECTION_MARK, pattern)


def _by_grid(fields: list[Field]) -> dict[GridSpec, list[Field]]:
    """Group fields by grid. A field that lies on a part of a larger grid goes with the larger one."""
    shares: dict[GridSpec, list[Field]] = {}
    for field in sorted(fields, key=lambda field: -field.grid.points):
        home = next((grid for grid in shares if grids.place(field.grid.spec, grid)), field.grid.spec)
        shares.setdefault(home, []).append(field)
        if len(shares) > _MOST_GRIDS:
            raise UnsupportedError(
                "the samples have many grids; for tiles, give the whole `grid` and `mosaic = true` by hand"
            )
    return shares


def _store_name(pattern: str, taken: set[str]) -> str:
    """Make up a free name for a store from the pattern of its files' names, and add it to `taken`."""
    unmarked = pattern.replace(_ANY_CORRECTION_MARK, "").lower()
    telling_part = re.sub(r"_(f[hd]|[a-z])\*|_anal|_gpv|_grib2?|\.\w+$", "", unmarked)
    words = re.findall(r"[a-z0-9]+", telling_part)
    # A name must start with a letter and must not end in "_latest", so an "x" is added where needed.
    stem = re.sub(r"^(?![a-z])|(?<=_latest)$", "x", "_".join(words)[:80])
    name = stem
    while name in taken:
        similar = [other for other in taken if other.startswith(stem)]
        name = f"{stem}_{len(similar) + 1}"
    taken.add(name)
    return name


def _product(
    store: str, pattern: str, grid: GridSpec, fields: list[Field], catalog: Catalog
) -> Iterator[str]:
    """Yield the lines of TOML of a new entry for some fields on one grid."""
    meanings = {field.meaning for field in fields}
    leads = sorted({meaning.lead for meaning in meanings})
    members = sorted({field.member for field in fields if field.member is not None})
    levels = sorted({meaning.pressure for meaning in meanings if meaning.pressure is not None}, reverse=True)
    is_forecast = leads != [0] or bool(members) or bool(re.search(r"_F[HD]\*", pattern, re.IGNORECASE))
    running_total = looks_like_running_total(meanings)
    variables = sorted(
        {entry.name for entry in name_fields(meanings, catalog, running_total=running_total).values()}
    )

    yield f"[products.{store}]"
    yield f"files = [{json.dumps(printable(pattern), ensure_ascii=False)}]"
    yield f'kind = "{"forecast" if is_forecast else "observation"}"'
    yield _step_line(pattern, fields)
    yield grid_line(grid)
    if is_forecast:
        yield f"leads = {json.dumps(_lead_ranges([lead for lead in leads if lead >= 0]))}"
    if members:
        yield f'members = "{members[0]}..{members[-1]}"  # fixed once the store exists'
    if levels:
        yield f"levels = {levels}  # fixed once the store exists"
    if running_total:
        yield 'rain = "running total"  # remove this if the rain is per step: a first step looks the same'
    yield f"variables = {json.dumps(variables)}"


def _step_line(pattern: str, fields: list[Field]) -> str:
    """Return the line of TOML for the time step, which is a guess unless the files' names state it."""
    stated = re.search(r"per([1-9]\d*)min", pattern)
    if stated:
        usual = int(stated[1]) * 60
    elif isinstance(fields[0].packing, RunLength):
        usual = 10 * 60
    else:
        usual = HOUR
    step = math.gcd(usual, *(field.meaning.reference_time for field in fields))
    line = f'step = "{format_duration(step)}"'
    return line if stated else f"{line}  # a guess: files must not come more often"


def _lead_ranges(leads: list[int]) -> list[str]:
    """Write leads as one range if there are three or more at even steps, and otherwise one by one."""
    if len(leads) > 2:
        step = leads[1] - leads[0]
        if leads == list(range(leads[0], leads[-1] + 1, step)):
            return [f"{format_duration(leads[0])}..{format_duration(leads[-1])} by {format_duration(step)}"]
    return list(map(format_duration, leads))


def layouts_in(stores: str | None) -> FindLayout:
    """Return a function that finds the layout of a store in a folder of stores, if one is given.

    A store may have another grid or other levels than its entry says, if its first delivery set them.
    """
    storage = open_storage(stores) if stores else None
    return cache(lambda store: read_layout(storage, folder_of(store)) if storage else None)
