"""The `export` command writes files for other tools."""

from functools import partial
from typing import Annotated

from typer import BadParameter, Option

from jma_ingest.cli.asking import Box, Fields, Output, Question, Store, Zone, cut, written
from jma_ingest.cli.console import progress

Squeeze = Annotated[bool, Option("--squeeze", help="Drop a member or level axis of one, as CDO needs.")]


def export(
    *,
    store: Store,
    output: Output,
    box: Box = None,
    fields: Fields,
    question: Question,
    squeeze: Squeeze = False,
    zone: Zone = "UTC",
) -> None:
    """Write a cut-out as NetCDF (.nc) or GeoTIFF (.tif).

    jma-ingest export stores/radar_1km.zarr -o kanto.nc --box 34,37,138,141
    """
    from jma_ingest.extras import require

    if output.suffix.lower() in (".nc", ".nc4"):
        require("read", "netCDF4")
        from jma_ingest.output.exports.netcdf import write_netcdf

        write = partial(write_netcdf, squeeze=squeeze)
    elif output.suffix.lower() in (".tif", ".tiff"):
        require("gis", "rasterio")
        from jma_ingest.output.exports.geotiff import write_geotiff

        write = partial(write_geotiff)
    else:
        raise BadParameter("end its name in .nc for NetCDF, or in .tif for GeoTIFF", param_hint="-o")
    from jma_ingest.output.exports.export import Export

    timeline = question.timeline(store, zone)
    quantities = fields.quantities(timeline, question)
    members = timeline.members(fields.members or ())
    wanted = Export(timeline, quantities, members, question.moments(timeline), cut(timeline, box))
    with written(output) as unfinished, progress("Writing", wanted.moments.size) as advance:
        write(wanted, unfinished, advance)
