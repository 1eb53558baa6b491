"""The repair: stores mend from themselves, deliveries are loaded again, and what stays lost is listed."""

from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from jma_config.settings import Settings
from jma_ingest.checks.comparison import Original
from jma_ingest.checks.verify import Checker, originals_in
from jma_ingest.commit.mending.faults import Loss
from jma_ingest.commit.mending.shards import SET_ASIDE
from jma_ingest.formats.names import oldest_first
from jma_ingest.formats.unwrap import signature_of
from jma_ingest.pipeline.bookmark import Bookmark
from jma_ingest.pipeline.ledger import Ledger
from jma_ingest.pipeline.load import find_files, ingest_and_record
from jma_ingest.pipeline.outcome import SETTLED, Outcome, State
from jma_ingest.pipeline.precedence import stamp_of
from jma_ingest.pipeline.series import kept_current, update_series
from jma_ingest.pipeline.site import Site
from jma_ingest.storage import Storage
from jma_ingest.store.arrays import NOT_A_TIME, modified_table, period_table
from jma_ingest.store.series import store_names
from jma_ingest.store.view import StoreView, open_view
from jma_ingest.tasks import Progress


def repair_site(site: Site, more: Sequence[Path], say: Callable[[str], None], progress: Progress) -> Checker:
    """`more` are further places to look for deliveries in. The result has counted the faults."""
    storage = site.workspace.storage
    originals = find_originals(site.settings, storage, site.ledger, more)
    with ThreadPoolExecutor(site.settings.threads) as pool:
        checker = Checker(site.settings, site.workspace, pool, say, progress)
        checker.check_stores()
        _load_again(site, checker, originals)
    for line, is_lost in _settle_losses(storage, checker.losses):
        say(line)
        checker.unmended += is_lost
    for store in {*checker.cleared, *kept_current(site)}:
        update_series(site, store, progress)
    return checker


def find_originals(
    settings: Settings, storage: Storage, ledger: Ledger, more: Sequence[Path]
) -> list[Original]:
    """Oldest first: where the ledger saw them, and in the inboxes, the archive and `more`."""
    originals = {str(original.path): original for original in originals_in(ledger)}
    folders = [folder for folder in (*settings.inboxes, settings.archive) if folder and folder.is_dir()]
    stores = store_names(storage)
    for file in find_files([*folders, *more], may_be_empty=True):
        if file not in originals and (signature := signature_of(file)):
            originals[file] = Original(Path(file), stamp_of(Path(file), signature), stores, in_ledger=False)
    return [originals[file] for file in sorted(originals, key=oldest_first)]


def _load_again(site: Site, checker: Checker, originals: Sequence[Original]) -> None:
    """Under the stamps that they had, so that none takes the place of its own correction."""
    stamps: dict[Path, int] = {}

    def lacking() -> Iterator[Path]:
        for original, differences in checker.lacking(originals):
            stamps[original.path] = original.stamp
            if members := {difference.member for difference in differences if difference.member is not None}:
                _read_again(site.ledger, original, members)
            yield original.path

    def conclude(outcome: Outcome) -> None:
        checker.unmended += outcome.state not in (*SETTLED, State.PRUNED) and not outcome.stores

    with site.pipeline() as pipeline:
        pipeline.progress = checker.progress
        pipeline.known_stamp = stamps.pop
        ingest_and_record(site, pipeline, lacking(), conclude)


def _read_again(ledger: Ledger, bundle: Original, members: Collection[int]) -> None:
    if signature := signature_of(bundle.path):
        bookmark = ledger.bookmark(bundle.path, signature) or Bookmark(bundle.stamp)
        bookmark.unsettle(members)
        ledger.set_bookmark(bundle.path, signature, bookmark)


def _settle_losses(storage: Storage, losses: Sequence[Loss]) -> Iterator[tuple[str, bool]]:
    """(a line, whether it is still lost) for each that is not back as it was."""
    views: dict[str, StoreView | None] = {}
    for loss in losses:
        if loss.folder not in views:
            views[loss.folder] = open_view(storage, loss.folder.removesuffix(".zarr"))
        if (view := views[loss.folder]) is None:
            continue
        subject = f"{loss.folder}: {view.describe(loss.slot)}"
        if not _is_back(view, loss):
            yield f"{subject} is lost: no delivery of it was found", True
        elif view.layout.geometry and loss.members is None:
            trailer = view.format(loss.slot.variable).trailer(view.key(loss.slot))
            if trailer and loss.seal not in (0, trailer.seal):
                yield f"{subject} is back, but not byte for byte; a correction may be lost", False
            else:
                storage.remove([f"{SET_ASIDE}/{view.key(loss.slot)}"])


def _is_back(view: StoreView, loss: Loss) -> bool:
    slot, layout = loss.slot, view.layout
    position = layout.position(slot.time, slot.lead)
    if loss.members is not None:
        return bool((view.table("present")[position] | ~loss.members).all())
    if layout.geometry is None:
        return bool(view.table(modified_table(slot.variable))[position].any())
    if (
        layout.variables[slot.variable].has_period
        and view.table(period_table(slot.variable))[position] == NOT_A_TIME
    ):
        return False
    return view.format(slot.variable).trailer(view.key(slot)) is not None
