"""Bring the files of a span of time into a folder, either once or as they appear."""

import logging
import shlex
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import count, islice
from pathlib import Path
from time import sleep, time
from typing import NamedTuple

from jma_config.catalog import Catalog
from jma_config.values import format_duration
from jma_ingest import times
from jma_ingest.download import changes
from jma_ingest.download.arguments import ArgumentNames
from jma_ingest.download.client import Client, FetchError
from jma_ingest.download.listing import Row
from jma_ingest.download.survey import Survey, days_of
from jma_ingest.download.tally import Tally
from jma_ingest.download.transfer import NotWholeError, download, place_aside, set_aside
from jma_ingest.download.wanted import Listed
from jma_ingest.errors import DeliveryError, UnavailableError
from jma_ingest.formats.delivery import UNKNOWN, Signature, signature_of
from jma_ingest.formats.wholeness import examine
from jma_ingest.pipeline.ledger.ledger import Entry, Ledger
from jma_ingest.pipeline.outcome import SETTLED, State
from jma_ingest.tasks import Progress, no_progress
from jma_ingest.text import counted

POLL_SECONDS = 300
_DAYS_LISTED_AHEAD = 31
"""Listing ahead gives the total of files. With this limit, a span of years still starts to download soon."""

log = logging.getLogger(__name__)


class _Done(NamedTuple):
    """A file that has been dealt with is remembered, even if a watcher has since taken it away."""

    file: Listed
    signature: Signature | None


