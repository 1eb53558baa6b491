"""Judge whether a run of a gridded forecast is complete.

Installations take different parts of JMA's feed, so no one list says what a run should have. The first of
these rules that applies decides:

1. The user's `reach` setting gives the last lead. The run needs all that the product lists up to it.
2. With at least three earlier runs at the same time of day, it needs what most of the last five have.
3. The catalog's own reach is used as in 1.

If none applies, the run is never called complete, because a false "complete" is worse than a late one.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jma_config.catalog import Product
from jma_config.reach import reach_of_run
from jma_ingest.errors import DamageError
from jma_ingest.stores.completeness.lacks import Judgement
from jma_ingest.stores.layout.base import RAIN, TOTAL
from jma_ingest.stores.runs.fields import (
    LEAD,
    MEMBER,
    Fields,
    delivered_variables,
    describe_lacks,
    fields_of,
    has_one_field_per_shard,
    in_most,
    possible_fields,
    without_holes,
)
from jma_ingest.stores.runs.layout import RunsLayout
from jma_ingest.stores.runs.reading import RunsReader, present_in_run
from jma_ingest.times import DAY

EARLIER_RUNS = 5
"""Two runs in seven of the global ensemble have gone further than the rest, and must not set the standard."""
_FEWEST_EARLIER_RUNS = 3
# Earlier runs are sought over this many steps of the axis, but within these numbers of days.
_STEPS_SEARCHED = 1024
_FEWEST_DAYS_SEARCHED, _MOST_DAYS_SEARCHED = 14, 120

ReadFields = Callable[[RunsReader, int], Fields]


class _Expectation(NamedTuple):
    """An expectation says what one run should have."""

    rule: str | None
    fields: Fields
    other_leads: Sequence[int] = ()
    other_variables: Sequence[str] = ()
    """The run needs these leads and variables too, but the store has no place for them yet."""

    def is_met_by(self, found: Fields) -> bool:
        if self.rule is None or self.other_leads or self.other_variables:
            return False
        return bool(self.fields.any()) and not (self.fields & ~found).any()


def is_run_complete(runs: RunsReader, product: Product | None, run: int) -> bool:
    """Say whether a run is complete. No shard is read while the tables show that something is lacking."""
    if not may_be_complete(runs, product, run):
        return False
    return has_one_field_per_shard(runs) or _has_all(runs, product, run, fields_of)


def may_be_complete(runs: RunsReader, product: Product | None, run: int) -> bool:
    """Say whether a run is complete as far as the store's tables show."""
    return _has_all(runs, product, run, possible_fields)


def _has_all(runs: RunsReader, product: Product | None, run: int, read: ReadFields) -> bool:
    found = read(runs, run)
    return _expectation(runs, product, run, found, read).is_met_by(found)


def judge_run(runs: RunsReader, product: Product | None, run: int) -> Judgement:
    """Say whether a run is complete, and what it lacks. Without a rule, only its holes are listed."""
    found = fields_of(runs, run)
    expected = _expectation(runs, product, run, found, fields_of)
    lacks = describe_lacks(
        runs.layout, expected.fields, found, expected.other_leads, expected.other_variables
    )
    return Judgement(expected.is_met_by(found), expected.rule, lacks)


def _expectation(
    runs: RunsReader, product: Product | None, run: int, found: Fields, read: ReadFields
) -> _Expectation:
    """Return what the first rule that applies expects of a run in which some fields have been `found`."""
    layout = runs.layout
    if product and (reach := reach_of_run(product.reach, run)) is not None:
        leads = [lead for lead in product.leads if lead <= reach]
        if not leads or reach > product.leads[-1]:  # The listed leads alone would end the run too soon.
            leads.append(reach)
        return _as_listed("reach", layout, product, leads, found)
    try:
        earlier = _earlier_runs(runs, run, product.every if product else None)
        if len(earlier) >= _FEWEST_EARLIER_RUNS:
            return _Expectation("earlier runs", in_most([read(runs, each) for each in earlier]))
    except DamageError:  # Damage to other runs must not keep this one's files out.
        return _Expectation(None, without_holes(layout, found))
    if product and (reach := reach_of_run(product.built_in_reach, run)) is not None:
        leads = [lead for lead in product.leads if lead <= reach]
        return _as_listed("catalog", layout, product, leads, found)
    return _Expectation(None, without_holes(layout, found))


