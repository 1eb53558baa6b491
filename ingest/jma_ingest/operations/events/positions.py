"""Read one store's event log from a position on, and notice whatever has been missed since then."""

from collections.abc import Iterator
from typing import NamedTuple

from jma_ingest.commit.event_log import Entry, EventLog, Segment

_EXPIRED = "events have expired since the last one that was read"
_DAMAGED = "part of the log is damaged or missing"
_RESTORED = "the log does not have the last event that was read, as if the stores had been restored"


class Position(NamedTuple):
    """A reader has got as far as the entry with this serial, in the segment with this number.

    The default is the start of a log, before any event that it has ever had.
    """

    segment: int = 0
    serial: int = 0


class Missed(NamedTuple):
    """Events between two positions cannot be read, for this reason."""

    reason: str


def end_of(event_log: EventLog) -> Position:
    """Return the position after a log's newest entry."""
    head = event_log.head()
    return Position(head.number, head.serials[-1])


def position_before(event_log: EventLog, head: Segment, serial: int) -> Position:
    """Return the position from which to read all that is kept of the entries from this serial on."""
    if serial > 0:
        for segment in event_log.newest_first(head):
            if earlier := [each for each in segment.serials if 0 <= each < serial]:
                return Position(segment.number, earlier[-1])
    # A log that begins with a loss follows a negative serial. Reading must not pass over that in silence.
    return Position(head.oldest, max(event_log.segment(head.oldest, head).follows, 0))


def read_after(event_log: EventLog, position: Position) -> Iterator[tuple[Entry | Missed, Position]]:
    """Yield each entry after a position, and each break in the chain, with the position that follows it."""
    head = event_log.head()
    if _has_been_undone(event_log, head, position):
        position = position_before(event_log, head, position.serial + 1)
        yield Missed(_RESTORED), position
    # Only a break before the oldest segment comes from expiry. Any later one is damage.
    reason = _EXPIRED if position.segment < head.oldest else _DAMAGED
    for number in range(max(position.segment, head.oldest), head.number + 1):
        segment = event_log.segment(number, head)
        if not segment.entries and segment is not head:
            continue  # This segment is lost. If the reader missed any of it, the chain breaks at the next.
        if position.serial not in segment.serials:
            position = Position(number, segment.follows)
            yield Missed(reason), position
        reason = _DAMAGED
        for entry in segment.entries[segment.serials.index(position.serial) :]:
            position = Position(number, entry.serial)
            yield entry, position


def _has_been_undone(event_log: EventLog, head: Segment, position: Position) -> bool:
    """Say whether a log has been put back to before a position. It may have grown again since."""
    if position.segment > head.number:
        return True
    if position.segment < head.oldest:
        return False
    segment = event_log.segment(position.segment, head)
    return segment.follows >= 0 and position.serial not in segment.serials
