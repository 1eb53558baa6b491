"""`read_events` tells a program what has happened in the stores."""

import os
import re
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jma_config.settings import Config, load_settings
from jma_config.values import SettingsError
from jma_ingest import times
from jma_ingest.api.arguments import PathLike, Time, one_or_several
from jma_ingest.errors import CursorError


def read_events(
    stores: PathLike,
    store: str | Iterable[str] = (),
    *,
    kind: str | Iterable[str] = (),
    since: Time | None = None,
    cursor: PathLike | None = None,
    follow: bool = False,
    config: Config | None = None,
) -> Generator[dict[str, Any], None, None]:
    """Return an iterator of the events in a folder of stores, as the `events` command prints them.

    Parameters
    ----------
    stores : path
        The stores lie in this folder, or under "s3://bucket/prefix".
    store : str or iterable of str, optional
        Only the events of these stores are given, and by default those of all. A store need not exist yet.
    kind : str or iterable of str, optional
        Only these kinds are given, out of "stored", "corrected", "complete", "incomplete", "moved" and
        "pruned". A "reset" is given whatever the kind.
    since : str, date or datetime, optional
        Unless the file `cursor` exists, reading starts with the events recorded at this time, which is in
        UTC unless it has a zone. "now" gives only new events, and "now-3h" those of the last three hours
        too. By default reading starts at the oldest event.
    cursor : path, optional
        This file remembers how far reading has got. It moves past an event only when the next one is asked
        for, so an event on which the loop raises or breaks is given again the next time.
    follow : bool, default False
        If true, the iterator waits for further events and never ends.
    config : path or dict, optional
        The settings come from this TOML file, or from a dict with the same content. They are needed only to
        name a product of your own that has no store yet.

    Returns
    -------
    generator of dict
        Each event has at least the keys `kind`, `store`, `time` and `recorded`.

    Raises
    ------
    SettingsError
        An argument or a setting is wrong, or the folder `stores` is missing and `follow` is false.
    CursorError
        The file `cursor` is damaged, or cannot be read or written. The loop may raise this too.
    BusyError
        Another reader is using the same cursor. This is raised when the loop begins.
    StorageError
        The stores cannot be reached or read.

    Examples
    --------
    >>> for event in jma_ingest.read_events("stores", "msm_surface", kind="complete", cursor="job.cursor"):
    ...     print(event["store"], event["time"])
    """
    from jma_ingest.operations.events.follower import Request
    from jma_ingest.operations.events.opening import open_follower

    settings = load_settings(config, stores=os.fspath(stores))
    request = Request(
        stores=one_or_several(store),
        kinds=one_or_several(kind),
        since=None if since is None else _start_at(str(since)),
        cursor=Path(cursor).expanduser() if cursor else None,
        follow=follow,
    )
    with _naming_keywords():
        follower = open_follower(settings, request)

    def events() -> Generator[dict[str, Any], None, None]:
        with _naming_keywords():
            yield from follower.events()

    return events()


@contextmanager
def _naming_keywords() -> Iterator[None]:
    """Have an error's advice name the keyword of `read_events`, where it would name the command's flag."""
    try:
        yield
    except (SettingsError, CursorError) as error:
        error.args = (re.sub(r"\bgive --(config|since)\b", r"give `\1`", str(error)),)
        raise


def _start_at(since: str) -> int | str:
    """Return the time in a text, or `NOW` for the end of each log, which no clock can tell exactly."""
    from jma_ingest.operations.events.cursor import NOW

    try:
        return NOW if since.lower() == NOW else times.parse_or_now(since)
    except ValueError as error:
        raise SettingsError(f"since: {error}") from None
