"""Take deliveries into a store of guidance, one row of guidance at a time."""

import numpy as np

from jma_ingest.stores.completeness.marking import mark_complete_runs
from jma_ingest.stores.corrections.contest import Fields, judge, lasting_precedence, outranks
from jma_ingest.stores.corrections.fields import row_mark
from jma_ingest.stores.guidance.judging import judge_guidance
from jma_ingest.stores.guidance.layout import GuidanceLayout, precedence_table
from jma_ingest.stores.layout.arrays import PRESENT
from jma_ingest.stores.layout.base import Layout
from jma_ingest.stores.writing.receipt import Receipt
from jma_ingest.stores.writing.table_entries import Tables
from jma_ingest.stores.writing.update import RowUpdate, Update
from jma_ingest.stores.writing.writer import Merged, OpenCommit, Writer
from jma_ingest.zarr_io.table import Index


class GuidanceWriter(Writer):
    def __init__(self, commit: OpenCommit, store: str) -> None:
        self._commit = commit
        self._protected = commit.protected
        self._editor = commit.edit(store, commit.layout(store, GuidanceLayout))
        self.editors = [self._editor]

    def merge(self, update: Update) -> Merged:
        merged = Merged(lasting_precedence(self._editor.history, update))
        rows = update.rows
        if merged.precedence != update.ranking.precedence:
            rows = [row._replace(precedence=merged.precedence) for row in rows]
        for row in rows:
            self._merge_row(row, update, merged)
        if merged.receipt:
            self._editor.receipt = merged.receipt
        return merged

    def finish(self) -> None:
        editor = self._editor
        self._commit.announce_news(editor)
        mark_complete_runs(
            editor, editor.news.added, lambda run: judge_guidance(editor, None, run).is_complete
        )

    def _merge_row(self, row: RowUpdate, update: Update, merged: Merged) -> None:
        """Store a row if its place is empty or it wins that place, and count the result in `merged`."""
        editor = self._editor
        index = editor.layout.position(row.time, row.lead) + row.position
        old_precedence = editor.table(precedence_table(row.variable))[index]
        protected = None
        if self._protected:
            is_filled = np.array([old_precedence > 0])
            protected = self._protected.protected_fields(editor.store, row.slot, row.position, is_filled)
        if old_precedence:
            won = self._contest(row, index, update, protected, merged)
        else:
            won = True
            merged.won += 1
            editor.news.note_created(row.slot, row.position)
        record_row(editor, row, won)
        if won and old_precedence != row.precedence:
            merged.receipt = Receipt(*row.slot, row.position, row.precedence)
            if editor.layout.version > 1:
                editor.table(row.variable).force_write(index)

    def _contest(
        self, row: RowUpdate, index: Index, update: Update, protected: Fields | None, merged: Merged
    ) -> bool:
        """Say whether a row wins over the one that the store has, and count the result in `merged`."""
        editor = self._editor
        old_values = editor.table(row.variable)[index]
        offered = np.array([row.precedence])
        stored = np.array([editor.table(precedence_table(row.variable))[index]])
        has_other_values = old_values.tobytes() != row.values.tobytes()
        differing = outranks(offered, stored, update.earlier_precedence) & has_other_values
        verdict = judge(
            editor.history,
            row.slot,
            offered,
            stored,
            update=update,
            differing=differing,
            protected=protected,
            tie_marks=lambda _: (row_mark(row._replace(values=old_values)), row_mark(row)),
        )
        merged.count(offered, verdict, differing)
        if verdict.wins[0] and differing[0]:
            editor.news.note_replaced(row.slot, row.position)
        return bool(verdict.wins[0])


def record_row(store: Tables[Layout], row: RowUpdate, won: bool) -> None:
    """Mark a row's region as present, and store its values if it has won."""
    position = store.layout.position(row.time, row.lead)
    region = row.position[-1]
    store.table(PRESENT)[(*position, region)] = True
    if won:
        store.table(precedence_table(row.variable))[position + row.position] = row.precedence
        store.table(row.variable)[position + row.position] = row.values
