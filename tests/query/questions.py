"""Draw queries at random, and ask them in Python and on the command line.

Every answer is brought into one form: the rows by their runs and times, as the reference gives them.
"""

import csv
import io
import re
from collections import defaultdict
from datetime import datetime

import numpy as np

from tests.query.records import HOUR, from_local, local, minutes
from tests.query.reference import STATISTICS, Row

_LAYOUTS = {
    # The stores: the lengths of totals that suit them, and the steps for `--every`.
    ("radar_1km",): (["10min", "30min", "1h", "3h", "7h", "24h"], ["10min", "30min", "2h"]),
    ("rain_analysis",): (["1h", "2h", "6h", "24h"], ["30min", "1h", "3h"]),
    ("slow",): (["3h", "24h", "72h"], ["3h", "24h"]),
    ("model",): (["1h", "3h", "6h", "12h"], ["1h", "3h"]),
    ("model_latest",): (["1h", "3h", "6h", "24h"], ["1h", "3h"]),
    ("coarse",): (["1h", "3h", "6h"], ["1h", "2h"]),
    ("ensemble",): (["6h", "12h", "24h"], ["6h", "12h"]),
    ("ensemble_latest",): (["6h", "12h", "24h"], ["6h", "12h"]),
    ("radar_1km", "radar_1km_5min"): (["10min", "1h", "3h", "24h"], ["10min", "30min"]),
    ("radar_1km_5min", "radar_1km"): (["10min", "1h", "3h", "24h"], ["5min", "30min"]),
    ("radar_1km", "rain_analysis"): (["1h", "3h", "24h"], ["10min", "1h"]),
    ("radar_1km", "rain_analysis", "model_latest"): (["3h", "6h", "24h"], ["30min", "1h"]),
    ("rain_analysis", "radar_1km_5min"): (["1h", "3h", "24h"], ["30min", "1h"]),
    ("radar_1km", "model"): (["3h", "6h", "24h"], ["1h", "3h"]),
    ("radar_1km", "radar_1km_5min", "model_latest"): (["3h", "6h", "24h"], ["1h", "3h"]),
    ("radar_1km", "ensemble"): (["6h", "12h", "24h"], ["1h", "6h"]),
    ("radar_1km", "coarse"): (["1h", "3h", "24h"], ["30min", "1h"]),
    ("slow", "model"): (["3h", "24h"], ["3h", "6h"]),
    ("model", "coarse_latest"): (["3h", "6h"], ["1h", "3h"]),
}
STORES = *_LAYOUTS, ("radar_1km",), ("model",), ("ensemble",), ("ensemble",), ("ensemble_latest",)
"""These take turns. Those that have the most options come more than once."""
ZONES = "JST", "Europe/Berlin", "-03:30", "+05:45"


def draw_query(random, names, stores):
    """Return the keywords of a query of these stores, each of which is given as the list of its records."""
    newest, query = [runs[-1] for runs in stores], {}
    if random.random() < 0.5:
        query["tz"] = random.choice(ZONES)
    common = sorted(set.intersection(*(set(record.fields) for record in newest)) - {"total_precipitation"})
    if common and random.random() < 0.3:
        query |= _draw_variables(random, common, newest[0])
    else:
        query |= _draw_totals(random, *_LAYOUTS[names])
    if query.get("sum", [""])[0] not in ("all", "year") and random.random() < 0.35:
        query["peak"] = random.choice(["all", "all", "month", "year"])
    if ("sum" in query or "peak" in query) and random.random() < 0.65:
        is_long = {"month", "year"} & {query.get("peak"), *query.get("sum", [])}
        query["allow_missing"] = random.choice([1, 1, 0.97, 0.1] if is_long else [0, 0.05, 0.25, 0.5, 1])
    query |= _draw_times(random, query, stores)
    if members := newest[-1].members:
        query |= _draw_ensemble(random, query, members)
    return query


def _draw_variables(random, names, record):
    query = {"var": random.sample(names, random.randint(1, min(2, len(names))))}
    if "temperature" in query["var"] and random.random() < 0.6:
        query["level"] = random.sample(record.levels, random.randint(1, 2))
    if random.random() < 0.5:
        query["units"] = "familiar"
    return query


def _draw_totals(random, lengths, steps):
    if random.random() < 0.3:
        return {"sum": random.choice([["month"], ["year"], ["all"], ["all"], ["month", lengths[-1]]])}
    query = {"sum": random.sample(lengths, random.choice([1, 1, 2]))}
    if random.random() < 0.5:
        query["every"] = random.choice(steps)
    return query


def _draw_times(random, query, stores):
    zone, drawn = query.get("tz", "UTC"), {}

    def written(time, latest):
        clock = local(time, zone)
        relative = f"latest{time - latest:+}min" if time != latest else "latest"
        utc = f"{local(time, 'UTC'):%Y-%m-%dT%H:%M}Z"
        return random.choice([f"{clock:%Y-%m-%dT%H:%M}", utc, relative])

    records = [runs[-1] for runs in stores]
    forecasts = [runs for runs in stores if runs[0].run is not None]
    if forecasts and random.random() < 0.6:
        run = random.choice(forecasts[0])
        records = [run if runs is forecasts[0] else runs[-1] for runs in stores]
        is_all = len(stores) == 1 and random.random() < 0.6
        drawn["run"] = "all" if is_all else written(run.run, forecasts[0][-1].run)
    is_calendar = {"month", "year"} & {query.get("peak"), *query.get("sum", [])}
    times = [time for record in records for time in record.times]
    start, end = sorted(random.sample(sorted(set(times)), 2))
    latest = records[0].times[-1]
    kinds = ["none", "start", "end", "span", "span"]
    if not is_calendar and len(stores) == 1 and forecasts:
        kinds += ["leads", "leads", "leads"]
    if not is_calendar and "peak" not in query and "every" not in query and query.get("sum") != ["all"]:
        kinds += ["time", "time"] + ["lead"] * ("leads" in kinds)
    kind = random.choice(kinds)
    if is_calendar:
        end += random.choice([0, 40, 400]) * 24 * HOUR
    elif kind != "time" and "lead" not in kind and random.random() < 0.25:
        start, end = start - random.choice([0, 25, 6 * HOUR]), end + random.choice([0, 25, 6 * HOUR])
    if kind in ("start", "span"):
        drawn["start"] = written(start, latest)
    if kind in ("end", "span"):
        drawn["end"] = written(end, latest)
    if kind == "time":
        drawn["time"] = written(end, latest)
    if "lead" in kind:
        first, last = (f"{(time - records[0].run) // HOUR}h" for time in (start, end))
        drawn["lead"] = last if kind == "lead" else f"{first}..{last}"
    return drawn


