"""Decide which delivery supplies a field that has been delivered more than once.

Each delivery has a precedence. That is normally the time at which its file was modified, and
`pipeline/precedence.py` has the exceptions. Beside each field, a store keeps the precedence of the delivery
that supplied it. When the field is delivered again:

1. The higher precedence wins. A file of 11:00 beats one of 10:00, whichever is loaded first.
2. At equal precedences, the delivery that is loaded later wins.
3. A file that has been rewritten in place beats its own earlier content, even if it has an older date.

Reading the same files again must change no value, even after the ledger has been deleted and they all look
new. The stored precedences are not enough for that, so the store's history (`history.py`) has a note to
support each rule:

1. A precedence that is not simply the file's date could come out differently next time. For example, a date
   in the future counts as the file's arrival. So it is noted, and the file keeps it at every later reading.
2. The loser of a tie would win if it were read again, since it would then be the later one. So the losing
   values are noted, with the id of the ledger. They can come back only while that ledger is in use, because
   it skips the files that it has seen, and so a file that is read must be a new delivery. For example, A and
   B are both dated 10:00, and have different values for one field:

       load A, then B                        B wins, and A's values are noted as the loser.
       delete the ledger, and load A again   B stays, because A's values lost under another ledger.

   Had the ledger been kept, it would have skipped A. A new file of 10:00 with A's values would then beat B.
3. With its older date, a rewritten file could lose to a delivery that it had beaten. So the highest
   precedence that has lost, the runner-up, is noted, and the rewritten file is ranked above it.

There are two exceptions. A stored precedence that is more than a day in the future loses to any delivery.
And during a repair, a delivery replaces no value whose checksums hold, and only fills what is missing.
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
"""A mask picks some fields of a shard, by level and member. A row of guidance is a single field."""
TieMarks = Callable[[tuple[int, ...]], tuple[str, str]]
"""Given a field's position, the function returns the marks (digests) of its stored and its offered values."""


@dataclass
class ProtectedValues:
    """A repair must leave alone every field that it finds filled, except those in damaged shards."""

    damaged: Collection[tuple[str, Slot]]
    """Each damaged shard is given by the name of its store and its slot."""
    _found: dict[tuple[object, ...], Fields] = field(default_factory=dict)

    def protected_fields(self, store: str, slot: Slot, row: tuple[int, ...], filled: Fields) -> Fields:
        """Return the fields of a shard or row of guidance that were filled when the repair first came to it.

        The answer is remembered, so that what the repair itself fills may still give way to a correction.
        `row` is the position of a row of guidance, and is empty for a shard.
        """
        if not row and (store, slot) in self.damaged:
            return np.zeros_like(filled)
        return self._found.setdefault((store, slot, row), filled)


class Verdict(NamedTuple):
    """A verdict says which of the offered fields go into the store."""

    wins: Fields
    withheld: Fields
    """These fields would have replaced other values, if this were not a repair."""


def lasting_precedence(history: History, update: Update) -> int:
    """Return the precedence with which an update competes. Note it if a later reading could get another."""
    ranking = update.ranking
    precedence = history.first_precedence(update)
    if precedence is None:
        precedence = ranking.precedence
    if update.earlier_precedence > precedence:
        # The file has been rewritten with an older date. Lift it above the deliveries that it had beaten,
        # but no higher than it was.
        runner_up = max(history.runner_up(time, lead) for time, lead in update.times_and_leads())
        precedence = max(precedence, min(runner_up + 1, update.earlier_precedence))
    if precedence != ranking.precedence or ranking.may_vary:
        history.note_precedence(PrecedenceNote.of(update, precedence))
    return precedence


def outranks(offered: Precedences, stored: Precedences, earlier_precedence: int) -> Fields:
    """Return the offered fields that win by precedence alone, which includes those that tie.

    `earlier_precedence` is the precedence of the file's earlier content, or 0 if it has not been rewritten.
    """
    return (offered > 0) & (offered >= _rivals(stored, earlier_precedence))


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
    """Decide each field of a shard or row of guidance that is delivered again, and keep the history.

    `differing` has those of the outranking fields whose values are not the stored ones. `protected` has the
    fields that a repair must leave, and is None at other times.
    """
    wins = outranks(offered, stored, update.earlier_precedence)
    left_alone = np.zeros_like(wins) if protected is None else protected & differing
    ties = differing & (offered == stored)
    for position in map(tuple, np.argwhere(ties).tolist()):
        stored_mark, offered_mark = tie_marks(position)
        lost_under = history.lost_tie_under(slot, offered_mark)
        # A ledger skips the files that it has seen, unless one was rewritten or a repair reads them again.
        is_new_file = (
            lost_under == update.ledger_id
            and update.earlier_precedence != offered[position]
            and protected is None
        )
        is_old_loser = lost_under is not None and not is_new_file
        if is_old_loser and history.lost_tie_under(slot, stored_mark) is None:
            wins[position] = False
        elif not left_alone[position]:
            history.note_tie(slot, winner=offered_mark, loser=stored_mark, ledger=update.ledger_id)
    if protected is None:
        losing = np.minimum(offered, _rivals(stored, update.earlier_precedence))
        history.note_runner_up(slot, int(losing.max()))
    return Verdict(wins=wins & ~left_alone, withheld=wins & left_alone)


def _rivals(stored: Precedences, earlier_precedence: int) -> Precedences:
    """Return the precedences that a delivery has to reach.

    They are 0 for the file's own earlier content, and for fields that are dated far in the future.
    """
    return np.where((stored == earlier_precedence) | is_far_ahead(stored), 0, stored)
