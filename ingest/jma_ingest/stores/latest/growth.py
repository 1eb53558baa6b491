"""Work out the layout that a `_latest` view needs for its store of runs."""

import math
import uuid
from collections.abc import Iterable
from dataclasses import replace

from jma_ingest.errors import MisfitError
from jma_ingest.stores.latest.layout import LatestLayout
from jma_ingest.stores.layout.axis import TimeAxis, covering
from jma_ingest.stores.layout.base import TOTAL, Layout
from jma_ingest.stores.runs.layout import RunsLayout
from jma_ingest.stores.writing.growth import joined


def latest_layout(
    stored: Layout | None, runs: RunsLayout, slots: Iterable[tuple[int, int | None]]
) -> LatestLayout:
    """Return the view's layout with room for `slots`, each of which is a run and a lead.

    The view starts with the earliest run, whichever of that run's files comes first.
    """
    moments: set[int] = set()
    for run, lead in slots:
        moments.update((run, run + (lead or 0)))
    wanted = _empty_view(runs, start=min(*moments, runs.time.start))
    if stored is None:
        stored = wanted
    if not isinstance(stored, LatestLayout) or not stored.is_shaped_like(wanted):
        raise MisfitError(
            "the view by valid time was created with another format, grid, members or levels; delete it too"
        )
    if stored.pruned_before and runs.pruned_before and stored.pruned_before > runs.pruned_before:
        # Release 0.2 could prune a view so far ahead that it refused the runs which came afterwards.
        stored = replace(stored, pruned_before=runs.pruned_before)
    axis = _subdivided(stored.time, math.gcd(stored.time.step, wanted.time.step))
    unpruned = {time for time in moments if not stored.is_pruned(time)}
    return joined(stored, wanted, covering(axis, unpruned))


def _subdivided(axis: TimeAxis, step: int) -> TimeAxis:
    """Return an axis over the same span with another step, which must divide the present one."""
    intervals = (axis.length - 1) * (axis.step // step)
    return TimeAxis(axis.start, step, max(intervals + 1, 0))


def _empty_view(runs: RunsLayout, start: int) -> LatestLayout:
    """Return the layout of a new view. It leaves out the running total, which means nothing across runs."""
    return LatestLayout(
        id=uuid.uuid4().hex,
        title=f"{runs.title}: the newest run for each valid time",
        time=TimeAxis(start, math.gcd(runs.time.step, *runs.leads), 0),
        variables={name: variable for name, variable in runs.variables.items() if name != TOTAL},
        chosen_variables=runs.chosen_variables,
        synthetic=runs.synthetic,
        version=runs.version,
        geometry=runs.geometry,
        earth=runs.earth,
        elements=tuple(name for name in runs.elements if name != TOTAL),
    )
