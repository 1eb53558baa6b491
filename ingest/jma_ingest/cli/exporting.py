"""The `export` command writes files for other tools."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import BadParameter, Option

from jma_ingest.cli.asking import Box, QueryOptions, StorePaths, Zone
from jma_ingest.cli.console import progress_by_share
from jma_ingest.cli.files import written, written_folder
from jma_ingest.cli.options import ClusterOptions

if TYPE_CHECKING:
    from jma_ingest.output.exports.export import Export
    from jma_ingest.query.progress import Advance

Squeeze = Annotated[
    bool, Option("--squeeze", help="Drop a member or level axis whose length is 1, as CDO needs.")
]


def export(
    *,
    stores: StorePaths,
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The file to write.")],
    box: Box = None,
    options: QueryOptions,
    squeeze: Squeeze = False,
    zone: Zone = "UTC",
    cluster: ClusterOptions,
) -> None:
    """Write part of a store as NetCDF, GeoTIFF or Zarr.

    The ending of the output's name chooses the format: .nc, .tif or .zarr.

    jma-ingest export stores/radar_1km.zarr -o kanto.nc --box 34,37,138,141
    """
    if str(output).startswith("s3:/"):
        raise BadParameter(
            "an export is written to a disk; copy it to the bucket afterwards", param_hint="-o"
        )
    if str(output).lower().startswith(("http:/", "https:/")):
        raise BadParameter("an export is written to a disk, and not to a web address", param_hint="-o")
    is_zarr = output.suffix.lower() == ".zarr"
    write = _zarr_writer(output, squeeze) if is_zarr else _file_writer(output, squeeze)
    from jma_ingest.output.exports.export import Export
    from jma_ingest.query.grids import cut_for
    from jma_ingest.query.planning import plan_query

    query = options.query(zone)
    if query.every_run and not is_zarr:
        raise BadParameter("--run all has two axes of time, so end the name in .zarr", param_hint="-o")
    plan = plan_query(stores, query)
    cut = cut_for(plan, box)
    with ExitStack() as stack:
        unfinished = stack.enter_context(written_folder(output) if is_zarr else written(output))
        workers = None
        if cluster.workers or cluster.scheduler:
            from jma_ingest.query.cluster import open_workers

            workers = stack.enter_context(open_workers(cluster.scheduler, cluster.workers))
        write(Export(plan, cut, workers), unfinished, stack.enter_context(progress_by_share("Writing")))


def _file_writer(output: Path, squeeze: bool) -> "Callable[[Export, Path, Advance], None]":
    from jma_ingest.extras import require

    if os.path.isdir(output):
        raise BadParameter(f"{output} is a folder", param_hint="-o")
    if output.suffix.lower() in (".nc", ".nc4"):
        require("read", "netCDF4")
        from jma_ingest.output.exports.netcdf import write_netcdf

        return partial(write_netcdf, squeeze=squeeze)
    if output.suffix.lower() in (".tif", ".tiff"):
        require("gis", "rasterio")
        from jma_ingest.output.exports.geotiff import write_geotiff

        return write_geotiff
    raise BadParameter("end its name in .nc for NetCDF, .tif for GeoTIFF, or .zarr", param_hint="-o")


def _zarr_writer(output: Path, squeeze: bool) -> "Callable[[Export, Path, Advance], None]":
    from jma_ingest.output.exports.zarr_store import is_an_export, write_zarr

    if squeeze:
        raise BadParameter("--squeeze is for NetCDF, and so cannot go with a .zarr")
    # The stores have such names too, and a slip must not cost one of them.
    if os.path.exists(output) and not is_an_export(output):
        raise BadParameter(
            f"{output} exists and is not an earlier export; choose another name", param_hint="-o"
        )
    return write_zarr
