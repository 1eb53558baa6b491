"""Sum up the daemon, the stores, the files and the disks in one verdict, for the top of the status page.

A fault is as severe here as its rule in `alerts.yml` says.
"""

from collections.abc import Iterator, Sequence
from enum import StrEnum
from typing import NamedTuple

from jma_ingest.operations.status.disks import Disk
from jma_ingest.operations.status.summary import Status
from jma_ingest.text import counted, shortened

_STARTING = "starting"  # This is the complaint of a daemon that is not yet watching.
_REASONS_SHOWN = 3
_STORES_NAMED = 2
_LONGEST_COMPLAINT = 160


class Level(StrEnum):
    OK = "OK"
    WARNING = "WARNING"
    CRITICAL = "CRITICAL"


class Verdict(NamedTuple):
    level: Level
    why: str
    """One line gives the reasons, the worst first."""


def overall_verdict(status: Status | None, disks: Sequence[Disk], complaints: Sequence[str]) -> Verdict:
    """Return the verdict. If the stores cannot be read, there is no status, and a complaint says why."""
    critical = list(_daemon_faults(complaints))
    warnings = list(_disk_faults(disks))
    if status:
        critical += _critical_store_faults(status)
        warnings += _lesser_faults(status)
    if _STARTING in complaints:
        warnings.append("the daemon is starting")

    if critical:
        return Verdict(Level.CRITICAL, _in_one_line(critical + warnings))
    if warnings:
        return Verdict(Level.WARNING, _in_one_line(warnings))
    if status and status.stores:
        return Verdict(Level.OK, "nothing needs attention")
    return Verdict(Level.OK, "the daemon is waiting for its first delivery")


def faults_among(complaints: Sequence[str]) -> list[str]:
    """Return the complaints that are faults, each once, although several lanes may make the same one."""
    return [complaint for complaint in dict.fromkeys(complaints) if complaint != _STARTING]


def _daemon_faults(complaints: Sequence[str]) -> Iterator[str]:
    """Yield the first fault. The page lists all of them, in full, below the verdict."""
    for fault in faults_among(complaints)[:1]:
        yield shortened(fault, _LONGEST_COMPLAINT)


def _disk_faults(disks: Sequence[Disk]) -> Iterator[str]:
    for disk in disks:
        if disk.error:
            yield f"the disk of the {disk.disk} cannot be measured"
        elif disk.is_low:
            yield f"the disk of the {disk.disk} is low on {'space' if disk.is_low_on_space else 'inodes'}"


def _critical_store_faults(status: Status) -> Iterator[str]:
    unreadable = [store.store for store in status.stores if store.error]
    yield from _said_of(unreadable, "cannot be read", "cannot be read")
    yield from _said_of([store.store for store in status.stores if store.late], "is late", "are late")


def _lesser_faults(status: Status) -> Iterator[str]:
    absent = [product.store for product in status.never_arrived if product.scheduled]
    yield from _said_of(absent, "has never arrived", "have never arrived")
    incomplete = [store.store for store in status.stores if store.incomplete]
    yield from _said_of(incomplete, "has an incomplete run", "have incomplete runs")
    with_gaps = [store.store for store in status.stores if store.recent_missing]
    yield from _said_of(with_gaps, "has a recent gap", "have recent gaps")
    for state, files in (("failed", status.failed), ("held", status.held)):
        if files.count:
            yield counted(files.count, f"{state} file")


def _said_of(stores: Sequence[str], singular: str, plural: str) -> Iterator[str]:
    """Yield a clause about some stores, if there are any. Many stores are counted, and not named."""
    if len(stores) == 1:
        yield f"{stores[0]} {singular}"
    elif len(stores) > _STORES_NAMED:
        yield f"{len(stores)} products {plural}"
    elif stores:
        yield f"{' and '.join(stores)} {plural}"


def _in_one_line(reasons: Sequence[str]) -> str:
    shown = list(reasons[:_REASONS_SHOWN])
    if len(reasons) > len(shown):
        shown.append(f"and {len(reasons) - len(shown)} more below")
    return "; ".join(shown)
