"""Check a query against its stores, and plan the answer: its rows, and the outputs that each row has."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from jma_config.values import SettingsError
from jma_ingest import times
from jma_ingest.backends import Storage
from jma_ingest.errors import TooCostlyError
from jma_ingest.query import fields
from jma_ingest.query.ensemble import Statistic
from jma_ingest.query.moments import local
from jma_ingest.query.options import Query
from jma_ingest.query.quantities import Output, Quantity
from jma_ingest.query.rows import Rows
from jma_ingest.query.scheduling import UNBOUNDED, Scheduler
from jma_ingest.query.timeline import OpenStore, Timeline
from jma_ingest.stores.layout.base import NEWEST_COMPLETE_RUN, Variable
from jma_ingest.stores.layout.by_run import leads_of
from jma_ingest.stores.layout.gridded import GriddedLayout
from jma_ingest.stores.reading.consistent import open_consistently
from jma_ingest.zarr_io.array import Attributes

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Question:
    """A question is a query as the stores have made it definite: it says what each row holds.

    It is small, and can be sent to another process.
    """

    query: Query
    layouts: tuple[GriddedLayout, ...]
    variables: Mapping[str, Variable]
    """These are the first store's variables, with the winds that can be derived from them."""
    quantities: tuple[Quantity, ...]
    members: tuple[int, ...]
    """These members were chosen. There are none unless a store is an ensemble."""
    statistics: tuple[Statistic, ...]

    @cached_property
    def outputs(self) -> list[Output]:
        return [output for quantity in self.quantities for output in self.outputs_of(quantity)]

    def outputs_of(self, quantity: Quantity) -> list[Output]:
        """Return a quantity's outputs: its values or their statistics, then any times, then any covers."""
        is_peak, by_member = bool(self.query.peak), bool(self.members) and not self.statistics
        outputs = [Output(quantity, "value", is_peak, one, by_member) for one in self.statistics or [None]]
        if is_peak and not self.statistics:
            outputs.append(Output(quantity, "time", is_peak, by_member=by_member))
        if self.query.allow_missing is not None:
            outputs.append(Output(quantity, "cover", is_peak, by_member=by_member))
        return outputs

    def is_direction(self, quantity: Quantity) -> bool:
        return quantity.attributes(self.variables).get("units") == "degree"

    @property
    def levels(self) -> list[float]:
        """Return the levels as asked for if they rise, or else falling, since CF allows no other order."""
        asked = list(dict.fromkeys(one.level for one in self.quantities if one.level is not None))
        return asked if asked == sorted(asked) else sorted(asked, reverse=True)

    @property
    def has_one_grid(self) -> bool:
        return len({(layout.geometry.grid, layout.geometry.window) for layout in self.layouts}) == 1


@dataclass(frozen=True)
class Plan:
    """A plan has a question and the rows for which to answer it. No value has been read yet."""

    question: Question
    row_sets: tuple[Rows, ...]
    """With `--run all`, each run has rows of its own, and the oldest run is first. Otherwise there is one."""
    source_names: tuple[str, ...]
    """If several stores are joined, the answer calls them by these names. Otherwise there are none."""
    last_time: int
    """This is the last valid time that any of the stores has."""

    @property
    def source_labels(self) -> list[str]:
        """Return the list in which a source's number finds its name, and NO_SOURCE finds an empty text."""
        return [*self.source_names, ""]

    def through(self, storage: Storage) -> "Plan":
        """Return the same plan, to be read through another storage that has the same stores."""
        row_sets = (
            replace(rows, sources=tuple(source.through(storage) for source in rows.sources))
            for rows in self.row_sets
        )
        return replace(self, row_sets=tuple(row_sets))

    @property
    def attributes(self) -> Attributes:
        """Return the attributes of the answer as a whole."""
        layouts = self.question.layouts
        # Generated data must never pass for real data, so a generated store speaks for the whole.
        attributes = next((one for one in layouts if one.synthetic), layouts[0]).root_attributes()
        del attributes["format_version"]
        attributes.pop(NEWEST_COMPLETE_RUN, None)
        attributes["title"] = "; ".join(dict.fromkeys(layout.title for layout in layouts))
        run = self.row_sets[0].run
        if run is not None and not self.question.query.every_run:
            attributes["forecast_reference_time"] = times.iso(run)
        return attributes


