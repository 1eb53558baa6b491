"""Use all that the first release's manual offers, and print what came of it as JSON.

It runs under that release and under this one, in an empty folder.
"""

import hashlib
import json
import os
import re
import shlex
from pathlib import Path

import netCDF4
import typer
import xarray as xr
from prometheus_client.parser import text_string_to_metric_families

import jma_ingest
from jma_config.catalog import Parameter, Product, Selection
from jma_config.settings import Settings
from jma_ingest.cli import app
from tests.processes import Daemon, call, eventually, fetch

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
select = { members = [0] }
retain = "36500d"
title = "Mine"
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
    f"export {RUNS} --output a.nc --box 36,39,136,140 --sum 6h --member 1 {SPAN}",
    "export stores/gsm_global.zarr -o b.nc --var temperature --level 500",
]
LISTS = [
    f"status {SITE} --json",
    "products --json --config all.toml",
    "inspect FRAME --json --config all.toml",
]
TEXTS = ["inspect FRAME", "inspect FRAME --sections", "inspect OTHER --suggest", f"status {SITE}", "products"]
WATCH = (
    f"watch inbox {SITE} --listen 127.0.0.1:0 --after archive --archive archive --quarantine quarantine "
    "--scan-interval 1s --earlier-data extend --threads 1 --log-format json"
)
SCRIPT = [*CHANGES, *ANSWERS, *PICTURES, *EXPORTS, *LISTS, *TEXTS, WATCH]


def output_of(line):
    files = {"FRAME": min(Path("first").glob("*Prr10lv*")), "OTHER": min(Path("other").iterdir())}
    words = [files.get(word, word) for word in shlex.split(line)]
    return call(*words, status=1 if line.startswith("status") else 0)  # the data is long overdue


def digest(values):
    return [values.shape, hashlib.sha256(values.tobytes()).hexdigest()]


def exported(line):
    output_of(line)
    with netCDF4.Dataset(re.search(r"\w\.nc", line)[0]) as file:
        fields = {name: array for name, array in file.variables.items() if array.ndim > 2}
        return {name: [array.dimensions, digest(array[:].data)] for name, array in fields.items()}


def drawn(line):
    output_of(line)
    return Path(re.search(r"\w\.(png|gif|svg|jpg|pdf)", line)[0]).read_bytes()[:4].hex()


def watched():
    daemon = Daemon(*shlex.split(WATCH)[1:-2])
    try:
        eventually(lambda: not any(Path("inbox").iterdir()), daemon.log)
        answers = {
            route: fetch(f"{daemon.url().rstrip('/')}{route}") for route in ("/", "/healthz", "/metrics")
        }
    finally:
        daemon.stop()
    families = text_string_to_metric_families(answers["/metrics"][1].decode())
    return {
        "routes": {route: status for route, (status, _) in answers.items()},
        "metrics": {family.name: family.type for family in families if family.name.startswith("jma")},
        "log": dict.fromkeys(daemon.said("stored in")[0]),
        "moved": [sorted(os.listdir(folder)) for folder in ("archive", "quarantine")],
    }


def from_python():
    os.environ["JMA_INGEST_SELECT__PRODUCTS"] = '["radar_1km"]'
    report = jma_ingest.load(["first", "other"], "more", config="small.toml")
    del os.environ["JMA_INGEST_SELECT__PRODUCTS"]
    (tar,) = Path("first").glob("*.tar")
    field = jma_ingest.read_grib(tar)[0]
    labels = "variable", "level", "member", "reference_time", "valid_time"
    dataset = xr.open_dataset(tar, engine="jma", group="radar_echo_top", config="small.toml")
    return {
        "counts": [report.ok, report.stored, report.unchanged, report.pruned, report.stores],
        "lists": [
            [(each.path.name, each.reason) for each in some]
            for some in (report.failed, report.held, report.ignored)
        ],
        "field": [repr(getattr(field, label)) for label in labels],
        "arrays": [
            digest(array)
            for array in (field.values, field.latitude, field.longitude, dataset.echo_top_height.values)
        ],
    }


def surface():
    commands = typer.main.get_command(app).commands
    return {
        "flags": {
            name: {flag: None for each in command.params for flag in each.opts if flag.startswith("-")}
            for name, command in commands.items()
        },
        "keys": {
            model.__name__: dict.fromkeys(model.model_fields)
            for model in (Settings, Selection, Product, Parameter)
        },
    }


def main():
    found = {line: re.sub(r"in [\d.]+ s", "", output_of(line)) for line in CHANGES + ANSWERS}
    found |= {line: drawn(line) for line in PICTURES} | {line: exported(line) for line in EXPORTS}
    found |= {line: bool(output_of(line)) for line in TEXTS}
    status, products, fields = (json.loads(output_of(line)) for line in LISTS)
    status["time"] = bool(status["time"])  # the two runs look at different moments
    status["stores"] = {
        each["store"]: each | {"age_seconds": each["age_seconds"] > 0} for each in status["stores"]
    }
    found |= {
        "status": status,
        "products": dict.fromkeys(products) | {"mine": products["mine"]},
        "fields": fields[0],
    }
    print(json.dumps(found | {"watch": watched(), "python": from_python()} | surface()))


if __name__ == "__main__":
    main()
