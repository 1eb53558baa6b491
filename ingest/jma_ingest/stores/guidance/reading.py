"""Read the precedences in a store of guidance. Its values are ordinary tables."""

from jma_ingest.stores.guidance.layout import GuidanceLayout, precedence_table
from jma_ingest.stores.reading.reader import StoreReader
from jma_ingest.stores.writing.receipt import Receipt


def row_precedence_at_receipt(guidance: StoreReader[GuidanceLayout], receipt: Receipt) -> int:
    """Return the precedence of the row of guidance that a receipt names, or 0 if that row is empty."""
    index = (*guidance.layout.position(receipt.time, receipt.lead), *receipt.position)
    return int(guidance.table(precedence_table(receipt.variable))[index])
