"""Give answers to Python as xarray datasets. A table is read at once, and a grid on demand."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray

from jma_config.values import SettingsError
from jma_ingest.extras import installed
from jma_ingest.output.axes import Axes, grid_mapping
from jma_ingest.output.on_demand import OnDemand, empty_array, for_xarray
from jma_ingest.query.cut import Cut
from jma_ingest.query.evaluation import source_numbers_of
from jma_ingest.query.planning import Plan
from jma_ingest.query.tables import Table
from jma_ingest.read.stored import Chunks
from jma_ingest.stores.layout.arrays import GRID
from jma_ingest.zarr_io.regions import Indices


def table_dataset(table: Table) -> xarray.Dataset:
    """Read a table. If no place has a name, the dimension `place` has no coordinate."""
    plan = table.plan
    axes = Axes(plan, ["place"])
    sizes = {name: axes.size(name) for name in axes.coordinates} | {"place": len(table.names)}
    arrays = {
        name: empty_array([sizes[dimension] for dimension in axes.dimensions(output)], output)
        for name, (output, *_) in axes.variables.items()
    }
    source_numbers = []
    for piece in table.read():
        for output, values in piece.arrays.items():
            values = for_xarray(values if output.by_member else values[:, 0], output)
            arrays[output.name][axes.index(output, piece.rows)] = values
        source_numbers.append(piece.source_numbers)
    dataset = _dataset(plan, axes, arrays, np.concatenate(source_numbers))
    return dataset.assign_coords(place=list(table.names)) if any(table.names) else dataset


def grid_dataset(plan: Plan, cut: Cut, chunks: Chunks) -> xarray.Dataset:
    """Return a dataset whose values are worked out when they are used. With `chunks`, Dask does that."""
    if chunks is not None and not installed("dask"):
        raise SettingsError("`chunks` needs Dask: install it, or leave `chunks` out")
    axes = Axes(plan, GRID, cut)
    arrays: dict[str, Any] = {}
    for stem in dict.fromkeys(quantity.stem for quantity in plan.question.quantities):
        reader = OnDemand(plan, cut, axes, stem)
        arrays |= reader.lazy_arrays() if chunks is None else reader.dask_arrays(chunks)
    (rows, *_) = plan.row_sets
    source_numbers = (
        rows.read_whole(lambda readings: source_numbers_of(rows, readings)) if plan.source_names else None
    )
    dataset = _dataset(plan, axes, arrays, source_numbers)
    for name in arrays:
        dataset[name].attrs["grid_mapping"] = "crs"
    return dataset.assign_coords(crs=((), np.int16(0), grid_mapping(plan)))


def _dataset(
    plan: Plan, axes: Axes, arrays: Mapping[str, Any], source_numbers: Indices | None
) -> xarray.Dataset:
    coordinates = {name: (name, *coordinate) for name, coordinate in axes.coordinates.items()}
    dataset = xarray.decode_cf(
        xarray.Dataset(coords=coordinates, attrs=plan.attributes), decode_timedelta=True
    )
    for name, (output, *_) in axes.variables.items():
        attributes = dict(output.attributes(plan.question.variables))
        if output.role == "time":  # These are decoded already.
            del attributes["units"], attributes["calendar"]
        dataset[name] = xarray.Variable(axes.dimensions(output), arrays[name], attributes)
    if "lead_time" in dataset.dims:
        dataset = dataset.assign_coords(valid_time=dataset.init_time + dataset.lead_time)
    if plan.source_names:
        dataset["source"] = "time", np.array(plan.source_labels)[source_numbers]
    return dataset
