"""Read a delivery or bundle again, and say how the stores differ from it.

Two files can have the same name and precedence but other values. They are namesakes, and only one of them can
be in the store. The other has lost a tie, which is no fault. That can be told only after all files have been
compared, so each such difference carries a `Tie` for `Comparer.lost_tie` to decide later.
"""

from collections.abc import Collection, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jma_ingest.backends import Storage
from jma_ingest.errors import DeliveryError, StoreError
from jma_ingest.formats.delivery import Delivery
from jma_ingest.formats.names import parse_name
from jma_ingest.formats.source import Source
from jma_ingest.operations.checking.findings import Finding, PlanComparison
from jma_ingest.operations.checking.originals import Original
from jma_ingest.pipeline.precedence import member_rankings
from jma_ingest.plan.as_stored import AsStoredPlanner, OtherNamesError
from jma_ingest.plan.gridded import Plan
from jma_ingest.plan.walk import is_bundle, open_bundle, plan_delivery
from jma_ingest.stores.corrections.history import History, PrecedenceNote
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.layout.files import read_layout
from jma_ingest.stores.names import main_store_of
from jma_ingest.stores.reading.consistent import gather_consistently
from jma_ingest.stores.reading.reader import AnyReader, open_reader
from jma_ingest.stores.writing.update import Ranking
from jma_ingest.tasks import Progress
from jma_ingest.text import printable
from jma_ingest.zarr_io.metadata import folder_of

_WORDS = {
    Finding.LACKS: "{what} differs from this file{more}",
    Finding.HAS_EARLIER_VALUES: "{what} differs from this file{more}; the store has values from an older "
    "file, and `jma-ingest load` replaces them",
    Finding.HAS_OTHER_VALUES: "{what} differs from this file{more}; its checksums hold, so if this file is "
    "the right one, `touch` it and `jma-ingest load` it",
    Finding.NOT_COMPARED: "{store} would have to move its axis for a file that was not loaded",
}


class Tie(NamedTuple):
    """A tie is noted for a file that may have lost to another of the same name and precedence."""

    namesakes: int
    """All files of one name and precedence in one store share this hash."""
    as_loser: PrecedenceNote
    """Under this note, the file ranks just below its namesakes."""


class Difference(NamedTuple):
    """A difference is one way in which a store disagrees with a file."""

    path: Path
    finding: Finding
    text: str
    member: int | None = None
    """A file that came in a bundle has this number there."""
    tie: Tie | None = None
    """There is a tie if the store has other values at the file's own precedence, perhaps a namesake's."""


