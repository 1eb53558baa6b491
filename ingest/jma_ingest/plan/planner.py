"""Find the products that a document belongs to, and plan it for their stores."""

from collections.abc import Callable, Sequence
from enum import Enum

from jma_config.catalog import Product
from jma_config.settings import Settings
from jma_ingest import grids
from jma_ingest.formats.grib.field import Field
from jma_ingest.formats.guidance import Guidance
from jma_ingest.formats.names import FileName, parse_name
from jma_ingest.formats.other_formats import OtherFormat, format_by_tail
from jma_ingest.formats.products import in_force, with_tail
from jma_ingest.plan.axes import check_name_time, check_reference_times
from jma_ingest.plan.geometry import check_settings, expected_grid
from jma_ingest.plan.gridded import GriddedPlanner, Plan
from jma_ingest.plan.guidance import plan_guidance
from jma_ingest.plan.kept_names import with_kept_names
from jma_ingest.plan.telling_apart import NamesInUse, adds_variable_or_note
from jma_ingest.stores.layout.base import FORMAT_VERSION, Layout
from jma_ingest.stores.names import latest_of, product_of
from jma_ingest.stores.writing.update import Update

FindLayout = Callable[[str], Layout | None]
"""Given a store's name, the function returns its layout, or None if there is no such store."""
Contents = list[Field] | Guidance
"""Indexing a document yields the headers of its GRIB fields, or its rows of guidance."""
_MOST_TAILS = 4096  # The cache needs a limit, because some tails have dates in them.


class Ignored(Enum):
    """A file may be unwanted for any of these reasons. Each value is the message that the user sees."""

    NO_PRODUCT = "matches no product; `jma-ingest inspect --suggest` drafts an entry for it"
    NOT_SELECTED = "left out by the `select` settings"
    BUFR = f"unsupported: {OtherFormat.BUFR.refusal}"
    XML = f"unsupported: {OtherFormat.XML.refusal}"
    NETCDF = f"unsupported: {OtherFormat.NETCDF.refusal}"
    PICTURE = f"unsupported: {OtherFormat.PICTURE.refusal}"
    PDF = f"unsupported: {OtherFormat.PDF.refusal}"
    TEXT = f"unsupported: {OtherFormat.TEXT.refusal}"


