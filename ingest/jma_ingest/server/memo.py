"""Remember the result of a lookup for as long as the files that it read stay the same.

Planning a query reads a handful of small files, and spends far longer on making sense of them. Reading them
again and finding them unchanged proves that the plan would be the same, whoever has written to the store.
"""

from collections.abc import Callable, Hashable
from typing import Generic, NamedTuple, TypeVar

from jma_ingest.query.options import Query
from jma_ingest.server.caching import Cache
from jma_ingest.server.visitors_storage import Recording
from jma_ingest.server.visits import Visit

Value = TypeVar("Value")

_MOST_BYTES = 8 * 2**20
_BYTES_PER_READ = 300


class _Entry(NamedTuple, Generic[Value]):
    value: Value
    recording: Recording
    warnings: list[str]


class Memo(Generic[Value]):
    def __init__(self, size_of: Callable[[Value], int]) -> None:
        """`size_of` gives about the bytes of memory that a value takes."""
        self._entries: Cache[_Entry[Value]] = Cache(_MOST_BYTES)
        self._size_of = size_of

    def get(self, key: Hashable, query: Query, visit: Visit, look_up: Callable[[], Value]) -> Value:
        """Return what `look_up` gives, and leave its warnings in the visit.

        The result must follow from the key and from what is read. So it is not kept if the query says `now`.
        """
        entry = self._entries.get(key)
        if entry is None or not visit.storage.still_matches(entry.recording):
            visit.warnings = []
            with visit.storage.recording() as recording:
                entry = _Entry(look_up(), recording, visit.warnings)
            if not any(moment.anchor == "now" for moment in query.moments.values()):
                self._entries.put(key, entry, self._size_of(entry.value) + _BYTES_PER_READ * len(recording))
        visit.warnings = list(entry.warnings)
        return entry.value
