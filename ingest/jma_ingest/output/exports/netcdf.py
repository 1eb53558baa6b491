"""Write an export as CF NetCDF, in forms that NCO, CDO, GrADS, GDAL and rioxarray all take."""

import errno
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from jma_ingest.output.exports.export import Export, Periods
from jma_ingest.query.derived import is_difference
from jma_ingest.query.quantities import Quantity
from jma_ingest.stores.layout.arrays import EPOCH, GRID
from jma_ingest.stores.reading.values import Times
from jma_ingest.times import DAY
from jma_ingest.zarr_io.array import Attributes
from jma_kernels.types import Floats

_BOUNDS = "time_bnds"
_TIME: Attributes = {"standard_name": "time", "axis": "T", **EPOCH, "units_metadata": "leap_seconds: none"}
_MEMBER: Attributes = {"units": "1", "grads_dim": "e"}
_STEPS_IN_A_CHUNK = 512
_GRADS_MONTH = 28 * DAY

log = logging.getLogger(__name__)


def write_netcdf(export: Export, path: Path, advance: Callable[[int], None], *, squeeze: bool) -> None:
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


def _fill(file: netCDF4.Dataset, export: Export, advance: Callable[[int], None], squeeze: bool) -> None:
    file.setncatts(export.attributes | {"history": "Written by jma-ingest export"})
    _add_coordinates(file, export, squeeze)
    for quantity in export.quantities:
        if _name(quantity) not in file.variables:
            _add_variable(file, export, quantity)
    levels = export.levels

    def write(quantity: Quantity, steps: slice, rows: slice, values: Floats) -> None:
        variable = file[_name(quantity)]
        # `level` holds the position on the level axis, or nothing if the variable has no such axis.
        level = [levels.index(quantity.level or 0)] if "level" in variable.dimensions else []
        if "member" in variable.dimensions:
            variable[steps, :, *level, rows] = values
        else:
            variable[steps, *level, rows] = values[:, 0]

    periods = export.copy(write, export.rows_at_once, advance)
    for quantity, seconds in periods.items():
        name = f"{_name(quantity)}_period"
        if name in file.variables:
            file[name][:] = np.where(seconds, seconds, np.nan)
    _add_bounds(file, export, periods)
    # rioxarray clips only if xarray takes these for coordinates. CDO warns if a variable names them.
    others = [name for name in ("crs", "member", _BOUNDS) if name not in file.dimensions]
    file.coordinates = " ".join(name for name in others if name in file.variables)


def _name(quantity: Quantity) -> str:
    """Return the name of a quantity's variable in the file. All levels of a variable share it."""
    return quantity.name if quantity.total else quantity.variable


def _add_coordinates(file: netCDF4.Dataset, export: Export, squeeze: bool) -> None:
    file.createDimension("time", None)  # NCO joins and averages only along an unlimited dimension.
    time = file.createVariable("time", "f8", ("time",), chunksizes=(_STEPS_IN_A_CHUNK,))
    time.setncatts(_TIME)
    time[:] = export.moments
    arrays = export.timeline.reader.arrays
    labels: dict[str, Any] = {
        "member": export.member_labels,
        "level": export.levels,
        "latitude": export.cut.latitudes,
        "longitude": export.cut.longitudes,
    }
    for name, values in labels.items():
        if not len(values):
            continue
        is_scalar = squeeze and len(values) == 1 and name not in GRID
        if not is_scalar:
            file.createDimension(name, len(values))
        variable = file.createVariable(name, arrays[name].dtype, () if is_scalar else (name,))
        attributes = arrays[name].attributes
        if name == "member":
            attributes = attributes | _MEMBER
        variable.setncatts(attributes)
        variable[...] = values[0] if is_scalar else values
    file.createVariable("crs", "i2").setncatts(arrays["crs"].attributes)


def _add_variable(file: netCDF4.Dataset, export: Export, quantity: Quantity) -> None:
    """Create a quantity's variable, and one for the lengths of its periods if those vary."""
    name = _name(quantity)
    axes = ["time"]
    if export.member_labels:
        axes.append("member")
    if quantity.level is not None:
        axes.append("level")
    leading = [axis for axis in axes if axis in file.dimensions]
    variable = file.createVariable(
        name,
        "f4",
        (*leading, *GRID),
        compression="zlib",
        complevel=1,
        chunksizes=(*[1] * len(leading), export.rows_at_once, export.cut.columns.size),
        fill_value=np.nan,
    )
    # Each chunk is written only once, and every variable would keep a cache of the default size.
    variable.set_var_chunk_cache(size=2**20)
    attributes = export.timeline.attributes(quantity) | {"grid_mapping": "crs"}
    if attributes.get("units") in ("K", "degC"):
        attributes["units_metadata"] = f"temperature: {'difference' if is_difference(name) else 'on_scale'}"
    if "level" in axes and "level" not in leading:
        attributes["coordinates"] = "level"
    variable.setncatts(attributes)
    if not quantity.total and export.timeline.variables[name].has_period:
        period = file.createVariable(f"{name}_period", "f8", ("time",), fill_value=np.nan)
        period.setncatts({"long_name": f"Length of the interval that {name} covers", "units": "s"})


def _add_bounds(file: netCDF4.Dataset, export: Export, periods: Periods) -> None:
    """Add the start and end of each step's period, if the quantities agree on them.

    A time has only one pair of bounds, which every variable claims unless it is marked as a point.
    """
    # Beside the steps that it adds up, a running total counts as the amount so far, which is a point.
    bounded = {q: seconds for q, seconds in periods.items() if not export.is_running_total(q)}
    if not bounded:
        bounded = periods
    if not bounded:
        return
    seconds = _shared_periods(bounded)
    if seconds is None:
        return
    file.createDimension("bnds", 2)
    bounds = file.createVariable(_BOUNDS, "f8", ("time", "bnds"), chunksizes=(_STEPS_IN_A_CHUNK, 2))
    bounds[:] = np.column_stack([export.moments - seconds, export.moments])
    file["time"].bounds = _BOUNDS
    for quantity in export.quantities:
        if quantity not in bounded:
            file[_name(quantity)].cell_methods = "time: point"


def _shared_periods(periods: Periods) -> Times | None:
    """Return the period of each step if the quantities that have one agree, or warn and return None."""
    table = np.array(list(periods.values()))
    longest: Times = table.max(axis=0)
    shorter = np.argwhere((table > 0) & (table < longest))
    if not shorter.size:
        return longest
    names = list(map(_name, periods))
    row, step = shorter[0]
    log.warning(
        "the file has no time bounds, since %s and %s cover different periods; choose one with --var",
        names[row],
        names[table[:, step].argmax()],
    )
    return None


def _warn_of_misdated_steps(export: Export) -> None:
    """Warn if GrADS will misdate steps. It counts on by the first step, whatever the file says."""
    steps = np.diff(export.moments)
    changes = np.flatnonzero(np.diff(steps))
    if changes.size:
        last_even = export.timeline.local(export.moments[changes[0] + 1]).isoformat()
        log.warning(
            "the time steps are uneven, and GrADS will misdate those after %s without a word; "
            "for GrADS, export each even part with --from and --to",
            last_even,
        )
    elif steps.size and steps[0] >= _GRADS_MONTH:
        log.warning("GrADS takes steps of 28 days or more for calendar months, and will misdate these")
