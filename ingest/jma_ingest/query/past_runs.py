"""Choose valid times by run and lead, for verifying past forecasts."""

import numpy as np

from jma_config.values import SettingsError, format_duration
from jma_ingest.query.timeline import Timeline
from jma_ingest.stores.layout.by_run import leads_of
from jma_ingest.stores.reading.values import Times

_UNBOUNDED = 2**62


def spans_of_runs(
    timeline: Timeline,
    every_run: bool,
    bounds: tuple[int | None, int | None],
    leads: tuple[int, int] | None,
    total: int | None,
) -> list[tuple[Timeline, Times]]:
    """Return the timeline of each chosen run with its chosen valid times, oldest run first.

    `bounds` are the first and last valid time, and `leads` the shortest and longest lead. With `total`, the
    times are the ends of periods of that length. A run that has none of the times is left out.
    """
    if timeline.run is None:
        raise SettingsError(
            "`--run all` and `--lead` need a store of runs, not an observation or a _latest view"
        )
    first, last = bounds
    if first is None:
        first = -_UNBOUNDED
    if last is None:
        last = _UNBOUNDED
    held_leads = leads_of(timeline.layout)
    shortest, longest = leads or (held_leads[0], held_leads[-1])
    runs = timeline.arrived if every_run else np.array([timeline.run])
    spans = []
    for run in runs[(runs + longest >= first) & (runs + shortest <= last)].tolist():
        one = timeline.at_run(run)
        start, end = max(first, run + shortest), min(last, run + longest)
        if leads and total:  # Periods end at the lead if only one is given, and otherwise count from the run.
            ends = np.arange(run + (shortest if shortest == longest else total), run + longest + 1, total)
            moments = ends[(max(start, one.times[0]) <= ends) & (ends <= min(end, one.times[-1]))]
        else:
            moments = one.within(start, end, total)
        if moments.size:
            spans.append((one, moments))
    if not spans:
        held = " to ".join(map(format_duration, (held_leads[0], held_leads[-1])))
        raise SettingsError(
            f"no run has a time in that span at those leads; the store's leads run from {held}"
        )
    return spans
