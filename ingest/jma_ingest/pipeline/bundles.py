"""Follow one try at a bundle: which of its members are left to read, and what their outcomes add up to.

Members get no entries of their own in the ledger. Instead the bundle has a bookmark, which is saved after
each commit and says which members are settled. A later try reads only the others.
"""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from jma_ingest.errors import StorageError, TruncatedError
from jma_ingest.formats.bundles.bundle import Bundle, Enclosed
from jma_ingest.formats.bundles.container import Member
from jma_ingest.formats.delivery import signature_of
from jma_ingest.formats.names import is_litter, is_named_as_archive
from jma_ingest.pipeline.attempt import Attempt, Refusal, state_after
from jma_ingest.pipeline.ledger.bookmark import Bookmark
from jma_ingest.pipeline.ledger.ledger import Ledger
from jma_ingest.pipeline.outcome import SETTLED, Outcome, Report, State
from jma_ingest.pipeline.precedence import arrival_of, member_rankings
from jma_ingest.plan.planner import Ignored
from jma_ingest.stores.writing.update import Ranking
from jma_ingest.text import counted, shortened

_NO_DELIVERY = "matches no product, and is an archive with no delivery in it"
_NESTED = "an archive inside a bundle is not opened; unpack the outer one"
_STORE_CHANGED = "a store was deleted or restored while it was being read; load it again"
# A bundle that is `stored` may be deleted, so here even a pruned member outranks a stored one.
_CONCERN = [State.STORED, *(state for state in State if state is not State.STORED)]

log = logging.getLogger(__name__)


class BundleAttempt:
    """A try at a bundle goes on from the bookmark that earlier tries left in the ledger."""

    def __init__(self, path: Path, ledger: Ledger, on_member: Callable[[Outcome], None]) -> None:
        self._ledger = ledger
        self._on_member = on_member
        self._started = time.monotonic()
        self._outcome = Outcome(path, State.IGNORED, signature=signature_of(path))
        self._bookmark = Bookmark(arrival_of(path))
        self._report = Report()
        self._counts = Counter[State]()
        self._states: set[State] = set()
        self._reasons: list[str] = []
        self._first_trouble = ""
        self._numbers: dict[Path, list[int]] = {}
        """The numbers of the members under way are listed by path, since a tar may hold one path twice."""
        self._rankings: dict[int, Ranking] = {}

    def begin(self, bundle: Bundle) -> list[Member]:
        """Find the bundle's bookmark, or start one, and return the members that are left to read."""
        path, signature = bundle.file.path, bundle.file.signature
        self._outcome.signature = signature
        self._outcome.born = bundle.file.born
        damage = bundle.container.damage
        if not bundle.members:
            nested = any(is_named_as_archive(member.name) for member in bundle.others)
            self._reasons.append(_NESTED if nested else _NO_DELIVERY)
            if damage:
                self._reasons.append(f"not all of it could be read ({damage})")
            return []
        if damage:
            self.refuse(damage)
        self._outcome.members = self._report
        self._bookmark = self._ledger.bookmark(path, signature) or self._bookmark
        self._ledger.set_bookmark(path, signature, self._bookmark)
        self._rankings = member_rankings(bundle.members, self._bookmark.arrival)
        left = self._bookmark.unread(bundle.members)
        self._report.unchanged = self._counts[State.UNCHANGED] = len(bundle.members) - len(left)
        log.info("%s: reading %s of %s", path, f"{len(left):,}", counted(len(bundle.members), "file"))
        self._pass_over(bundle)
        return left

    def _pass_over(self, bundle: Bundle) -> None:
        """Count the files that are not deliveries as ignored. Litter from a desktop system is not listed."""
        if litter := sum(is_litter(member.name) for member in bundle.others):
            self._states.add(State.IGNORED)
            self._reasons.append(f"{counted(litter, 'file')} from macOS or Windows passed over")
        for member in bundle.others:
            if not is_litter(member.name):
                reason = _NESTED if is_named_as_archive(member.name) else Ignored.NO_PRODUCT.value
                self._count(Outcome(bundle.path_of(member), State.IGNORED, reason))

    def of_members(self, deliveries: Iterator[Enclosed]) -> Iterator[Attempt]:
        """Yield an open attempt for each member."""
        for delivery in deliveries:
            self._numbers.setdefault(delivery.path, []).append(delivery.member.number)
            yield Attempt(delivery.path, ranking=self._rankings[delivery.member.number]).open(delivery)

    def take(self, outcomes: list[Outcome]) -> None:
        """Record a batch of members in the bookmark. Raise whatever keeps the stores from taking more."""
        path, signature = self._outcome.path, self._outcome.signature
        assert signature
        if self._ledger.bookmark(path, signature) is None:
            self._bookmark = Bookmark(self._bookmark.arrival)
            self._note(State.UNREADABLE, _STORE_CHANGED)
        for outcome in outcomes:
            self._bookmark.add(self._pop_number(outcome.path), outcome)
        self._ledger.set_bookmark(path, signature, self._bookmark, outcomes)
        for outcome in outcomes:
            # An obstacle, or a file that is still changing, concerns the bundle rather than one member.
            if not outcome.obstacle and outcome.state is not State.INCOMPLETE:
                self._count(outcome)
        for outcome in outcomes:
            if outcome.obstacle:
                raise outcome.obstacle

    def _pop_number(self, path: Path) -> int:
        """Return the number of the oldest member under way at this path, and forget it."""
        number = self._numbers[path].pop(0)
        if not self._numbers[path]:
            del self._numbers[path]
        return number

    def _count(self, outcome: Outcome) -> None:
        self._report.add(outcome)
        self._counts[outcome.state] += 1
        self._states.add(outcome.state)
        if outcome.state not in (*SETTLED, State.IGNORED, State.PRUNED) and not self._first_trouble:
            self._first_trouble = f"{outcome.path.relative_to(self._outcome.path)}: {outcome.reason}"
        self._on_member(outcome)

    def refuse(self, error: Refusal) -> None:
        """Note an error that concerns the bundle as a whole."""
        self._note(State.INCOMPLETE if isinstance(error, TruncatedError) else state_after(error), str(error))
        if isinstance(error, StorageError):
            self._outcome.obstacle = error

    def stop(self) -> None:
        """Note that the reading was broken off because the process is stopping."""
        self._note(State.WAITING, "stopped; it goes on from here after the reload, or at the next start")

    def _note(self, state: State, reason: str) -> None:
        if reason not in self._reasons:
            self._states.add(state)
            self._reasons.append(reason)
            self._report.add(Outcome(self._outcome.path, state, reason))

    def outcome(self) -> Outcome:
        """Sum up the members, including those that earlier tries stored."""
        outcome, bookmark = self._outcome, self._bookmark
        if outcome.members:
            self._states.add(State.SUPERSEDED if bookmark.any_superseded else State.STORED)
        outcome.state = max(self._states, key=_CONCERN.index, default=State.IGNORED)
        counts = ", ".join(f"{count:,} {state}" for state, count in self._counts.items() if count)
        outcome.reason = shortened("; ".join(filter(None, (*self._reasons, counts, self._first_trouble))))
        outcome.stores = bookmark.stores
        outcome.left_out = bookmark.left_out
        outcome.precedence = bookmark.arrival
        outcome.file_receipts = bookmark.receipts
        outcome.seconds = time.monotonic() - self._started
        return outcome
