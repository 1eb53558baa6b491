"""Plan deliveries as they were planned when they were stored, whatever the settings now are.

`verify` and `repair` are often run without the daemon's settings. A store's layout records its grid,
selection, leads and kind of rain, and here those take the place of the catalog's. The layout does not say
which files belong to the store, nor how a user has named a parameter. Without a settings file, nothing is
guessed about those: the deliveries concerned are passed over.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from jma_config.catalog import Product, Selection
from jma_config.settings import Settings
from jma_ingest import times
from jma_ingest.errors import MisfitError
from jma_ingest.formats.names import FileName
from jma_ingest.plan.geometry import kind_of_rain
from jma_ingest.plan.gridded import Plan
from jma_ingest.plan.planner import Contents, FindLayout, Planner
from jma_ingest.stores.layout.base import TOTAL, Layout, Variable
from jma_ingest.stores.layout.by_run import leads_of
from jma_ingest.stores.layout.gridded import GriddedLayout, geometry_of
from jma_ingest.stores.names import product_of
from jma_ingest.stores.runs.layout import RunsLayout
from jma_ingest.stores.writing.update import Update

_CODES = ("grib_discipline", "grib_category", "grib_number", "grib_parameter", "grib_surface_type")


class OtherNamesError(MisfitError):
    """A store has a file's parameter under a name that the built-in catalog does not give it."""


class AsStoredPlanner(Planner):
    """Plans are made only for the stores that have `layouts`, and for the deleted ones in `to_create`."""

    def __init__(
        self,
        settings: Settings,
        layouts: Mapping[str, Layout],
        to_create: Collection[str],
        *,
        is_configured: bool,
    ) -> None:
        """`is_configured` says whether the user gave a settings file."""
        super().__init__(settings)
        self.is_configured = is_configured
        wanted = set(map(product_of, (*layouts, *to_create)))
        self.products = {name: product for name, product in self.products.items() if name in wanted}
        self.without_entry = sorted(
            store for store in layouts if product_of(store) not in self._catalog.products
        )
        """The deliveries of these stores cannot be recognised with the present settings."""
        if self.without_entry and not is_configured:
            self._end_with_the_stores(layouts)

    def _end_with_the_stores(self, layouts: Mapping[str, Layout]) -> None:
        """Make each catalog entry end where its store ends.

        An entry that these settings lack may follow a known one, whose store must not get the later files.
        """
        products = dict(self._catalog.products)
        for store in layouts.keys() & products.keys():
            end = times.to_datetime(layouts[store].time.last + layouts[store].time.step)
            products[store] = products[store].model_copy(
                update={"until": min(products[store].until or end, end)}
            )
        self._catalog = self._catalog.model_copy(update={"products": products})

    def _entry_for(self, store: str, product: Product, stored: Layout) -> Product:
        """Return the product's entry, with what the store records in place of its settings."""
        geometry = geometry_of(stored)
        members = geometry.members if geometry else tuple(map(int, stored.labels.get("member", ())))
        awaits_totals = TOTAL in (stored.chosen_variables or ()) or (
            isinstance(stored, RunsLayout) and stored.rain_steps
        )
        recorded: dict[str, Any] = {
            "kind": stored.kind,
            "select": Selection.model_construct(variables=stored.chosen_variables, members=members),
            "leads": leads_of(stored),
            "rain": kind_of_rain(stored) or ("running total" if awaits_totals else "per step"),
            "start": None,
        }
        if isinstance(stored, GriddedLayout) and stored.status:
            recorded["site_words"] = tuple(name for name in stored.status if name != "status_words")
        return product.model_copy(update=recorded)

    def plan(
        self, name: FileName, contents: Contents, precedence: int, find_layout: FindLayout
    ) -> list[Plan]:
        plans = super().plan(name, contents, precedence, find_layout)
        for plan in plans:
            if stored := find_layout(plan.update.store):
                if not self.is_configured and _has_other_names(plan, stored):
                    raise OtherNamesError(f"{plan.update.store} has other names for its parameters")
                plan.update.layout = _described_as_stored(plan.update, stored)
        return plans


def _has_other_names(plan: Plan, stored: Layout) -> bool:
    """Say whether the store gives a planned name to another parameter, or a parameter another name."""
    for name, variable in plan.update.layout.variables.items():
        if held := stored.variables.get(name):
            if _codes(held) != _codes(variable):
                return True
        elif other_names(plan, name, stored):
            return True
    return False


def other_names(plan: Plan, name: str, stored: Layout) -> list[str]:
    """Return the store's variables that hold a planned variable's parameter under an earlier name."""
    if name not in plan.stems:  # It is guidance, or rain that is derived.
        return []
    codes = _codes(plan.update.layout.variables[name])
    stem = plan.stems[name]
    return [
        other
        for other, variable in stored.variables.items()
        if _codes(variable) == codes and other != name and not f"{other}_".startswith(f"{stem}_")
    ]


def _described_as_stored(update: Update, stored: Layout) -> Layout:
    """Return the update's layout with the store's own descriptions, so that a commit changes none of them."""
    variables = dict(update.layout.variables)
    for name in variables.keys() & stored.variables.keys():
        if _codes(stored.variables[name]) == _codes(variables[name]):
            variables[name] = stored.variables[name]
    layout = replace(update.layout, variables=variables)
    if isinstance(layout, GriddedLayout) and isinstance(stored, GriddedLayout):
        layout = replace(layout, elements=tuple(dict.fromkeys([*stored.elements, *variables])))
    if isinstance(layout, RunsLayout) and isinstance(stored, RunsLayout):
        layout = replace(layout, rain_steps=stored.rain_steps)
    return layout


def _codes(variable: Variable) -> tuple[object, ...]:
    return tuple(variable.attributes.get(key) for key in _CODES)
