"""Working out how a store's layout must grow to take an update. Nothing is read or written here."""

import uuid
from dataclasses import replace
from typing import NamedTuple, Self

from jma_ingest import limits
from jma_ingest.errors import LimitError, MisfitError
from jma_ingest.stores.layout.arrays import period_table
from jma_ingest.stores.layout.axis import TimeAxis, check_on_axis, covering
from jma_ingest.stores.layout.base import AnyLayout, Layout, Variable
from jma_ingest.stores.layout.by_run import leads_of
from jma_ingest.stores.writing.update import Update

_RESERVED_NAMES = {
    "source_run",
    "delivered",
    "element",
    "member",
    "level",
    "site",
    "word",
    "valid_time",
    "crs",
}
"""A store or its view may come to have arrays with these names, so no variable may have one."""


def grown(stored: Layout | None, update: Update) -> Layout:
    """Return the layout that a store needs for an update. Raise MisfitError or LimitError if there is none."""
    wanted = update.layout
    if stored is None:
        return _checked(replace(wanted, id=uuid.uuid4().hex))
    if not stored.is_shaped_like(wanted):
        raise MisfitError(f"{update.store} was created with another kind, grid, members or levels")
    slot_times = {time for time, _ in update.slots()}
    for time in slot_times:
        check_on_axis(update.store, stored.time, time)
    for name in wanted.variables.keys() & stored.variables.keys():
        _check_same_variable(update.store, name, stored.variables[name], wanted.variables[name])
    return joined(stored, wanted, covering(stored.time, slot_times))


def joined(stored: AnyLayout, wanted: AnyLayout, axis: TimeAxis) -> AnyLayout:
    """Return a layout along `axis` that has all of both. Raise MisfitError or LimitError if it cannot."""
    layout = replace(stored.joined_with(wanted), time=axis)
    return _checked(layout, names_too=layout.variables.keys() != stored.variables.keys())


def with_headroom(stored: Layout, layout: AnyLayout) -> AnyLayout:
    """Start earlier than need be, so that a backfill of n files, newest first, moves the axis log n times."""
    if layout.time.start >= stored.time.start:
        return layout
    headroom = min(stored.time.length // 2, limits.TIME_STEPS - layout.time.length) * layout.time.step
    return replace(layout, time=covering(layout.time, [layout.time.start - headroom]))


class _Nature(NamedTuple):
    """What must be the same in all that is stored under one name."""

    units: object
    on_levels: bool
    has_period: bool
    fixed_period: object

    @classmethod
    def of(cls, variable: Variable) -> Self:
        fixed_period = None if variable.has_period else variable.attributes.get("period_seconds") or None
        return cls(variable.attributes.get("units"), variable.on_levels, variable.has_period, fixed_period)

    def __str__(self) -> str:
        place = "on pressure levels" if self.on_levels else "on one surface"
        fixed = f"over {self.fixed_period} s" if self.fixed_period else "with no period"
        return f"in {self.units}, {place}, {'over a period' if self.has_period else fixed}"


def _check_same_variable(store: str, name: str, stored: Variable, wanted: Variable) -> None:
    if (held := _Nature.of(stored)) != (offered := _Nature.of(wanted)):
        raise MisfitError(f"{name} is {offered}, but {store} has it {held}")


def _checked(layout: AnyLayout, names_too: bool = True) -> AnyLayout:
    sizes = {
        "time steps": (layout.time.length, limits.TIME_STEPS),
        "lead times": (len(leads_of(layout)), limits.LEADS),
        "variables": (len(layout.variables), limits.VARIABLES),
    }
    for what, (size, most) in sizes.items():
        if size > most:
            raise LimitError(f"the store would have more than {most:,} {what}")
    if names_too:
        reserved = _RESERVED_NAMES | replace(layout, variables={}).arrays().keys()
        reserved |= {period_table(name) for name, variable in layout.variables.items() if variable.has_period}
        if taken := reserved & layout.variables.keys():
            raise MisfitError(f"a variable cannot be called {min(taken)}; give its parameter another name")
    return layout
