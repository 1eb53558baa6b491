"""Bring the files of a span of time into a folder, either once or as they appear."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from time import sleep, time

from jma_config.values import format_duration
from jma_ingest import times
from jma_ingest.download.client import Client, FetchError
from jma_ingest.download.survey import Survey, days_of
from jma_ingest.download.transfer import download, has_changed
from jma_ingest.download.wanted import Listed
from jma_ingest.errors import UnavailableError
from jma_ingest.formats.delivery import Signature, signature_of
from jma_ingest.pipeline.ledger.ledger import Ledger
from jma_ingest.pipeline.outcome import SETTLED, State
from jma_ingest.tasks import Progress, no_progress
from jma_ingest.text import counted

POLL_SECONDS = 300

log = logging.getLogger(__name__)


@dataclass
class Fetcher:
    """A fetcher downloads the files that its survey finds and that we lack, and counts the results."""

    client: Client
    survey: Survey
    into: Path
    terms: str
    """The source's terms of use are logged before the first download."""
    ledger: Ledger | None = None
    """The ledger knows the files that were stored and then deleted, which need no second download."""
    on_file: Callable[[Path], None] = lambda _: None
    """`on_file` is called with each file that is ready in the folder, even if it was fetched before."""
    on_download: Callable[[Path], None] = lambda _: None
    """`on_download` is called with each file that this fetcher has downloaded."""
    progress: Progress = no_progress
    downloaded: int = 0
    size: int = 0
    had: int = 0
    failed: dict[str, int] = field(default_factory=dict)
    """The name of each file that could not be had maps to the file's time."""
    _done: dict[str, int] = field(default_factory=dict)
    """The name of each file dealt with maps to its time, even if a watcher has since taken the file away."""
    _day_reached: int = 0

    @property
    def ok(self) -> bool:
        return not (self.failed or self.survey.unread)

    def summary(self) -> str:
        parts = [
            f"{self.downloaded:,} downloaded ({self.size / 1e6:,.1f} MB)",
            f"{self.had:,} fetched before",
        ]
        if not self.ok:
            parts.append(f"{len(self.failed) + len(self.survey.unread):,} not fetched")
        if self.survey.missing:
            parts.append(f"{counted(len(self.survey.missing), 'folder')} missing or lacking a product")
        return ", ".join(parts)

    def plan(self, first: int, last: int) -> Iterator[str]:
        """Yield the addresses that `fetch` would download."""
        for _, files in self.survey.days(first, last):
            for file in files:
                target = self._target(file)
                if not target.is_file() and self._state(target) not in SETTLED:
                    yield self.client.url(file.path)

    def fetch(self, first: int, last: int) -> None:
        """Download the files from `first` to `last`. A file that cannot be had is logged and passed over."""
        days = days_of(first, last)
        self._day_reached = first
        for day, files in self.survey.days(first, last):
            self._day_reached = day
            title = f"{times.to_datetime(day):%Y-%m-%d}, day {days.index(day) + 1:,} of {len(days):,}"
            with self.progress(title, len(files)) as advance:
                for file in files:
                    try:
                        self._take(file)
                        self.failed.pop(file.name, None)
                    except FetchError as error:
                        log.error("%s: %s", self.client.url(file.path), error)
                        self.failed[file.name] = file.time
                    advance(1)

    def follow(self, first: int, after_round: Callable[[], None]) -> None:
        """Fetch new files in rounds, and never return.

        Each round looks back to the day before the last one reached, since files come late.
        """
        since = first
        for round_number in count():
            wait: float = POLL_SECONDS
            try:
                self.fetch(since, int(time()))
            except UnavailableError as error:
                wait = max(wait, error.wait)
                log.error("%s; trying again in %s", error, format_duration(wait))
            after_round()
            if round_number == 0:
                self.survey.report_absent_products()
            since = max(since, self._day_reached - times.DAY)
            self._done = {name: moment for name, moment in self._done.items() if moment >= since}
            sleep(wait)

    def _take(self, file: Listed) -> None:
        """Download a file if it is needed, and pass it to `on_file` if it is new or was downloaded again."""
        target = self._target(file)
        is_new = file.name not in self._done
        # Look at the file before deciding anything, since another fetch may bring it at any moment.
        seen = signature_of(target)
        state = self._state(target)
        if target.is_file():
            # The archive may have had only half of a bad file when we fetched it, or have mended it since.
            is_bad = state in (State.FAILED, State.INCOMPLETE)
            is_needed = is_bad and has_changed(self.client, file.path, target)
        else:
            is_needed = is_new and state not in SETTLED
        if is_needed:
            self._download(file, target, seen)
        elif is_new:
            self.had += 1
        self._done[file.name] = file.time
        if (is_new or is_needed) and target.is_file():
            self.on_file(target)

    def _download(self, file: Listed, target: Path, seen: Signature | None) -> None:
        if self.terms:
            log.info("%s", self.terms)
            self.terms = ""
        size = download(self.client, file.path, target, seen)
        if size is None:
            self.had += 1
        else:
            log.info("%s: downloaded (%.1f MB)", target, size / 1e6)
            self.downloaded += 1
            self.size += size
            self.on_download(target)

    def _target(self, file: Listed) -> Path:
        return self.into / f"{times.to_datetime(file.time):%Y/%m/%d}" / file.name

    def _state(self, target: Path) -> State | None:
        entry = self.ledger.entry(target) if self.ledger else None
        return entry.state if entry else None
