"""The `events` command prints what has happened in the stores, or runs a program for each event."""

import json
import signal
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jma_ingest.cli.options import Config, Stores, moment, settings_from
from jma_ingest.cli.tuning import users_environment


def events(
    *,
    names: Annotated[
        list[str] | None,
        Argument(metavar="[STORE]...", help="The names of the stores. [default: all stores]"),
    ] = None,
    stores: Stores = None,
    config: Config = None,
    kinds: Annotated[
        list[str] | None,
        Option(
            "--kind",
            metavar="KIND",
            help="Give only events of this kind: stored, corrected, complete, incomplete, moved or pruned. "
            "May be repeated. A `reset` event is always given.",
        ),
    ] = None,
    since: Annotated[
        str | None,
        Option(
            metavar="TIME",
            help="Start at this time in UTC, or at `now` or `now-3h`. "
            "It is ignored once the file of --cursor exists. [default: the oldest event]",
        ),
    ] = None,
    cursor: Annotated[
        Path | None,
        Option(metavar="FILE", help="Remember in this file how far reading has got, and go on from there."),
    ] = None,
    follow: Annotated[bool, Option("--follow", help="Wait for further events, until stopped.")] = False,
    command: Annotated[
        str | None,
        Option(
            "--exec", metavar="COMMAND", help="Run this program for each event, with the JSON as its input."
        ),
    ] = None,
) -> None:
    """Tell when data is ready, and when a run is complete.

    Each event is printed as a line of JSON. The command exits with 1 if the program of --exec fails.

    jma-ingest events msm_surface --stores stores --kind complete --follow --cursor job.cursor --exec ./job
    """
    settings = settings_from(config, stores=stores)
    from jma_ingest.operations.events.cursor import NOW
    from jma_ingest.operations.events.follower import Request
    from jma_ingest.operations.events.job import Job
    from jma_ingest.operations.events.opening import open_follower

    start = NOW if since and since.lower() == NOW else moment(since, "--since")
    job = None if command is None else Job(command, users_environment())
    request = Request(names or (), kinds or (), start, cursor, follow)
    with _noting_stop_signals() as should_stop:
        follower = open_follower(settings, request, should_stop)
        with closing(follower.events()) as found:
            for event in found:
                if job:
                    job.run(event)
                else:
                    print(json.dumps(event), flush=True)


@contextmanager
def _noting_stop_signals() -> Iterator[Callable[[], bool]]:
    """Yield a function that says whether SIGTERM or SIGINT has come. A second one has its usual effect."""
    has_come = False
    usual_handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}

    def restore_handlers() -> None:
        for number, handler in usual_handlers.items():
            signal.signal(number, handler)

    def note(*_: object) -> None:
        nonlocal has_come
        has_come = True
        restore_handlers()

    for number in usual_handlers:
        signal.signal(number, note)
    try:
        yield lambda: has_come
    finally:
        restore_handlers()
