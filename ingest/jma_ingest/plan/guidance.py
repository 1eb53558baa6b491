"""Plan a guidance CSV. Each of its rows gives the ensemble members of a variable, and its `_mean` twin."""

import logging
from collections.abc import Iterator

import numpy as np

from jma_config.catalog import Catalog, GuidanceElement, Product
from jma_config.catalog import Guidance as Tables
from jma_ingest import times
from jma_ingest.errors import CorruptError, MisfitError
from jma_ingest.formats.guidance import MEMBERS, MISSING, Guidance, Row
from jma_ingest.plan.axes import check_name_time, check_reference_times, lead_axis, time_axis
from jma_ingest.plan.geometry import chosen_members, is_chosen
from jma_ingest.stores.guidance.layout import GuidanceLayout
from jma_ingest.stores.layout.base import FORMAT_VERSION, Layout, Variable
from jma_ingest.stores.writing.update import RowUpdate, Update
from jma_ingest.zarr_io.array import Attributes
from jma_kernels.types import Floats

_UNUSED_ELEMENTS = (MISSING, 8)

log = logging.getLogger(__name__)


def plan_guidance(
    store: str,
    product: Product,
    stored: Layout | None,
    catalog: Catalog,
    guidance: Guidance,
    run: int,
    precedence: int,
) -> Update | None:
    """Return what a guidance file changes in its store, or None if the selection keeps nothing of it."""
    check_name_time(run, [guidance.run_day + run % times.DAY])  # The file itself gives no hour.
    check_reference_times([run])
    tables = catalog.guidance
    members = chosen_members(product, range(1, MEMBERS + 1))
    labels = _labels(tables)
    variables: dict[str, Variable] = {}
    rows: list[RowUpdate] = []
    for row, position in _placed_rows(guidance, tables, labels):
        element = tables.elements[row.element]
        values = _values(row, element, members)
        for name, part in ((element.name, values[1:]), (f"{element.name}_mean", values[0])):
            if members and (is_chosen(product, name) or is_chosen(product, element.name)):
                if name not in variables:
                    variables[name] = _variable(row.element, element, is_mean=name != element.name)
                rows.append(RowUpdate(name, run, row.last_day - guidance.run_day, position, part, precedence))
    if not rows:
        return None
    _warn_of_absent_elements(store, guidance, tables)
    layout = GuidanceLayout(
        id="",
        title=product.title or store,
        time=time_axis(store, product, stored, [run]),
        leads=lead_axis(product, {row.lead for row in rows}),
        variables=variables,
        labels={**labels, "region_name": tables.regions, "member": members},
        chosen_variables=product.select.variables,
        version=stored.version if stored else FORMAT_VERSION,
    )
    return Update(store, layout, rows=rows)


def _labels(tables: Tables) -> dict[str, tuple[int, ...]]:
    choices = (element.methods for element in tables.elements.values() if len(element.methods) > 1)
    return {
        "window": tables.windows,
        "method": tuple(sorted({method for methods in choices for method in methods})),
        "region": tuple(range(1, len(tables.regions) + 1)),
    }


def _placed_rows(
    guidance: Guidance, tables: Tables, labels: dict[str, tuple[int, ...]]
) -> Iterator[tuple[Row, tuple[int, ...]]]:
    """Yield each CSV row with its position along its variable's fixed dimensions, skipping placeholders."""
    lines: dict[tuple[int, ...], int] = {}
    for row in guidance.rows:
        is_blank = {row.mean, *row.members} == {MISSING}
        if is_blank and row.element in _UNUSED_ELEMENTS:
            continue
        _check_label(row, "element", tuple(tables.elements))
        element = tables.elements[row.element]
        if row.method != MISSING:
            _check_label(row, "method", element.methods)
        elif is_blank:
            continue
        position = tuple(_index(row, column, labels[column]) for column in _dimensions(element))
        first = lines.setdefault((row.element, row.last_day, *position), row.line)
        if first != row.line:
            raise CorruptError(
                f"line {row.line}: two rows for one slot, with line {first}; remove one of them"
            )
        yield row, position


def _values(row: Row, element: GuidanceElement, members: tuple[int, ...]) -> Floats:
    """Return a row's mean followed by its chosen members, in the element's units."""
    numbers = np.array([row.mean, *(row.members[member - 1] for member in members)], np.float64)
    scaled = numbers / (10 if element.tenths else 1)
    return np.where(numbers == MISSING, np.nan, scaled).astype(np.float32)


def _warn_of_absent_elements(store: str, guidance: Guidance, tables: Tables) -> None:
    """Warn if the file lacks an element. The seasonal ones may be absent, but only all together.

    A CSV has no end marker, so this is the only sign of one that was cut between two lines.
    """
    seasonal = {number for number, element in tables.elements.items() if element.seasonal}
    found = {row.element for row in guidance.rows}
    absent = tables.elements.keys() - found
    if seasonal.isdisjoint(found):
        absent -= seasonal
    if absent:
        region = guidance.rows[0].region
        log.warning("%s: region %d has no rows of element %d; is the file whole?", store, region, min(absent))


def _check_label(row: Row, column: str, labels: tuple[int, ...]) -> None:
    label = getattr(row, column)
    if label not in labels:
        raise MisfitError(f"line {row.line}: {column} {label} is not one of {', '.join(map(str, labels))}")


def _index(row: Row, column: str, labels: tuple[int, ...]) -> int:
    """Return the index among `labels` of what a row has in a column, and raise if it is not among them."""
    _check_label(row, column, labels)
    return labels.index(getattr(row, column))


def _dimensions(element: GuidanceElement) -> tuple[str, ...]:
    """Return the fixed dimensions of an element's mean. Each is also the name of a column in the CSV."""
    return ("window", "method", "region") if len(element.methods) > 1 else ("window", "region")


def _variable(number: int, element: GuidanceElement, is_mean: bool) -> Variable:
    attributes: Attributes = {
        "long_name": f"{element.long_name}, ensemble mean" if is_mean else element.long_name,
        "japanese_name": element.japanese_name,
        "units": element.units,
        "guidance_element": number,
    }
    if element.comment:
        attributes["comment"] = element.comment
    dimensions = _dimensions(element) if is_mean else (*_dimensions(element), "member")
    return Variable(attributes=attributes, dimensions=dimensions)
