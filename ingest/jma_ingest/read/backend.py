"""The `jma` engine lets `xarray.open_dataset(path, engine="jma")` open a delivery.

This module imports little, because xarray imports it just to list its engines.
"""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import xarray
from xarray.backends import BackendEntrypoint

from jma_ingest.formats.names import parse_name

_ENDINGS = (".bin", ".tar", ".tgz", ".csv", ".grib", ".grib2", ".grb", ".grb2")


class JmaBackend(BackendEntrypoint):
    description = "One delivery of the Japan Meteorological Agency, shaped like its jma-ingest store"

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        if not isinstance(filename_or_obj, str | os.PathLike):
            return False
        path = Path(filename_or_obj)
        name = parse_name(path.name)
        # What is converted from a delivery is often named after it, as <delivery>.zarr or <delivery>.nc.
        return name is not None and name.tail.lower().endswith(_ENDINGS) and not path.is_dir()

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        mask_and_scale: Any = True,
        decode_times: Any = True,
        decode_timedelta: Any = None,
        decode_coords: Any = True,
        concat_characters: Any = True,
        use_cftime: Any = None,
        group: str | None = None,
        config: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    ) -> xarray.Dataset:
        """Open one delivery as a lazy dataset.

        `group` names the store to imitate, where a delivery feeds several. `config` is a settings file, or a
        dict with the same content. The other arguments are those of `xarray.decode_cf`.
        """
        from jma_ingest.read.delivered import open_delivery

        decoding = {
            "drop_variables": drop_variables,
            "mask_and_scale": mask_and_scale,
            "decode_times": decode_times,
            "decode_timedelta": decode_timedelta,
            "decode_coords": decode_coords,
            "concat_characters": concat_characters,
            "use_cftime": use_cftime,
        }
        return open_delivery(Path(filename_or_obj).expanduser(), group, config, decoding)
