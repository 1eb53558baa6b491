"""Putting delivered data into a store, beside or in the place of what it has. `contest.py` says which."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jma_ingest.errors import StorageError
from jma_ingest.stores.corrections.contest import (
    Fields,
    ProtectedValues,
    Verdict,
    judge,
    lasting_precedence,
    outranks,
)
from jma_ingest.stores.corrections.fields import differing_members, level_marks, on_level, row_mark
from jma_ingest.stores.layout.arrays import modified_table
from jma_ingest.stores.layout.base import Geometry, Slot
from jma_ingest.stores.writing.editor import Editor
from jma_ingest.stores.writing.receipt import Receipt
from jma_ingest.stores.writing.records import record_row, record_shard
from jma_ingest.stores.writing.update import RowUpdate, ShardUpdate, Update
from jma_ingest.tasks import run_all
from jma_ingest.zarr_io.compression import decompress_tile
from jma_ingest.zarr_io.shard import Chunks, Precedences, Staged, Trailer
from jma_ingest.zarr_io.tiling import compress_fields


@dataclass
class Merged:
    """What became of an update's fields, or rows."""

    precedence: int
    """The stamp with which they competed."""
    changed: set[Slot] = field(default_factory=set)
    won: int = 0
    lost: int = 0
    replaced: int = 0
    """Those that took the place of other values."""
    withheld: int = 0
    """Those that would have done so, were this not a repair."""
    receipt: Receipt | None = None

    def count(self, offered: Precedences, verdict: Verdict, differing: Fields) -> None:
        won, withheld = np.count_nonzero(verdict.wins), np.count_nonzero(verdict.withheld)
        self.won += int(won)
        self.withheld += int(withheld)
        self.lost += int(np.count_nonzero(offered) - won - withheld)
        self.replaced += int(np.count_nonzero(verdict.wins & differing))


class _Overlap(NamedTuple):
    """A staged shard for a slot that has one already."""

    shard: ShardUpdate
    staged: Staged
    old: Trailer


def merge_update(editor: Editor, update: Update, pool: Executor, sound: ProtectedValues | None) -> Merged:
    """`sound` is given during a repair."""
    merged = Merged(lasting_precedence(editor.history, update))
    if merged.precedence != update.ranking.precedence:
        update = _with_precedence(editor, update, merged.precedence)
    for row in update.rows:
        _merge_row(editor, row, update, sound, merged)
    overlaps = []
    for shard in update.shards:
        staged, old = update.staged[shard.slot], editor.any_trailer(shard.slot)
        if old is None:
            _add_shard(editor, shard, staged, sound, merged)
            continue
        overlaps.append(_Overlap(shard, staged, old))
        if editor.list_shard(shard.slot, old.trailer_crc):  # a commit that lost files left it unlisted
            merged.changed.add(shard.slot)
    if overlaps:
        _merge_overlaps(editor, overlaps, update, sound, pool, merged)
    editor.receipt = merged.receipt or editor.receipt
    return merged


def _with_precedence(editor: Editor, update: Update, precedence: int) -> Update:
    """Return the update with another stamp. Its shards are staged again, since they hold their stamps."""
    shards = [shard.with_precedence(precedence) for shard in update.shards]
    staged = {}
    for slot, precedences, labels in shards:
        chunks = _chunks(editor, slot, update.staged[slot].key)
        staged[slot] = editor.stage_shard(slot, chunks, precedences, labels)
    rows = [row._replace(modified=precedence) for row in update.rows]
    return replace(update, shards=shards, staged=staged, rows=rows)


def _merge_row(
    editor: Editor, row: RowUpdate, update: Update, sound: ProtectedValues | None, merged: Merged
) -> None:
    slot, index = Slot(*row[:3]), editor.layout.position(row.time, row.lead) + row.position
    old_precedence = editor.table(modified_table(row.variable))[index]
    left_alone = (
        sound.protected_fields(editor.store, slot, row.position, np.array([old_precedence > 0]))
        if sound
        else None
    )
    if old_precedence:
        won = _judge_row(editor, row, old_precedence, update, left_alone, merged)
    else:
        won, merged.won = True, merged.won + 1
    record_row(editor, row, won)
    if won and old_precedence != row.modified:
        merged.receipt = Receipt(*slot, row.position, row.modified)
        if editor.layout.version > 1:
            editor.table(row.variable).force_write(index)


def _judge_row(
    editor: Editor, row: RowUpdate, old_precedence: int, update: Update, sound: Fields | None, merged: Merged
) -> bool:
    """Say whether a row wins over the one that the store has."""
    old_values = editor.table(row.variable)[editor.layout.position(row.time, row.lead) + row.position]
    offered, stored = np.array([row.modified]), np.array([old_precedence])
    differing = outranks(offered, stored, update.replaces) & (old_values.tobytes() != row.values.tobytes())
    verdict = judge(
        editor.history,
        Slot(*row[:3]),
        offered,
        stored,
        update=update,
        differing=differing,
        sound=sound,
        tie_marks=lambda _: (row_mark(row._replace(values=old_values)), row_mark(row)),
    )
    merged.count(offered, verdict, differing)
    return bool(verdict.wins[0])


