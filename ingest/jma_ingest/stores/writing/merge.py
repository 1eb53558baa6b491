"""Put a delivery's staged shards into a store.

Most shards go into an empty slot, and are published as they are. If the slot has a shard already, the two
overlap, and `corrections/contest.py` decides each field, that is, each level and member. If the delivery wins
every field that the old shard has, its shard replaces the old one. If it wins only some, a third shard is put
together from both. Only a chunk that needs members from each is decompressed for that.
"""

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
from jma_ingest.stores.writing.news import News
from jma_ingest.stores.writing.receipt import Receipt
from jma_ingest.stores.writing.table_entries import record_shard
from jma_ingest.stores.writing.update import ShardUpdate, Update
from jma_ingest.stores.writing.writer import Merged
from jma_ingest.tasks import run_all
from jma_ingest.zarr_io.compression import decompress_tile
from jma_ingest.zarr_io.geometry import Geometry
from jma_ingest.zarr_io.shard import Chunks, Staged, Trailer
from jma_ingest.zarr_io.tiling import compress_fields


class _Overlap(NamedTuple):
    """An overlap is a staged shard for a slot that has one already, with the trailer of that old shard."""

    shard: ShardUpdate
    staged: Staged
    old: Trailer


class _Decision(NamedTuple):
    """A decision says how the fields of an overlap were judged."""

    overlap: _Overlap
    wins: Fields
    differing: Fields
    """These offered fields outrank stored ones, and have other values."""


def merge_shards(
    editor: GriddedEditor, update: Update, pool: Executor, protected: ProtectedValues | None
) -> Merged:
    """Put in those fields of an update that win, and return what became of them all.

    `protected` is given during a repair, and has the values that must not be replaced.
    """
    merged = Merged(lasting_precedence(editor.history, update))
    if merged.precedence != update.ranking.precedence:
        update = _with_precedence(editor, update, merged.precedence)
    overlaps = []
    for shard in update.shards:
        staged = update.staged[shard.slot]
        old = editor.any_trailer(shard.slot)
        if old is None:
            _add_shard(editor, shard, staged, protected, merged)
            continue
        overlaps.append(_Overlap(shard, staged, old))
        if editor.list_shard(shard.slot, old.trailer_crc):  # A commit that lost files had left it unlisted.
            merged.changed.add(shard.slot)
            editor.news.note_added(shard.slot)
    if overlaps:
        _merge_overlaps(editor, overlaps, update, protected, pool, merged)
    if merged.receipt:
        editor.receipt = merged.receipt
    return merged


def _with_precedence(editor: GriddedEditor, update: Update, precedence: int) -> Update:
    """Return the update with another precedence. Its shards hold that too, so they are staged again."""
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
    editor.news.note_created(shard.slot)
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
    decisions = []
    compared = run_all(pool, partial(_differing_fields, editor, update.earlier_precedence), overlaps)
    for overlap, differing in zip(overlaps, compared, strict=True):
        shard = overlap.shard
        protected_fields = None
        if protected:
            filled = overlap.old.precedences > 0
            protected_fields = protected.protected_fields(editor.store, shard.slot, (), filled)
        verdict = judge(
            editor.history,
            shard.slot,
            shard.precedences,
            overlap.old.precedences,
            update=update,
            differing=differing,
            protected=protected_fields,
            tie_marks=_TieMarks(editor, overlap),
        )
        merged.count(shard.precedences, verdict, differing)
        new_fields = verdict.wins & (shard.precedences != overlap.old.precedences)
        if new_fields.any():
            merged.receipt = _receipt(shard, new_fields)
        decisions.append(_Decision(overlap, verdict.wins, differing))
    new_shards = run_all(pool, partial(_merged_shard, editor), decisions)
    for decision, staged in zip(decisions, new_shards, strict=True):
        overlap, wins, _ = decision
        if staged:
            _note_news(editor.news, decision)
            editor.put_shard(overlap.shard.slot, staged)
            merged.changed.add(overlap.shard.slot)
        record_shard(editor, overlap.shard, won=bool(wins.any()))


def _note_news(news: News, decision: _Decision) -> None:
    """Note whether the winning fields are new to the slot, and whether they change what it held."""
    (shard, _, old), wins, differing = decision
    filled = old.precedences > 0
    if (wins & ~filled).any():
        news.note_added(shard.slot)
    has_other_labels = old.labels not in (None, shard.labels)  # The period or the radar status differs.
    if (wins & differing).any() or ((wins & filled).any() and has_other_labels):
        news.note_replaced(shard.slot)


