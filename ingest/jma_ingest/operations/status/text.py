"""Put the status into words, for the terminal and for the status page."""

from collections.abc import Iterator

from jma_ingest import times
from jma_ingest.operations.status.summary import Status, StoreStatus
from jma_ingest.text import counted

_MOVE_SHOWN_FOR = 30 * times.DAY


def status_lines(status: Status) -> Iterator[str]:
    width = max((len(store.store) for store in status.stores), default=0)
    for store in status.stores:
        first, *notes = describe_store(store, status.time)
        yield f"{store.store:{width}}  {verdict(store):11}  {first}"
        yield from (f"{'':{width + 15}}{note}" for note in notes)
    if not status.stores:
        yield "no stores yet"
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
        lines.append(f"{store.missing:,} missing, most recently {gaps}")
    for lacks in store.lacks:
        run = "the newest run" if lacks.run == store.newest else f"the run of {times.iso(lacks.run)}"
        lines += [f"{run} lacks {phrase}" for phrase in lacks.lacks.phrases]
    if store.series_blocks is not None:
        built, due = counted(store.series_blocks, "block"), store.series_blocks_due
        to_build = f", and {due:,} for `jma-ingest series` to build" if due else ""
        lines.append(f"its series has {built}{to_build}")
    if store.moved and now - store.moved < _MOVE_SHOWN_FOR:
        lines.append(
            f"its axis moved at {times.iso(store.moved)}; datasets opened before must be opened again"
        )
    return lines


def _describe_gap(first: int, last: int) -> str:
    return f"{times.iso(first)} to {times.iso(last)}" if last > first else times.iso(first)


def verdict(store: StoreStatus) -> str:
    """Return the one word that sums up a store. The worst fault decides."""
    if store.error:
        return "ERROR"
    if store.late:
        return "LATE"
    if store.incomplete:
        return "INCOMPLETE"
    return "ok" if store.next_due else "unscheduled"


def age(seconds: int) -> str:
    """Put an age into words: in days or hours if there are at least two, and otherwise in minutes."""
    for size, unit in ((times.DAY, "d"), (times.HOUR, "h")):
        if seconds >= 2 * size:
            return f"{seconds // size:,} {unit}"
    return f"{seconds // 60:,} min"
