"""The `fetch` command downloads deliveries, and can load them as they come."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, BadParameter, Exit, Option

from jma_ingest.cli.asking import Zone
from jma_ingest.cli.console import progress, say
from jma_ingest.cli.options import DryRun, IngestOptions

if TYPE_CHECKING:
    from jma_config.settings import Settings
    from jma_ingest.download.errand import Errand

_INTERRUPTED = 130

log = logging.getLogger(__name__)


def fetch(
    *,
    products: Annotated[
        list[str],
        Argument(metavar="PRODUCT...", help="The products to download, such as radar_1km or msm_surface."),
    ],
    first: Annotated[
        str | None,
        Option(
            "--from",
            metavar="TIME",
            help="The time of the first observation or run, such as 2019-10-12 or now-3h.",
        ),
    ] = None,
    last: Annotated[
        str | None,
        Option(
            "--to",
            metavar="TIME",
            help="The time of the last observation or run. A date alone includes that whole day.",
        ),
    ] = None,
    zone_name: Zone = "UTC",
    into: Annotated[
        Path, Option(metavar="DIR", help="The folder for the files, with a subfolder for each UTC date.")
    ] = Path("deliveries"),
    source: Annotated[
        str | None, Option(metavar="URL", help="Download from this mirror of the archive.")
    ] = None,
    match: Annotated[
        list[str] | None,
        Option(
            metavar="GLOB",
            help="Take only files whose names fit this pattern, such as '*FH00-15*'. May be repeated.",
        ),
    ] = None,
    discard: Annotated[bool, Option("--discard", help="Delete each file once it is stored.")] = False,
    dry_run: DryRun = False,
    follow: Annotated[
        bool, Option("--follow", help="Keep running, and look for new files every 5 minutes.")
    ] = False,
    pause: Annotated[str, Option(metavar="TIME", help="How long to wait between requests.")] = "1s",
    options: IngestOptions,
) -> None:
    """Download deliveries from Kyoto University's archive.

    With --stores, the files are loaded as they come. Other archives can be added in the settings.

    jma-ingest fetch radar_1km --from 2019-10-12 --to 2019-10-13 --stores stores
    """
    from jma_ingest.download.arguments import FLAGS, Request, mirror_of, pause_of, span_of

    if follow and (last or dry_run):
        raise BadParameter("--follow goes on until it is stopped, and takes no --to or --dry-run")
    zone = _zone_of(zone_name)
    with _as_usage_errors():
        request = Request(
            products=products,
            span=span_of(first, last, zone, FLAGS, follow=follow),
            pause=pause_of(pause, FLAGS),
            mirror=mirror_of(source, FLAGS),
            into=into,
            globs=match or (),
            discard=discard,
            zone=zone,
            follow=follow,
        )
        settings = options.settings()
        from jma_ingest.download.errand import open_errand

        with open_errand(settings, request, FLAGS, progress) as errand, _resumable():
            if dry_run:
                for address in errand.addresses():
                    say(address)
            else:
                _download(errand, settings)
    raise Exit(0 if errand.ok else 1)


def _zone_of(name: str) -> tzinfo:
    """Return the zone that `point` would take this name for."""
    from jma_ingest.query.options import Query

    return Query.of(tz=name).zone


@contextmanager
def _as_usage_errors() -> Iterator[None]:
    """Have a wrong argument shown as Typer shows its own, with the command's usage."""
    from jma_ingest.download.arguments import ArgumentError

    try:
        yield
    except ArgumentError as error:
        raise BadParameter(error.cause, param_hint=error.argument) from None


@contextmanager
def _resumable() -> Iterator[None]:
    """Exit on an outage or an interruption, and tell the user that the same command resumes the work."""
    from jma_ingest.errors import UnavailableError

    try:
        yield
    except UnavailableError as error:
        log.error("%s. The same command goes on from here", error)
        raise Exit(1) from None
    except KeyboardInterrupt:
        log.warning("interrupted. The same command goes on from here")
        raise Exit(_INTERRUPTED) from None


def _download(errand: "Errand", settings: "Settings") -> None:
    """Download and load the files, and print how far that got, however it ends."""
    try:
        errand.download(on_built=say)
    finally:
        say(errand.fetcher.summary())
        if errand.report:
            print(errand.report)
        elif not settings.stores:
            log.info("no store was written; the same command with --stores DIR loads the files")