@dataclass
class Fetcher:
    """A fetcher downloads the files that its survey finds and that we lack, and counts the results."""

    client: Client
    survey: Survey
    catalog: Catalog
    names: ArgumentNames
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
    _done: dict[str, _Done] = field(default_factory=dict)
    _tally: Tally = field(default_factory=lambda: Tally(0))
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
        """Yield the addresses that `fetch` would download, as far as the listings and our copies tell."""
        for _, files in self.survey.days(first, last):
            for file in files:
                target = self._target(file)
                entry = self._entry(target)
                ours = signature_of(target) if target.is_file() else _stored_signature(entry)
                if ours is None or changes.is_listed_as_larger(file, ours) or self._fault(target, entry):
                    yield self.client.url(file.path)

    def fetch(self, first: int, last: int) -> None:
        """Download the files from `first` to `last`. A file that cannot be had is logged and passed over."""
        self._day_reached = first
        self._tally = tally = Tally(len(days_of(first, last)))
        listings = self.survey.days(first, last)
        while days := self._list_ahead(listings):
            with self.progress("Files" if tally.is_exact else "Files (estimated)", tally.total) as advance:
                advance(tally.done)
                for day, files in days:
                    self._fetch_day(day, files, advance)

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
            self._done = {name: done for name, done in self._done.items() if done.file.time >= since}
            sleep(wait)

    def _list_ahead(self, listings: Iterator[tuple[int, list[Listed]]]) -> list[tuple[int, list[Listed]]]:
        """Return the next days with their files, and add those to the tally's total."""
        tally = self._tally
        ahead = min(_DAYS_LISTED_AHEAD, tally.days - tally.days_listed)
        if not ahead:
            return []
        days = []
        with self.progress("Listing days", ahead) as advance:
            for day, files in islice(listings, ahead):
                days.append((day, files))
                tally.days_listed += 1
                tally.files_listed += len(files)
                advance(1)
        return days

    def _fetch_day(self, day: int, files: list[Listed], advance: Callable[[int], None]) -> None:
        self._day_reached = day
        had = self.had
        for file in files:
            self._tally.done += 1
            try:
                self._take(file)
                self.failed.pop(file.name, None)
            except FetchError as error:
                if isinstance(error, NotWholeError):
                    self._report_not_whole(file, error)
                else:
                    log.error("%s: %s", self.client.url(file.path), error)
                self.failed[file.name] = file.time
            advance(1)
        if self.had > had:  # A file that was fetched before gets no line of its own.
            log.info(
                "%s: %s fetched before; %s done",
                f"{times.to_datetime(day):%Y-%m-%d}",
                counted(self.had - had, "file"),
                self._tally.out_of_total(self._tally.done),
            )

    def _take(self, file: Listed) -> None:
        """Download a file if it is needed, and pass it to `on_file` if it is new or was downloaded again."""
        target = self._target(file)
        earlier = self._done.get(file.name)
        # Look at the file before deciding anything, since another fetch may bring it at any moment.
        seen = signature_of(target)
        entry = self._entry(target)
        if earlier is None and (fault := self._fault(target, entry)):
            log.warning("%s: our copy is not whole (%s), so it is fetched again", target, fault)
            set_aside(target, seen)
            self._forget(target)
            seen = entry = None
        if seen is not None and target.is_file():
            ours: Signature | None = seen
        else:
            ours = earlier.signature if earlier else _stored_signature(entry)
        is_needed = earlier is None if ours is None else self._is_outdated(file, ours, entry)
        if is_needed:
            self._download(file, target, seen)
        elif earlier is None:
            self.had += 1
        self._done[file.name] = _Done(file, signature_of(target) or (None if is_needed else ours))
        if (earlier is None or is_needed) and target.is_file():
            self.on_file(target)

    def _fault(self, target: Path, entry: Entry | None) -> DeliveryError | None:
        """Return what shows that a file in the folder is not whole. One that was stored is not read again."""
        if not target.is_file() or signature_of(target) == _stored_signature(entry):
            return None
        return examine(target, target.name, self.catalog).fault

    def _is_outdated(self, file: Listed, ours: Signature, entry: Entry | None) -> bool:
        """Say whether the server has a better file than our copy, which looked whole."""
        target = self._target(file)
        if entry and entry.state in (State.FAILED, State.INCOMPLETE) and target.is_file():
            return changes.has_changed(self.client, file.path, target)  # The archive may have mended it.
        if ours == UNKNOWN:
            return False
        # A later round of `follow` asks again only if the file's row has changed. A listing without rows
        # cannot show that, so there it asks for as long as the file is young.
        earlier = self._done.get(file.name)
        is_young = time() - ours.modified_ns / 1e9 < times.HOUR
        if earlier and earlier.file.row == file.row and not (file.row == Row() and is_young):
            return False
        return changes.has_grown(self.client, file, ours)

    def _download(self, file: Listed, target: Path, seen: Signature | None) -> None:
        examine_copy = partial(examine, name=file.name, catalog=self.catalog)
        aside = place_aside(target)
        kept = signature_of(aside)
        if kept and changes.is_surely_unchanged(self.client, file.path, kept):
            finding = examine_copy(aside)
            if finding.fault:
                raise NotWholeError(finding)
        if self.terms:
            log.info("%s", self.terms)
            self.terms = ""
        size = download(self.client, file, target, seen, examine_copy)
        if kept:
            self._forget(aside)
        if size is None:
            self.had += 1
        else:
            position = self._tally.out_of_total(self._tally.done)
            log.info("%s: downloaded (%.1f MB), file %s", target, size / 1e6, position)
            self.downloaded += 1
            self.size += size
            self.on_download(target)

    def _report_not_whole(self, file: Listed, error: NotWholeError) -> None:
        """Say what the user can do about a file that is not whole, and pass on what can be loaded of it."""
        aside = place_aside(self._target(file))
        kept = f"Our copy is {aside}"
        if error.finding.has_whole_members:
            kept = f"`jma-ingest load {shlex.quote(str(aside))} --stores DIR` stores its whole members"
            if self.ledger:
                kept = f"Its whole members are loaded from {aside}"
                entry = self._entry(aside)
                if file.name not in self.failed or not entry or entry.signature != signature_of(aside):
                    self.on_file(aside)
        log.error(
            "%s: %s. The archive may still be writing it, so fetch it again later. "
            "If it stays so, give a mirror that has it whole as %s. %s",
            self.client.url(file.path),
            error,
            self.names.source,
            kept,
        )

    def _target(self, file: Listed) -> Path:
        return self.into / f"{times.to_datetime(file.time):%Y/%m/%d}" / file.name

    def _entry(self, path: Path) -> Entry | None:
        return self.ledger.entry(path) if self.ledger else None

    def _forget(self, path: Path) -> None:
        """Have the ledger forget a file that is no longer there, so that `status` stops listing it."""
        if self.ledger:
            self.ledger.forget([path])


def _stored_signature(entry: Entry | None) -> Signature | None:
    """Return the signature that a file had when it was stored, or None if it was not stored."""
    return entry.signature if entry and entry.state in SETTLED else None
