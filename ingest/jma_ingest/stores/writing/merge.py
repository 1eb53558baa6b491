"""Putting delivered data into a store, beside or in the place of what it has. `contest.py` says which."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jma_ingest.errors import StorageError
from jma_ingest.stores.corrections.contest import (
    Fields,
    ProtectedValues,
    judge,
    lasting_precedence,
    outranks,
)
from jma_ingest.stores.corrections.fields import differing_members, level_marks, on_level
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.writing.editor import GriddedEditor
from jma_ingest.stores.writing.receipt import Receipt
from jma_ingest.stores.writing.records import record_shard
from jma_ingest.stores.writing.update import ShardUpdate, Update
from jma_ingest.stores.writing.writer import Merged
from jma_ingest.tasks import run_all
from jma_ingest.zarr_io.compression import decompress_tile
from jma_ingest.zarr_io.geometry import Geometry
from jma_ingest.zarr_io.shard import Chunks, Staged, Trailer
from jma_ingest.zarr_io.tiling import compress_fields


class _Overlap(NamedTuple):
    """A staged shard for a slot that has one already."""

    shard: ShardUpdate
    staged: Staged
    old: Trailer


def merge_shards(
    editor: GriddedEditor, update: Update, pool: Executor, protected: ProtectedValues | None
) -> Merged:
    """`protected` is given during a repair."""
    merged = Merged(lasting_precedence(editor.history, update))
    if merged.precedence != update.ranking.precedence:
        update = _with_precedence(editor, update, merged.precedence)
    overlaps = []
    for shard in update.shards:
        staged, old = update.staged[shard.slot], editor.any_trailer(shard.slot)
        if old is None:
            _add_shard(editor, shard, staged, protected, merged)
            continue
        overlaps.append(_Overlap(shard, staged, old))
        if editor.list_shard(shard.slot, old.trailer_crc):  # a commit that lost files left it unlisted
            merged.changed.add(shard.slot)
    if overlaps:
        _merge_overlaps(editor, overlaps, update, protected, pool, merged)
    editor.receipt = merged.receipt or editor.receipt
    return merged


def _with_precedence(editor: GriddedEditor, update: Update, precedence: int) -> Update:
    """Return the update with another stamp. Its shards are staged again, since they hold their stamps."""
    shards = [shard.with_precedence(precedence) for shard in update.shards]
    staged = {}
    for slot, precedences, labels in shards:
        chunks = _chunks(editor, slot, update.staged[slot].key)
        staged[slot] = editor.stage_shard(slot, chunks, precedences, labels)
    return replace(update, shards=shards, staged=staged)


def _add_shard(
    editor: GriddedEditor,
    shard: ShardUpdate,
    staged: Staged,
    protected: ProtectedValues | None,
    merged: Merged,
) -> None:
    """Put a shard into a slot that has none, which is all that most deliveries need."""
    if protected:  # Record that the slot was empty, so that a correction may still replace this shard.
        protected.protected_fields(editor.store, shard.slot, (), np.zeros(shard.precedences.shape, np.bool_))
    merged.won += int(np.count_nonzero(shard.precedences))
    merged.receipt = _receipt(shard, shard.precedences > 0)
    merged.changed.add(shard.slot)
    editor.put_shard(shard.slot, staged)
    record_shard(editor, shard, won=True)


def _merge_overlaps(
    editor: GriddedEditor,
    overlaps: list[_Overlap],
    update: Update,
    protected: ProtectedValues | None,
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
            protected=protected.protected_fields(editor.store, shard.slot, (), filled) if protected else None,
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

    def __init__(self, editor: GriddedEditor, overlap: _Overlap) -> None:
        self._editor, self._overlap = editor, overlap
        self._of_level: dict[int, list[tuple[str, str]]] = {}

    def __call__(self, position: tuple[int, ...]) -> tuple[str, str]:
        level, member = position
        if level not in self._of_level:
            editor, (shard, staged, _) = self._editor, self._overlap
            geometry = editor.layout.geometry
            stored, offered = (
                level_marks(
                    geometry, shard, level, on_level(geometry, _chunks(editor, shard.slot, key), level)
                )
                for key in (editor.current_key(shard.slot), staged.key)
            )
            self._of_level[level] = list(zip(stored, offered, strict=True))
        return self._of_level[level][member]


def _chunks(editor: GriddedEditor, slot: Slot, key: str) -> Chunks:
    if (shard := editor.format(slot.variable).whole(key)) is None:
        raise StorageError(f"{editor.storage.location}: staged files vanished before a commit")
    return shard.chunks


def _differing_fields(editor: GriddedEditor, replaces: int, overlap: _Overlap) -> Fields:
    """Return the offered fields that outrank stored ones and have other values."""
    shard, staged, old = overlap
    among = outranks(shard.precedences, old.precedences, replaces) & (old.precedences > 0)
    if not among.any() or _has_same_chunks(editor.format(shard.slot.variable).trailer(staged.key), old):
        return np.zeros_like(among)
    below, above = (_chunks(editor, shard.slot, key) for key in (editor.current_key(shard.slot), staged.key))
    geometry = editor.layout.geometry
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


def _merged_shard(editor: GriddedEditor, overlap: _Overlap, wins: Fields, differing: Fields) -> Staged | None:
    """Return the slot's new shard, or None if the old one stays."""
    shard, staged, old = overlap
    precedences, had = np.where(wins, shard.precedences, old.precedences), old.precedences > 0
    if wins[had].all():
        return staged if staged.trailer_crc != old.trailer_crc else None
    if not (wins & differing).any() and np.array_equal(precedences, old.precedences):
        return None
    below, above = (_chunks(editor, shard.slot, key) for key in (editor.current_key(shard.slot), staged.key))
    chunks = _overlay(editor.layout.geometry, below, above, wins, had)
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
