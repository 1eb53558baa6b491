"""Find places or areas on the grid of each store, and set aside those that are off one.

A place that is off the grid would be an error if it were asked for alone. Among others it is left empty, and
the rest are worked out as if it were not there. So nothing is read for it, and it causes no other warning.
"""

import logging
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from jma_config.values import SettingsError
from jma_ingest.geo.places import OffGridError, extent_of
from jma_ingest.query.planning import Plan
from jma_ingest.text import counted, shortened
from jma_ingest.zarr_io.geometry import Geometry
from jma_ingest.zarr_io.regions import Indices

_MOST_NAMED = 5
_LONGEST_NAME = 80

log = logging.getLogger(__name__)


class _Named(Protocol):
    @property
    def name(self) -> str: ...


Item = TypeVar("Item", bound=_Named)
Location = TypeVar("Location")
AnySampler = TypeVar("AnySampler")


class Located(NamedTuple, Generic[AnySampler]):
    on_grid: Indices
    """The places with these numbers are on the grid of every store."""
    samplers: list[AnySampler]
    """Each store has a sampler of those places. Stores that have the same grid share theirs."""


class _Grid(NamedTuple, Generic[Location]):
    """A grid of the query has a location for each place that is on it, and an error for each other one."""

    geometry: Geometry
    store: str
    """This names the first store that has the grid. It is empty if the query has no other grid."""
    locations: dict[int, Location]
    errors: dict[int, OffGridError]


def locate(
    plan: Plan,
    items: Sequence[Item],
    noun: str,
    locator: Callable[[Geometry], Callable[[Item], Location]],
    make_sampler: Callable[[Geometry, list[Item], list[Location]], AnySampler],
) -> Located[AnySampler]:
    """Make the samplers of the places or areas that are on every grid, and warn of the others.

    `locator` gives the function that finds one item on a grid, or raises OffGridError. `noun` is what
    messages call an item. Raise SettingsError if no item is left.
    """
    keys = [(layout.geometry.grid, layout.geometry.window) for layout in plan.question.layouts]
    grids: dict[object, _Grid[Location]] = {}
    for number, (key, layout) in enumerate(zip(keys, plan.question.layouts, strict=True)):
        if key not in grids:
            store = plan.source_names[number] if len(set(keys)) > 1 else ""
            grids[key] = _search(layout.geometry, store, items, locator(layout.geometry))
    missed = [grid for grid in grids.values() if grid.errors]
    on_grid = [at for at in range(len(items)) if not any(at in grid.errors for grid in missed)]
    if not on_grid:
        raise SettingsError(_why_none_is_left(missed, len(items), noun))
    if missed:
        _warn_of_empty(missed, items, noun)
    kept = [items[at] for at in on_grid]
    samplers = {
        key: make_sampler(grid.geometry, kept, [grid.locations[at] for at in on_grid])
        for key, grid in grids.items()
    }
    return Located(np.array(on_grid, np.intp), [samplers[key] for key in keys])


def _search(
    geometry: Geometry, store: str, items: Sequence[Item], find: Callable[[Item], Location]
) -> _Grid[Location]:
    grid: _Grid[Location] = _Grid(geometry, store, {}, {})
    for number, item in enumerate(items):
        try:
            grid.locations[number] = find(item)
        except OffGridError as error:
            grid.errors[number] = error.with_traceback(None)
    return grid


def _why_none_is_left(missed: Sequence[_Grid[Location]], count: int, noun: str) -> str:
    grid = max(missed, key=lambda grid: len(grid.errors))
    example = f"{next(iter(grid.errors.values()))}" + (
        f", which is that of {grid.store}" if grid.store else ""
    )
    if count == 1:
        return example
    return f"none of the {counted(count, noun)} is on {'every' if grid.store else 'the'} grid: {example}"


def _warn_of_empty(missed: Sequence[_Grid[Location]], items: Sequence[_Named], noun: str) -> None:
    numbers = sorted({number for grid in missed for number in grid.errors})
    names = [shortened(items[number].name, _LONGEST_NAME) for number in numbers[:_MOST_NAMED]]
    if len(numbers) > _MOST_NAMED:
        names.append("...")
    grids = " or ".join(
        f"the grid{f' of {grid.store}' if grid.store else ''} ({extent_of(grid.geometry)})" for grid in missed
    )
    log.warning(
        "%s of %s %s off %s, and so left empty%s: %s",
        f"{len(numbers):,}",
        counted(len(items), noun),
        "is" if len(numbers) == 1 else "are",
        grids,
        " at all times" if missed[0].store else "",
        ", ".join(names),
    )
