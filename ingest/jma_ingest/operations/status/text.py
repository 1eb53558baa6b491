"""Put the status into words, for the terminal and for the status page."""

from collections.abc import Iterator

from jma_ingest import times
from jma_ingest.operations.status.disks import Disk
from jma_ingest.operations.status.never_arrived import NeverArrived
from jma_ingest.operations.status.newest_run import RunState
from jma_ingest.operations.status.summary import Status, StoreStatus
from jma_ingest.text import counted

_MOVE_SHOWN_FOR = 30 * times.DAY


def status_lines(status: Status) -> Iterator[str]:
    names = [store.store for store in status.stores] + [product.store for product in status.never_arrived]
    width = max(map(len, names), default=0)
    for store in status.stores:
        first, *notes = describe_store(store, status.time)
        yield f"{store.store:{width}}  {store_state(store):11}  {first}"
        yield from (f"{'':{width + 15}}{note}" for note in notes)
    for product in status.never_arrived:
        yield f"{product.store:{width}}  {never_arrived_state(product):11}  {product.reason}"
    if not status.stores:
        yield "no stores yet"
    for disk in status.disks:
        yield f"disk of the {disk.disk}: {disk_state(disk)}, {describe_disk(disk)} ({disk.folder})"
    for state, files in status.files().items():
        if files.count:
            shortened = ", of which the newest are" if files.count > len(files.newest) else ""
            yield f"{state}: {counted(files.count, 'file')}{shortened}"
            yield from (f"  {path}: {reason}" for path, reason in files.newest)


def describe_store(store: StoreStatus, now: int) -> list[str]:
    """Return a line about a store's span, followed by a line for each thing worth noting."""
    if store.error or store.first is None or store.newest is None:
        return [store.error or "empty"]
    span = f"{times.iso(store.first)} to {times.iso(store.newest)}"
    lines = [f"{span}, {store.count:,} delivered, {age(now - store.newest)} old"]
    if store.missing:
        gaps = ", ".join(_describe_gap(first, last) for first, last in reversed(store.gaps))
        recent = f" ({store.recent_missing:,} recent)" if store.recent_missing else ""
        lines.append(f"{store.missing:,} missing{recent}, most recently {gaps}")
    lines += _describe_runs(store)
    if store.series_blocks is not None:
        built, due = counted(store.series_blocks, "block"), store.series_blocks_due
        to_build = f", and {due:,} for `jma-ingest series` to build" if due else ""
        lines.append(f"its series has {built}{to_build}")
    if store.moved and now - store.moved < _MOVE_SHOWN_FOR:
        lines.append(
            f"its axis moved at {times.iso(store.moved)}; datasets opened before must be opened again"
        )
    return lines


def _describe_runs(store: StoreStatus) -> Iterator[str]:
    """Yield what the newest run lacks to be complete, or else of the usual, and then the same for one due."""
    newest = store.newest_run
    if newest is None:
        return
    for phrase in newest.lacks.phrases or store.newest_lacks.phrases:
        yield f"the newest run lacks {phrase}"
    for comparison in store.lacks[1:]:
        yield from (
            f"the run of {times.iso(comparison.run)} lacks {each}" for each in comparison.lacks.phrases
        )
    if not newest.has_rule:
        yield "nothing says yet when a run is complete; give the product a `reach`"
    elif newest.state is not RunState.COMPLETE and not store.incomplete:
        yield (
            "the newest run is still arriving"
            if store.is_arriving
            else "the newest run has stayed incomplete"
        )


def _describe_gap(first: int, last: int) -> str:
    return f"{times.iso(first)} to {times.iso(last)}" if last > first else times.iso(first)


def store_state(store: StoreStatus) -> str:
    """Return the one word that sums up a store. The worst fault decides."""
    if store.error:
        return "ERROR"
    if store.late:
        return "LATE"
    if store.incomplete:
        return "INCOMPLETE"
    if store.recent_missing:
        return "GAP"
    if store.is_arriving:
        return "arriving"
    return "ok" if store.next_due else "unscheduled"


def never_arrived_state(product: NeverArrived) -> str:
    """Return the one word that sums up a product that has no store."""
    return "ABSENT" if product.scheduled else "unscheduled"


def disk_state(disk: Disk) -> str:
    """Return the one word that sums up a disk."""
    if disk.error:
        return "ERROR"
    return "LOW" if disk.is_low else "ok"


def describe_disk(disk: Disk) -> str:
    """Say how much of a disk is free, as in "75.2 GB of 252.0 GB free, 15,000 of 16,000 inodes free"."""
    if disk.error:
        return disk.error
    phrases = []
    if disk.free_bytes is not None and disk.total_bytes is not None:
        phrases.append(f"{_size(disk.free_bytes)} of {_size(disk.total_bytes)} free")
    if disk.free_inodes is not None:
        phrases.append(f"{disk.free_inodes:,} of {disk.total_inodes:,} inodes free")
    return ", ".join(phrases) or "it states no limit"


def _size(byte_count: int) -> str:
    for size, unit in ((10**12, "TB"), (10**9, "GB"), (10**6, "MB"), (10**3, "kB")):
        if byte_count >= size:
            return f"{byte_count / size:,.1f} {unit}"
    return counted(byte_count, "byte")


def age(seconds: int) -> str:
    """Put an age into words: in days or hours if there are at least two, and otherwise in minutes."""
    for size, unit in ((times.DAY, "d"), (times.HOUR, "h")):
        if seconds >= 2 * size:
            return f"{seconds // size:,} {unit}"
    return f"{seconds // 60:,} min"
