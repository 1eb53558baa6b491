"""Write an export as a cloud-optimised GeoTIFF, with a band for each time.

In such a file the index and the overviews must precede the values. So the values go into a draft first, and
GDAL copies the draft in the right order. A write that fails while GDAL flushes its cache raises nothing, and
the tile then reads as missing. So the finished file is read back and compared with checksums of the values.
"""

import errno
import logging
import math
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from numpy.typing import NDArray
from rasterio._err import CPLE_BaseError
from rasterio.enums import Resampling
from rasterio.errors import RasterioError
from rasterio.transform import Affine
from rasterio.windows import Window

from jma_config.values import SettingsError
from jma_ingest import grids, times
from jma_ingest.output.axes import grid_mapping
from jma_ingest.output.exports.export import Export
from jma_ingest.query.grids import Details
from jma_ingest.query.progress import Advance
from jma_ingest.query.quantities import Output
from jma_ingest.query.rows import Rows
from jma_ingest.query.sources import NO_SOURCE
from jma_ingest.zarr_io.array import Attributes
from jma_kernels.types import Floats

_TILE = 256
_MOST_BANDS = 2**16 - 1
_CACHE_BYTES = 2**26
_VALUES_IN_A_TILE = 2**22

log = logging.getLogger(__name__)

_Checksums = NDArray[np.uint64]
"""The array has one checksum for each band."""


def write_geotiff(export: Export, path: Path, advance: Advance) -> None:
    """Write an export of one variable, level and member, and raise OSError if the file is not whole."""
    _check_one_field(export)
    if left_out := [output.name for output in export.question.outputs[1:]]:
        log.info("a GeoTIFF holds one variable; for %s too, write .nc", " and ".join(left_out))
    with (
        TemporaryDirectory(prefix=".export-", dir=path.absolute().parent) as folder,
        rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_PAM_ENABLED=False),
    ):
        try:
            draft = Path(folder, "draft.tif")
            checksums = _write_draft(export, draft, advance)
            _add_overviews(draft)
            # GDAL's own COGs have every band in each tile. With many bands, such a tile would fill memory.
            interleave = "pixel" if export.times.size <= _bands_in_a_tile(_tile_side(export)) else "band"
            options = _creation_options(export) | {"interleave": interleave, "copy_src_overviews": True}
            rasterio.shutil.copy(draft, path.absolute(), **options)
            is_whole = _reads_back(path.absolute(), checksums)
        except (RasterioError, CPLE_BaseError) as error:
            raise OSError(errno.EIO, f"GDAL: {error.__cause__ or error}; is the disk full?") from error
    if not is_whole:
        raise OSError(errno.EIO, "it does not read back as it was written; is the disk full?")


def _check_one_field(export: Export) -> None:
    """Raise SettingsError unless the export varies only in time, and has few enough times for a GeoTIFF."""
    question = export.question
    names = list(dict.fromkeys(quantity.variable for quantity in question.quantities))
    members = question.members
    several = []
    if len(names) > 1:
        several.append(f"one --var ({', '.join(names)})")
    if len(question.query.periods) > 1:
        several.append("one --sum")
    if len(question.levels) > 1:
        several.append(f"one --level ({', '.join(f'{level:g}' for level in question.levels)})")
    if len(question.statistics) > 1:
        several.append(f"one statistic ({', '.join(statistic.name for statistic in question.statistics)})")
    if len(members) > 1 and not question.statistics:
        several.append(f"one --member ({members[0]} to {members[-1]})")
    if several:
        raise SettingsError(f"a GeoTIFF's bands are times, so choose {' and '.join(several)}, or write .nc")
    if export.times.size > _MOST_BANDS:
        raise SettingsError(
            f"a GeoTIFF holds at most {_MOST_BANDS:,} times, not {export.times.size:,}; "
            "take fewer with --from and --to, or write .nc"
        )


def _creation_options(export: Export) -> dict[str, Any]:
    return {
        "driver": "GTiff",
        "tiled": True,
        "blockxsize": _tile_side(export),
        "blockysize": _tile_side(export),
        "compress": "deflate",
        "bigtiff": "if_safer",
    }


def _tile_side(export: Export) -> int:
    """Return the side of a tile in cells. TIFF needs it to be a multiple of 16."""
    return min(_TILE, _round_up(max(export.cut.rows.size, export.cut.columns.size), 16))


def _bands_in_a_tile(side: int) -> int:
    return _VALUES_IN_A_TILE // side**2


