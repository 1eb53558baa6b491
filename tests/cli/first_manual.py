"""Use all that the manual of release 0.1 offers, and save what came of it.

This script runs under that release and under this one. Release 0.2's script uses these lines too.
"""

import os
from pathlib import Path
from unittest.mock import patch

import xarray as xr

import jma_ingest
from tests.cli.transcript import FOR_PEOPLE, Transcript, dataset_content, digest, stores_content

EVERY_SETTING = """
stores = "stores"
inboxes = ["inbox"]
state = "state"
start = 2024-01-10
earlier_data = "extend"
after = "keep"
archive = "archive"
quarantine = "quarantine"
settle = "10min"
scan_interval = "10s"
events = true
threads = 2
listen = "127.0.0.1:0"
log_format = "plain"
[select]
products = ["radar_1km", "radar_echo_top", "epsg_japan_surface", "gsm_global", "mine"]
variables = ["precipitation_rate", "echo_top_height", "precipitation",
    "temperature_2m", "temperature", "haze"]
members = "-1..1"
box = { south = 35.0, north = 39.0, west = 135.0, east = 141.0 }
[products.mine]
files = ["MINE_*"]
kind = "forecast"
step = "6h"
offset = "6h"
grid = { rows = 6, columns = 8, north = 40, south = 35, west = 135, east = 142 }
leads = ["0h..6h by 3h"]
members = [0]
levels = [850]
rain = "running total"
latest = false
variables = ["haze"]
mosaic = false
file_per_level = true
site_words = ["radar_status"]
every = "12h"
due = "3h"
start = 2024-01-09
retain = "36500d"
title = "Mine"
[products.mine.select]
variables = ["haze"]
members = [0]
box = { south = 36.0, north = 39.0, west = 136.0, east = 141.0 }
[parameters."0/200/1"]
name = "haze"
units = "1"
long_name = "Haze"
japanese_name = "煙霧"
standard_name = "haze"
method = "mean"
upper_air = true
"""
SITE = "--stores stores --state state --config all.toml"
SPAN = "--from 2024-01-10T21:00 --to 2024-01-11T03:00 --tz JST"
RUNS = "stores/epsg_japan_surface.zarr --run 2024-01-10T21:00"
CHANGES = [
    f"load first {SITE} --earlier-data hold --threads 1 --log-format json",
    f"retry {SITE}",
    f"extend radar_1km --to 2024-01-08 {SITE}",
    f"prune radar_echo_top --older-than 1d --dry-run {SITE}",
    f"verify {SITE}",
]
ANSWERS = [
    "point stores/radar_1km.zarr --lat 37 --lon 138 --from 2024-01-10T12:00",
    "point stores/radar_1km.zarr --mesh 5538 --sum 1h --from 2024-01-10T12:00 --bom",
    f"point {RUNS} --places places.csv --var temperature_2m --member -1 {SPAN}",
    "point stores/gsm_global.zarr --lat 37 --lon 138 --level 500 --var temperature",
]
PICTURES = [
    "plot stores/radar_1km.zarr --output a.png --time 2024-01-10T21:10 --box 35,39,135,141",
    "plot stores/radar_1km.zarr -o b.gif --from 2024-01-10T21:00 --to 2024-01-10T21:10 --tz Asia/Tokyo",
    f"plot {RUNS} -o c.svg --sum 6h --above 10",
    f"plot {RUNS} -o d.jpg --var temperature_2m --mean",
    f"plot {RUNS} -o e.pdf --var temperature_2m --spread",
    f"plot {RUNS} -o f.png --var temperature_2m --member 0 --lat 37 --lon 138",
    "plot stores/gsm_global.zarr -o g.png --var temperature --level 500 --mesh 5538",
]
EXPORTS = [
    f"export {RUNS} --output a.nc --box 36,39,136,140 --sum 3h --member 1 {SPAN}",
    "export stores/gsm_global.zarr -o b.nc --var temperature --level 500",
]
LISTS = [
    f"status {SITE} --json # exits with 1, since the data is long overdue",
    f"status {SITE} {FOR_PEOPLE}; exits with 1",
    "products --json --config all.toml",
    f"products {FOR_PEOPLE}",
    "inspect FRAME --json --config all.toml",
    f"inspect FRAME {FOR_PEOPLE}",
    f"inspect FRAME --sections {FOR_PEOPLE}",
    f"inspect OTHER --suggest {FOR_PEOPLE}",
    f"--help {FOR_PEOPLE}",
]
ON_A_CLUSTER = "load first --stores clustered --config all.toml --scheduler SCHEDULER"
DEMO = "demo . # exits with 2, since it did not make these stores"
"""A whole demo would take as long as all the other lines together, and what it prints is for people."""
WATCH = (
    f"watch inbox {SITE} --listen 127.0.0.1:0 --after archive --archive archive --quarantine quarantine "
    "--scan-interval 1s --earlier-data extend --threads 1 --log-format json"
)


def from_python():
    """Call each public function, and return what it gave, under the function's name."""
    with patch.dict(os.environ, JMA_INGEST_SELECT__PRODUCTS='["radar_1km"]'):
        report = jma_ingest.load(["first", "other"], "more", config="small.toml")
    counts = {name: getattr(report, name) for name in ("ok", "stored", "unchanged", "pruned", "stores")}
    lists = {
        name: [(each.path, each.reason) for each in getattr(report, name)]
        for name in ("failed", "held", "ignored")
    }
    (tar,) = Path("first").glob("*RDR_JMAGPV__grib2.tar")
    return {
        "load": counts | lists,
        "read_grib": [_field_content(field) for field in jma_ingest.read_grib(tar)],
        "open_dataset": dataset_content(
            xr.open_dataset(tar, engine="jma", group="radar_echo_top", config="small.toml")
        ),
    }


def _field_content(field):
    labels = "variable", "level", "member", "reference_time", "valid_time"
    arrays = field.values, field.latitude, field.longitude
    return [*(repr(getattr(field, label)) for label in labels), *map(digest, arrays)]


def main():
    transcript = Transcript()
    transcript.run(*CHANGES, *ANSWERS, *PICTURES, *EXPORTS, *LISTS, DEMO)
    with transcript.scheduler():
        transcript.run(ON_A_CLUSTER)
    transcript.watch(WATCH)
    transcript.save(python=from_python(), stores=stores_content("stores"))


if __name__ == "__main__":
    main()
