"""Choosing valid times by run and lead, for verifying past forecasts."""

import numpy as np

from jma_config.values import SettingsError, format_duration
from jma_ingest.query.timeline import Timeline
from jma_ingest.stores.layout.by_run import leads_of
from jma_ingest.stores.reading.values import Times


def spans_of_runs(
    timeline: Timeline,
    every_run: bool,
    bounds: tuple[int | None, int | None],
    leads: tuple[int, int] | None,
    total: int | None,
) -> list[tuple[Timeline, Times]]:
    """Oldest first, and without the runs that have none of those times."""
    if timeline.run is None:
        raise SettingsError(
            "`--run all` and `--lead` need a store of runs, not an observation or a _latest view"
        )
    first, last = (
        default if bound is None else bound for bound, default in zip(bounds, (-(2**62), 2**62), strict=True)
    )
    held_leads = leads_of(timeline.layout)
    shortest, longest = leads or (held_leads[0], held_leads[-1])
    runs = timeline.arrived if every_run else np.array([timeline.run])
    spans = []
    for run in runs[(runs + longest >= first) & (runs + shortest <= last)].tolist():
        one = timeline.at_run(run)
        start, end = max(first, run + shortest), min(last, run + longest)
        if leads and total:  # periods then end at the one lead, or count from the run
            ends = np.arange(run + (shortest if shortest == longest else total), run + longest + 1, total)
            moments = ends[(max(start, one.times[0]) <= ends) & (ends <= min(end, one.times[-1]))]
        else:
            moments = one.within(start, end, total)
        spans += [(one, moments)] * bool(moments.size)
    if not spans:
        held = " to ".join(map(format_duration, (held_leads[0], held_leads[-1])))
        raise SettingsError(
            f"no run has a time in that span at those leads; the store's leads run from {held}"
        )
    return spans
