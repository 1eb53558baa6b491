"""Write an export as a plain Zarr store, in format 2 and without shards, which older GDAL and R can read."""

import math
import os
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr
from numpy.typing import NDArray

from jma_ingest.output.axes import grid_mapping, source_attributes
from jma_ingest.output.exports.export import HISTORY, Export
from jma_ingest.query.grids import Details, has_period
from jma_ingest.query.progress import Advance
from jma_ingest.query.quantities import Output
from jma_ingest.query.rows import Rows

_VALUES_IN_A_CHUNK = 2**20
_MARK = "crs/exported.txt"
"""This file marks an export. An attribute would not do, since xarray copies those into a user's own store."""


def is_an_export(folder: Path) -> bool:
    """Say whether a folder is a Zarr store that `write_zarr` has made."""
    return os.path.isfile(folder / _MARK)


def write_zarr(export: Export, path: Path, advance: Advance) -> None:
    axes, height = export.axes, export.grid.band_height
    group = zarr.create_group(path, zarr_format=2, attributes=export.plan.attributes | {"history": HISTORY})
    for name, (values, attributes) in axes.coordinates.items():
        _add_whole(group, name, [name], values, attributes)
    crs = grid_mapping(export.plan)
    _add_whole(group, "crs", [], np.array(0, np.int16), crs)
    arrays = {}
    for name, (output, *_) in axes.variables.items():
        dimensions = axes.dimensions(output)
        # GDAL looks for the coordinate system in `_CRS`.
        mapping: dict[str, Any] = {
            "grid_mapping": "crs",
            "coordinates": "crs",
            "_CRS": {"wkt": crs["crs_wkt"]},
        }
        arrays[name] = group.create_array(
            name,
            shape=tuple(map(axes.size, dimensions)),
            chunks=_chunks(export, dimensions, height),
            dtype=output.dtype,
            fill_value=np.nan,
            compressors=numcodecs.Zlib(1),
            attributes={**output.attributes(export.question.variables), **mapping, **_named(dimensions)},
        )

    def write(output: Output, rows: Rows, some: slice, band: slice, values: NDArray[Any]) -> None:
        index = (*axes.index(output, rows, some), band)
        arrays[output.name].oindex[index] = values if output.by_member else values[:, 0]

    _add_details(group, export, export.copy(write, height, advance))
    zarr.consolidate_metadata(group.store, zarr_format=2)
    (path / _MARK).write_text(f"{HISTORY}, which may replace this store.\n")


def _chunks(export: Export, dimensions: tuple[str, ...], height: int) -> tuple[int, ...]:
    """Return the shape of a chunk, which has a band of one field. A small band gets several times."""
    axes = export.axes
    along = axes.time_dimensions[-1]
    times = min(math.ceil(_VALUES_IN_A_CHUNK / (height * export.cut.columns.size)), axes.size(along))
    sizes = {along: times, "latitude": height, "longitude": export.cut.columns.size}
    return tuple(sizes.get(dimension, 1) for dimension in dimensions)


def _add_details(group: zarr.Group, export: Export, details: list[Details]) -> None:
    """Add the length of each period, where the attributes do not give it, and the source of each time."""
    axes = export.axes
    for quantity in {quantity.stem: quantity for quantity in export.question.quantities}.values():
        output = export.question.outputs_of(quantity)[0]
        attributes = output.attributes(export.question.variables)
        if "period_seconds" in attributes or not has_period(export.question, quantity):
            continue
        seconds = np.full(list(map(axes.size, axes.time_dimensions)), np.nan)
        for rows, its_details in zip(export.plan.row_sets, details, strict=True):
            run, positions = axes.time_position(rows)
            periods = its_details.periods[quantity]
            seconds[run][positions] = np.where(periods, periods, np.nan)
        name = f"{quantity.stem}_peak" if output.is_peak else quantity.stem
        attributes = {"long_name": f"Length of the interval that {name} covers", "units": "s"}
        _add_whole(group, f"{name}_period", axes.time_dimensions, seconds, attributes)
    if names := export.plan.source_names:
        _add_whole(
            group, "source", ["time"], details[0].source_numbers.astype(np.int16), source_attributes(names)
        )


def _add_whole(group: zarr.Group, name: str, dimensions: Any, values: NDArray[Any], attributes: Any) -> None:
    """Add an array as one chunk. It has no fill value, which xarray would take for a missing one."""
    array = group.create_array(
        name,
        shape=values.shape,
        chunks=values.shape,
        dtype=values.dtype,
        fill_value=None,
        compressors=numcodecs.Zlib(1),
        attributes={**attributes, **_named(dimensions)},
        config={"write_empty_chunks": True},
    )
    array[...] = values


def _named(dimensions: Any) -> dict[str, Any]:
    """Return the attribute in which xarray and GDAL look for the names of the dimensions."""
    return {"_ARRAY_DIMENSIONS": list(dimensions)}
