"""Draft a second entry for a product whose grid, levels or ensemble members have changed."""

from collections.abc import Iterator, Mapping, Sequence

from jma_config.catalog import GridSpec, Product
from jma_ingest import grids, times
from jma_ingest.formats.grib.field import Field
from jma_ingest.plan.geometry import expected_grid
from jma_ingest.plan.planner import FindLayout
from jma_ingest.stores.layout.gridded import geometry_of


def successors(
    products: Mapping[str, Product], fields: Sequence[Field], since: int, find_layout: FindLayout
) -> Iterator[str]:
    """Yield lines of TOML with a new entry for each of a file's products that cannot take its fields."""
    for store, share in _shares(products, fields, find_layout).items():
        if changes := list(_changes(products[store], share, find_layout, store)):
            stem = store
            if products[store].follows:  # The new date takes the place of the one in its name.
                stem = store.rpartition("_")[0] or store
            yield f"[products.{stem}_{times.to_datetime(since):%Y%m%d%H}]"
            yield f'follows = "{store}"'
            yield f"since = {times.iso(since)}  # must be no later than the first file that was refused"
            yield from [*changes, ""]


def grid_line(grid: GridSpec) -> str:
    """Return the line of TOML that describes a grid."""
    pairs = ", ".join(f"{key} = {value}" for key, value in grid.model_dump().items())
    return f"grid = {{ {pairs} }}"


def _fits(field: Field, store: str, product: Product, find_layout: FindLayout) -> bool:
    """Say whether a field lies on the grid that a store expects, or the store expects none."""
    grid = expected_grid(product, find_layout(store))
    return grid is None or grids.place(field.grid.spec, grid, coarser=product.mosaic) is not None


def _shares(
    products: Mapping[str, Product], fields: Sequence[Field], find_layout: FindLayout
) -> dict[str, list[Field]]:
    """Share out a file's fields among its products, by the names of their stores.

    The fields on one grid go to the product that has the most of their levels. Among equals, one whose grid
    they fit is preferred.
    """
    by_grid: dict[GridSpec, list[Field]] = {}
    for field in fields:
        by_grid.setdefault(field.grid.spec, []).append(field)
    shares: dict[str, list[Field]] = {}
    for share in by_grid.values():
        levels = {field.meaning.pressure for field in share}
        scores = {
            store: (len(levels.intersection(product.levels)), _fits(share[0], store, product, find_layout))
            for store, product in products.items()
        }
        shares.setdefault(max(scores, key=scores.__getitem__), []).extend(share)
    return shares


def _changes(product: Product, fields: Sequence[Field], find_layout: FindLayout, store: str) -> Iterator[str]:
    """Yield a line of TOML for each of the grid, the levels and the members that no longer fits.

    New levels and members are added to the old ones, since one file may show only some of them.
    """
    layout = find_layout(store)
    geometry = geometry_of(layout)
    by_grid = {field.grid.spec: field for field in fields}.values()
    if strays := [field for field in by_grid if not _fits(field, store, product, lambda _: layout)]:
        yield grid_line(max(strays, key=lambda field: field.grid.points).grid.spec)
    held = geometry.levels if geometry else product.levels
    levels = {field.meaning.pressure for field in fields if field.meaning.pressure is not None}
    if not isinstance(held, str) and not levels.issubset(held):
        yield f"levels = [{', '.join(f'{level:g}' for level in sorted(levels.union(held), reverse=True))}]"
    known = geometry.all_members if geometry else product.members
    members = {field.member for field in fields if field.member is not None}
    if not members.issubset(known):
        yield f'members = "{min(members.union(known))}..{max(members.union(known))}"'
    elif known and not members:
        yield "members = []"
