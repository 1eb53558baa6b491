"""Write an export as CF NetCDF, in forms that NCO, CDO, GrADS, GDAL and rioxarray all take."""

import errno
import logging
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from numpy.typing import NDArray

from jma_ingest.output.axes import grid_mapping, source_attributes
from jma_ingest.output.exports.export import HISTORY, Export
from jma_ingest.query.derived import is_difference
from jma_ingest.query.grids import has_period, is_running_total
from jma_ingest.query.moments import local
from jma_ingest.query.progress import Advance
from jma_ingest.query.quantities import Output, Quantity
from jma_ingest.query.rows import Rows
from jma_ingest.query.sources import NO_SOURCE
from jma_ingest.stores.layout.arrays import EPOCH, GRID
from jma_ingest.stores.reading.values import Times
from jma_ingest.times import DAY
from jma_ingest.zarr_io.array import Attributes

_BOUNDS = "time_bnds"
_TIME: Attributes = {"standard_name": "time", "axis": "T", **EPOCH, "units_metadata": "leap_seconds: none"}
_MEMBER: Attributes = {"units": "1", "grads_dim": "e"}
_STEPS_IN_A_CHUNK = 512
_GRADS_MONTH = 28 * DAY

log = logging.getLogger(__name__)


def write_netcdf(export: Export, path: Path, advance: Advance, *, squeeze: bool) -> None:
    """Write an export. With `squeeze`, a lone member or level is a scalar coordinate and not a dimension."""
    try:
        # The classic model has no 64-bit integers or strings, which older tools cannot read.
        with netCDF4.Dataset(path, "w", format="NETCDF4_CLASSIC") as file:
            _fill(file, export, advance, squeeze)
    except RuntimeError as error:
        if not str(error).startswith("NetCDF:"):
            raise
        raise OSError(errno.EIO, f"{error}; is the disk full?") from error
    _warn_of_misdated_steps(export)


def _fill(file: netCDF4.Dataset, export: Export, advance: Advance, squeeze: bool) -> None:
    file.setncatts(export.plan.attributes | {"history": HISTORY})
    _add_coordinates(file, export, squeeze)
    for output, *_ in export.axes.variables.values():
        _add_variable(file, export, output)

    def write(output: Output, _: Rows, some: slice, band: slice, values: NDArray[Any]) -> None:
        variable = file[output.name]
        level = export.axes.level_position(output) if "level" in variable.dimensions else ()
        if "member" in variable.dimensions:
            variable[some, :, *level, band] = values
        else:
            variable[some, *level, band] = values[:, 0]

    (details,) = export.copy(write, export.grid.band_height, advance)
    for quantity, seconds in details.periods.items():
        if _has_varying_period(export, quantity):
            file[f"{quantity.stem}_period"][:] = np.where(seconds, seconds, np.nan)
    _add_bounds(file, export, details.periods)
    if names := export.plan.source_names:
        source = file.createVariable("source", "i4", ("time",), fill_value=NO_SOURCE)
        source.setncatts(source_attributes(names))
        source[:] = details.source_numbers
    # rioxarray clips only if xarray takes these for coordinates. CDO warns if a variable names them.
    others = [name for name in ("crs", "member", _BOUNDS) if name not in file.dimensions]
    file.coordinates = " ".join(name for name in others if name in file.variables)


def _add_coordinates(file: netCDF4.Dataset, export: Export, squeeze: bool) -> None:
    file.createDimension("time", None)  # NCO joins and averages only along an unlimited dimension.
    time = file.createVariable("time", "f8", ("time",), chunksizes=(_STEPS_IN_A_CHUNK,))
    time.setncatts(_TIME)
    time[:] = export.times
    for name, (values, attributes) in export.axes.coordinates.items():
        if name == "time":
            continue
        is_scalar = squeeze and len(values) == 1 and name not in GRID
        if not is_scalar:
            file.createDimension(name, len(values))
        variable = file.createVariable(name, values.dtype, () if is_scalar else (name,))
        variable.setncatts(attributes | _MEMBER if name == "member" else attributes)
        variable[...] = values[0] if is_scalar else values
    file.createVariable("crs", "i2").setncatts(grid_mapping(export.plan))