def _round_up(count: int, unit: int) -> int:
    return math.ceil(count / unit) * unit


def _write_draft(export: Export, path: Path, advance: Advance) -> _Checksums:
    """Write the values and their labels to a plain GeoTIFF, and return the checksum of each band."""
    written = export.question.outputs[0]
    height, width = export.cut.rows.size, export.cut.columns.size
    strip = _round_up(export.grid.band_height, _TILE)
    # Each strip has checksums of its own, so that writing it again replaces them.
    checksums = np.zeros((math.ceil(height / strip), export.times.size), np.uint64)
    with rasterio.open(
        path,
        "w",
        width=width,
        height=height,
        count=export.times.size,
        dtype="float32",
        nodata=np.nan,
        crs=grid_mapping(export.plan)["crs_wkt"],
        transform=_transform(export),
        interleave="band",
        zlevel=1,
        **_creation_options(export),
    ) as file:

        def write(output: Output, _: Rows, some: slice, grid_rows: slice, values: Floats) -> None:
            if output == written:
                bands = list(range(some.start + 1, some.stop + 1))
                file.write(values[:, 0], bands, Window.from_slices(grid_rows, (0, width)))
                checksums[grid_rows.start // strip, some] = _checksums(values[:, 0])

        (details,) = export.copy(write, strip, advance)
        _label_bands(file, export, written, details)
    return np.asarray(checksums.sum(axis=0))


def _label_bands(file: Any, export: Export, output: Output, details: Details) -> None:
    """Give the file its tags, and each band its time, its units, the start of any period and any source."""
    tags = _tags(export, output)
    file.update_tags(**tags)
    file.descriptions = list(map(times.iso, export.times))
    file.units = [tags.get("units", "")] * file.count
    for step, (seconds, source_number) in enumerate(
        zip(details.periods[output.quantity], details.source_numbers, strict=True)
    ):
        if seconds:
            file.update_tags(step + 1, period_start=times.iso(export.times[step] - seconds))
        if export.plan.source_names and source_number != NO_SOURCE:
            file.update_tags(step + 1, source=export.plan.source_names[source_number])


def _add_overviews(path: Path) -> None:
    with rasterio.open(path, "r+", driver="GTiff") as file:
        # A mean of directions, or of radar's classes, would be no value of theirs.
        file.build_overviews(_overview_factors(file.shape), Resampling.nearest)


def _overview_factors(shape: tuple[int, int]) -> list[int]:
    """Return the factors 2, 4, 8 and so on, up to the first that shrinks the image into one tile."""
    halvings = ((max(shape) - 1) // _TILE).bit_length()
    return [2**power for power in range(1, halvings + 1)]


def _reads_back(path: Path, checksums: _Checksums) -> bool:
    """Return whether a file has all of its overviews and band names, and values with these checksums."""
    found = np.zeros_like(checksums)
    with rasterio.open(path) as file:
        tile_side, _ = file.block_shapes[0]
        bands_at_once = _bands_in_a_tile(tile_side)
        for _, tile in file.block_windows(1):
            for first in range(0, file.count, bands_at_once):
                bands = slice(first, first + bands_at_once)
                found[bands] += _checksums(file.read(file.indexes[bands], window=tile))
        has_overviews = len(file.overviews(1)) == len(_overview_factors(file.shape))
        return has_overviews and all(file.descriptions) and np.array_equal(found, checksums)


def _checksums(values: Floats) -> _Checksums:
    """Return the sum of each band's values as bit patterns, so that the parts add up to the whole."""
    bits = np.where(np.isnan(values), np.nan, values).view(np.uint32)  # Give every NaN the same bits.
    return np.asarray(bits.sum(axis=(1, 2), dtype=np.uint64))


def _transform(export: Export) -> Affine:
    """Return the mapping from cells to degrees, which starts at the outer corner of the first cell."""
    down, across = grids.cell_size(export.question.layouts[0].geometry.grid)
    north, west = export.cut.latitudes[0], export.cut.longitudes[0]
    west -= 360 * ((west + 180) // 360)  # A GIS looks for the corner between 180 W and 180 E.
    return Affine(across, 0, west - across / 2, 0, -down, north + down / 2)


def _tags(export: Export, output: Output) -> Attributes:
    tags = (
        export.plan.attributes | output.attributes(export.question.variables) | {"variable": output.heading}
    )
    del tags["Conventions"]
    if output.by_member:
        tags["member"] = export.question.members[0]
    return tags
