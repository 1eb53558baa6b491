"""List the fields of a delivery, as `read_grib` and `inspect` show them."""

import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jma_config.catalog import Catalog
from jma_ingest import grids
from jma_ingest.errors import DeliveryError, UnsupportedError
from jma_ingest.formats.delivery import Delivery
from jma_ingest.formats.grib.decode import decode
from jma_ingest.formats.grib.field import Field
from jma_ingest.formats.grib.index import index_fields
from jma_ingest.formats.names import parse_name
from jma_ingest.formats.products import products_of
from jma_ingest.formats.source import Source
from jma_ingest.plan.kept_names import with_kept_names
from jma_ingest.plan.naming import looks_like_running_total
from jma_ingest.plan.telling_apart import NamesInUse, name_fields
from jma_kernels.types import Floats


class OpenDelivery:
    """The delivery stays open for as long as anything refers to this object."""

    def __init__(self, path: Path) -> None:
        self.delivery = Delivery(path)
        weakref.finalize(self, self.delivery.close)

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Raise on leaving the context if the file has changed since it was opened.

        A file that is overwritten in place would otherwise be decoded with the headers that it had before.
        """
        try:
            yield
        finally:
            self.delivery.check_unchanged()


class GribField:
    """A GRIB field has its labels at hand, but decodes its values each time they are asked for."""

    def __init__(self, file: OpenDelivery, name: str, source: Source, field: Field, variable: str) -> None:
        self._file = file
        self._name = name
        self._source = source
        self._field = field
        meaning = field.meaning
        self.variable = variable
        self.level = meaning.pressure
        """The level is a pressure in hPa, or else None. A height is part of the variable's name."""
        self.member = field.member
        """An ensemble member has a signed number, with 0 for the control. Outside an ensemble it is None."""
        self.reference_time = np.datetime64(meaning.reference_time, "s")
        self.valid_time = np.datetime64(meaning.valid_time, "s")
        """Times are in UTC. A field that covers an interval is valid at the interval's end."""

    @property
    def values(self) -> Floats:
        """Decode the values. Rows run north to south, columns west to east, and NaN means missing."""
        try:
            with self._file.unchanged():
                return decode(self._source, self._field)
        except DeliveryError as error:
            raise error.at(self._field.number, file=self._name) from None

    @property
    def latitude(self) -> NDArray[np.float64]:
        return grids.latitudes(self._field.grid.spec)

    @property
    def longitude(self) -> NDArray[np.float64]:
        return grids.longitudes(self._field.grid.spec)

    def __repr__(self) -> str:
        labels = f"level={self.level} member={self.member} valid_time={self.valid_time}"
        return f"<GribField {self.variable} {labels}>"


def read_fields(path: Path, catalog: Catalog) -> list[GribField]:
    return [field for field, _ in read_with_headers(path, catalog)]


def read_with_headers(path: Path, catalog: Catalog) -> list[tuple[GribField, Field]]:
    """Return each field of a file, both as users see it and as its headers describe it."""
    found = []
    shown = str(path)
    try:
        file = OpenDelivery(path)
        for document in file.delivery.documents():
            shown = str(path) if document.name in ("", path.name) else f"{path}: {document.name}"
            if (name := parse_name(document.name)) and name.tail.lower().endswith(".csv"):
                raise UnsupportedError(
                    "this is a CSV, not GRIB; `load` it, or open it with xarray's jma engine"
                )
            source = file.delivery.open(document)
            fields = index_fields(source)
            store = next(iter(products_of(catalog, name)), None) if name else None
            for field, variable in zip(fields, _variable_names(fields, catalog, store), strict=True):
                found.append((GribField(file, shown, source, field, variable), field))
    except DeliveryError as error:
        raise error.at(file=shown) from None
    return found


def _variable_names(fields: Sequence[Field], catalog: Catalog, store: str | None) -> list[str]:
    """Return the name of each field's variable, following the entry of the file's store if it has one."""
    meanings = {field.meaning for field in fields}
    if store:
        product = catalog.products[store]
        in_use = NamesInUse.of(product, None, is_built_in=store in catalog.built_in)
        running_total = product.rain == "running total"
        catalog = with_kept_names(catalog, product, None)
    else:
        in_use = NamesInUse()
        running_total = looks_like_running_total(meanings)
    named = name_fields(meanings, catalog, in_use, running_total=running_total)
    return [named[field.meaning].name for field in fields]
