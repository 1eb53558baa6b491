"""The public Python functions."""

import os
from collections.abc import Iterable
from pathlib import Path

from jma_config.settings import load_settings
from jma_ingest.pipeline.load import find_files, load_files
from jma_ingest.pipeline.outcome import Report
from jma_ingest.pipeline.site import open_site
from jma_ingest.read.grib import GribField, read_fields

PathLike = str | os.PathLike[str]


def load(paths: PathLike | Iterable[PathLike], stores: PathLike, *, config: PathLike | None = None) -> Report:
    """Ingest files and folders into the stores under `stores`, as the `load` command does.

    A bad file raises nothing: it is listed in the report's `failed`, with its reason.
    """
    settings = load_settings(Path(config) if config else None, stores=os.fspath(stores))
    files = find_files(map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths))
    with open_site(settings) as site, site.pipeline() as pipeline:
        return load_files(site, pipeline, files)


def read_grib(path: PathLike) -> list[GribField]:
    """The fields of a GRIB file, plain, compressed or in a tar, in file order and whatever its name."""
    return read_fields(Path(path), load_settings().catalog)