def _add_variable(file: netCDF4.Dataset, export: Export, output: Output) -> None:
    """Create an output's variable, and one for the lengths of its periods if those vary."""
    axes = export.axes.dimensions(output)[: -len(GRID)]
    leading = [axis for axis in axes if axis in file.dimensions]
    variable = file.createVariable(
        output.name,
        output.dtype,
        (*leading, *GRID),
        compression="zlib",
        complevel=1,
        chunksizes=(*[1] * len(leading), export.grid.band_height, export.cut.columns.size),
        fill_value=np.nan,
    )
    # Each chunk is written only once, and every variable would keep a cache of the default size.
    variable.set_var_chunk_cache(size=2**20)
    attributes = output.attributes(export.question.variables) | {"grid_mapping": "crs"}
    if attributes.get("units") in ("K", "degC"):
        scale = "difference" if is_difference(output.name) else "on_scale"
        attributes["units_metadata"] = f"temperature: {scale}"
    if output.role == "time":
        attributes["units_metadata"] = _TIME["units_metadata"]
    if "level" in axes and "level" not in leading:
        attributes["coordinates"] = "level"
    variable.setncatts(attributes)
    name = output.quantity.stem
    if _has_varying_period(export, output.quantity) and f"{name}_period" not in file.variables:
        period = file.createVariable(f"{name}_period", "f8", ("time",), fill_value=np.nan)
        period.setncatts({"long_name": f"Length of the interval that {name} covers", "units": "s"})


def _has_varying_period(export: Export, quantity: Quantity) -> bool:
    if quantity.total or export.question.query.peak:
        return False
    return export.question.variables[quantity.variable].has_period


def _add_bounds(file: netCDF4.Dataset, export: Export, periods: dict[Quantity, Times]) -> None:
    """Add the start and end of each step's period, if the quantities agree on them.

    A time has only one pair of bounds, which every variable claims unless it is marked as a point.
    """
    question = export.question
    # Beside the steps that it adds up, a running total counts as the amount so far, which is a point.
    bounded = [one for one in periods if has_period(question, one)]
    if not bounded:
        bounded = [one for one in periods if is_running_total(question, one, export.rows)]
    if not bounded:
        return
    seconds = _shared_periods({quantity: periods[quantity] for quantity in bounded})
    if seconds is None:
        return
    file.createDimension("bnds", 2)
    bounds = file.createVariable(_BOUNDS, "f8", ("time", "bnds"), chunksizes=(_STEPS_IN_A_CHUNK, 2))
    bounds[:] = np.column_stack([export.times - seconds, export.times])
    file["time"].bounds = _BOUNDS
    for output in question.outputs:
        if output.quantity not in bounded:
            file[output.name].cell_methods = "time: point"


def _shared_periods(periods: dict[Quantity, Times]) -> Times | None:
    """Return the period of each step if the quantities that have one agree, or warn and return None."""
    table = np.array(list(periods.values()))
    longest: Times = table.max(axis=0)
    shorter = np.argwhere((table > 0) & (table < longest))
    if not shorter.size:
        return longest
    names = [quantity.stem for quantity in periods]
    row, step = shorter[0]
    log.warning(
        "the file has no time bounds, since %s and %s cover different periods; choose one with %s",
        names[row],
        names[table[:, step].argmax()],
        "--sum" if next(iter(periods)).total else "--var",
    )
    return None


def _warn_of_misdated_steps(export: Export) -> None:
    """Warn if GrADS will misdate steps. It counts on by the first step, whatever the file says."""
    steps = np.diff(export.times)
    if export.question.query.peak or set(export.question.query.periods) & {"month", "year"}:
        return  # GrADS knows calendar months and years.
    changes = np.flatnonzero(np.diff(steps))
    if changes.size:
        last_even = local(export.times[changes[0] + 1], export.question.query.zone).isoformat()
        log.warning(
            "the time steps are uneven, and GrADS will misdate those after %s without a word; "
            "for GrADS, export each even part with --from and --to",
            last_even,
        )
    elif steps.size and steps[0] >= _GRADS_MONTH:
        log.warning("GrADS takes steps of 28 days or more for calendar months, and will misdate these")
