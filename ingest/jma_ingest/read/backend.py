"""`xarray.open_dataset(path, engine="jma")`. Kept light: xarray imports it to list its engines."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xarray
from xarray.backends import BackendEntrypoint

from jma_ingest.formats.names import parse_name


class JmaBackend(BackendEntrypoint):
    description = "One delivery of the Japan Meteorological Agency, shaped like its jma-ingest store"
    open_dataset_parameters = ("filename_or_obj", "drop_variables", "group", "config")

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        return (
            isinstance(filename_or_obj, str | os.PathLike)
            and parse_name(Path(filename_or_obj).name) is not None
        )

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        group: str | None = None,
        config: str | os.PathLike[str] | None = None,
    ) -> xarray.Dataset:
        """`group` names the store where a delivery feeds several. `config` is a settings file."""
        from jma_ingest.read.dataset import open_delivery

        return open_delivery(Path(filename_or_obj), group, Path(config) if config else None, drop_variables)
