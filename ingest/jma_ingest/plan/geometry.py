"""Choose the geometry of a new store, and check that the settings agree with an existing one."""

import math
from collections.abc import Sequence
from typing import Literal

from jma_config.catalog import GridSpec, Product
from jma_ingest import grids, limits
from jma_ingest.errors import LimitError, MisfitError
from jma_ingest.formats.grib.field import Field, RunLength
from jma_ingest.plan.naming import TOTAL_LONG_NAME
from jma_ingest.stores.layout.base import RAIN, TOTAL, Layout
from jma_ingest.stores.layout.gridded import geometry_of
from jma_ingest.zarr_io.geometry import Geometry

_RADAR_TILE = (240, 320)
_MODEL_CHUNK_VALUES = 2**17


def new_geometry(store: str, product: Product, fields: Sequence[Field], version: int) -> Geometry | None:
    """Return the geometry of a new store, or None if the selection keeps no cell or no member.

    The grid and the levels come from the catalog. Where it leaves them open, they come from `fields`.
    """
    grid = product.grid or fields[0].grid.spec
    window = grids.crop(grid, product.select.box)
    members = chosen_members(product, product.members)
    if window is None or (product.members and not members):
        return None
    if max(len(members), 1) * window.rows * window.columns > limits.GRID_POINTS:
        raise LimitError(f"{store} would hold more than {limits.GRID_POINTS:,} points over its members")
    if isinstance(product.levels, str):
        levels = {field.meaning.pressure for field in fields if field.meaning.pressure is not None}
    else:
        levels = set(product.levels)
    # Radar has long stretches of a few values, which plain zstd finds. Smooth fields need a byte shuffle.
    like_radar = isinstance(fields[0].packing, RunLength) and not members
    # All members share a chunk: a point's plume and one member's map then both read little.
    side = math.isqrt(_MODEL_CHUNK_VALUES // max(len(members), 1))
    height, width = _RADAR_TILE if like_radar else (side, side)
    return Geometry(
        grid=grid,
        window=window,
        all_members=product.members,
        members=members,
        levels=tuple(sorted(levels, reverse=True)),
        shard_per_level=product.file_per_level,
        tile=(_even_share(window.rows, height), _even_share(window.columns, width)),
        codec="zstd" if like_radar else "blosc",
        version=version,
    )


def _even_share(size: int, most: int) -> int:
    """Return the length of a part when `size` is cut evenly into the fewest parts of at most `most`."""
    return math.ceil(size / math.ceil(size / most))


def chosen_members(product: Product, members: Sequence[int]) -> tuple[int, ...]:
    wanted = product.select.members
    return tuple(member for member in members if wanted is None or member in wanted)


def is_chosen(product: Product, variable: str) -> bool:
    """Say whether the selection keeps a variable. Rain per step needs the totals that it is derived from."""
    wanted = product.select.variables
    return wanted is None or variable in wanted or (variable == TOTAL and RAIN in wanted)


def kind_of_rain(stored: Layout) -> Literal["per step", "running total"] | None:
    """Return the `rain` setting under which a store's rain was stored, or None if it has none yet."""
    if TOTAL in stored.variables and stored.variables[TOTAL].attributes.get("long_name") == TOTAL_LONG_NAME:
        return "running total"
    return "per step" if RAIN in stored.variables else None


def check_settings(store: str, product: Product, stored: Layout) -> None:
    """Raise MisfitError if the store was created under another selection, or another kind of rain."""
    if found := disagreements(store, product, stored):
        raise MisfitError(found[0])


def disagreements(store: str, product: Product, stored: Layout) -> list[str]:
    """Return a message for each setting that differs from the one under which the store was created."""
    agrees = {
        "select.variables": _selects_same_variables(product, stored),
        "rain": kind_of_rain(stored) in (product.rain, None),
    }
    if geometry := geometry_of(stored):
        agrees["select.members"] = chosen_members(product, geometry.all_members) == geometry.members
        agrees["select.box"] = grids.crop(geometry.grid, product.select.box) == geometry.window
    else:
        agrees["select.members"] = chosen_members(product, product.members) == stored.labels.get("member", ())
    return [
        f"{store} was created with another {key}; restore that setting, or use new stores"
        for key, same in agrees.items()
        if not same
    ]


def _selects_same_variables(product: Product, stored: Layout) -> bool:
    """Say whether the settings select the variables that were selected when the store was created.

    If the catalog lists the product's variables, other names in a selection make no difference.
    """
    listed = set(product.variables)
    if TOTAL in listed:
        listed.add(RAIN)

    def selected(names: Sequence[str] | None) -> set[str] | None:
        if not listed:
            return None if names is None else set(names)
        among_listed = listed.intersection(names or ())
        return among_listed if among_listed else listed

    return selected(stored.chosen_variables) == selected(product.select.variables)


def expected_grid(product: Product, stored: Layout | None) -> GridSpec | None:
    """Return the store's grid, or else the catalog's. Return None if the first delivery is to decide it."""
    geometry = geometry_of(stored)
    return geometry.grid if geometry else product.grid
