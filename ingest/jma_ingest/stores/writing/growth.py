"""Work out how a store's layout must grow to take an update. Nothing is read or written here."""

import uuid
from dataclasses import replace
from typing import NamedTuple, Self

from jma_ingest import limits
from jma_ingest.errors import LimitError, MisfitError
from jma_ingest.stores.layout.arrays import period_table
from jma_ingest.stores.layout.axis import TimeAxis, check_on_axis, covering
from jma_ingest.stores.layout.base import FIRST_PERIODS, PROCESSING, AnyLayout, Layout, Variable
from jma_ingest.stores.layout.by_run import leads_of
from jma_ingest.stores.layout.periods import intruding_lengths, periods_in
from jma_ingest.stores.writing.update import Update
from jma_ingest.zarr_io.array import Attributes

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
    """Return the layout that a store needs for an update, or raise MisfitError or LimitError."""
    wanted = update.layout
    if stored is None:
        _check_limits(wanted)
        _check_names(wanted)
        return replace(wanted, id=uuid.uuid4().hex)
    if not stored.is_shaped_like(wanted):
        raise MisfitError(f"{update.store} was created with another kind, grid, members or levels")
    slot_times = {time for time, _ in update.times_and_leads()}
    for time in slot_times:
        check_on_axis(update.store, stored.time, time)
    for name in wanted.variables.keys() & stored.variables.keys():
        _check_same_variable(update.store, name, stored.variables[name], wanted.variables[name])
    _check_same_labels(update.store, stored, wanted)
    return joined(stored, wanted, covering(stored.time, slot_times))


def _check_same_labels(store: str, stored: Layout, wanted: Layout) -> None:
    """Raise MisfitError if rows of guidance were placed by other labels than the store's fixed ones."""
    for dimension in sorted({name for variable in wanted.variables.values() for name in variable.dimensions}):
        if dimension in stored.labels and stored.labels[dimension] != wanted.labels[dimension]:
            raise MisfitError(f"{store} was created with other labels along `{dimension}`")


def joined(stored: AnyLayout, wanted: AnyLayout, axis: TimeAxis) -> AnyLayout:
    """Return a layout along `axis` that has all of both. Raise MisfitError or LimitError if it cannot."""
    layout = replace(stored.joined_with(wanted), time=axis)
    _check_limits(layout)
    if layout.variables.keys() != stored.variables.keys():
        _check_names(layout)
    return layout


def with_headroom(stored: Layout, layout: AnyLayout) -> AnyLayout:
    """Return the layout with a still earlier start, if it starts before the `stored` one.

    The headroom is up to half the stored length. So loading n old files, newest first, moves the axis only
    about log n times.
    """
    if layout.time.start >= stored.time.start:
        return layout
    headroom = min(stored.time.length // 2, limits.TIME_STEPS - layout.time.length) * layout.time.step
    return replace(layout, time=covering(layout.time, [layout.time.start - headroom]))


class _Nature(NamedTuple):
    """All the data that is stored under one variable's name must agree in these properties."""

    units: object
    on_levels: bool
    has_period: bool
    fixed_period: object

    @classmethod
    def of(cls, variable: Variable) -> Self:
        period = variable.attributes.get("period_seconds")
        fixed_period = period if period and not variable.has_period else None
        return cls(variable.attributes.get("units"), variable.on_levels, variable.has_period, fixed_period)

    def __str__(self) -> str:
        place = "on pressure levels" if self.on_levels else "on one surface"
        if self.has_period:
            period = "over a period"
        elif self.fixed_period:
            period = f"over {self.fixed_period} s"
        else:
            period = "with no period"
        return f"in {self.units}, {place}, {period}"


def _check_same_variable(store: str, name: str, stored: Variable, wanted: Variable) -> None:
    stored_nature = _Nature.of(stored)
    wanted_nature = _Nature.of(wanted)
    if stored_nature != wanted_nature:
        raise MisfitError(f"{name} is {wanted_nature}, but {store} has it {stored_nature}")
    if _notes_disagree(stored.attributes, wanted.attributes):
        # Both were planned before either was stored. The next plan sees that the name is taken.
        raise MisfitError(f"{name} has just been given to another quantity; load the file again")


def _notes_disagree(held: Attributes, offered: Attributes) -> bool:
    """Say whether two variables have notes of what they hold, and those are of different quantities."""
    if PROCESSING in held and offered.get(PROCESSING) not in (held[PROCESSING], None):
        return True
    if held.get(FIRST_PERIODS) == offered.get(FIRST_PERIODS):
        return False
    return bool(
        intruding_lengths(periods_in(held.get(FIRST_PERIODS)), periods_in(offered.get(FIRST_PERIODS)))
    )


def _check_limits(layout: Layout) -> None:
    """Raise LimitError if a store with this layout would be too large."""
    sizes = {
        "time steps": (layout.time.length, limits.TIME_STEPS),
        "lead times": (len(leads_of(layout)), limits.LEADS),
        "variables": (len(layout.variables), limits.VARIABLES),
    }
    for what, (size, most) in sizes.items():
        if size > most:
            raise LimitError(f"the store would have more than {most:,} {what}")


def _check_names(layout: Layout) -> None:
    """Raise MisfitError if a variable has a name that another of the store's arrays has, or may need."""
    reserved = _RESERVED_NAMES | replace(layout, variables={}).arrays().keys()
    reserved |= {period_table(name) for name, variable in layout.variables.items() if variable.has_period}
    if taken := reserved & layout.variables.keys():
        raise MisfitError(f"a variable cannot be called {min(taken)}; give its parameter another name")