def plan_query(
    locations: Sequence[str],
    query: Query,
    *,
    one_quantity: bool = False,
    open_store: OpenStore = open_consistently,
    most_runs: int | None = None,
) -> Plan:
    """Plan the answer from the stores at these paths, or raise a SettingsError that says what is amiss.

    With `one_quantity`, as for a picture, the default is the rain and not every variable. Each run takes a
    while to plan, so a query of more than `most_runs` raises TooCostlyError first.
    """
    timelines = _open(locations, query, open_store)
    if one_quantity:
        quantities = [fields.choose_one_quantity(timelines, query)]
    else:
        quantities = fields.choose_quantities(timelines, query)
    members = fields.choose_members(timelines, query.member)
    question = Question(
        query,
        tuple(timeline.layout for timeline in timelines),
        timelines[0].variables,
        tuple(quantities),
        members,
        fields.choose_statistics(query, is_ensemble=bool(members)),
    )
    for quantity in filter(question.is_direction, quantities):
        fields.check_direction(quantity.variable, query)

    if query.every_run:
        row_sets = _rows_of_every_run(timelines[0], query, quantities, most_runs)
    else:
        scheduler = Scheduler(timelines, query, quantities, latest=int(timelines[0].times[-1]))
        if (rows := scheduler.rows()) is None:
            raise SettingsError(scheduler.why_no_rows())
        row_sets = [rows]
    _warn_unless_days_end_at_midnight(query, row_sets[0])
    last_time = max(int(timeline.times[-1]) for timeline in timelines)
    return Plan(question, tuple(row_sets), _source_names(timelines), last_time)


def _open(locations: Sequence[str], query: Query, open_store: OpenStore) -> list[Timeline]:
    """Open the stores, and check that they have runs if the query needs some."""
    if not locations:
        raise SettingsError("give at least one store")
    by_run = query.every_run or query.leads
    if by_run and len(locations) > 1:
        option = "--run all" if query.every_run else "--lead"
        raise SettingsError(f"{option} reads the runs of one store, and so cannot join several")
    timelines = [Timeline(location, query, open_store) for location in locations]
    if all(timeline.run is None for timeline in timelines):
        if by_run:
            raise SettingsError(
                "`--run all` and `--lead` need a store of runs, not an observation or a _latest view"
            )
        if query.run is not None:
            raise SettingsError(f"{timelines[0].location} has no runs to choose from")
    if query.run is None:
        for timeline in timelines:
            timeline.warn_if_run_is_partial()
    return timelines


def _rows_of_every_run(
    timeline: Timeline, query: Query, quantities: Sequence[Quantity], most_runs: int | None
) -> list[Rows]:
    """Return the rows of each run that has some, oldest run first."""
    latest = int(timeline.times[-1])
    given = {name: moment.time(latest) for name, moment in query.moments.items()}
    leads = leads_of(timeline.layout)
    shortest, longest = query.leads or (leads[0], leads[-1])
    first, last = given.get("start", -UNBOUNDED), given.get("end", UNBOUNDED)
    if "time" in given:
        first, last = given["time"] - times.DAY, given["time"]  # `now` may yet be rounded down.
    if query.has_long_periods:
        first -= 366 * times.DAY  # Such a period may end long after the run does.
    runs = timeline.arrived
    in_reach = runs[(runs + longest >= first) & (runs + shortest <= last)].tolist()
    if most_runs is not None and len(in_reach) > most_runs:
        raise TooCostlyError(
            f"the query is of {len(in_reach):,} runs, and at most {most_runs:,} are allowed; "
            "narrow it with --from and --to"
        )
    found = [Scheduler([timeline.at_run(run)], query, quantities, latest).rows() for run in in_reach]
    if not any(found):
        raise SettingsError(
            f"no run has a row at those leads and times; the runs are those of {query.time_text(runs[0])} to "
            f"{query.time_text(runs[-1])}, and the newest reaches {query.time_text(latest)}"
        )
    return list(filter(None, found))


def _warn_unless_days_end_at_midnight(query: Query, rows: Rows) -> None:
    """Warn if totals of whole days cannot end at local midnight, because no time step does."""
    if query.time or query.stride or query.leads or (query.start and query.start == query.end):
        return
    for quantity, schedule in rows.schedules.items():
        if isinstance(quantity.total, int) and quantity.total % times.DAY == 0 and schedule.samples.ends.size:
            end = local(schedule.samples.ends[0], query.zone)
            if (end.hour, end.minute) != (0, 0):
                log.warning("no time step ends at midnight in that zone, so days end at %s", f"{end:%H:%M}")
                return


def _source_names(timelines: Sequence[Timeline]) -> tuple[str, ...]:
    """Return the names of joined stores, or their paths if two have the same name."""
    if len(timelines) == 1:
        return ()
    names = tuple(timeline.reader.store for timeline in timelines)
    return names if len(set(names)) == len(names) else tuple(timeline.location for timeline in timelines)
