"""A visit is the work that is done for one request. It knows the stores only by their names."""

import logging
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import TypeVar

from fastapi import HTTPException

from jma_ingest.backends import Storage
from jma_ingest.errors import ForeignStoreError
from jma_ingest.query.options import Query
from jma_ingest.query.planning import Plan, plan_query
from jma_ingest.server.refusals import in_terms_of_parameters
from jma_ingest.server.visitors_storage import VisitorsStorage
from jma_ingest.stores.layout.files import LAYOUT, SPARE_LAYOUT
from jma_ingest.stores.reading.consistent import open_in
from jma_ingest.stores.reading.reader import AnyReader
from jma_ingest.zarr_io.metadata import folder_of

Result = TypeVar("Result")

_MOST_RUNS = 1000
_LONGEST_NAME = 200

_current_visit: ContextVar["Visit"] = ContextVar("visit")


def is_store_name(name: str) -> bool:
    """Say whether a text could name a store, and so cannot lead anywhere but to a folder of the stores."""
    plain = name.removeprefix("test/")
    is_one_part = "/" not in plain and not plain.startswith(".")
    return is_one_part and plain.isprintable() and 0 < len(plain.encode()) <= _LONGEST_NAME


class Visit:
    def __init__(self, storage: Storage) -> None:
        self.storage = VisitorsStorage(storage)
        self.warnings: list[str] = []
        """The command line would have logged these while it answered the same query."""

    def do(self, work: Callable[["Visit"], Result]) -> Result:
        """Do some work on this thread, and collect the warnings that its queries log."""
        token = _current_visit.set(self)
        try:
            return work(self)
        finally:
            _current_visit.reset(token)

    def open_store(self, name: str) -> AnyReader:
        """Return a reader of the store with a name, or answer 404."""
        no_such_store = HTTPException(404, f"there is no store {name!r}; api/stores lists them")
        if not is_store_name(name):
            raise no_such_store
        folder = folder_of(name.removesuffix(".zarr"))
        # `open_in` would first wait for any commit, in case the store is about to appear.
        if all(self.storage.read_tail(f"{folder}/{key}", 1) is None for key in (LAYOUT, SPARE_LAYOUT)):
            raise no_such_store
        try:
            return open_in(self.storage, folder, name)
        except ForeignStoreError:
            raise no_such_store from None

    def plan(self, stores: Sequence[str], query: Query, *, one_quantity: bool = False) -> Plan:
        return plan_query(
            stores, query, one_quantity=one_quantity, open_store=self.open_store, most_runs=_MOST_RUNS
        )


class _WarningsToVisitor(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warning = in_terms_of_parameters(record.getMessage())
        if (visit := _current_visit.get(None)) and warning not in visit.warnings:
            visit.warnings.append(warning)


def send_warnings_to_visitors() -> None:
    """Have the warnings of a query go into its answer, and not into the server's log."""
    logger = logging.getLogger("jma_ingest.query")
    logger.handlers = [_WarningsToVisitor(logging.WARNING)]
    logger.propagate = False
