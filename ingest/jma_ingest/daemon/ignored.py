"""Decide which of the files that were ignored before this start need another look.

An inbox may hold hundreds of thousands of them, so they are not simply read again. The ledger says which were
judged under other settings or by another release, and for most of those the name shows that nothing changes.
"""

import os
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path

from jma_ingest.daemon.health import Health
from jma_ingest.formats.names import is_named_as_archive
from jma_ingest.pipeline.ledger.ledger import IgnoredFile, Ledger
from jma_ingest.plan.planner import Planner
from jma_ingest.plan.walk import is_bundle


class IgnoredFiles:
    def __init__(
        self, ledger: Ledger, planner: Planner, inboxes: Collection[str], is_watched: Callable[[str], bool]
    ) -> None:
        """`is_watched` is false for what lies below an inbox but is never scanned, such as the archive."""
        self._ledger = ledger
        self._planner = planner
        self._inboxes = inboxes
        self._is_watched = is_watched
        self._is_reviewed = False

    def forget_those_now_wanted(self) -> None:
        """Have the first scan find the files that the settings may now want, in order with the backlog."""
        for page in self._pages(only_outdated=True):
            self._forget(file.path for file in page if not self._is_ignored_by_name(file))

    def review_once(self, health: Health, offer: Callable[[str], None]) -> None:
        """Look at every ignored file, which takes too long to be done before the start.

        This forgets the files that have gone. It finds bundles under unusual names, which the first release
        did not open, or which could not be opened until their permissions changed. And it confirms the other
        verdicts, so that the next start need not go through them.
        """
        if self._is_reviewed:
            return
        for page in self._pages(only_outdated=False):
            self._review_page(page, offer)
            if not health.should_go_on():
                return
        self._is_reviewed = True

    def _review_page(self, page: list[IgnoredFile], offer: Callable[[str], None]) -> None:
        forgotten: list[str] = []
        confirmed: list[str] = []
        for file in page:
            try:
                has_changed = os.stat(file.path).st_ctime > file.recorded
            except OSError:
                forgotten.append(file.path)
                continue
            if not (file.is_outdated or has_changed):
                continue
            if self._is_ignored_by_name(file) and not is_bundle(self._planner, Path(file.path)):
                confirmed.append(file.path)
            else:
                forgotten.append(file.path)
        self._forget(forgotten)
        self._ledger.confirm_ignored(confirmed)
        for path in filter(os.path.lexists, forgotten):
            offer(path)

    def _forget(self, paths: Iterable[str]) -> None:
        self._ledger.forget(map(Path, filter(self._is_watched, paths)))

    def _pages(self, *, only_outdated: bool) -> Iterator[list[IgnoredFile]]:
        for inbox in self._inboxes:
            yield from self._ledger.ignored_in(inbox, only_outdated=only_outdated)

    def _is_ignored_by_name(self, file: IgnoredFile) -> bool:
        """Say whether the name alone still gives the reason for which a file was ignored.

        A tar or bundle that was ignored for its members has another reason than the one that its name gives.
        """
        name = os.path.basename(file.path)
        why = self._planner.why_ignored(name)
        return why is not None and why.value == file.reason and not is_named_as_archive(name)
