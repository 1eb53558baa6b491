"""Ways to look at events, and a small forecast whose runs can be complete."""

import json
from datetime import timedelta
from itertools import product

from jma_ingest.synthetic.grib2 import Surface
from tests import small
from tests.deliveries import RAIN, RUN, TEMPERATURE, deliver, flat
from tests.processes import run_here

HUMIDITY = (0, 1, 1)
LEADS, MEMBERS, CODES = (0, 6, 12), (-1, 0, 1), (TEMPERATURE, HUMIDITY, RAIN)
MODEL = """
[products.model]
files = ["MODEL_*"]
kind = "forecast"
step = "12h"
due = "2h"
members = "-1..1"
leads = ["0h..48h by 6h"]
rain = "running total"
variables = ["temperature_2m", "relative_humidity_2m", "total_precipitation"]
"""
SETTINGS = small.SETTINGS + MODEL + 'reach = "12h"\n'


def events(stores, *flags):
    """Return the events that the command prints."""
    return list(map(json.loads, run_here("events", "--stores", stores, *flags).stdout.splitlines()))


def gist(found):
    """Return the kind and the time of each event."""
    return [(event["kind"], event["time"]) for event in found]


def without_identity(found):
    """Return the events without the keys that differ from one writing to the next."""
    return [{key: event[key] for key in event.keys() - {"id", "recorded"}} for event in found]


def frame_at(step):
    return f"{small.frame_time(step):%FT%TZ}"


def run_at(hours):
    return f"{RUN + timedelta(hours=hours):%FT%TZ}"


def model_fields(leads=LEADS, members=MEMBERS, codes=CODES):
    """Return the lead, member and codes of each field. As in JMA's files, hour 0 has no rain."""
    return [field for field in product(leads, members, codes) if field[0] or field[2] != RAIN]


def model_file(folder, run, fields=None, *, version=0, **choice):
    """Write part of the model's run, by default all. A higher version has other values, and is later."""
    fields = model_fields(**choice) if fields is None else fields
    content = []
    for hours, member, codes in fields:
        lead = timedelta(hours=hours)
        labels = {"period": lead} if codes == RAIN else {"surface": Surface.height(2)}
        content.append(flat(hours + version, codes, small.GRID, lead=lead, member=member, **labels))
    number = len(list(folder.glob("*")))
    time = RUN + timedelta(hours=run)
    return deliver(folder, content, f"MODEL_{number}.bin", time, modified=1_700_000_000 + version)
