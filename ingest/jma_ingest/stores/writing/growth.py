"""How a store's layout must grow to take an update. Pure: nothing is read or written here."""

import math
import uuid
from collections.abc import Iterable
from typing import NamedTuple, Self

from jma_ingest import limits
from jma_ingest.errors import LimitError, MisfitError
from jma_ingest.stores.layout.arrays import RESERVED_NAMES, arrays_of, period_table
from jma_ingest.stores.layout.axis import TimeAxis, check_on_axis, covering
from jma_ingest.stores.layout.base import TOTAL, Layout, Variable
from jma_ingest.stores.writing.update import Update


def grown(stored: Layout | None, update: Update) -> Layout:
    """Raises MisfitError or LimitError if the store cannot take the update."""
    wanted = update.layout
    if stored is None:
        return _checked(wanted.model_copy(update={"id": uuid.uuid4().hex}))
    if (stored.kind, stored.geometry) != (wanted.kind, wanted.geometry):
        raise MisfitError(f"{update.store} was created with another kind, grid, members or levels")
    slot_times = {time for time, _ in update.slots()}
    for time in slot_times:
        check_on_axis(update.store, stored.time, time)
    for name in wanted.variables.keys() & stored.variables.keys():
        _check_same_variable(update.store, name, stored.variables[name], wanted.variables[name])
    return _joined(stored, wanted, covering(stored.time, slot_times))


def latest_layout(stored: Layout | None, runs: Layout, slots: Iterable[tuple[int, int | None]]) -> Layout:
    """The view by valid time starts with the earliest run, whichever file of it comes first."""
    moments = {time + offset for time, lead in slots for offset in (0, lead or 0)}
    variables = {name: variable for name, variable in runs.variables.items() if name != TOTAL}
    start = min(*moments, runs.time.start)
    wanted = runs.model_copy(
        update={
            "id": uuid.uuid4().hex,
            "kind": "latest",
            "title": f"{runs.title}: the newest run for each valid time",
            "time": TimeAxis(start, math.gcd(runs.time.step, *runs.leads), 0),
            "leads": (),
            "rain_steps": (),
            "variables": variables,
            "elements": tuple(name for name in runs.elements if name != TOTAL),
            "labels": {},
            "status": (),
            "has_latest": False,
            "pruned_before": None,
        }
    )
    stored = stored or wanted
    if stored.geometry != wanted.geometry:
        raise MisfitError(
            "the view by valid time was created with another format, grid, members or levels; delete it too"
        )
    if stored.pruned_before and runs.pruned_before and stored.pruned_before > runs.pruned_before:
        # Release 0.2 could prune a view so far ahead that it refused the runs which came afterwards.
        stored = stored.model_copy(update={"pruned_before": runs.pruned_before})
    old = stored.time
    step = math.gcd(old.step, wanted.time.step)
    finer = TimeAxis(old.start, step, max((old.length - 1) * (old.step // step) + 1, 0))
    return _joined(stored, wanted, covering(finer, {time for time in moments if not stored.is_pruned(time)}))


def with_headroom(stored: Layout, layout: Layout) -> Layout:
    """Start earlier than need be, so that a backfill of n files, newest first, moves the axis log n times."""
    if layout.time.start >= stored.time.start:
        return layout
    headroom = min(stored.time.length // 2, limits.TIME_STEPS - layout.time.length) * layout.time.step
    return layout.model_copy(update={"time": covering(layout.time, [layout.time.start - headroom])})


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


def _joined(stored: Layout, wanted: Layout, axis: TimeAxis) -> Layout:
    changes = {
        "time": axis,
        "leads": tuple(sorted({*stored.leads, *wanted.leads})),
        "rain_steps": wanted.rain_steps or stored.rain_steps,
        "variables": wanted.variables
        | {
            name: _commented(variable, wanted.variables.get(name))
            for name, variable in stored.variables.items()
        },
        "elements": tuple(dict.fromkeys(stored.elements + wanted.elements)),
        "labels": wanted.labels | stored.labels,
        "status": tuple(dict.fromkeys(stored.status + wanted.status)),
        "synthetic": stored.synthetic or wanted.synthetic,
    }
    layout = stored.model_copy(update=changes)
    return _checked(layout, names_too=layout.variables.keys() != stored.variables.keys())


def _commented(stored: Variable, wanted: Variable | None) -> Variable:
    """What the catalog has learnt about a variable's meaning also reaches the stores that have it."""
    comment = wanted.attributes.get("comment") if wanted else None
    if comment is None or comment == stored.attributes.get("comment"):
        return stored
    return stored.model_copy(update={"attributes": stored.attributes | {"comment": comment}})


def _checked(layout: Layout, names_too: bool = True) -> Layout:
    sizes = {
        "time steps": (layout.time.length, limits.TIME_STEPS),
        "lead times": (len(layout.leads), limits.LEADS),
        "variables": (len(layout.variables), limits.VARIABLES),
    }
    for what, (size, most) in sizes.items():
        if size > most:
            raise LimitError(f"the store would have more than {most:,} {what}")
    if names_too:
        reserved = RESERVED_NAMES | arrays_of(layout.model_copy(update={"variables": {}})).keys()
        reserved |= {period_table(name) for name, variable in layout.variables.items() if variable.has_period}
        if taken := reserved & layout.variables.keys():
            raise MisfitError(f"a variable cannot be called {min(taken)}; give its parameter another name")
    return layout