def _draw_ensemble(random, query, members):
    if random.random() < 0.25:
        return {"member": random.sample(members, random.randint(1, 3))}
    limits = [0, 1.5, 4]
    if any(name.startswith("temperature") for name in query.get("var", [])):
        limits = [0, 0.5] if "units" in query else [273, 274.5]
    choices = {
        "mean": True,
        "spread": True,
        "percentile": random.sample([0, 10, 50, 87.5, 100], 2),
        "above": random.sample(limits, 2),
        "below": random.sample(limits, 1),
    }
    return {option: choices[option] for option in random.sample(STATISTICS, random.choice([0, 1, 2, 5]))}


def traits_of(query):
    """Return the names of a query's options, and of the kinds of values that they have."""
    traits = {*query, query.get("tz", "UTC")}
    traits |= {f"sum {sum_}" if sum_.isalpha() else "sum of a length" for sum_ in query.get("sum", [])}
    if len(query.get("sum", [])) > 1:
        traits.add("several sums")
    if "peak" in query:
        traits |= {f"peak {query['peak']}", "peak of totals" if "sum" in query else "peak of values"}
    if "run" in query:
        traits.add("all runs" if query["run"] == "all" else "one run")
    if any(query.get(option, "").startswith("latest-") for option in ("start", "end", "time")):
        traits.add("latest")
    return traits


def flags(query):
    """Return the command line's flags for the keywords of a query."""
    found = []
    for keyword, value in query.items():
        flag = "--" + {"start": "from", "end": "to"}.get(keyword, keyword).replace("_", "-")
        if value is True:
            found.append(flag)
        elif keyword == "allow_missing":
            found.append(f"{flag}={100 * value:g}%")
        elif keyword == "box":
            found.append(f"{flag}={','.join(map(str, value))}")
        else:
            found += [f"{flag}={each}" for each in (value if isinstance(value, list) else [value])]
    return found


def rows_of_dataset(dataset, names):
    """Return the rows of a dataset. With all runs, that is a row for every pair of a run and a lead."""
    if "init_time" in dataset.dims:
        along = ["init_time", "lead_time"]
        keys = [
            (run, run + lead) for run in minutes(dataset.init_time) for lead in minutes(dataset.lead_time)
        ]
    else:
        along, keys = ["time"], [(None, time) for time in minutes(dataset.time)]
    rows = {key: Row() for key in keys}
    assert len(rows) == len(keys)
    for name, variable in dataset.variables.items():
        if name == "source":
            for row, source in zip(rows.values(), variable.values, strict=True):
                # An export numbers the stores, and has NaN or -1 for a row without data.
                row.source = source if isinstance(source, str) else dict(enumerate(names)).get(source, "")
        elif name.startswith(("precipitation", "temperature")) and not name.endswith("_period"):
            space = ["latitude", "longitude"] if "latitude" in variable.dims else ["place"]
            order = [*along, "member", "level", *space]
            assert list(variable.dims) == [axis for axis in order if axis in variable.dims]
            shape = len(keys), *(variable.sizes.get(axis, 1) for axis in order[len(along) :])
            values = minutes(variable.values) if name.endswith("_time") else variable.values
            for row, value in zip(rows.values(), values.reshape(shape), strict=True):
                row.values[name] = value
    return rows


def rows_of_table(text, dataset, zone):
    """Return the rows of a CSV table. The dataset gives the order of members, levels and places."""
    labels = {
        axis: list(dataset[axis].values) if axis in dataset.dims else []
        for axis in ("member", "level", "place")
    }
    cells, rows = defaultdict(dict), {}

    def time_of(text):
        time = from_local(datetime.fromisoformat(text), zone)
        assert text == local(time, zone).isoformat()
        return time

    for line in csv.DictReader(io.StringIO(text)):
        key = time_of(line.pop("run")) if "run" in line else None, time_of(line.pop("time"))
        rows[key] = Row(source=line.pop("source", None))
        place = labels["place"].index(line.pop("place")) if "place" in line else 0
        for column, cell in line.items():
            level, member = re.search(r"_(\d+)hPa", column), re.search(r"_member_(-?\d+)", column)
            name = re.sub(r"_\d+hPa|_member_-?\d+", "", column)
            index = (
                labels["member"].index(int(member[1])) if member else 0,
                labels["level"].index(int(level[1])) if level else 0,
                place,
            )
            assert index not in cells[key, name]
            cells[key, name][index] = (
                (time_of if name.endswith("_time") else np.float32)(cell) if cell else np.nan
            )
    for (key, name), values in cells.items():
        shape = np.max(list(values), axis=0) + 1
        rows[key].values[name] = np.array([values[index] for index in np.ndindex(*shape)], float).reshape(
            shape
        )
    return rows