def _receipt(shard: ShardUpdate, new_fields: Fields) -> Receipt:
    """Return a receipt for the first of the fields that are new to the store."""
    level, member = divmod(int(new_fields.argmax()), new_fields.shape[1])
    return Receipt(*shard.slot, position=(level, member), at_least=int(shard.precedences[level, member]))


class _TieMarks:
    """A tie needs the marks (digests) of the stored and the offered field. Only then are the shards read."""

    def __init__(self, editor: GriddedEditor, overlap: _Overlap) -> None:
        self._editor = editor
        self._overlap = overlap
        self._of_level: dict[int, list[tuple[str, str]]] = {}

    def __call__(self, position: tuple[int, ...]) -> tuple[str, str]:
        level, member = position
        if level not in self._of_level:
            stored = self._marks(self._editor.current_key(self._overlap.shard.slot), level)
            offered = self._marks(self._overlap.staged.key, level)
            self._of_level[level] = list(zip(stored, offered, strict=True))
        return self._of_level[level][member]

    def _marks(self, key: str, level: int) -> list[str]:
        """Return the mark of each member on one level of the shard at a key."""
        geometry = self._editor.layout.geometry
        shard = self._overlap.shard
        chunks = on_level(geometry, _chunks(self._editor, shard.slot, key), level)
        return level_marks(geometry, shard, level, chunks)


def _chunks(editor: GriddedEditor, slot: Slot, key: str) -> Chunks:
    """Read the chunks of the shard at a key, and raise StorageError if it is not there."""
    if (shard := editor.shard_format(slot.variable).whole(key)) is None:
        raise StorageError(f"{editor.storage.location}: staged files vanished before a commit")
    return shard.chunks


def _differing_fields(editor: GriddedEditor, earlier_precedence: int, overlap: _Overlap) -> Fields:
    """Return the offered fields that outrank stored ones and have other values."""
    shard, staged, old = overlap
    outranking = outranks(shard.precedences, old.precedences, earlier_precedence) & (old.precedences > 0)
    differing = np.zeros_like(outranking)
    if not outranking.any() or _has_same_chunks(
        editor.shard_format(shard.slot.variable).trailer(staged.key), old
    ):
        return differing
    old_chunks = _chunks(editor, shard.slot, editor.current_key(shard.slot))
    new_chunks = _chunks(editor, shard.slot, staged.key)
    geometry = editor.layout.geometry
    for level, members in enumerate(outranking):
        differing[level] = differing_members(
            geometry, on_level(geometry, old_chunks, level), on_level(geometry, new_chunks, level), members
        )
    return differing


def _has_same_chunks(new: Trailer | None, old: Trailer) -> bool:
    """Say whether two shards have the same data, judging by their trailers alone."""
    return new is not None and new.checksum == old.checksum and np.array_equal(new.ranges, old.ranges)


def _merged_shard(editor: GriddedEditor, decision: _Decision) -> Staged | None:
    """Return the slot's new shard, or None if the old one stays."""
    overlap, wins, differing = decision
    shard, staged, old = overlap
    filled = old.precedences > 0
    if wins[filled].all():
        return staged if staged.trailer_crc != old.trailer_crc else None
    precedences = np.where(wins, shard.precedences, old.precedences)
    if not (wins & differing).any() and np.array_equal(precedences, old.precedences):
        return None
    old_chunks = _chunks(editor, shard.slot, editor.current_key(shard.slot))
    new_chunks = _chunks(editor, shard.slot, staged.key)
    chunks = _overlay(editor.layout.geometry, old_chunks, new_chunks, wins, filled)
    return editor.stage_shard(shard.slot, chunks, precedences, shard.labels)


def _overlay(
    geometry: Geometry, old: Chunks, new: Chunks, wins: Fields, filled: Fields
) -> Iterator[bytes | None]:
    """Yield the chunks of a shard that has the new fields which win, and the other `filled` old ones."""
    chunks_per_level = len(old) // len(wins)
    for index, (old_chunk, new_chunk) in enumerate(zip(old, new, strict=True)):
        level = index // chunks_per_level
        from_new = wins[level]
        from_old = filled[level] & ~from_new
        if not from_new.any():
            yield old_chunk
        elif not from_old.any():
            yield new_chunk
        else:
            new_tile = decompress_tile(geometry, new_chunk)
            old_tile = decompress_tile(geometry, old_chunk)
            yield from compress_fields(geometry, np.where(from_new[:, None, None], new_tile, old_tile))
