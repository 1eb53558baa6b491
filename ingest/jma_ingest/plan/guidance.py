"""Planning a guidance CSV: each row gives a variable's members and its `_mean` twin."""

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
    check_name_time(run, [guidance.run_day + run % times.DAY])  # the file has no hour
    check_reference_times([run])
    tables, members = catalog.guidance, chosen_members(product, range(1, MEMBERS + 1))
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
    """Each with its position along its variable's fixed dimensions. Placeholders are left out."""
    lines: dict[tuple[int, ...], int] = {}
    for row in guidance.rows:
        is_blank = {row.mean, *row.members} == {MISSING}
        if is_blank and row.element in _UNUSED_ELEMENTS:
            continue
        _index(row, "element", tuple(tables.elements))
        methods = tables.elements[row.element].methods
        if row.method != MISSING:
            _index(row, "method", methods)
        elif is_blank:
            continue
        columns = ("window", *["method"] * (len(methods) > 1), "region")
        position = tuple(_index(row, column, labels[column]) for column in columns)
        if (first := lines.setdefault((row.element, row.last_day, *position), row.line)) != row.line:
            raise CorruptError(
                f"line {row.line}: two rows for one slot, with line {first}; remove one of them"
            )
        yield row, position


def _values(row: Row, element: GuidanceElement, members: tuple[int, ...]) -> Floats:
    """The mean, then the members."""
    numbers = np.array([row.mean, *(row.members[member - 1] for member in members)], np.float64)
    scaled = numbers / (10 if element.tenths else 1)
    return np.where(numbers == MISSING, np.nan, scaled).astype(np.float32)


def _warn_of_absent_elements(store: str, guidance: Guidance, tables: Tables) -> None:
    """A CSV has no end marker, so this is the only sign of one that was cut between two lines."""
    seasonal = {number for number, element in tables.elements.items() if element.seasonal}
    found, region = {row.element for row in guidance.rows}, guidance.rows[0].region
    if absent := tables.elements.keys() - found - (set() if seasonal & found else seasonal):
        log.warning("%s: region %d has no rows of element %d; is the file whole?", store, region, min(absent))


def _index(row: Row, column: str, labels: tuple[int, ...]) -> int:
    if (label := getattr(row, column)) not in labels:
        raise MisfitError(f"line {row.line}: {column} {label} is not one of {', '.join(map(str, labels))}")
    return labels.index(label)


def _variable(number: int, element: GuidanceElement, is_mean: bool) -> Variable:
    attributes: Attributes = {
        "long_name": element.long_name + ", ensemble mean" * is_mean,
        "japanese_name": element.japanese_name,
        "units": element.units,
        "guidance_element": number,
    }
    if element.comment:
        attributes["comment"] = element.comment
    dimensions = ("window", *["method"] * (len(element.methods) > 1), "region", *["member"] * (not is_mean))
    return Variable(attributes=attributes, dimensions=dimensions)