def _add_shard(
    editor: Editor, shard: ShardUpdate, staged: Staged, sound: ProtectedValues | None, merged: Merged
) -> None:
    """Put a shard into a slot that has none, which is all that most deliveries need."""
    if sound:  # Record that the slot was empty, so that a correction may still replace this shard.
        sound.protected_fields(editor.store, shard.slot, (), np.zeros(shard.precedences.shape, np.bool_))
    merged.won += int(np.count_nonzero(shard.precedences))
    merged.receipt = _receipt(shard, shard.precedences > 0)
    merged.changed.add(shard.slot)
    editor.put_shard(shard.slot, staged)
    record_shard(editor, shard, won=True)


def _merge_overlaps(
    editor: Editor,
    overlaps: list[_Overlap],
    update: Update,
    sound: ProtectedValues | None,
    pool: Executor,
    merged: Merged,
) -> None:
    """Compare the shards on the pool, judge them here, and put the winning fields together on the pool."""
    contests = []
    compared = run_all(pool, partial(_differing_fields, editor, update.replaces), overlaps)
    for overlap, differing in zip(overlaps, compared, strict=True):
        shard, filled = overlap.shard, overlap.old.precedences > 0
        verdict = judge(
            editor.history,
            shard.slot,
            shard.precedences,
            overlap.old.precedences,
            update=update,
            differing=differing,
            sound=sound.protected_fields(editor.store, shard.slot, (), filled) if sound else None,
            tie_marks=_TieMarks(editor, overlap),
        )
        merged.count(shard.precedences, verdict, differing)
        if (news := verdict.wins & (shard.precedences != overlap.old.precedences)).any():
            merged.receipt = _receipt(shard, news)
        contests.append((overlap, verdict.wins, differing))
    results = run_all(pool, lambda contest: _merged_shard(editor, *contest), contests)
    for (overlap, wins, _), staged in zip(contests, results, strict=True):
        if staged:
            editor.put_shard(overlap.shard.slot, staged)
            merged.changed.add(overlap.shard.slot)
        record_shard(editor, overlap.shard, won=bool(wins.any()))


def _receipt(shard: ShardUpdate, news: Fields) -> Receipt:
    """Return the first of the fields that are new to the store."""
    position = divmod(int(news.argmax()), news.shape[1])
    return Receipt(*shard.slot, position, int(shard.precedences[position]))


class _TieMarks:
    """Gives the marks of a stored and an offered field. The shards are read only if there is a tie."""

    def __init__(self, editor: Editor, overlap: _Overlap) -> None:
        self._editor, self._overlap = editor, overlap
        self._of_level: dict[int, list[tuple[str, str]]] = {}

    def __call__(self, position: tuple[int, ...]) -> tuple[str, str]:
        level, member = position
        if level not in self._of_level:
            editor, (shard, staged, _) = self._editor, self._overlap
            geometry = editor.layout.gridded
            stored, offered = (
                level_marks(
                    geometry, shard, level, on_level(geometry, _chunks(editor, shard.slot, key), level)
                )
                for key in (editor.source(shard.slot), staged.key)
            )
            self._of_level[level] = list(zip(stored, offered, strict=True))
        return self._of_level[level][member]


def _chunks(editor: Editor, slot: Slot, key: str) -> Chunks:
    if (shard := editor.format(slot.variable).whole(key)) is None:
        raise StorageError(f"{editor.storage.location}: staged files vanished before a commit")
    return shard.chunks


def _differing_fields(editor: Editor, replaces: int, overlap: _Overlap) -> Fields:
    """Return the offered fields that outrank stored ones and have other values."""
    shard, staged, old = overlap
    among = outranks(shard.precedences, old.precedences, replaces) & (old.precedences > 0)
    if not among.any() or _has_same_chunks(editor.format(shard.slot.variable).trailer(staged.key), old):
        return np.zeros_like(among)
    below, above = (_chunks(editor, shard.slot, key) for key in (editor.source(shard.slot), staged.key))
    geometry = editor.layout.gridded
    return np.array(
        [
            differing_members(
                geometry, on_level(geometry, below, level), on_level(geometry, above, level), members
            )
            for level, members in enumerate(among)
        ]
    )


def _has_same_chunks(new: Trailer | None, old: Trailer) -> bool:
    return new is not None and new.checksum == old.checksum and np.array_equal(new.ranges, old.ranges)


def _merged_shard(editor: Editor, overlap: _Overlap, wins: Fields, differing: Fields) -> Staged | None:
    """Return the slot's new shard, or None if the old one stays."""
    shard, staged, old = overlap
    precedences, had = np.where(wins, shard.precedences, old.precedences), old.precedences > 0
    if wins[had].all():
        return staged if staged.trailer_crc != old.trailer_crc else None
    if not (wins & differing).any() and np.array_equal(precedences, old.precedences):
        return None
    below, above = (_chunks(editor, shard.slot, key) for key in (editor.source(shard.slot), staged.key))
    chunks = _overlay(editor.layout.gridded, below, above, wins, had)
    return editor.stage_shard(shard.slot, chunks, precedences, shard.labels)


def _overlay(
    geometry: Geometry, old: Chunks, new: Chunks, wins: Fields, had: Fields
) -> Iterator[bytes | None]:
    per_level = len(old) // len(wins)
    for index, (below, above) in enumerate(zip(old, new, strict=True)):
        members, kept = wins[index // per_level], had[index // per_level] & ~wins[index // per_level]
        if not members.any():
            yield below
        elif not kept.any():
            yield above
        else:
            tile = np.where(
                members[:, None, None], decompress_tile(geometry, above), decompress_tile(geometry, below)
            )
            yield from compress_fields(geometry, tile)
