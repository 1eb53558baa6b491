"""Deciding which of two deliveries supplies a field.

The higher stamp wins, and at equal stamps the delivery that is loaded later. Reading a file a second time
must change nothing, even after the ledger has been deleted, so three things are kept in the store's history:

- A stamp that is not simply the file's own date is noted, and the file keeps it at every later reading.
- Values that lose a tie are noted. They win again only in a file that the same ledger knows to be new.
- A file that is rewritten with an older date still replaces its own earlier content. It stays above the
  deliveries that had lost before, for which the highest losing stamp is noted.

During a repair, a delivery replaces no value whose checksums hold. It only fills what is missing.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jma_ingest.stores.corrections.history import History, PrecedenceNote, is_far_ahead
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.writing.update import Update
from jma_ingest.zarr_io.shard import Precedences

Fields = NDArray[np.bool_]
"""Some of the fields of a shard, by (level, member). A row of guidance is a single field."""
TieMarks = Callable[[tuple[int, ...]], tuple[str, str]]
"""Gives the marks by which the history knows the stored and the offered field at a position."""


@dataclass
class ProtectedValues:
    """The fields that a repair must leave as they are: all that it finds filled, but for damaged shards."""

    damaged: Collection[tuple[str, Slot]]
    """Each with the name of its store."""
    _found: dict[tuple[object, ...], Fields] = field(default_factory=dict)

    def protected_fields(self, store: str, slot: Slot, row: tuple[int, ...], filled: Fields) -> Fields:
        """Return the fields of a shard or row that were filled when the repair first came to it.

        The answer is remembered, so that what the repair itself fills may still give way to a correction.
        """
        if not row and (store, slot) in self.damaged:
            return np.zeros_like(filled)
        return self._found.setdefault((store, slot, row), filled)


class Verdict(NamedTuple):
    wins: Fields
    withheld: Fields
    """Those that would have replaced other values, were this not a repair."""


def lasting_precedence(history: History, update: Update) -> int:
    """Return the stamp with which an update competes, and note it if a later reading could not tell it."""
    ranking = update.ranking
    precedence = history.first_precedence(update) or ranking.precedence
    if update.replaces > precedence:
        runner_up = max(history.runner_up(*slot) for slot in update.slots())
        precedence = max(precedence, min(runner_up + 1, update.replaces))
    if precedence != ranking.precedence or ranking.may_vary:
        history.note_precedence(PrecedenceNote.of(update, precedence))
    return precedence


def outranks(offered: Precedences, stored: Precedences, replaces: int) -> Fields:
    """Return the fields that win by stamps alone. `replaces` is the stamp of the file's earlier content."""
    return (offered > 0) & (offered >= _rivals(stored, replaces))


def judge(
    history: History,
    slot: Slot,
    offered: Precedences,
    stored: Precedences,
    *,
    update: Update,
    differing: Fields,
    protected: Fields | None,
    tie_marks: TieMarks,
) -> Verdict:
    """Decide each field of a shard or row that has been delivered before, and note what must be remembered.

    `differing` has those of the outranking fields whose values are not the stored ones. `protected` has the
    fields that a repair must leave, and is None at other times.
    """
    wins = outranks(offered, stored, update.replaces)
    left_alone = np.zeros_like(wins) if protected is None else protected & differing
    for position in map(tuple, np.argwhere(differing & (offered == stored)).tolist()):
        stored_mark, offered_mark = tie_marks(position)
        lost_under = history.lost_tie_under(slot, offered_mark)
        is_new = lost_under == update.ledger and update.replaces != offered[position] and protected is None
        if lost_under is not None and not is_new and history.lost_tie_under(slot, stored_mark) is None:
            wins[position] = False
        elif not left_alone[position]:
            history.note_tie(slot, winner=offered_mark, loser=stored_mark, ledger=update.ledger)
    if protected is None:
        history.note_runner_up(slot, int(np.minimum(offered, _rivals(stored, update.replaces)).max()))
    return Verdict(wins & ~left_alone, wins & left_alone)


def _rivals(stored: Precedences, replaces: int) -> Precedences:
    """Return the stamps that a delivery has to match."""
    return np.where((stored == replaces) | is_far_ahead(stored), 0, stored)
