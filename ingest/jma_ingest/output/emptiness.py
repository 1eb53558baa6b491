"""Warn when a picture or a file holds no value, since nobody sees that in the terminal."""

import logging
from collections.abc import Sequence

from jma_ingest.query.quantities import Quantity

log = logging.getLogger(__name__)


def warn_of_no_values(quantities: Sequence[Quantity]) -> None:
    """Warn that these quantities have no value at all. Do nothing if none is given."""
    if not quantities:
        return
    names = ", ".join(quantity.name for quantity in quantities)
    hint = "; a total needs every frame of the period that ends at its time" if quantities[0].total else ""
    log.warning("no value of %s at the times and places asked for%s", names, hint)