class Planner:
    """The planner applies the catalog and the `select` settings to deliveries and their documents."""

    def __init__(self, settings: Settings) -> None:
        self._catalog = settings.catalog
        self.products = settings.products()
        """Only the selected products are listed here."""
        self._by_tail: dict[str, dict[str, Product]] = {}

    def _products_of(self, name: FileName) -> dict[str, Product]:
        """Return the catalog's entries that match a name and are in force at its time."""
        if (matching := self._by_tail.get(name.tail)) is None:
            matching = with_tail(self._catalog, name.tail)
            if len(self._by_tail) < _MOST_TAILS:
                self._by_tail[name.tail] = matching
        return in_force(self._catalog, matching, name.time_digits)

    def stores_of(self, file_name: str) -> set[str]:
        """Return the stores that a file of this name belongs to, whether or not they are selected."""
        name = parse_name(file_name)
        return set(self._products_of(name)) if name else set()

    def why_ignored(self, file_name: str) -> Ignored | None:
        """Return why a file's name rules it out, or None. A tar is judged later, by its members' names."""
        if (name := parse_name(file_name)) and name.is_tar:
            return None
        if (stores := self.stores_of(file_name)) & self.products.keys():
            return None
        if stores:
            return Ignored.NOT_SELECTED
        other_format = format_by_tail(name.tail) if name else None
        return Ignored[other_format.name] if other_format else Ignored.NO_PRODUCT

    def left_out(self, file_name: str) -> set[str]:
        """Return the stores that a file of this name belongs to, and that are not selected."""
        return self.stores_of(file_name) - self.products.keys()

    def is_guidance(self, name: FileName) -> bool:
        """Say whether the file with this name, which must belong to a product, is a guidance CSV."""
        return next(iter(self._products_of(name).values())).kind == "guidance"

    def plan(
        self, name: FileName, contents: Contents, precedence: int, find_layout: FindLayout
    ) -> list[Plan]:
        """Return a plan for each store that a document feeds, or none if the selection keeps nothing."""
        # Products that are not chosen take part too, or their fields would be forced on a sibling.
        products = {
            store: self.products.get(store, product) for store, product in self._products_of(name).items()
        }
        store, product = next(iter(products.items()))
        if isinstance(contents, Guidance):
            layout = find_layout(store)
            if layout:
                product = self._entry_for(store, product, layout)
            update = plan_guidance(store, product, layout, self._catalog, contents, name.time, precedence)
            return [Plan(update, {}, {})] if update else []

        self._check_times(store, product, name, contents)
        plans = []
        for (home, is_test), fields in _share_out(contents, products, find_layout).items():
            if home not in self.products:
                continue
            store = f"test/{home}" if is_test else home
            if plan := self._plan_store(store, products[home], fields, precedence, find_layout):
                plans.append(plan)
        return plans

    def decides_layout(self, update: Update, stored: Layout | None) -> bool:
        """Say whether an update settles something that the plans of later documents depend on.

        That is the grid or the levels of a new store, or the meaning of a variable in a user's own product.
        """
        name = product_of(update.store)
        if stored is None and self.products[name].is_shaped_by_first_delivery:
            return True
        return name not in self._catalog.built_in and adds_variable_or_note(update.layout, stored)

    def _check_times(self, store: str, product: Product, name: FileName, fields: Sequence[Field]) -> None:
        reference_times = {field.meaning.reference_time for field in fields}
        if product.name_time == "data":
            remedy = f'; if its names have the time of delivery, set products.{store}.name_time = "delivery"'
            check_name_time(name.time, reference_times, "" if store in self._catalog.built_in else remedy)
        check_reference_times(reference_times)

    def _plan_store(
        self, store: str, product: Product, fields: Sequence[Field], precedence: int, find_layout: FindLayout
    ) -> Plan | None:
        layout = find_layout(store)
        if layout:
            product = self._entry_for(store, product, layout)
        # The `_latest` view shares its main store's bytes, so a new main store must match a view that exists.
        existing = layout or find_layout(latest_of(store))
        catalog = with_kept_names(self._catalog, product, existing)
        in_use = NamesInUse.of(product, existing, is_built_in=product_of(store) in catalog.built_in)
        planner = GriddedPlanner(store, product, layout, catalog, in_use)
        return planner.plan(fields, precedence, existing.version if existing else FORMAT_VERSION)

    def _entry_for(self, store: str, product: Product, stored: Layout) -> Product:
        """Return the entry to plan an existing store by. Raise MisfitError if it disagrees with the store."""
        check_settings(store, product, stored)
        return product


def _share_out(
    fields: Sequence[Field], products: dict[str, Product], find_layout: FindLayout
) -> dict[tuple[str, bool], list[Field]]:
    """Group a file's fields by their product, and by whether they are marked as test data.

    Where products share a file, a field goes to the first whose grid it lies on. If it lies on none, it goes
    to the first of all.
    """

    def fits(field: Field, store: str) -> bool:
        grid = expected_grid(products[store], find_layout(store))
        return grid is None or grids.place(field.grid.spec, grid, coarser=products[store].mosaic) is not None

    first = next(iter(products))
    homes: dict[int, str] = {}
    shares: dict[tuple[str, bool], list[Field]] = {}
    for field in fields:
        if id(field.grid) not in homes:
            rivals = products if len(products) > 1 else ()
            homes[id(field.grid)] = next((store for store in rivals if fits(field, store)), first)
        shares.setdefault((homes[id(field.grid)], field.meaning.test), []).append(field)
    return shares
