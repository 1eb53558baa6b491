"""`repair` mends the stores, and fills their holes from the deliveries that still exist.

The stores are first mended from their own shards. Deliveries then fill in what is missing, and whatever stays
lost is listed. A repair never replaces a delivered value whose checksums hold. Where such a value disagrees
with a delivery, it says so.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from jma_ingest.backends import Storage
from jma_ingest.commit.transaction import Transaction
from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import DeliveryError, StoreError
from jma_ingest.formats.delivery import signature_of
from jma_ingest.operations.checking.comparison import Comparer, Difference
from jma_ingest.operations.checking.findings import Finding
from jma_ingest.operations.checking.originals import Original, find_originals
from jma_ingest.operations.checking.verify import DISAGREEMENTS, Checker
from jma_ingest.pipeline.ingest import Repair
from jma_ingest.pipeline.ledger.bookmark import Bookmark
from jma_ingest.pipeline.ledger.ledger import Ledger
from jma_ingest.pipeline.load import LoadObserver
from jma_ingest.pipeline.outcome import SETTLED, Outcome, State
from jma_ingest.pipeline.series_builder import sources_kept_current, update_series
from jma_ingest.pipeline.session import Session
from jma_ingest.stores.corrections.contest import ProtectedValues
from jma_ingest.stores.corrections.history import PrecedenceNote
from jma_ingest.stores.guidance.layout import precedence_table
from jma_ingest.stores.layout.arrays import PRESENT, period_table
from jma_ingest.stores.layout.gridded import GriddedLayout
from jma_ingest.stores.mending.faults import Loss
from jma_ingest.stores.mending.shards import SET_ASIDE
from jma_ingest.stores.reading.reader import AnyReader, open_reader
from jma_ingest.stores.writing.editor import Editor
from jma_ingest.tasks import Progress
from jma_ingest.zarr_io.array import NOT_A_TIME

Compared = Sequence[tuple[Original, Sequence[Difference]]]


def repair_stores(
    session: Session,
    is_configured: bool,
    more: Sequence[Path],
    say: Callable[[str], None],
    progress: Progress,
) -> Checker:
    """Repair all stores, and return the checker that has counted the faults.

    `more` are further places in which to look for deliveries.
    """
    storage = session.workspace.storage
    originals = find_originals(session.settings, storage, session.ledger, more)
    with ThreadPoolExecutor(session.settings.threads) as pool:
        checker = Checker(session.settings, is_configured, session.workspace, pool, say, progress)
        checker.check_stores()
        comparer = checker.comparer(originals)
        compared = list(checker.compare(comparer, originals))
        _complete_histories(session.workspace, comparer, compared)
        _fill_what_is_lacking(session, checker, comparer, compared)
        _leave_disagreements(session.ledger, checker, comparer, compared)
    for line, is_lost in _review_losses(storage, checker.losses):
        say(line)
        if is_lost:
            checker.unmended += 1
    for store in {*checker.cleared, *sources_kept_current(session)}:
        checker.unmended += len(update_series(session, store, progress).errors)
    checker.read_as_users_do()
    return checker


def _complete_histories(workspace: Workspace, comparer: Comparer, compared: Compared) -> None:
    """Write into the histories what only the ledger and the values tell, so the ledger may be deleted."""
    missing_notes = list(comparer.missing_notes)
    for _, differences in compared:
        for difference in differences:
            if difference.tie and comparer.lost_tie(difference):
                missing_notes.append(difference.tie.as_loser)
    by_store: dict[str, list[PrecedenceNote]] = {}
    for note in missing_notes:
        by_store.setdefault(note.store, []).append(note)
    for store, notes in by_store.items():
        with workspace.locked([store]), Transaction(workspace) as transaction:
            if reader := open_reader(workspace.storage, store):
                history = Editor(transaction, store, reader.layout).history
                for note in notes:
                    if not reader.layout.is_pruned(max(note.moments)):
                        history.note_precedence(note)
                transaction.commit()


def _fill_what_is_lacking(session: Session, checker: Checker, comparer: Comparer, compared: Compared) -> None:
    """Load files again at the precedences that they had, so that none replaces its own correction."""
    lacking: dict[Path, Original] = {}
    for original, found in compared:
        if holes := _with_finding(found, Finding.LACKS):
            lacking[original.path] = original
            _unsettle_members(session.ledger, original, holes)

    def conclude(outcome: Outcome) -> None:
        if outcome.state not in (*SETTLED, State.PRUNED) and not outcome.stores:
            checker.unmended += 1
        if outcome.state is State.UNREADABLE and not lacking[outcome.path].in_ledger:
            session.ledger.forget([outcome.path])  # Otherwise `retry` would load a file that nobody wanted.

    with session.pipeline() as pipeline:
        pipeline.planner = comparer.planner
        pipeline.repair = Repair(
            lambda path, signature: lacking[path].ranking(signature), ProtectedValues(checker.damaged())
        )
        # A running daemon may have stored and archived a file since it was compared.
        pipeline.ingest(
            filter(signature_of, lacking), LoadObserver(session.ledger, conclude, checker.progress)
        )


def _leave_disagreements(ledger: Ledger, checker: Checker, comparer: Comparer, compared: Compared) -> None:
    """Report the disagreements that remain, and let `load` read the files that outrank the store."""
    for original, before in compared:
        if not _with_finding(before, *DISAGREEMENTS):
            continue
        found = before
        with suppress(DeliveryError, StoreError):
            found = list(comparer.differences(original))
        checker.say_disagreements(comparer, found)
        outranking = _with_finding(found, Finding.HAS_EARLIER_VALUES)
        if outranking and (entry := ledger.entry(original.path)):
            _unsettle_members(ledger, original, outranking)
            reason = "repair left values that are older than this file's; `retry` replaces them"
            ledger.record([Outcome(entry.path, State.UNREADABLE, reason, entry.stores, entry.signature)])


def _with_finding(found: Sequence[Difference], *findings: Finding) -> list[Difference]:
    return [difference for difference in found if difference.finding in findings]


def _unsettle_members(ledger: Ledger, original: Original, found: Sequence[Difference]) -> None:
    """If the original is a bundle, have the members with these differences read again."""
    members = {difference.member for difference in found if difference.member is not None}
    if members and (signature := signature_of(original.path)):
        bookmark = ledger.bookmark(original.path, signature) or Bookmark(original.arrival())
        bookmark.unsettle(members)
        ledger.set_bookmark(original.path, signature, bookmark)


def _review_losses(storage: Storage, losses: Sequence[Loss]) -> Iterator[tuple[str, bool]]:
    """Yield a line for each loss that is not back as it was, and whether its data is still lost.

    Where a shard is back as it was, remove the damaged copy that was set aside.
    """
    readers: dict[str, AnyReader | None] = {}
    for loss in losses:
        if loss.folder not in readers:
            readers[loss.folder] = open_reader(storage, loss.folder.removesuffix(".zarr"))
        if (reader := readers[loss.folder]) is None:
            continue
        subject = f"{loss.folder}: {reader.describe(loss.slot)}"
        if not _is_back(reader, loss):
            yield f"{subject} is lost: no delivery of it was found", True
        elif loss.members is None and (gridded := reader.of_kind(GriddedLayout)):
            trailer = gridded.shard_format(loss.slot.variable).trailer(gridded.key(loss.slot))
            if trailer and loss.trailer_crc not in (0, trailer.trailer_crc):
                yield f"{subject} is back, but not byte for byte; a correction may be lost", False
            else:
                storage.remove([f"{SET_ASIDE}/{gridded.key(loss.slot)}"])


def _is_back(reader: AnyReader, loss: Loss) -> bool:
    """Say whether the store has the data of a loss again."""
    slot, layout = loss.slot, reader.layout
    position = layout.position(slot.time, slot.lead)
    if loss.members is not None:
        return bool((reader.table(PRESENT)[position] | ~loss.members).all())
    if (gridded := reader.of_kind(GriddedLayout)) is None:
        return bool(reader.table(precedence_table(slot.variable))[position].any())
    has_period = layout.variables[slot.variable].has_period
    if has_period and reader.table(period_table(slot.variable))[position] == NOT_A_TIME:
        return False
    return gridded.shard_format(slot.variable).trailer(gridded.key(slot)) is not None
