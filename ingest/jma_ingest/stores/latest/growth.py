"""Working out the layout that a `_latest` view needs for its store of runs."""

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
    moments = {run + offset for run, lead in slots for offset in (0, lead or 0)}
    wanted = _empty_view(runs, start=min(*moments, runs.time.start))
    stored = stored or wanted
    if not isinstance(stored, LatestLayout) or not stored.is_shaped_like(wanted):
        raise MisfitError(
            "the view by valid time was created with another format, grid, members or levels; delete it too"
        )
    if stored.pruned_before and runs.pruned_before and stored.pruned_before > runs.pruned_before:
        # Release 0.2 could prune a view so far ahead that it refused the runs which came afterwards.
        stored = replace(stored, pruned_before=runs.pruned_before)
    old = stored.time
    step = math.gcd(old.step, wanted.time.step)
    finer = TimeAxis(old.start, step, max((old.length - 1) * (old.step // step) + 1, 0))
    return joined(stored, wanted, covering(finer, {time for time in moments if not stored.is_pruned(time)}))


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
