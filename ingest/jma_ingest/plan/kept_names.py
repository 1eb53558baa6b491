"""A stored variable keeps its name and units when a later release learns to name its parameter.

The catalog's `later_parameters` were added after the first release. An older store may therefore hold one as
`param_<codes>`, or under a name that its user chose, and must go on doing so.
"""

import re

from jma_config.catalog import Catalog, Parameter, Product
from jma_ingest.stores.layout.base import Layout, Variable

_UNNAMED = "param_"


def with_kept_names(catalog: Catalog, product: Product, stored: Layout | None) -> Catalog:
    """Return the catalog as it applies to one store. What the store holds decides, and then the settings."""
    mentioned = [
        name for name in (*product.variables, *(product.select.variables or ())) if name.startswith(_UNNAMED)
    ]
    held = _variables_by_codes(stored)
    if not mentioned and not product.same_as and catalog.later_parameters.isdisjoint(held):
        return catalog
    parameters = dict(catalog.parameters)
    for codes in catalog.later_parameters:
        unnamed = _UNNAMED + codes.replace("/", "_")
        if codes in held:
            parameters[codes] = _as_held(parameters[codes], held[codes])
        elif any(f"{name}_".startswith(f"{unnamed}_") for name in mentioned):
            del parameters[codes]
    parameters |= {codes: catalog.parameters[other] for codes, other in product.same_as.items()}
    return catalog.model_copy(update={"parameters": parameters})


def _variables_by_codes(stored: Layout | None) -> dict[str, dict[str, Variable]]:
    """Group a store's variables by their GRIB codes, written as the catalog writes them, such as "0/1/8"."""
    if stored is None:
        return {}
    by_codes: dict[str, dict[str, Variable]] = {}
    for name, variable in stored.variables.items():
        codes = (variable.attributes.get(key) for key in ("grib_discipline", "grib_category", "grib_number"))
        by_codes.setdefault("/".join(map(str, codes)), {})[name] = variable
    return by_codes


def _as_held(parameter: Parameter, held: dict[str, Variable]) -> Parameter:
    """Return a parameter with the name and units that its variables have in the store."""
    # Where a user named it after the first files, the store has both names, and theirs is the current one.
    name = min(held, key=lambda name: (name.startswith(_UNNAMED), len(name)))
    attributes = held[name].attributes
    if unnamed := re.match(rf"{_UNNAMED}\d+_\d+_\d+", name):
        stem = unnamed[0]
    elif name.startswith(parameter.name) and str(attributes["long_name"]).startswith(parameter.long_name):
        stem = parameter.name
    else:
        stem = re.sub(r"_surface\d.*", "", name)
    has_numbered_surfaces = unnamed is not None or any(re.search(r"_surface\d", other) for other in held)
    surfaces = {} if has_numbered_surfaces else parameter.surfaces
    return parameter.model_copy(update={"name": stem, "units": attributes["units"], "surfaces": surfaces})
