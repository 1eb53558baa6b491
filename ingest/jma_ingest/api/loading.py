"""`load` puts files that are at hand into stores."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from jma_config.settings import Config, load_settings
from jma_ingest.api.arguments import PathLike

if TYPE_CHECKING:
    from jma_ingest.pipeline.outcome import Report


def load(paths: PathLike | Iterable[PathLike], stores: PathLike, *, config: Config | None = None) -> "Report":
    """Load files and folders into stores, as the `load` command does.

    Files that were stored before are skipped, so a load that was interrupted resumes. No file is moved.

    Parameters
    ----------
    paths : path or iterable of paths
        These files, zips, tars or folders are loaded, oldest first. A folder includes its subfolders.
    stores : path
        The stores lie in this folder, which is created if need be, or under "s3://bucket/prefix".
    config : path or dict, optional
        The settings come from this TOML file, or from a dict with the same content. JMA_INGEST_* variables
        beat either.

    Returns
    -------
    Report
        `stored`, `superseded`, `unchanged` and `pruned` count files, and `stores` counts them for each
        store. `failed`, `held` and `ignored` list files, each with its `path` and `reason`. `series_errors`
        says why any block of a series could not be built. `ok` is false if a file failed or is held, or if
        there is such an error. So a bad file raises nothing, and nor does a file whose store is damaged.

    Raises
    ------
    SettingsError
        A path does not exist, or `stores` or a setting is wrong.
    StorageError
        The stores or their ledger cannot be reached or written, as when the disk is full.
    StoreError
        The ledger is damaged, or is from a newer release.
    BusyError
        The stores are in a bucket to which another process is writing.

    Examples
    --------
    >>> report = jma_ingest.load("inbox", "stores", config={"select": {"products": ["radar_1km"]}})
    >>> for file in report.failed:
    ...     print(file.path, file.reason)
    """
    from jma_ingest.pipeline.load import find_files, load_files
    from jma_ingest.pipeline.series_builder import sources_kept_current, update_series
    from jma_ingest.pipeline.session import open_session

    settings = load_settings(config, stores=os.fspath(stores))
    if isinstance(paths, str | os.PathLike):
        paths = [paths]
    files = find_files(map(Path, paths))
    with open_session(settings) as session, session.pipeline() as pipeline:
        report = load_files(session, pipeline, files)
        for store in sources_kept_current(session):
            report.series_errors += update_series(session, store).errors
    return report
