"""An export as a cloud-optimised GeoTIFF, with a band for each time."""

import errno
import math
from collections.abc import Callable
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
from jma_ingest.output.exports.export import Export
from jma_ingest.query.quantities import Quantity
from jma_ingest.zarr_io.array import Attributes
from jma_kernels.types import Floats

_TILE = 256
_MOST_BANDS = 2**16 - 1
_CACHE_BYTES = 2**26
_VALUES_IN_A_TILE = 2**22

_Checksums = NDArray[np.uint64]
"""By band."""


def write_geotiff(export: Export, path: Path, advance: Callable[[int], None]) -> None:
    """The index and the overviews must precede the values, so the file is copied from a draft."""
    _check_one_field(export)
    with (
        TemporaryDirectory(prefix=".export-", dir=path.absolute().parent) as folder,
        rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_PAM_ENABLED=False),
    ):
        try:
            checksums = _write_draft(export, draft := Path(folder, "draft.tif"), advance)
            _add_overviews(draft)
            # GDAL's own COGs have every band in each tile. With many bands, such a tile would fill memory.
            interleave = "pixel" if export.moments.size <= _bands_in_a_tile(_tile(export)) else "band"
            layout = _layout(export) | {"interleave": interleave, "copy_src_overviews": True}
            rasterio.shutil.copy(draft, path.absolute(), **layout)
            is_whole = _holds(path.absolute(), checksums)
        except (RasterioError, CPLE_BaseError) as error:
            raise OSError(errno.EIO, f"GDAL: {error.__cause__ or error}; is the disk full?") from error
    if not is_whole:
        raise OSError(errno.EIO, "it does not read back as it was written; is the disk full?")


def _check_one_field(export: Export) -> None:
    names, members = list(dict.fromkeys(q.variable for q in export.quantities)), export.member_labels
    several = []
    if len(names) > 1:
        several.append(f"one --var ({', '.join(names)})")
    if len(export.levels) > 1:
        several.append(f"one --level ({', '.join(f'{level:g}' for level in export.levels)})")
    if len(members) > 1:
        several.append(f"one --member ({members[0]} to {members[-1]})")
    if several:
        raise SettingsError(f"a GeoTIFF's bands are times, so choose {' and '.join(several)}, or write .nc")
    if export.moments.size > _MOST_BANDS:
        raise SettingsError(
            f"a GeoTIFF holds at most {_MOST_BANDS:,} times, not {export.moments.size:,}; "
            "take fewer with --from and --to, or write .nc"
        )


def _layout(export: Export) -> dict[str, Any]:
    return {
        "driver": "GTiff",
        "tiled": True,
        "blockxsize": _tile(export),
        "blockysize": _tile(export),
        "compress": "deflate",
        "bigtiff": "if_safer",
    }


def _tile(export: Export) -> int:
    """The length of a side."""
    return min(_TILE, _round_up(max(export.cut.rows.size, export.cut.columns.size), 16))


def _bands_in_a_tile(side: int) -> int:
    return _VALUES_IN_A_TILE // side**2


def _round_up(count: int, unit: int) -> int:
    return math.ceil(count / unit) * unit


def _write_draft(export: Export, path: Path, advance: Callable[[int], None]) -> _Checksums:
    (quantity,), height, width = export.quantities, export.cut.rows.size, export.cut.columns.size
    strip = _round_up(export.rows_at_once, _TILE)
    checksums = np.zeros((math.ceil(height / strip), export.moments.size), np.uint64)
    with rasterio.open(
        path,
        "w",
        width=width,
        height=height,
        count=export.moments.size,
        dtype="float32",
        nodata=np.nan,
        crs=export.timeline.reader.arrays["crs"].attributes["crs_wkt"],
        transform=_transform(export),
        interleave="band",
        zlevel=1,
        **_layout(export),
    ) as file:

        def write(_: Quantity, steps: slice, rows: slice, values: Floats) -> None:
            bands = list(range(steps.start + 1, steps.stop + 1))
            file.write(values[:, 0], bands, Window.from_slices(rows, (0, width)))
            checksums[rows.start // strip, steps] = _checksums(values[:, 0])

        periods = export.copy(write, strip, advance)
        file.update_tags(**(tags := _tags(export, quantity)))
        file.descriptions = list(map(times.iso, export.moments))
        file.units = [tags.get("units", "")] * file.count
        for step, seconds in enumerate(periods.get(quantity, ())):
            if seconds:
                file.update_tags(step + 1, period_start=times.iso(export.moments[step] - seconds))
    return np.asarray(checksums.sum(axis=0))


def _add_overviews(path: Path) -> None:
    with rasterio.open(path, "r+", driver="GTiff") as file:
        # A mean of directions, or of radar's classes, would be no value of theirs.
        file.build_overviews(_overview_factors(file.shape), Resampling.nearest)


def _overview_factors(shape: tuple[int, int]) -> list[int]:
    """Down to one tile."""
    return [2 << halvings for halvings in range(((max(shape) - 1) // _TILE).bit_length())]


def _holds(path: Path, checksums: _Checksums) -> bool:
    """A write that fails as GDAL flushes its cache raises nothing, and the tile then reads as missing."""
    found = np.zeros_like(checksums)
    with rasterio.open(path) as file:
        for _, tile in file.block_windows(1):
            for first in range(0, file.count, size := _bands_in_a_tile(file.block_shapes[0][0])):
                bands = slice(first, first + size)
                found[bands] += _checksums(file.read(file.indexes[bands], window=tile))
        has_overviews = len(file.overviews(1)) == len(_overview_factors(file.shape))
        return has_overviews and all(file.descriptions) and np.array_equal(found, checksums)


def _checksums(values: Floats) -> _Checksums:
    """Sums of bits, so that those of the parts add up to that of the whole. NaN has many forms."""
    bits = np.where(np.isnan(values), np.nan, values).view(np.uint32)
    return np.asarray(bits.sum(axis=(1, 2), dtype=np.uint64))


def _transform(export: Export) -> Affine:
    """From the corner of the first cell, which a GIS looks for between 180 W and 180 E."""
    down, across = grids.cell_size(export.timeline.geometry.grid)
    north, west = export.cut.latitudes[0], export.cut.longitudes[0]
    west -= 360 * ((west + 180) // 360)
    return Affine(across, 0, west - across / 2, 0, -down, north + down / 2)


def _tags(export: Export, quantity: Quantity) -> Attributes:
    tags = export.attributes | export.timeline.attributes(quantity) | {"variable": quantity.name}
    del tags["Conventions"]
    return tags | ({"member": export.member_labels[0]} if export.member_labels else {})