@dataclass
class Comparer:
    """A comparer compares deliveries with the stores, and remembers what it needs to break ties."""

    storage: Storage
    planner: AsStoredPlanner
    pool: Executor
    progress: Progress
    damaged: Collection[tuple[str, Slot]]
    """These shards were found to be lost, or not the ones that were stored. Each has its store's name."""
    missing_notes: list[PrecedenceNote] = field(default_factory=list)
    """The ledger has these precedences and the stores' histories lack them, as after release 0.2."""
    _agreeing: set[int] = field(default_factory=set)
    """A file's `Tie.namesakes` is added here if the store has no other values at that file's precedence."""

    def differences(self, original: Original) -> Iterator[Difference]:
        """Yield the ways in which a file's stores differ from it. Raise DeliveryError if it is unreadable."""
        with Delivery(original.path) as file:
            if is_bundle(self.planner, file.path):
                yield from self._of_bundle(original, file)
            elif self._is_known_only_to_other_settings(original):
                for store in sorted(set(map(main_store_of, original.stores))):
                    cause = f"{store} has files that no built-in entry takes"
                    yield Difference(file.path, Finding.NOT_COMPARED, cause)
            else:
                yield from self._of_delivery(original, file, original.ranking(file.signature))

    def lost_tie(self, difference: Difference) -> bool:
        """Say whether the other values are explained by one of the files that have been compared so far."""
        return difference.tie is not None and difference.tie.namesakes in self._agreeing

    def _is_known_only_to_other_settings(self, original: Original) -> bool:
        """Say whether a stored file matches no product, while no settings file has been given."""
        is_ignored = self.planner.why_ignored(original.path.name) is not None
        return is_ignored and original.in_ledger and not self.planner.is_configured

    def _of_bundle(self, original: Original, file: Delivery) -> Iterator[Difference]:
        bundle = open_bundle(self.planner, file)
        bookmark = original.bookmark
        rankings = member_rankings(bundle.members, original.arrival())
        members = [member for member in bundle.members if bookmark is None or bookmark.has(member)]
        with self.progress(printable(file.path.name), len(members)) as advance:
            for delivery in bundle.deliveries(members):
                number = delivery.member.number
                try:
                    with delivery:
                        for difference in self._of_delivery(original, delivery, rankings[number]):
                            yield difference._replace(member=number)
                except (DeliveryError, StoreError) as error:
                    if bookmark:  # Without a bookmark, this member may never have been stored.
                        yield Difference(delivery.path, Finding.UNREADABLE, str(error), number)
                advance(1)

    def _of_delivery(self, original: Original, delivery: Delivery, ranking: Ranking) -> Iterator[Difference]:
        for planned in plan_delivery(
            self.planner,
            delivery,
            ranking.precedence,
            lambda store: read_layout(self.storage, folder_of(store)),
        ):
            for source, plan in planned.plans:
                if plan.update.store in original.stores:
                    plan.update.ranking = ranking
                    yield from self._of_document(
                        delivery.path, planned.name, source, plan, original.in_ledger
                    )
            if isinstance(planned.error, OtherNamesError):
                yield Difference(delivery.path, Finding.NOT_COMPARED, planned.error.cause)
            elif planned.error and self.planner.stores_of(planned.name) & set(original.stores):
                raise planned.error

    def _of_document(
        self, path: Path, name: str, source: Source, plan: Plan, was_stored: bool
    ) -> Iterator[Difference]:
        """Compare what one document has for one store."""
        update = plan.update
        noted = History(self.storage, update.store).first_precedence(update)
        precedence = noted or update.ranking.precedence
        if was_stored and update.ranking.may_vary and not noted:
            self.missing_notes.append(PrecedenceNote.of(update, precedence))
        found = dict(self._findings(source, plan, precedence, was_stored))
        tie = Tie(
            hash((update.store, parse_name(name), precedence)), PrecedenceNote.of(update, precedence - 1)
        )
        if Finding.HAS_OTHER_VALUES not in found:
            self._agreeing.add(tie.namesakes)
        for finding, text in found.items():
            yield Difference(path, finding, text, tie=tie if finding is Finding.HAS_OTHER_VALUES else None)

    def _findings(
        self, source: Source, plan: Plan, precedence: int, was_stored: bool
    ) -> Iterator[tuple[Finding, str]]:
        """Yield each kind of finding that a plan has, with a text that names the first slot concerned."""
        update = plan.update
        if (reader := open_reader(self.storage, update.store)) is None:
            yield Finding.LACKS, f"its store, {update.store}, is gone"
            return
        slots = [shard.slot for shard in update.shards] + [row.slot for row in update.rows]
        map_parts = self.pool.map if update.shards else map

        def read(reader: AnyReader, numbers: Collection[int]) -> list[set[Finding]]:
            comparison = PlanComparison(
                reader, source, plan, precedence, was_stored, self.planner.is_configured, self.damaged
            )
            return list(map_parts(comparison.findings, numbers))

        moments = np.array([slot.time for slot in slots])
        found = np.empty(len(slots), object)
        try:
            gather_consistently(reader, moments, moments, read, found)
        except StoreError as error:
            yield Finding.LACKS, str(error)
            return
        for finding, words in _WORDS.items():
            wrong = [slot for slot, some in zip(slots, found, strict=True) if finding in some]
            if wrong:
                others = len(set(wrong)) - 1  # Several rows of guidance share a slot.
                what = f"{reader.describe(wrong[0])} in {update.store}"
                more = f", as do {others:,} more" if others else ""
                yield finding, words.format(what=what, more=more, store=update.store)
