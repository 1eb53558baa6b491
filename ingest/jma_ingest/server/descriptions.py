"""Describe the stores for a visitor, as objects for JSON."""

import time
from typing import Any

import numpy as np
from fastapi import HTTPException

from jma_config.settings import Settings
from jma_config.values import SettingsError
from jma_ingest import grids, times
from jma_ingest.errors import BusyError, StorageError, StoreError
from jma_ingest.operations.status.summary import read_store_statuses
from jma_ingest.output.pictures.classes import meanings_of
from jma_ingest.query.derived import familiar_units, with_wind
from jma_ingest.query.options import Query
from jma_ingest.query.quantities import rain_variable
from jma_ingest.query.timeline import Timeline
from jma_ingest.server.parameters import TimesParameters
from jma_ingest.server.refusals import log_seldom
from jma_ingest.server.visits import Visit
from jma_ingest.stores.completeness.progress import Progress, progress_of
from jma_ingest.stores.layout.base import Variable
from jma_ingest.stores.layout.gridded import geometry_of
from jma_ingest.stores.names import main_store_of
from jma_ingest.stores.reading.consistent import NO_SPAN, read_consistently
from jma_ingest.stores.reading.listing import store_names
from jma_ingest.stores.reading.lost_chunks import check_nothing_lost_after
from jma_ingest.stores.reading.reader import AnyReader
from jma_ingest.stores.runs.layout import RunsLayout
from jma_ingest.stores.runs.reading import RunsReader
from jma_ingest.zarr_io.geometry import Geometry

Description = dict[str, Any]

_RUNS_LISTED = 40
_KINDS = {"observation": "observations", "forecast": "runs"}
"""The manual's words for these kinds differ from those in a layout's file."""
_RUN_STATES = {
    Progress.UNKNOWN: "unknown",
    Progress.AWAITED: "arriving",
    Progress.GIVEN_UP: "incomplete",
    Progress.COMPLETE: "complete",
}


def describe_stores(visit: Visit) -> Description:
    """Describe every store. One that cannot be read has only its name and the error, and hides no other."""
    stores = []
    for name in store_names(visit.storage):
        try:
            stores.append(read_consistently(visit.open_store(name), NO_SPAN, _describe_store))
        except (BusyError, StoreError, StorageError) as error:
            log_seldom(str(error.__cause__ or error))
            stores.append({"name": name, "error": str(error)})
        except (HTTPException, SettingsError):
            continue  # The folder has a name that no store can have, or holds no store.
    return {"stores": stores}


def _describe_store(reader: AnyReader) -> Description:
    layout, arrived = reader.layout, reader.arrived()
    check_nothing_lost_after(reader, arrived)
    geometry = geometry_of(layout)
    variables = with_wind(layout.variables)
    return {
        "name": reader.store,
        "kind": _KINDS.get(layout.kind, layout.kind),
        "title": layout.title,
        "synthetic": layout.synthetic,
        "main_store": main_store_of(reader.store),
        "bounds": _bounds(geometry) if geometry else None,
        "cell_degrees": round(min(grids.spacing(geometry.grid)), 6) if geometry else None,
        "members": geometry.members if geometry else layout.labels.get("member", ()),
        "levels": geometry.levels if geometry else (),
        "variables": [_describe_variable(name, variables[name]) for name in sorted(variables)],
        "rain": rain_variable(variables) if geometry else None,
        "first": times.iso(arrived[0]) if arrived.size else None,
        "newest": times.iso(arrived[-1]) if arrived.size else None,
    }


def _bounds(geometry: Geometry) -> Description:
    """Return the outer edges of a grid's cells."""
    height, width = grids.spacing(geometry.grid)
    latitudes, longitudes = geometry.latitudes, geometry.longitudes
    edges = {
        "south": max(latitudes[-1] - height / 2, -90),
        "north": min(latitudes[0] + height / 2, 90),
        "west": longitudes[0] - width / 2,
        "east": longitudes[-1] + width / 2,
    }
    return {side: round(float(degrees), 5) for side, degrees in edges.items()}


def _describe_variable(name: str, variable: Variable) -> Description:
    units = variable.attributes.get("units", "")
    return {
        "name": name,
        "long_name": variable.attributes.get("long_name", name),
        "japanese_name": variable.attributes.get("japanese_name", ""),
        "units": units,
        "familiar_units": familiar_units(units) or units,
        "on_levels": variable.on_levels,
        "classes": meanings_of(variable.attributes),
    }


def describe_status(settings: Settings, visit: Visit) -> Description:
    """Give the stores' part of `status --json`. Its other parts are about the server's files and disks."""
    now = int(time.time())
    stores = [
        store for store in read_store_statuses(settings, visit.storage, now) if store.store.isprintable()
    ]
    return {
        "ok": all(store.ok for store in stores),
        "time": times.iso(now),
        "stores": [store.as_json(now) for store in stores],
    }


def describe_times(given: TimesParameters, query: Query, visit: Visit) -> Description:
    """Describe the times of a store. The query has the run and the end that were given."""
    if query.every_run:
        raise SettingsError("run: give one run's time, or complete")
    timeline = Timeline(given.store, query, visit.open_store)
    runs = timeline.reader.of_kind(RunsLayout)
    if given.run and not runs:
        raise SettingsError(f"{given.store} has no runs to choose from")
    if given.var and given.var not in timeline.variables:
        raise SettingsError(f"no variable {given.var}; the store has {', '.join(sorted(timeline.variables))}")
    latest = int(timeline.times[-1])
    end = query.moments["end"].time(latest) if given.end else latest
    variables = [given.var] if given.var else list(timeline.layout.variables)
    delivered = timeline.last_delivered(variables, end, given.count)
    rain = rain_variable(timeline.variables)
    return {
        "times": np.datetime_as_string(delivered.astype("M8[s]"), timezone="UTC").tolist(),
        "step_seconds": timeline.step,
        "rain_periods_seconds": sorted(timeline.recent_periods(rain)) if rain else [],
        "run": None if timeline.run is None else times.iso(timeline.run),
        "runs": read_consistently(runs, NO_SPAN, lambda runs: _describe_runs(runs, timeline)) if runs else [],
    }


def _describe_runs(runs: RunsReader, timeline: Timeline) -> list[Description]:
    """Describe the newest runs, and the one that the timeline shows."""
    assert timeline.run is not None
    listed = np.union1d(timeline.arrived[-_RUNS_LISTED:], [timeline.run]).tolist()
    return [{"time": times.iso(run), "state": _RUN_STATES[progress_of(runs, run)]} for run in listed]
