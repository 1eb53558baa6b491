"""Check the variables, levels, members and statistics of a query against what its stores have."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from jma_config.values import SettingsError, format_duration
from jma_ingest.query.ensemble import Statistic
from jma_ingest.query.options import Query
from jma_ingest.query.quantities import RATE, Quantity, rain_variable
from jma_ingest.query.timeline import Timeline
from jma_ingest.stores.layout.base import RAIN


def choose_quantities(timelines: Sequence[Timeline], query: Query) -> list[Quantity]:
    """Return the quantities that were asked for: by default, all that the stores have in common."""
    found = _totals(timelines, query) if query.periods else _variables(timelines, query.var, query.level)
    return [replace(quantity, familiar=query.units == "familiar") for quantity in found]


def choose_one_quantity(timelines: Sequence[Timeline], query: Query) -> Quantity:
    """Return the one quantity that was asked for: by default the rain, or the only variable."""
    rains = {rain_variable(timeline.variables) for timeline in timelines}
    if not (query.var or query.periods) and len(rains) == 1 and None not in rains:
        query = query.model_copy(update={"var": tuple(rains)})  # This spares checking it all again.
    found = choose_quantities(timelines, query)
    if len({quantity.variable for quantity in found}) > 1:
        raise SettingsError(f"choose a --var: {', '.join(sorted(timelines[0].variables))}")
    if len(found) > 1:
        raise SettingsError(f"choose a --level: {_listed(timelines[0].geometry.levels)}")
    return found[0]


def _variables(
    timelines: Sequence[Timeline], names: Sequence[str], levels: Sequence[float]
) -> list[Quantity]:
    first = timelines[0]
    if not names:
        names = [
            name for name in sorted(first.layout.variables) if all(name in t.variables for t in timelines)
        ]
        if not names:
            raise SettingsError("the stores have no variable in common; to join their rain, give --sum")
    for timeline in timelines:
        store = _subject(timeline, timelines)
        if unknown := [name for name in names if name not in timeline.variables]:
            raise SettingsError(_no_such_variable(unknown[0], store, timeline.variables))
        if absent := [level for level in levels if level not in timeline.geometry.levels]:
            held = _listed(timeline.geometry.levels) or "none"
            raise SettingsError(f"no level {absent[0]:g} hPa; {store} has {held}")
    shared_levels = [one for one in first.geometry.levels if all(one in t.geometry.levels for t in timelines)]
    quantities = []
    for name in dict.fromkeys(names):
        variables = [timeline.variables[name] for timeline in timelines]
        if len({(one.on_levels, one.attributes.get("units")) for one in variables}) > 1:
            raise SettingsError(
                f"the stores differ in the units or the levels of {name}; leave it out of --var"
            )
        if not variables[0].on_levels:
            quantities.append(Quantity(name))
        elif not shared_levels:
            raise SettingsError(f"the stores have no level of {name} in common; leave it out of --var")
        else:
            quantities += [Quantity(name, level) for level in dict.fromkeys(levels or shared_levels)]
    return quantities


def _totals(timelines: Sequence[Timeline], query: Query) -> list[Quantity]:
    """Return the totals of rain. Raise SettingsError if the stores' steps cannot make them."""
    rains = []
    steps: set[int] = set()
    for timeline in timelines:
        if (rain := rain_variable(timeline.variables)) is None:
            store = _subject(timeline, timelines)
            raise SettingsError(f"--sum totals {RAIN} or {RATE}, and {store} has neither")
        rains.append(rain)
        steps |= timeline.recent_periods(rain)
    if set(query.var) - set(rains):
        raise SettingsError(f"--sum totals {RAIN} or {RATE}, and so cannot take another --var")
    for period in query.periods:
        if isinstance(period, int) and steps and all(period % step for step in steps):
            listed = " or ".join(map(format_duration, sorted(steps)))
            raise SettingsError(f"--sum must be a multiple of {listed}, the period that each value covers")
    if query.stride and all(query.stride % timeline.step for timeline in timelines):
        step = format_duration(min(timeline.step for timeline in timelines))
        raise SettingsError(f"--every must be a multiple of {step}, the step from one time to the next")
    return [Quantity(rains[0], total=period) for period in query.periods]


def choose_members(timelines: Sequence[Timeline], wanted: Sequence[int]) -> tuple[int, ...]:
    """Return the members that were asked for, in order. There are none unless a store is an ensemble."""
    ensembles = [timeline for timeline in timelines if timeline.geometry.members] or [timelines[0]]
    chosen = wanted or ensembles[0].geometry.members
    for timeline in ensembles:
        held = timeline.geometry.members
        if unknown := [member for member in chosen if member not in held]:
            extent = f"{held[0]} to {held[-1]}" if held else "none"
            remedy = "" if wanted else "; name those that all the stores have with --member"
            raise SettingsError(
                f"no member {unknown[0]}; {_subject(timeline, timelines)} has {extent}{remedy}"
            )
    return tuple(member for member in ensembles[0].geometry.members if member in chosen)


def choose_statistics(query: Query, is_ensemble: bool) -> tuple[Statistic, ...]:
    """Return the statistics that were asked for. Without members, the mean is the value itself."""
    if is_ensemble:
        return query.statistics
    if others := [statistic for statistic in query.statistics if statistic.kind != "mean"]:
        raise SettingsError(f"--{others[0].kind} needs an ensemble")
    return ()


def check_direction(name: str, query: Query) -> None:
    """Raise SettingsError if the query would put the values of a direction in order."""
    if query.peak or query.percentile:
        option = "--peak" if query.peak else "--percentile"
        raise SettingsError(f"{name} is a direction, which has no {option}; choose others with --var")


def _subject(timeline: Timeline, timelines: Sequence[Timeline]) -> str:
    """Return the words by which a message names a store."""
    return "the store" if len(timelines) == 1 else timeline.location


def _listed(levels: Sequence[float]) -> str:
    return ", ".join(f"{level:g}" for level in levels)


def _no_such_variable(name: str, store: str, stored: Collection[str]) -> str:
    message = f"no variable {name}; {store} has {', '.join(sorted(stored))}"
    if "," in name:
        return f"{message}; for several, repeat --var"
    if name == RAIN and RATE in stored:
        return f"{message}; for millimetres, leave out --var and give --sum 1h"
    return message
