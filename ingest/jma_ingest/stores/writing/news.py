"""Gather what a commit changes for a store's readers, and turn that into `stored` and `corrected` events."""

from collections.abc import Collection, Iterable, Iterator
from typing import Any

from jma_config.values import format_duration
from jma_ingest.commit.events import Event, EventKind
from jma_ingest.stores.layout.base import Slot

LeadsByTime = dict[int, set[int | None]]
"""The time of each frame or run maps to some of its leads. A frame's lead is None."""


class News:
    """The news is what one commit adds to one store or changes in it. Repeated values are not noted."""

    def __init__(self, store: str) -> None:
        self._store = store
        self.added: LeadsByTime = {}
        self._replaced: LeadsByTime = {}
        self._derived: LeadsByTime = {}
        self._created: set[tuple[Slot, tuple[int, ...]]] = set()
        """This commit fills these slots or rows of guidance, so no reader has seen other values there."""

    def note_created(self, slot: Slot, row: tuple[int, ...] = ()) -> None:
        """Note that an empty slot, or the empty place of a row of guidance, has been filled."""
        self._created.add((slot, row))
        self.note_added(slot)

    def note_added(self, slot: Slot) -> None:
        """Note that a slot has gained levels or members."""
        self.added.setdefault(slot.time, set()).add(slot.lead)

    def note_replaced(self, slot: Slot, row: tuple[int, ...] = ()) -> None:
        """Note that values have been replaced by different ones."""
        if (slot, row) not in self._created:
            self._replaced.setdefault(slot.time, set()).add(slot.lead)

    def note_derived(self, steps: Iterable[Slot]) -> None:
        """Note the steps of rain that have been worked out."""
        for slot in steps:
            self._derived.setdefault(slot.time, set()).add(slot.lead)

    def events(self, mended: Collection[int] = ()) -> Iterator[Event]:
        """Yield the events, oldest time first. What is added at a `mended` time counts as a correction."""
        for time in sorted(self.added.keys() | self._replaced.keys()):
            added, replaced = self.added.get(time, set()), self._replaced.get(time, set())
            if time in mended:
                added, replaced = set(), replaced | added
            # A total also decides the rain of the step after it, which may lie at a lead of another file.
            other_steps = self._derived.get(time, set()) - added - replaced
            for kind, leads in ((EventKind.STORED, added), (EventKind.CORRECTED, replaced)):
                if leads:
                    yield event_at_leads(kind, self._store, time, leads, other_steps)


def event_at_leads(
    kind: EventKind, store: str, time: int, leads: Iterable[int | None], rain_leads: Iterable[int | None] = ()
) -> Event:
    """Return an event for a frame, or for some leads of a run."""
    details: dict[str, Any] = {}
    for key, some in (("leads", leads), ("rain_leads", rain_leads)):
        if ordered := sorted(lead for lead in some if lead is not None):
            details[key] = list(map(format_duration, ordered))
    return Event(kind, store, time, details)
