"""A file's fields, from its headers alone."""

from jma_ingest import limits
from jma_ingest.errors import DeliveryError, LimitError
from jma_ingest.formats.grib.field import Field
from jma_ingest.formats.grib.grib1 import grib1_field
from jma_ingest.formats.grib.grib2 import Grib2Reader
from jma_ingest.formats.grib.messages import find_messages
from jma_ingest.formats.source import Source


def index_fields(source: Source) -> list[Field]:
    fields: list[Field] = []
    grib2 = Grib2Reader(source)
    for message in find_messages(source):
        number = len(fields) + 1
        try:
            for field in (
                grib2.fields(message, number)
                if message.edition == 2
                else [grib1_field(source, message, number)]
            ):
                if field.number > limits.FIELDS:
                    raise LimitError(f"more than {limits.FIELDS:,} fields")
                fields.append(field)
        except DeliveryError as error:
            raise error.at(len(fields) + 1, message.offset) from None
    return fields
