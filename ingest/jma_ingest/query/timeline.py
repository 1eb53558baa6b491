"""Find out which valid times a store has. Of a store of runs, a timeline shows one run."""

import logging
import math
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jma_config.values import SettingsError
from jma_ingest.backends.http_location import without_login
from jma_ingest.errors import StoreError
from jma_ingest.query.derived import with_wind
from jma_ingest.query.options import Query
from jma_ingest.query.sources import Reading, Source, read_each
from jma_ingest.stores.latest.layout import LatestLayout
from jma_ingest.stores.latest.reading import supplied_times
from jma_ingest.stores.layout.gridded import GriddedLayout
from jma_ingest.stores.reading.consistent import NO_SPAN, open_consistently, read_consistently
from jma_ingest.stores.reading.lost_chunks import check_nothing_lost_after
from jma_ingest.stores.reading.reader import AnyReader, GriddedReader
from jma_ingest.stores.reading.values import Times
from jma_ingest.stores.runs.layout import RunsLayout
from jma_ingest.stores.runs.reading import RunsReader, valid_times_of_run

log = logging.getLogger(__name__)

_SAMPLED_TIMES = 500
"""At most this many times are looked at to learn a store's steps and periods."""
_TIMES_AT_ONCE = 4096

OpenStore = Callable[[str], AnyReader]
"""This opens the store that a query names."""