def _earlier_runs(runs: RunsReader, run: int, every: int | None) -> list[int]:
    """Return the last few runs that came at the same time of day as this one.

    Runs less than `every` apart come in the same files, and so say nothing about each other.
    """
    axis = runs.layout.time
    days = min(max(_STEPS_SEARCHED * axis.step // DAY, _FEWEST_DAYS_SEARCHED), _MOST_DAYS_SEARCHED)
    earlier: list[int] = []
    for each in range(run - DAY, max(run - days * DAY, axis.start) - 1, -DAY):
        if run - each >= (every or 0) and axis.has(each) and present_in_run(runs, each).any():
            earlier.append(each)
            if len(earlier) == EARLIER_RUNS:
                break
    return earlier


def _as_listed(
    rule: str, layout: RunsLayout, product: Product, leads: Sequence[int], found: Fields
) -> _Expectation:
    """Expect these leads in every variable and member that the product lists and the store keeps."""
    names = delivered_variables(layout)
    listed = [name for name in product.variables if name in layout.elements and not layout.is_derived(name)]
    needed = listed or names
    members = set(product.members).intersection(product.sent_members or product.members)
    has_member = [member in members for member in layout.geometry.members] or [True]
    levels = _expected_levels(layout, product, needed, found)

    expected = np.zeros_like(found)
    for at, name in enumerate(names):
        if name in needed:
            own_leads = _leads_of_variable(layout, product, name, leads)
            has_lead = np.array([lead in own_leads for lead in layout.leads])
            expected[:, at] = has_lead[:, None, None] & levels[at, :, None] & has_member
    return _Expectation(
        rule,
        expected,
        other_leads=sorted(set(leads).difference(layout.leads)),
        other_variables=[
            name for name in needed if name not in names and _leads_of_variable(layout, product, name, leads)
        ],
    )


def _leads_of_variable(layout: RunsLayout, product: Product, name: str, leads: Sequence[int]) -> set[int]:
    """Return those of a run's leads at which a variable is sent. No period has passed at the run's start."""
    if (part := product.sent_only.get(name)) and part.leads:
        return set(leads).intersection(part.leads)
    variable = layout.variables.get(name)
    if name in (RAIN, TOTAL) or (variable and variable.has_period):
        return set(leads) - {0}
    return set(leads)


def _expected_levels(layout: RunsLayout, product: Product, needed: Sequence[str], found: Fields) -> Fields:
    """Return the levels that each delivered variable needs, as a mask by variable and level.

    JMA sends many variables on some levels only. So a variable needs the levels on which the run has it
    anywhere, and each level must have some variable. Where each level has a file of its own, that would
    overlook a file which is still on its way, so there a variable needs every level.
    """
    geometry, names = layout.geometry, delivered_variables(layout)
    is_aloft = np.array([layout.variables[name].on_levels for name in names])
    is_listed = np.array(
        [isinstance(product.levels, str) or level in product.levels for level in geometry.levels] or [True]
    )
    expected: Fields = np.asarray(found.any((LEAD, MEMBER))) & is_listed
    if geometry.shard_per_level:
        expected[:] = is_listed
    expected[~expected.any(axis=1)] = is_listed
    if set(needed).issuperset(product.variables):  # Otherwise a level may be only for variables left out.
        expected[:, is_listed & ~expected[is_aloft].any(axis=0)] = True
    for at, name in enumerate(names):
        if not is_aloft[at]:
            expected[at] = np.arange(is_listed.size) == 0
        elif (part := product.sent_only.get(name)) and part.levels:
            expected[at] = [level in part.levels for level in geometry.levels]
    return expected
