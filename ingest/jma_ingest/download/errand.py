"""An errand is one fetch from start to end, as the `fetch` command and `jma_ingest.fetch` both run it."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial

from jma_config.settings import Settings
from jma_ingest.backends import open_storage
from jma_ingest.download.arguments import ArgumentError, ArgumentNames, Request, time_text
from jma_ingest.download.client import Client
from jma_ingest.download.fetcher import Fetcher
from jma_ingest.download.loader import Loader, open_loader
from jma_ingest.download.origin import origin_of
from jma_ingest.download.survey import Survey
from jma_ingest.download.wanted import with_followers
from jma_ingest.errors import UnavailableError
from jma_ingest.pipeline.ledger.ledger import Ledger, state_folder
from jma_ingest.pipeline.outcome import Report
from jma_ingest.pipeline.series_builder import Built
from jma_ingest.tasks import Progress, no_progress

log = logging.getLogger(__name__)


class Errand:
    """An errand joins the downloading of a request's files to their loading. It prints nothing."""

    def __init__(self, settings: Settings, request: Request, fetcher: Fetcher) -> None:
        self._settings = settings
        self._request = request
        self.fetcher = fetcher
        self.report: Report | None = None
        """The report of the load is None until the stores have been opened for writing."""

    @property
    def ok(self) -> bool:
        """Say whether all that was listed has been fetched, and loaded if there are stores."""
        return self.fetcher.ok and (self.report is None or self.report.ok)

    def addresses(self) -> Iterator[str]:
        """Yield the addresses that `download` would ask for, and write nothing."""
        with ExitStack() as stack:
            if self._settings.stores:
                folder = state_folder(self._settings, open_storage(self._settings.stores))
                self.fetcher.ledger = stack.enter_context(Ledger(folder, read_only=True))
            yield from self.fetcher.plan(*self._request.span)
        self.fetcher.survey.report_absent_products()

    def download(self, on_built: Callable[[Built], None] = lambda _: None) -> None:
        """Download the files, and load them as they come if the settings name stores.

        `on_built` is told of each series of which blocks were built or left to build.
        """
        fetcher, request = self.fetcher, self._request
        with ExitStack() as stack:
            loader = None
            if self._settings.stores:
                loader = stack.enter_context(open_loader(self._settings, request.discard, fetcher.progress))
                self.report = loader.report
                loader.review()
                fetcher.ledger = loader.session.ledger
                fetcher.on_file = loader.add
            catch_up = partial(_catch_up, loader, on_built)
            if request.follow:
                fetcher.follow(request.span.first, catch_up)
            try:
                fetcher.fetch(*request.span)
            except UnavailableError:
                catch_up()
                raise
            catch_up()
        fetcher.survey.report_absent_products()


def _catch_up(loader: Loader | None, on_built: Callable[[Built], None]) -> None:
    """Wait until the downloaded files are loaded, and then bring the series stores up to date."""
    if loader:
        loader.finish()
        for built in loader.update_series():
            if built.blocks or built.left:
                on_built(built)


@contextmanager
def open_errand(
    settings: Settings, request: Request, names: ArgumentNames, progress: Progress = no_progress
) -> Iterator[Errand]:
    """Check a request against the settings, and yield an errand for it. No server has been asked yet."""
    if request.discard and not settings.stores:
        raise ArgumentError(f"{names.discard} deletes what has been stored, so give {names.stores}")
    wanted = with_followers(settings.catalog, request.products)
    if settings.stores and (left_out := wanted.keys() - settings.products().keys()):
        raise ArgumentError(f"select.products in the settings leaves out {min(left_out)}")
    origin = origin_of(settings, wanted, request.mirror, names)
    first, last = (time_text(moment, request.zone) for moment in request.span)
    end = "on" if request.follow else f"to {last}"
    log.info("%s from %s %s, at %s", ", ".join(wanted), first, end, origin.root)
    with closing(Client(origin, request.pause, names)) as client:
        survey = Survey(client, settings.catalog, origin.folders, wanted, request.globs, names)
        into = request.into.expanduser().resolve()
        fetcher = Fetcher(client, survey, settings.catalog, names, into, origin.terms, progress=progress)
        yield Errand(settings, request, fetcher)