class Timeline:
    """A timeline has every time step from a store's first to its last, whether or not it was delivered."""

    def __init__(self, location: str, query: Query, open_store: OpenStore = open_consistently) -> None:
        self.location = without_login(location)
        self._query = query
        self.run: int | None = None
        reader = open_store(location).of_kind(GriddedLayout)
        if reader is None:
            raise SettingsError(f"{self.location} is by region and has no grid; read it with xarray")
        self.reader = reader
        self.times = read_consistently(reader, NO_SPAN, self._find_times)
        self.layout = self.reader.layout
        self.geometry = self.layout.geometry
        self.variables = with_wind(self.layout.variables)

    @property
    def source(self) -> Source:
        return Source(self.reader, self.run)

    @property
    def step(self) -> int:
        """Return the longest step that leads from the first time to all the others."""
        offsets = self.times[:_SAMPLED_TIMES] - self.times[0]
        return math.gcd(*offsets.tolist()) or self.layout.time.step

    @property
    def _status_command(self) -> str:
        where = ", run on the server," if self.reader.storage.is_web_server else ""
        return f"`jma-ingest status`{where}"

    def is_on_a_step(self, time: int) -> bool:
        """Say whether a time would be one of the timeline's, if that went on for ever."""
        return bool((time - self.times[0]) % self.step == 0)

    def at_run(self, run: int) -> "Timeline":
        """Return the timeline of another run of the same store, which must be a store of runs."""
        runs = self.reader.of_kind(RunsLayout)
        assert runs
        other = copy(self)
        other.run = run
        other.times = read_consistently(runs, NO_SPAN, lambda runs: valid_times_of_run(runs, run))
        return other

    def recent_periods(self, variable: str) -> set[int]:
        """Return the lengths of the intervals that the variable's newest values cover."""
        periods = self._look(self.times[-_SAMPLED_TIMES:], lambda reading, at: reading.periods(variable, at))
        return set(periods.tolist()) - {0}

    def intervals(self, variable: str, most: int | None = None) -> tuple[Times, Times]:
        """Return the starts and the ends of the intervals for which a variable was delivered.

        A value at an instant starts where it ends. With `most`, only that many of the first times count.
        """
        times = self.times[:most]
        periods = self._look(
            times, lambda reading, at: np.where(reading.has(variable, at), reading.periods(variable, at), -1)
        )
        return (times - periods)[periods >= 0], times[periods >= 0]

    def last_delivered(self, variables: Sequence[str], end: int, count: int) -> Times:
        """Return the last `count` times up to `end` for which any of these variables was delivered."""
        times = self.times if self.run is not None else self.arrived
        times = times[times <= end]

        def has_any(reading: Reading, at: Times) -> NDArray[np.bool_]:
            return np.asarray(np.any([reading.has(variable, at) for variable in variables], axis=0))

        found = times[:0]
        while times.size and found.size < count:
            times, newest = times[:-_TIMES_AT_ONCE], times[-_TIMES_AT_ONCE:]
            found = np.concatenate([newest[self._look(newest, has_any) > 0], found])
        return found[-count:]

    def first_interval(self, variable: str) -> tuple[int, int]:
        """Return the start and the end of a variable's first interval, or the first time if none is near."""
        for most in (3, _SAMPLED_TIMES):  # It is nearly always among the first few.
            starts, ends = self.intervals(variable, most)
            if ends.size:
                return int(starts[0]), int(ends[0])
        return int(self.times[0]), int(self.times[0])

    def _look(self, times: Times, look: Callable[[Reading, Times], NDArray[Any]]) -> Times:
        """Return a number for each time, from a consistent read of the store's tables."""
        found = np.empty(times.size, np.int64)
        read_each([self.source], times, times, lambda seen, some: found.put(some, look(seen[0], times[some])))
        return found

    def warn_if_run_is_partial(self) -> None:
        """Warn if the timeline shows a run that is not complete, and name the newest one that is."""
        runs = self.reader.of_kind(RunsLayout)
        if runs is None or self.run is None:
            return
        try:
            complete = self._newest_complete_run(runs, reads_shards=False)
        except StoreError as error:  # The values that were asked for may be sound all the same.
            log.warning("cannot tell whether the newest run is complete: %s", error)
            return
        newest = f"the newest run, of {self._query.time_text(self.run)},"
        if complete is None:
            log.warning("%s is not complete as far as is known; %s says more", newest, self._status_command)
        elif complete != self.run:
            log.warning(
                "%s is not complete; `--run complete` gives that of %s",
                newest,
                self._query.time_text(complete),
            )

    def _find_times(self, reader: GriddedReader) -> Times:
        """Return the valid times that the timeline has, and decide which run it shows."""
        self.reader = reader
        arrived = reader.arrived()
        check_nothing_lost_after(reader, arrived)
        if latest := reader.of_kind(LatestLayout):
            arrived = np.union1d(arrived, supplied_times(latest))
        self.arrived = arrived
        if not arrived.size:
            raise SettingsError(f"{self.location} is empty")
        runs = reader.of_kind(RunsLayout)
        if runs is None:
            return np.arange(int(arrived[0]), int(arrived[-1]) + 1, reader.layout.time.step)
        self.run = self._chosen_run(runs)
        return valid_times_of_run(runs, self.run)

    def _chosen_run(self, runs: RunsReader) -> int:
        """Return the run that the query asks for, which by default is the newest."""
        newest = int(self.arrived[-1])
        if self._query.complete_run:
            if (complete := self._newest_complete_run(runs, reads_shards=True)) is None:
                raise SettingsError(
                    f"{self.location} has no complete run; {self._status_command} says what the newest lacks"
                )
            return complete
        if (moment := self._query.moments.get("run")) is None:
            return newest
        run = moment.time(newest)
        if moment.anchor == "now" and run >= self.arrived[0]:
            return int(self.arrived[self.arrived <= run][-1])
        if run not in self.arrived:
            raise SettingsError(
                f"no run of {self._query.time_text(run)}; the newest is {self._query.time_text(newest)}"
            )
        return run

    def _newest_complete_run(self, runs: RunsReader, *, reads_shards: bool) -> int | None:
        # This brings in the settings and the catalog, which a query of radar does not need.
        from jma_ingest.query.complete_runs import newest_complete_run

        return newest_complete_run(runs, self.arrived, reads_shards=reads_shards)
