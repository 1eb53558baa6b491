"""List the fields of a GRIB document from its headers, without decoding any values."""

from collections.abc import Iterable

from jma_ingest import limits
from jma_ingest.errors import DeliveryError, LimitError
from jma_ingest.formats.grib.field import Field
from jma_ingest.formats.grib.grib1 import grib1_field
from jma_ingest.formats.grib.grib2 import Grib2Reader
from jma_ingest.formats.grib.messages import find_messages
from jma_ingest.formats.source import Source


def index_fields(source: Source) -> list[Field]:
    """Return all the fields of a document. An error says at which field and offset it was met."""
    fields: list[Field] = []
    grib2 = Grib2Reader(source)
    for message in find_messages(source):
        number = len(fields) + 1
        try:
            if message.edition == 2:
                in_message: Iterable[Field] = grib2.fields(message, number)
            else:
                in_message = [grib1_field(source, message, number)]
            for field in in_message:
                if field.number > limits.FIELDS:
                    raise LimitError(f"more than {limits.FIELDS:,} fields")
                fields.append(field)
        except DeliveryError as error:
            raise error.at(len(fields) + 1, message.offset) from None
    return fields
