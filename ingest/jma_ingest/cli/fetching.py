"""The `fetch` command downloads deliveries, and can load them as they come."""

import logging
import re
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

from typer import Argument, BadParameter, Exit, Option

from jma_ingest import times
from jma_ingest.cli.console import progress, say
from jma_ingest.cli.options import DryRun, IngestOptions, moment

if TYPE_CHECKING:
    from jma_config.settings import Settings
    from jma_ingest.download.fetcher import Fetcher
    from jma_ingest.download.loader import Loader

_INTERRUPTED = 130

log = logging.getLogger(__name__)


class _Span(NamedTuple):
    """A span holds the times to fetch, and includes both of its ends."""

    first: int
    last: int


def fetch(
    *,
    products: Annotated[list[str], Argument(metavar="PRODUCT...", help="Such as radar_1km or msm_surface.")],
    first: Annotated[
        str | None, Option("--from", metavar="TIME", help="The first observation or run (UTC).")
    ] = None,
    last: Annotated[
        str | None, Option("--to", metavar="TIME", help="The last. A date alone takes in that whole day.")
    ] = None,
    into: Annotated[Path, Option(metavar="DIR", help="Where the files go, by date.")] = Path("deliveries"),
    source: Annotated[
        str | None, Option(metavar="URL", help="A mirror, in place of the source's root.")
    ] = None,
    match: Annotated[
        list[str] | None,
        Option(metavar="GLOB", help="Only names like this, such as '*FH00-15*'. Repeatable."),
    ] = None,
    discard: Annotated[bool, Option("--discard", help="Delete each file once it is stored.")] = False,
    dry_run: DryRun = False,
    follow: Annotated[bool, Option("--follow", help="Look for new files every 5 minutes.")] = False,
    pause: Annotated[str, Option(metavar="TIME", help="Between requests.")] = "1s",
    options: IngestOptions,
) -> None:
    """Download deliveries from Kyoto University's archive.

    With --stores, they are loaded as they come. Other archives can be added in the settings.

    jma-ingest fetch radar_1km --from 2019-10-12 --to 2019-10-13 --stores stores
    """
    from jma_config.sources import root_url
    from jma_config.values import parse_duration

    if follow and (last or dry_run):
        raise BadParameter("--follow goes on until it is stopped, and takes no --to or --dry-run")
    span = _span(first, last, follow)
    with _blaming_option("--pause"):
        seconds = parse_duration(pause)
    with _blaming_option("--source"):
        mirror = None if source is None else root_url(source)
    settings = options.settings()
    if discard and not settings.stores:
        raise BadParameter("--discard deletes what has been stored, so give --stores")

    from jma_ingest.download.client import Client
    from jma_ingest.download.fetcher import Fetcher
    from jma_ingest.download.origin import origin_of
    from jma_ingest.download.survey import Survey
    from jma_ingest.download.wanted import with_followers

    wanted = with_followers(settings.catalog, products)
    if settings.stores:
        left_out = wanted.keys() - settings.products().keys()
        if left_out:
            raise BadParameter(f"select.products in the settings leaves out {min(left_out)}")
    origin = origin_of(settings, wanted, mirror)
    end = "on" if follow else f"to {times.iso(span.last)}"
    log.info("%s from %s %s, at %s", ", ".join(wanted), times.iso(span.first), end, origin.root)
    with closing(Client(origin, seconds)) as client:
        survey = Survey(client, settings.catalog, origin.folders, wanted, match or ())
        fetcher = Fetcher(client, survey, into.expanduser().resolve(), origin.terms, progress=progress)
        with _resumable():
            if dry_run:
                ok = _list_addresses(fetcher, settings, span)
            else:
                ok = _download(fetcher, settings, span, follow, discard)
    raise Exit(0 if ok else 1)


@contextmanager
def _resumable() -> Iterator[None]:
    """Exit on an outage or an interruption, and tell the user that the same command resumes the work."""
    from jma_ingest.download.client import UnavailableError

    try:
        yield
    except UnavailableError as error:
        log.error("%s. The same command goes on from here", error)
        raise Exit(1) from None
    except KeyboardInterrupt:
        log.warning("interrupted. The same command goes on from here")
        raise Exit(_INTERRUPTED) from None


@contextmanager
def _blaming_option(name: str) -> Iterator[None]:
    """Report a ValueError as a bad value for the option of this name."""
    try:
        yield
    except ValueError as error:
        raise BadParameter(str(error), param_hint=name) from None


def _span(first: str | None, last: str | None, follow: bool) -> _Span:
    """Return the span that the options name, cut off at the present so that no future day is listed."""
    now = int(time.time())
    start = moment(first, "--from")
    end = moment(last, "--to")
    if follow:
        end = now
        if start is None:
            start = now - now % times.DAY
    if start is None or end is None:
        raise BadParameter("give --from and --to, or --follow")
    if last and re.fullmatch(r"\d{4}[-/]?\d\d[-/]?\d\d", last):
        end += times.DAY - 1  # A date alone takes in that whole day.
    if not 0 <= start <= now:
        raise BadParameter(f"{times.iso(start)} is not between 1970 and now", param_hint="--from")
    if end < start:
        raise BadParameter("it is before --from", param_hint="--to")
    return _Span(start, min(end, now))


def _list_addresses(fetcher: "Fetcher", settings: "Settings", span: _Span) -> bool:
    """Print the addresses that would be downloaded, and say whether every listing could be read."""
    from jma_ingest.backends import open_storage
    from jma_ingest.pipeline.ledger.ledger import Ledger, state_folder

    with ExitStack() as stack:
        if settings.stores:
            folder = state_folder(settings, open_storage(settings.stores))
            fetcher.ledger = stack.enter_context(Ledger(folder, read_only=True))
        for address in fetcher.plan(*span):
            say(address)
    fetcher.survey.report_absent_products()
    return fetcher.ok


def _download(fetcher: "Fetcher", settings: "Settings", span: _Span, follow: bool, discard: bool) -> bool:
    """Download the span's files, load them if stores were named, and say whether all went well."""
    from jma_ingest.download.client import UnavailableError
    from jma_ingest.download.loader import open_loader

    loader = None
    try:
        with ExitStack() as stack:
            if settings.stores:
                loader = stack.enter_context(open_loader(settings, discard, progress))
                loader.review()
                fetcher.ledger = loader.session.ledger
                fetcher.on_file = loader.add
            if follow:
                fetcher.follow(span.first, lambda: _catch_up(loader))
            try:
                fetcher.fetch(*span)
            except UnavailableError:
                _catch_up(loader)
                raise
            _catch_up(loader)
        fetcher.survey.report_absent_products()
    finally:
        say(fetcher.summary())
        if loader:
            print(loader.report)
        elif not settings.stores:
            log.info("no store was written; the same command with --stores DIR loads the files")
    return fetcher.ok and (loader is None or loader.report.ok)


def _catch_up(loader: "Loader | None") -> None:
    """Wait until the downloaded files are loaded, and then bring the series stores up to date."""
    if loader:
        loader.finish()
        for built in loader.update_series():
            if built.blocks or built.left:
                say(built)
