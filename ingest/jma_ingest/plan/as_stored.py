"""Planning deliveries as they were planned when they were stored, whatever settings are given now.

`verify` and `repair` are often run without the daemon's settings. A store's layout records all that shaped
its values: its grid, selection, leads and kind of rain. Here those take the place of the catalog's. The
layout does not say which files belong to the store, nor how a user has named a parameter, so such deliveries
are passed over until the settings are given.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from jma_config.catalog import Product, Selection
from jma_config.settings import Settings
from jma_ingest import times
from jma_ingest.errors import MisfitError
from jma_ingest.formats.names import FileName
from jma_ingest.formats.source import Source
from jma_ingest.plan.geometry import kind_of_rain
from jma_ingest.plan.gridded import Plan
from jma_ingest.plan.planner import FindLayout, Planner
from jma_ingest.store.layout import TOTAL, Layout, Variable, product_of
from jma_ingest.store.update import Update

_CODES = ("grib_discipline", "grib_category", "grib_number", "grib_parameter", "grib_surface_type")


class OtherNamesError(MisfitError):
    """A store has a file's parameter under a name that these settings do not give it."""

    def __init__(self, store: str) -> None:
        super().__init__(f"{store} was loaded with other names for its parameters; give --config")
        self.store = store


class AsStoredPlanner(Planner):
    """Plans only for the stores that exist, and for those that the ledger knows but that are `gone`."""

    def __init__(self, settings: Settings, layouts: Mapping[str, Layout], gone: Collection[str]) -> None:
        super().__init__(settings)
        wanted = set(map(product_of, (*layouts, *gone)))
        self.products = {name: product for name, product in self.products.items() if name in wanted}
        self.without_entry = sorted(
            store for store in layouts if product_of(store) not in self._catalog.products
        )
        """The stores whose deliveries cannot be recognised with these settings."""
        if self.without_entry:
            self._end_with_the_stores(layouts)

    def _end_with_the_stores(self, layouts: Mapping[str, Layout]) -> None:
        """A missing entry may follow a known one, whose store must not be given the later files."""
        products = dict(self._catalog.products)
        for store in layouts.keys() & products.keys():
            end = times.to_datetime(layouts[store].time.last + layouts[store].time.step)
            products[store] = products[store].model_copy(
                update={"until": min(products[store].until or end, end)}
            )
        self._catalog = self._catalog.model_copy(update={"products": products})

    def _entry_for(self, store: str, product: Product, stored: Layout) -> Product:
        members = stored.geometry.members if stored.geometry else tuple(map(int, stored.labels["member"]))
        awaits_totals = stored.rain_steps or TOTAL in (stored.chosen_variables or ())
        recorded: dict[str, Any] = {
            "kind": stored.kind,
            "select": Selection.model_construct(variables=stored.chosen_variables, members=members),
            "leads": stored.leads,
            "rain": kind_of_rain(stored) or ("running total" if awaits_totals else "per step"),
            "start": None,
        }
        if stored.status:
            recorded["site_words"] = tuple(name for name in stored.status if name != "status_words")
        return product.model_copy(update=recorded)

    def plan(self, name: FileName, source: Source, modified: int, find_layout: FindLayout) -> list[Plan]:
        plans = super().plan(name, source, modified, find_layout)
        for plan in plans:
            if stored := find_layout(plan.update.store):
                plan.update.layout = _described_as_stored(plan.update, stored)
        return plans


def _described_as_stored(update: Update, stored: Layout) -> Layout:
    """Return the update's layout with the store's own descriptions, so that a commit changes none of them."""
    variables = {}
    for name, variable in update.layout.variables.items():
        held = stored.variables.get(name)
        if held and _codes(held) != _codes(variable):
            raise OtherNamesError(update.store)
        if (
            not held
            and stored.geometry
            and any(_codes(each) == _codes(variable) for each in stored.variables.values())
        ):
            raise OtherNamesError(update.store)
        variables[name] = held or variable
    elements = tuple(dict.fromkeys([*stored.elements, *variables])) if stored.geometry else ()
    recorded = {"variables": variables, "elements": elements, "rain_steps": stored.rain_steps}
    return update.layout.model_copy(update=recorded)


def other_names(layout: Layout, name: str) -> Sequence[str]:
    """Return the store's other names for a variable, as it has once a user has named a parameter later on."""
    variable = layout.variables[name]
    if name == TOTAL and layout.derives_rain:  # The steps that are derived from it have its codes too.
        return []
    return [
        other
        for other, described in layout.variables.items()
        if _codes(described) == _codes(variable) and other.partition("_")[0] != name.partition("_")[0]
    ]


def _codes(variable: Variable) -> tuple[object, ...]:
    return tuple(variable.attributes.get(key) for key in _CODES)
