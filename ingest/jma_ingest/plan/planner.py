"""Which products a document belongs to, and its plan for each of their stores."""

from collections.abc import Callable, Sequence
from enum import Enum

from jma_config.catalog import Product
from jma_config.settings import Settings
from jma_ingest import grids
from jma_ingest.formats.grib.field import Field
from jma_ingest.formats.guidance import Guidance
from jma_ingest.formats.names import FileName, parse_name
from jma_ingest.formats.products import in_force, with_tail
from jma_ingest.plan.axes import check_name_time, check_reference_times
from jma_ingest.plan.geometry import check_settings, expected_grid
from jma_ingest.plan.gridded import GriddedPlanner, Plan
from jma_ingest.plan.guidance import plan_guidance
from jma_ingest.plan.kept_names import with_kept_names
from jma_ingest.stores.layout.base import FORMAT_VERSION, Layout
from jma_ingest.stores.names import latest_of

FindLayout = Callable[[str], Layout | None]
Contents = list[Field] | Guidance
"""This is what indexing finds in a file: the headers of its GRIB fields, or its rows of guidance."""
_MOST_TAILS = 4096  # some have dates in them


class Ignored(Enum):
    NO_PRODUCT = "matches no product; `jma-ingest inspect --suggest` drafts an entry for it"
    NOT_SELECTED = "left out by the `select` settings"


class Planner:
    def __init__(self, settings: Settings) -> None:
        self._catalog, self.products = settings.catalog, settings.products()
        self._by_tail: dict[str, dict[str, Product]] = {}

    def _products_of(self, name: FileName) -> dict[str, Product]:
        if (matching := self._by_tail.get(name.tail)) is None:
            matching = with_tail(self._catalog, name.tail)
            if len(self._by_tail) < _MOST_TAILS:
                self._by_tail[name.tail] = matching
        return in_force(self._catalog, matching, name.time_digits)

    def stores_of(self, file_name: str) -> set[str]:
        """Selected or not."""
        name = parse_name(file_name)
        return set(self._products_of(name)) if name else set()

    def why_ignored(self, file_name: str) -> Ignored | None:
        """From the name alone. A tar is judged by its members."""
        if (name := parse_name(file_name)) and name.is_tar:
            return None
        if (stores := self.stores_of(file_name)) & self.products.keys():
            return None
        return Ignored.NOT_SELECTED if stores else Ignored.NO_PRODUCT

    def left_out(self, file_name: str) -> set[str]:
        return self.stores_of(file_name) - self.products.keys()

    def is_guidance(self, name: FileName) -> bool:
        """Say whether the file with this name, which must belong to a product, is a guidance CSV."""
        return next(iter(self._products_of(name).values())).kind == "guidance"

    def plan(
        self, name: FileName, contents: Contents, precedence: int, find_layout: FindLayout
    ) -> list[Plan]:
        """Empty if the selection keeps nothing."""
        # Products that are not chosen take part too, or their fields would be forced on a sibling.
        products = {
            store: self.products.get(store, product) for store, product in self._products_of(name).items()
        }
        store, product = next(iter(products.items()))
        if isinstance(contents, Guidance):
            layout = find_layout(store)
            product = self._entry_for(store, product, layout) if layout else product
            update = plan_guidance(store, product, layout, self._catalog, contents, name.time, precedence)
            return [Plan(update, {}, {})] if update else []

        self._check_times(store, product, name, contents)
        plans = (
            self._plan_store(
                f"test/{store}" if test else store, products[store], share, precedence, find_layout
            )
            for (store, test), share in _share_out(contents, products, find_layout).items()
            if store in self.products
        )
        return [plan for plan in plans if plan]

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
        product = self._entry_for(store, product, layout) if layout else product
        kin = layout or find_layout(latest_of(store))  # a view shares its run store's bytes
        planner = GriddedPlanner(store, product, layout, with_kept_names(self._catalog, product, kin))
        return planner.plan(fields, precedence, kin.version if kin else FORMAT_VERSION)

    def _entry_for(self, store: str, product: Product, stored: Layout) -> Product:
        """Return the entry by which to plan for an existing store, unless it would change its meaning."""
        check_settings(store, product, stored)
        return product


def _share_out(
    fields: Sequence[Field], products: dict[str, Product], find_layout: FindLayout
) -> dict[tuple[str, bool], list[Field]]:
    """Where products share a file, a field goes to the first whose grid it lies on."""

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
