"""The public functions import what they need only when called, so that a program starts quickly."""

import os
from collections.abc import Generator, Iterable
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jma_config.settings import load_settings
from jma_config.values import SettingsError
from jma_ingest import times
from jma_ingest.extras import require

if TYPE_CHECKING:
    import xarray

    from jma_ingest.pipeline.outcome import Report
    from jma_ingest.read.grib import GribField
    from jma_ingest.read.stored import Chunks

PathLike = str | os.PathLike[str]


def load(
    paths: PathLike | Iterable[PathLike], stores: PathLike, *, config: PathLike | None = None
) -> "Report":
    """Ingest files and folders into the stores under `stores`, as the `load` command does.

    `paths` is one path or several, and `config` is a settings file.

    A bad file raises nothing: it is listed in the report's `failed`, with its reason. Nor does a block of a
    series that cannot be built, which is listed in `series_errors`. Either makes `ok` false.
    """
    from jma_ingest.pipeline.load import find_files, load_files
    from jma_ingest.pipeline.series_builder import sources_kept_current, update_series
    from jma_ingest.pipeline.session import open_session

    settings = load_settings(Path(config) if config else None, stores=os.fspath(stores))
    if isinstance(paths, str | os.PathLike):
        paths = [paths]
    files = find_files(map(Path, paths))
    with open_session(settings) as session, session.pipeline() as pipeline:
        report = load_files(session, pipeline, files)
        for store in sources_kept_current(session):
            report.series_errors += update_series(session, store).errors
    return report


def open_store(path: PathLike, chunks: "Chunks" = None, bookkeeping: bool = False) -> "xarray.Dataset":
    """Open a store as a lazy dataset, such as `open_store("stores/radar_1km.zarr")`.

    The dataset stays right while the store changes, and reads from the store's series where that is faster.

    `chunks="auto"` gives Dask arrays. A mapping overrides the automatic sizes of the dimensions that it
    names, and a number is used for every dimension. `bookkeeping` keeps the arrays over `element`, `site` or
    `word`, which are otherwise left out.
    """
    require("read", "xarray")
    from jma_ingest.read.stored import open_dataset

    return open_dataset(os.path.expanduser(path), chunks, bookkeeping)


def read_events(
    stores: PathLike,
    store: str | Iterable[str] = (),
    *,
    kind: str | Iterable[str] = (),
    since: str | datetime | None = None,
    cursor: PathLike | None = None,
    follow: bool = False,
    config: PathLike | None = None,
) -> Generator[dict[str, Any], None, None]:
    """Return an iterator of the events in the folder `stores`, as the `events` command prints them.

    Each event is a dict with at least `kind`, `store`, `time` and `recorded`:

        for event in read_events("stores", "msm_surface", kind="complete", cursor="job.cursor", follow=True):
            print(event["store"], event["time"])

    `store` and `kind` are each one name or several, and by default all. A `reset` is given whatever the kind.

    Reading starts after `cursor`, if that file exists. Otherwise it starts at `since`, which is "now" or a
    time (in UTC unless it has a zone), or else at the oldest event. The cursor moves past an event only when
    the next one is asked for, so an event on which the loop raises or breaks is given again the next time.

    With `follow`, the iterator waits for further events and never ends. `config` is a settings file, which is
    needed only to name a product of your own that has no store yet.

    A wrong argument raises SettingsError, and a damaged cursor CursorError. A cursor that another reader is
    using raises BusyError when the loop begins.
    """
    from jma_ingest.operations.events.cursor import NOW
    from jma_ingest.operations.events.follower import Request
    from jma_ingest.operations.events.opening import open_follower

    settings = load_settings(Path(config) if config else None, stores=os.fspath(stores))
    request = Request(
        stores=[store] if isinstance(store, str) else list(store),
        kinds=[kind] if isinstance(kind, str) else list(kind),
        since=NOW if since == NOW else _seconds_since_1970(since),
        cursor=Path(cursor).expanduser() if cursor else None,
        follow=follow,
    )
    return open_follower(settings, request).events()


def _seconds_since_1970(moment: str | datetime | None) -> int | None:
    if moment is None:
        return None
    try:
        return times.parse(str(moment))
    except ValueError as error:
        raise SettingsError(f"since: {error}") from None


def read_grib(path: PathLike) -> list["GribField"]:
    """Return the fields of a GRIB file, in the order in which the file has them.

    The file may be plain, compressed or in a tar, and may have any name.
    """
    from jma_ingest.read.grib import read_fields

    return read_fields(Path(path), load_settings().catalog)
